"""Array types, and the linear algebra that several modules share.

Shapes are written with the letters of arXiv:2501.17874: K devices in G groups, L sites with N antennas each,
and D data slots. A site is an access point (AP) or a base station. B is the number of coherence blocks that
are computed together.
"""

import math
from collections.abc import Callable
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
# The arrays that a design, scheduler, encoding or impairment keeps from round to round. Checkpoints store it.
Memory = dict[str, AnyArray]

# More devices than this are a crowd, for which some steps are arranged differently to save time and memory.
CROWD = 400
# A batch of a crowd's devices has about this many entries, unless that would be fewer devices than `CROWD`.
_BATCH_ENTRIES = 1 << 16


def adjoint(matrices: AnyArray) -> AnyArray:
    """Return the conjugate transpose of each matrix in a stack."""
    return matrices.conj().swapaxes(-1, -2)


def psd_root(matrices: AnyArray) -> AnyArray:
    """Return the Hermitian square root of each matrix, (..., N, N), with negative eigenvalues set to zero.

    A Cholesky factorisation would fail on the numerically singular correlation of a large array. The
    Hermitian root is also unique, so a seed gives the same fading whichever eigenvectors LAPACK picks.
    """
    values, vectors = np.linalg.eigh(matrices)
    root: AnyArray = (vectors * np.sqrt(values.clip(min=0))[..., None, :]) @ adjoint(vectors)
    return root


def device_batches(shape: tuple[int, ...]) -> list[slice]:
    """Cut the first axis of an array of this shape, (K, ...), into batches. Only a crowd has several."""
    size = max(CROWD, _BATCH_ENTRIES // math.prod(shape[1:]))
    return [slice(first, first + size) for first in range(0, shape[0], size)]


def by_device_batches(compute: Callable[[slice], AnyArray], shape: tuple[int, ...]) -> AnyArray:
    """Return `compute(all devices)`, which has this `shape`, with the temporary arrays of only one batch."""
    first, *others = device_batches(shape)
    values = compute(first)
    if not others:
        return values
    result = np.empty(shape, values.dtype)
    result[first] = values
    for devices in others:
        result[devices] = compute(devices)
    return result


def complex_normal(rng: np.random.Generator, shape: tuple[int, ...], single: bool = False) -> AnyArray:
    """Draw independent CN(0, 1) entries, in double precision or else in `single` precision."""
    parts: AnyArray = rng.standard_normal((*shape, 2), np.float32 if single else np.float64)
    parts *= 0.5**0.5
    return parts.view(np.complex64 if single else np.complex128)[..., 0]


def white_blocks(rng: np.random.Generator, count: int, shape: tuple[int, ...]) -> AnyArray:
    """Draw CN(0, 1) entries for `count` coherence blocks, with the shape (count, *shape).

    One block comes in double precision, and several come in single precision. The blocks' axis is the last in
    memory, so that `apply` can multiply all blocks by a matrix in one product.
    """
    return np.moveaxis(complex_normal(rng, (*shape, count), single=count > 1), -1, 0)


def apply(matrices: AnyArray, vectors: AnyArray) -> AnyArray:
    """Multiply each block's vectors, (B, ..., N), by the matrices, (..., N, N), in the vectors' precision."""
    columns: AnyArray = matrices.astype(vectors.dtype, copy=False) @ np.moveaxis(vectors, 0, -1)
    return np.moveaxis(columns, -1, 0)


def phasors(turns: AnyArray) -> AnyArray:
    """Return exp(j2π·turns) in single precision, in which it is several times as fast as `np.exp`."""
    radians = np.asarray(2 * np.pi * turns, np.float32)
    result = np.empty(radians.shape, np.complex64)
    result.real = np.cos(radians)
    result.imag = np.sin(radians)
    return result


def from_db(decibels: float | FloatArray) -> FloatArray:
    """Convert dB to a ratio, or dBm to milliwatts."""
    return np.asarray(10 ** (np.asarray(decibels) / 10), dtype=np.float64)


def count_real_numbers(arrays: Memory) -> int:
    """Return how many real numbers some arrays hold. A complex number counts as two."""
    return sum(array.nbytes // array.real.itemsize for array in arrays.values())


def make_storable(memory: Memory, owner: str, called: str) -> None:
    """Replace each value in a user's memory by an array, and refuse what a checkpoint cannot hold.

    The user's code then sees the same types whether or not the run was resumed.

    Args:
        memory: The memory that the user's code has filled. It is changed in place.
        owner: The name of that code, for the error message.
        called: The name under which that code knows the memory, such as `context.memory`.
    """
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
