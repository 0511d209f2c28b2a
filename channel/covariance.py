"""The estimation errors' covariances, stored for the two products that every iteration needs.

Both products are bound by memory traffic, so only lower triangles are kept. A uniform linear array's
covariances are also unchanged by flipping and conjugating them, and such matrices are real in a fixed
basis of even and odd vectors. That halves the storage again and makes the factorisations real. Other
covariances stay complex and take the same steps.
"""

from collections.abc import Callable
from functools import cached_property

import numpy as np
from scipy.linalg import get_blas_funcs, get_lapack_funcs

from flower_ota.channel.arrays import AnyArray, ComplexArray, FloatArray, adjoint
from flower_ota.channel.checks import InputError

# Up to this many antennas a site, one banded LAPACK call for all sites beats one call for each.
_BANDED_ANTENNAS = 16
# Rounding that a user's matrix may show, against its largest entry: enough for single precision.
ROUNDING = 1e-5


def checked_covariances(key: str, matrices: ComplexArray) -> ComplexArray:
    """Return Hermitian, positive semidefinite matrices with their rounding removed, or refuse them."""
    allowed = ROUNDING * np.abs(matrices).max(axis=(-2, -1))
    hermitian: ComplexArray = (matrices + adjoint(matrices)) / 2
    lowest = np.linalg.eigvalsh(hermitian)[..., 0]
    skewed = np.abs(matrices - hermitian).max(axis=(-2, -1)) > allowed
    for bad, fault in ((skewed, "Hermitian"), (lowest < -allowed, "positive semidefinite")):
        if bad.any():
            where = f"{np.argwhere(bad)[0].tolist()} (counted from 0)" if bad.ndim else ""
            raise InputError(f"{key}{where} is not {fault}. Give a covariance matrix.")
    hermitian -= np.minimum(lowest, 0)[..., None, None] * np.eye(matrices.shape[-1])
    return hermitian


class ErrorCovariance:
    """C (K, L, N, N), and the covariance (L, N, N) of any `interference` from outside the network.

    `packed` is built on first use and serves every round of a trial.
    """

    def __init__(self, matrices: ComplexArray, interference: ComplexArray | None = None) -> None:
        self.matrices, self.interference = matrices, interference

    @cached_property
    def packed(self) -> "PackedCovariance":
        """The form that the solvers iterate on."""
        return PackedCovariance(self.matrices, self.interference)

    def weighted_sum(self, power: FloatArray) -> ComplexArray:
        """Return Σ_k power_k·C_kl plus the interference, with shape (L, N, N)."""
        total = np.tensordot(power, self.matrices, axes=1)
        return total if self.interference is None else total + self.interference

    def of_known_channels(self) -> "ErrorCovariance":
        """Return what is left where the true channels are given."""
        return ErrorCovariance(np.zeros_like(self.matrices), self.interference)


def _even_odd_basis(antennas: int) -> ComplexArray:
    """Return a unitary matrix whose columns are each unchanged by flipping and conjugating."""
    identity = np.eye(antennas)
    return np.asarray((1 + 1j) * identity + (1 - 1j) * identity[::-1], np.complex128) / 2


def _is_flip_symmetric(matrices: ComplexArray) -> bool:
    """Tell whether flipping and conjugating changes no matrix by more than estimation's rounding."""
    mismatch = np.abs(matrices - matrices[..., ::-1, ::-1].conj()).max(axis=(-2, -1))
    return bool((mismatch <= 1e-7 * np.abs(matrices).max(axis=(-2, -1))).all())


class PackedCovariance:
    """The lower triangles of UᴴCU. Vectors passed in and out are in the basis U too."""

    def __init__(self, matrices: ComplexArray, interference: ComplexArray | None = None) -> None:
        if interference is not None:
            matrices = np.concatenate([matrices, interference[None]])
        devices, self._sites, self._antennas = matrices.shape[:3]
        antennas = self._antennas
        self._real = _is_flip_symmetric(matrices)
        self.basis = _even_odd_basis(antennas) if self._real else np.eye(antennas, dtype=complex)
        rotated = (adjoint(self.basis) @ matrices @ self.basis).real if self._real else matrices
        column, row = np.triu_indices(antennas)
        self._triangles: AnyArray = np.ascontiguousarray(rotated[..., row, column]).reshape(devices, -1)
        self._interference: AnyArray | None = None
        if interference is not None:
            self._interference, self._triangles = self._triangles[-1], self._triangles[:-1]
        site = np.arange(self._sites)[:, None] * antennas**2
        self._multiplicity = np.tile(np.where(row == column, 1.0, 2.0), self._sites)
        self._diagonal = np.tile(row == column, self._sites).astype(float)
        self._transposed = (site + column * antennas + row).ravel()
        self._banded = antennas <= _BANDED_ANTENNAS
        # Where each entry goes in LAPACK's column-major storage, banded or full.
        self._storage = (site + column * antennas + row - self._banded * column).ravel()
        self._identities = np.asfortranarray(np.tile(np.eye(antennas), (self._sites, 1)))
        names = ("pbtrf", "tbtrs") if self._banded else ("potrf", "trtri")
        self._lapack: list[Callable[..., tuple[AnyArray, int]]] = get_lapack_funcs(names, (self._triangles,))
        self._gemv: Callable[..., AnyArray] = get_blas_funcs("gemv", (self._triangles,))

    def multiply(self, matrices: AnyArray, vectors: ComplexArray) -> ComplexArray:
        """Apply one matrix a site to (L, N, columns), in real arithmetic where that is possible."""
        if self._real:
            return (matrices @ vectors.view(np.float64)).view(np.complex128)
        product: ComplexArray = matrices @ vectors
        return product

    def whiteners(self, power: FloatArray, noise_power: float) -> AnyArray:
        """Return W (L, N, N) with WᴴW = (Σ_k power_k·C_kl + δ²I)⁻¹: the inverse Cholesky factors."""
        sites, antennas = self._sites, self._antennas
        factorise, invert = self._lapack
        stored = np.zeros(sites * antennas**2, self._triangles.dtype)
        stored[self._storage] = self._gemv(1.0, self._triangles.T, power, noise_power, self._diagonal)
        if self._interference is not None:
            stored[self._storage] += self._interference
        if self._banded:
            factor, failed = factorise(stored.reshape(-1, antennas).T, lower=1, overwrite_ab=1)
            whiteners: AnyArray = invert(factor, self._identities, uplo="L")[0]
            whiteners = whiteners.reshape(sites, antennas, antennas)
        else:
            whiteners, failed = stored.reshape(sites, antennas, antennas).swapaxes(1, 2), 0
            for block in whiteners:  # column-major views, which LAPACK overwrites
                failed |= factorise(block, lower=1, clean=0, overwrite_a=1)[1]
                invert(block, lower=1, overwrite_c=1)
        if failed:
            raise np.linalg.LinAlgError("the noise power is below the rounding error of the interference")
        return whiteners

    def leakage(self, combiners: ComplexArray) -> FloatArray:
        """Return Σ_g v_gᴴC_k·v_g for each device, from combiners (L, N, G)."""
        columns = combiners.view(np.float64) if self._real else combiners
        outer = columns @ np.ascontiguousarray(adjoint(columns))
        leakage: FloatArray = self._triangles.dot(outer.take(self._transposed) * self._multiplicity).real
        return leakage
