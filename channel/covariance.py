"""The covariances C_kl of the channel estimation errors (arXiv:2501.17874, Section II-C).

Every iteration of a solver needs two products with them: Σ_k |b_k|² C_kl for the combiners (28), and
v_gᴴ C_k v_g for the transmit coefficients (35). Memory traffic limits the speed of both, so the solvers work
on a packed form that holds only the lower triangles.

A uniform linear array's covariances are also centro-Hermitian, which means that reversing the order of the
antennas conjugates them. Such matrices are real in a fixed basis, which halves the storage again and makes
the factorisations real. Other covariances stay complex and take the same steps.
"""

from collections.abc import Callable
from functools import cached_property

import numpy as np
from scipy.linalg import get_blas_funcs, get_lapack_funcs

from flower_ota.channel.arrays import AnyArray, ComplexArray, FloatArray, adjoint
from flower_ota.channel.checks import InputError

# With up to this many antennas at a site, one banded LAPACK call for all sites is faster than one for each.
_BANDED_ANTENNAS = 16
# The rounding error that a user's matrix may have, relative to its largest entry. Single precision passes.
ROUNDING = 1e-5


def checked_covariances(key: str, matrices: ComplexArray) -> ComplexArray:
    """Return a user's covariance matrices, made exactly Hermitian and positive semidefinite.

    Args:
        key: The name by which an error message calls the matrices.
        matrices: The matrices, (..., N, N).

    Raises:
        InputError: If a matrix lacks either property by more than rounding explains.
    """
    tolerance = ROUNDING * np.abs(matrices).max(axis=(-2, -1))
    hermitian: ComplexArray = (matrices + adjoint(matrices)) / 2
    min_eigenvalue = np.linalg.eigvalsh(hermitian)[..., 0]
    not_hermitian = np.abs(matrices - hermitian).max(axis=(-2, -1)) > tolerance
    indefinite = min_eigenvalue < -tolerance
    for bad, quality in ((not_hermitian, "Hermitian"), (indefinite, "positive semidefinite")):
        if bad.any():
            where = f"{np.argwhere(bad)[0].tolist()} (counted from 0)" if bad.ndim else ""
            raise InputError(f"{key}{where} is not {quality}. Give a covariance matrix.")
    hermitian -= np.minimum(min_eigenvalue, 0)[..., None, None] * np.eye(matrices.shape[-1])
    return hermitian


class ErrorCovariance:
    """The covariances of all that a receiver cannot predict from its channel estimates, apart from noise.

    Attributes:
        matrices: The covariances C_kl of the estimation errors, (K, L, N, N).
        interference: The covariance in mW of interference from outside the network, (L, N, N), or None.
    """

    def __init__(self, matrices: ComplexArray, interference: ComplexArray | None = None) -> None:
        self.matrices = matrices
        self.interference = interference

    @cached_property
    def packed(self) -> "PackedCovariance":
        """The form that the solvers iterate on. It is built on first use, and serves every later round."""
        return PackedCovariance(self.matrices, self.interference)

    def weighted_sum(self, power: FloatArray) -> ComplexArray:
        """Return Σ_k p_k C_kl plus the interference in mW, (L, N, N), for transmit powers p in mW, (K,)."""
        total = np.tensordot(power, self.matrices, axes=1)
        return total if self.interference is None else total + self.interference

    def of_known_channels(self) -> "ErrorCovariance":
        """Return the covariances for perfectly known channels: C = 0, and the same interference."""
        return ErrorCovariance(np.zeros_like(self.matrices), self.interference)


def _even_odd_basis(antennas: int) -> ComplexArray:
    """Return the unitary matrix U, (N, N), for which UᴴCU is real if C is centro-Hermitian.

    It is U = ((1 + j) I + (1 − j) J) / 2, where J reverses the order of the antennas.
    """
    identity = np.eye(antennas)
    return np.asarray((1 + 1j) * identity + (1 - 1j) * identity[::-1], np.complex128) / 2


def _is_centro_hermitian(matrices: ComplexArray) -> bool:
    """Tell whether every matrix has J C* J = C, up to the rounding error of channel estimation."""
    mismatch = np.abs(matrices - matrices[..., ::-1, ::-1].conj()).max(axis=(-2, -1))
    return bool((mismatch <= 1e-7 * np.abs(matrices).max(axis=(-2, -1))).all())


