"""The MMSE combiners for given transmit coefficients, at Levels 2 and 3 and for cellular.

They are (28) in Section III-A of arXiv:2501.17874, and (49) in Section IV:

    v_g = (Σ_k |b_k|² (ĥ_k ĥ_kᴴ + C_k) + δ² I)⁻¹ Σ_{k in g} γ_k ν_k b_k ĥ_k

That matrix has the size LN, but A = Σ_k |b_k|² C_k + δ² I is block diagonal, and the estimates add a term of
rank K. Let W whiten the disturbance, so that WᴴW = A⁻¹. Let X = W Ĥ diag(b) be the whitened channels, and
M = XᴴX. Woodbury's identity then leaves the devices' system, which has the size K:

    z = (I + S M)⁻¹ S t,    v = Wᴴ X z,    MSE = tᵀz.

The paper has S = I. If only the real part of the error counts, M becomes 2 Re(M) and v doubles.

For a crowd with more devices than antennas, the antennas' system Xz = (I + XXᴴ)⁻¹ X t is smaller. It costs
K (LN)² operations in place of K³, and is used only for independent symbols.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import get_blas_funcs, get_lapack_funcs, solve
from scipy.linalg.blas import zgerc, zhemm, zherk
from scipy.linalg.lapack import zposv

from flower_ota.channel.arrays import CROWD, AnyArray, BoolArray, ComplexArray, FloatArray, adjoint
from flower_ota.channel.design.problem import DesignProblem

# Beyond this signal-to-noise ratio, single precision would lose the noise in the system's rounding.
SINGLE_PRECISION_SNR = 1e5

# The residual z (K, G), the whitened combiners (L, N, G) and the gains ĥᴴv (K, G).
_WhitenedSolution = tuple[AnyArray, ComplexArray, ComplexArray]


def solve_antenna_system(channels: AnyArray, targets: FloatArray, scale: float) -> AnyArray:
    """Return the whitened combiners (I + c XXᴴ)⁻¹ c X t, (antennas, G), in the precision of the channels.

    Args:
        channels: The transpose of X, (K, antennas). It is real where the real and the imaginary part of each
            antenna's signal count as two antennas.
        targets: The groups' targets t, (K, G).
        scale: The factor c, which is 2 for such real channels, whose noise has half the power, and else 1.
    """
    rank_update = get_blas_funcs("herk" if np.iscomplexobj(channels) else "syrk", (channels,))
    # BLAS gives the upper triangle of c XXᴴ, and reads either order of X in memory without a copy.
    if channels.flags.c_contiguous:
        gram = rank_update(scale, channels.T)
    else:
        gram = rank_update(scale, channels, trans=2).conj()
    double = np.result_type(channels, float)
    if channels.dtype != double and gram.diagonal().real.max() > SINGLE_PRECISION_SNR:
        return solve_antenna_system(channels.astype(double), targets, scale).astype(channels.dtype)
    right_side = scale * (channels.T @ targets.astype(channels.dtype))
    system = gram + np.eye(len(gram))
    # The system is positive definite, so Cholesky's method works unless rounding has spoilt that.
    _, combiners, failed = get_lapack_funcs("posv", (system,))(system, right_side.astype(double))
    if failed:
        combiners = solve(system, right_side.astype(double), assume_a="her", check_finite=False)
    return np.asarray(combiners, channels.dtype)


class CombinerSolution(NamedTuple):
    """The MMSE combiners for some b, and the terms that a solver needs to improve b.

    Each group's column is scaled by √ω_g, so that a plain sum over the groups is the weighted one.

    Attributes:
        objective: The weighted sum-MSE, Σ_g ω_g MSE_g.
        combiners: The combiners, (L, N, G), in the basis of `PackedCovariance`. `JointCombiner.combiners`
            converts them to the usual form.
        gains: The combined channels ĥ_kᴴ v_g, (K, G), which do not include b.
        residual: The vectors z = S (t − a), (K, G), where a_k = b_k* ĥ_kᴴ v_g, or its real part.
        error_gain: The power gain Σ_g v_gᴴ C_k v_g of each device's estimation error, (K,). It is halved if
            only the real part of the error counts.
    """

    objective: float
    combiners: ComplexArray
    gains: ComplexArray
    residual: AnyArray
    error_gain: FloatArray


class JointCombiner:
    """MMSE combining over all the sites that serve a group, prepared once for a solver's many values of b.

    Attributes:
        problem: The block's design problem.
        real_part: Whether only the real part of the error counts.
        max_amplitude: The limits √P_k on |b_k| in √mW, (K,).
        targets: The weighted targets √ω_g t_g, (K, G).
    """

    def __init__(self, problem: DesignProblem, serves: BoolArray, real_part: bool) -> None:
        self.problem = problem
        self.real_part = real_part
        self.max_amplitude = np.sqrt(problem.max_power)
        self._errors = problem.errors.packed
        self._h_hat = np.ascontiguousarray(adjoint(self._errors.basis) @ problem.h_hat.transpose(1, 2, 0))
        self._root_weight = np.sqrt(problem.weight)
        self._correlation = problem.symbol_correlation
        targets = np.asfortranarray(problem.targets.T * self._root_weight)
        self._right_side = targets if self._correlation is None else self._correlation @ targets
        self.targets = targets.astype(np.complex128)
        # Where all sites serve all groups, the groups share one system of equations.
        self._shares_sites = bool(serves.all())
        self._sites_of_groups = [_as_slice(np.flatnonzero(sites)) for sites in serves]

    @cached_property
    def _identity(self) -> ComplexArray:
        return np.eye(len(self.max_amplitude), dtype=np.complex128, order="F")

    def solve(self, b: ComplexArray) -> CombinerSolution:
        """Return every group's MMSE combiner for the transmit coefficients b in √mW, (K,)."""
        errors = self._errors
        whiteners = errors.whiteners((b * b.conj()).real, self.problem.noise_power)
        whitened_h = errors.multiply(whiteners, self._h_hat)
        combine = self._combine_together if self._shares_sites else self._combine_separately
        residual, whitened_v, gains = combine(whitened_h, b, self._right_side)
        v = errors.multiply(adjoint(whiteners), whitened_v)
        objective = float(np.vdot(self.targets.T, residual.T).real)
        error_gain = errors.error_gain(v)
        if self.real_part:
            error_gain = error_gain / 2
        return CombinerSolution(objective, v, gains, residual, error_gain)

    def combiners(self, solution: CombinerSolution) -> ComplexArray:
        """Return a solution's combiners as (G, L, N), in the antennas' basis and without the factors √ω."""
        v = self._errors.basis @ solution.combiners / self._root_weight
        return np.ascontiguousarray(v.transpose(2, 0, 1))

    def _combine_separately(
        self, whitened_h: ComplexArray, b: ComplexArray, right_side: FloatArray
    ) -> _WhitenedSolution:
        """Solve one system for each group, over only the sites that serve it."""
        whitened_v = np.zeros((*whitened_h.shape[:2], right_side.shape[1]), np.complex128)
        residuals = []
        gains = []
        for group, sites in enumerate(self._sites_of_groups):
            z, combiner, gain = self._combine_together(whitened_h[sites], b, right_side[:, group, None])
            whitened_v[sites, :, group] = combiner[..., 0]
            residuals.append(z)
            gains.append(gain)
        return np.concatenate(residuals, axis=1), whitened_v, np.concatenate(gains, axis=1)

    def _combine_together(
        self, whitened_h: ComplexArray, b: ComplexArray, right_side: FloatArray
    ) -> _WhitenedSolution:
        """Solve one system for groups that share their sites, from WĤ, (L, N, K), and S t, (K, G)."""
        stacked = whitened_h.reshape(-1, len(b))
        if self._correlation is None and len(b) > max(CROWD, len(stacked) * (1 + self.real_part)):
            return self._combine_many_devices(whitened_h, b, right_side)
        # BLAS reads the transpose without a copy, and so gives the upper triangle of the conjugate of ĤᴴA⁻¹Ĥ.
        gram = zherk(1.0, stacked.T)
        # Multiplying that by b bᴴ, entry by entry, gives the conjugate of M.
        z = self._solve_device_system(gram * zgerc(1.0, b, b), right_side).conj()
        # A combiner is a weighted sum of the whitened estimates, so the Gram matrix also gives its gains.
        weights = (2 * b if self.real_part else b)[:, None] * z
        whitened_v = stacked.dot(weights).reshape(len(whitened_h), -1, z.shape[1])
        return z, whitened_v, zhemm(1.0, gram, weights.conj()).conj()

    def _combine_many_devices(
        self, whitened_h: ComplexArray, b: ComplexArray, targets: FloatArray
    ) -> _WhitenedSolution:
        """Solve the antennas' system for groups that share their sites, from WĤ, (L, N, K), and t, (K, G)."""
        estimates = whitened_h.reshape(-1, len(b)).T
        channels = np.multiply(estimates, b[:, None], order="C")
        if self.real_part:
            real_and_imaginary = solve_antenna_system(channels.view(float), targets, 2)
            whitened_v = np.ascontiguousarray(real_and_imaginary.T).view(complex).T
        else:
            whitened_v = solve_antenna_system(channels, targets, 1)
        gains = (estimates @ whitened_v.conj()).conj()
        achieved = b.conj()[:, None] * gains
        z = targets - (achieved.real if self.real_part else achieved)
        return z, np.ascontiguousarray(whitened_v).reshape(len(whitened_h), -1, z.shape[1]), gains

    def _solve_device_system(self, upper: ComplexArray, right_side: FloatArray) -> AnyArray:
        """Return the conjugate of z = (I + S M)⁻¹ S t, (K, G), from the upper triangle of M's conjugate."""
        if self._correlation is None and not self.real_part:
            # I + M is positive definite, so Cholesky's method works unless rounding has spoilt that.
            z: AnyArray
            _, z, failed = zposv(upper + self._identity, right_side, overwrite_a=1)
            if not failed:
                return z
        # Otherwise fill in the lower triangle, and use the general method.
        identity = self._identity.real
        triangle = 2 * upper.real if self.real_part else upper
        gram = triangle + adjoint(triangle) - identity * triangle
        if self._correlation is not None:
            gram = self._correlation @ gram
        return np.linalg.solve(identity + gram, right_side)


def _as_slice(indices: AnyArray) -> slice | AnyArray:
    """Return consecutive indices as a slice, which selects without copying, and any others as they are."""
    is_consecutive = indices[-1] - indices[0] + 1 == len(indices)
    return slice(indices[0], indices[-1] + 1) if is_consecutive else indices
