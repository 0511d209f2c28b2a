"""Array types, and the linear algebra that several modules share.

Shapes use the paper's letters: K devices, G groups, L sites, N antennas a site, D slots.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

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


def complex_normal(rng: np.random.Generator, shape: tuple[int, ...]) -> ComplexArray:
    """Draw independent circular Gaussians of unit variance."""
    parts = rng.standard_normal((*shape, 2))
    parts *= np.sqrt(0.5)
    return parts.view(np.complex128)[..., 0]


def from_db(decibels: float | FloatArray) -> FloatArray:
    """Convert dB to a ratio, or dBm to milliwatts."""
    return np.asarray(10 ** (np.asarray(decibels) / 10), dtype=np.float64)
