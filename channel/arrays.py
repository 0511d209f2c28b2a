"""Array types, and the linear algebra that several modules share.

Shapes use the paper's letters: K devices, G groups, L sites, N antennas a site, D slots; and B blocks.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from flower_ota.channel.checks import InputError

FloatArray = NDArray[np.float64]
ComplexArray = NDArray[np.complex128]
IntArray = NDArray[np.int64]
BoolArray = NDArray[np.bool_]
Vector = NDArray[np.float32]
AnyArray = NDArray[Any]
# What someone remembers from round to round. It is part of a job's state, and so checkpointed.
Memory = dict[str, AnyArray]


def adjoint(matrices: AnyArray) -> AnyArray:
    """Return the conjugate transpose of each matrix in a stack."""
    return matrices.conj().swapaxes(-1, -2)


def psd_root(matrices: AnyArray) -> AnyArray:
    """Return the Hermitian square root of each matrix, with negative eigenvalues clipped to zero.

    Cholesky fails on the numerically singular correlation of a large array. The Hermitian root is
    also unique, so a seed gives the same fading whichever eigenvectors LAPACK picks.
    """
    values, vectors = np.linalg.eigh(matrices)
    root: AnyArray = (vectors * np.sqrt(values.clip(min=0))[..., None, :]) @ adjoint(vectors)
    return root


def complex_normal(rng: np.random.Generator, shape: tuple[int, ...], single: bool = False) -> AnyArray:
    """Draw independent circular Gaussians of unit variance, in double or `single` precision."""
    parts: AnyArray = rng.standard_normal((*shape, 2), np.float32 if single else np.float64)
    parts *= 0.5**0.5
    return parts.view(np.complex64 if single else np.complex128)[..., 0]


def white_blocks(rng: np.random.Generator, count: int, shape: tuple[int, ...]) -> AnyArray:
    """Draw `complex_normal` as (count, *shape), with the blocks last in memory, where `apply` wants them.

    One block comes in double precision, and a batch in single.
    """
    return np.moveaxis(complex_normal(rng, (*shape, count), single=count > 1), -1, 0)


def apply(matrices: AnyArray, vectors: AnyArray) -> AnyArray:
    """Return matrices (..., N, N) times each block's vectors (B, ..., N), in the vectors' precision."""
    columns: AnyArray = matrices.astype(vectors.dtype, copy=False) @ np.moveaxis(vectors, 0, -1)
    return np.moveaxis(columns, -1, 0)


def from_db(decibels: float | FloatArray) -> FloatArray:
    """Convert dB to a ratio, or dBm to milliwatts."""
    return np.asarray(10 ** (np.asarray(decibels) / 10), dtype=np.float64)


def make_storable(memory: Memory, owner: str, called: str) -> None:
    """Leave a memory that a user's code has filled as a checkpoint would give it back."""
    for name, value in memory.items():
        try:
            memory[name] = np.asarray(value).copy()
            storable = isinstance(name, str) and memory[name].dtype.kind in "biufc"
        except (TypeError, ValueError, RuntimeError):
            storable = False
        if not storable:
            raise InputError(
                f"{owner} keeps {type(value).__name__} in {called}[{name!r}], which a checkpoint cannot "
                "hold. Keep numbers or arrays, under names that are text."
            )