class PackedCovariance:
    """The lower triangles of UᴴC_klU, as one matrix with a row for each device.

    Its arguments are those of `ErrorCovariance`. All vectors and matrices that its methods take and return
    are in the basis U.

    Attributes:
        basis: The unitary matrix U, (N, N). It makes the covariances real where they are centro-Hermitian,
            and is otherwise the identity.
    """

    def __init__(self, matrices: ComplexArray, interference: ComplexArray | None = None) -> None:
        # The interference is packed as if it were one more device, and is then split off.
        devices, sites, antennas = matrices.shape[:3]
        self._shape = (sites, antennas, antennas)
        if interference is not None:
            matrices = np.concatenate([matrices, interference[None]])
        self._real = _is_centro_hermitian(matrices)
        self.basis = _even_odd_basis(antennas) if self._real else np.eye(antennas, dtype=complex)
        rotated = (adjoint(self.basis) @ matrices @ self.basis).real if self._real else matrices
        column, row = np.triu_indices(antennas)
        triangles: AnyArray = np.ascontiguousarray(rotated[..., row, column]).reshape(len(matrices), -1)
        self._triangles = triangles[:devices]
        self._interference = None if interference is None else triangles[-1]

        # An entry below the diagonal stands for two entries of the matrix.
        self._diagonal = np.tile(row == column, sites).astype(float)
        self._multiplicity = 2 - self._diagonal

        # Find each entry's index in a stack of column-major matrices, and in LAPACK's storage. The banded
        # storage treats all sites as one block-diagonal matrix, and starts each column at the diagonal.
        column_major = np.arange(sites)[:, None] * antennas**2 + column * antennas + row
        self._banded = antennas <= _BANDED_ANTENNAS
        self._transposed_index = column_major.ravel()
        self._lapack_index = (column_major - self._banded * column).ravel()

        # Look up the routines for the Cholesky factor and its inverse, which are real or complex.
        self._identities = np.asfortranarray(np.tile(np.eye(antennas), (sites, 1)))
        names = ("pbtrf", "tbtrs") if self._banded else ("potrf", "trtri")
        self._lapack: list[Callable[..., tuple[AnyArray, int]]] = get_lapack_funcs(names, (self._triangles,))
        self._gemv: Callable[..., AnyArray] = get_blas_funcs("gemv", (self._triangles,))

    def multiply(self, matrices: AnyArray, vectors: ComplexArray) -> ComplexArray:
        """Return each site's matrix, (L, N, N), times its vectors, (L, N, columns).

        A real matrix acts on the real and imaginary parts as separate columns, which halves the work.
        """
        if self._real:
            return (matrices @ vectors.view(np.float64)).view(np.complex128)
        product: ComplexArray = matrices @ vectors
        return product

    def whiteners(self, power: FloatArray, noise_power: float) -> AnyArray:
        """Return each site's whitening matrix W_l, (L, N, N), for the transmit powers p in mW, (K,).

        W_l is the inverse of the Cholesky factor of A_l = Σ_k p_k C_kl + δ² I, so that W_lᴴ W_l = A_l⁻¹. Any
        interference is part of A_l, and `noise_power` is δ² in mW.
        """
        sites, antennas, _ = self._shape
        factorise, invert = self._lapack
        # One matrix-vector product gives the lower triangles of all A_l.
        stored = np.zeros(sites * antennas**2, self._triangles.dtype)
        stored[self._lapack_index] = self._gemv(1.0, self._triangles.T, power, noise_power, self._diagonal)
        if self._interference is not None:
            stored[self._lapack_index] += self._interference
        # Factorise and invert them, either all at once or site by site.
        if self._banded:
            factor, failed = factorise(stored.reshape(-1, antennas).T, lower=1, overwrite_ab=1)
            whiteners: AnyArray = invert(factor, self._identities, uplo="L")[0].reshape(self._shape)
        else:
            whiteners = stored.reshape(self._shape).swapaxes(1, 2)
            failed = 0
            for matrix in whiteners:  # These are column-major views, which LAPACK overwrites.
                failed |= factorise(matrix, lower=1, clean=0, overwrite_a=1)[1]
                invert(matrix, lower=1, overwrite_c=1)
        if failed:
            raise np.linalg.LinAlgError("the noise power is below the rounding error of the interference")
        return whiteners

    def error_gain(self, combiners: ComplexArray) -> FloatArray:
        """Return Σ_g v_gᴴ C_k v_g, (K,), the power gain of each device's estimation error.

        For combiners v, (L, N, G), it is computed as Σ_l tr(C_kl Σ_g v_gl v_glᴴ), which reads each C once.
        """
        columns = combiners.view(np.float64) if self._real else combiners
        outer = columns @ np.ascontiguousarray(adjoint(columns))
        gain: FloatArray = self._triangles.dot(outer.take(self._transposed_index) * self._multiplicity).real
        return gain
