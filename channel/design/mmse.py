"""The optimal combiners for given transmit coefficients, from the smaller of two systems.

A = Σ|b|²C + δ²I is block-diagonal, and the estimates add a term of rank K. With
M = diag(b)ᴴĤᴴA⁻¹Ĥ·diag(b), Woodbury's identity turns the paper's combiner into

    z = (I + S·M)⁻¹St,    v = A⁻¹Ĥ(b∘z),    MSE = tᵀz,

where S = I in the paper. For the real part alone, M becomes 2·Re M and v doubles.

A crowd has more devices than antennas. Its whitened combiner Xz = (I + XXᴴ)⁻¹Xt, with X = WĤ·diag(b), comes
from the LN × LN system, which costs K·(LN)² and not K³.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import get_blas_funcs, solve
from scipy.linalg.blas import zgerc, zhemm, zherk
from scipy.linalg.lapack import zposv

from flower_ota.channel.arrays import AnyArray, BoolArray, ComplexArray, FloatArray, adjoint
from flower_ota.channel.design.problem import DesignProblem

# With more devices than this, and more than antennas, the antennas' system is solved.
CROWD = 400
# Beyond this signal-to-noise ratio, single precision would lose the noise in the system's rounding.
SINGLE_PRECISION_SNR = 1e5


def antenna_side(rows: AnyArray, wanted: FloatArray, scale: float) -> AnyArray:
    """Return (I + scale·XXᴴ)⁻¹·scale·X·t, (entries, G), from X's `rows` (K, entries) and t (K, G)."""
    rank_update = get_blas_funcs("herk" if np.iscomplexobj(rows) else "syrk", (rows,))
    upper = rank_update(scale, rows.T)
    double = np.result_type(rows, float)
    if rows.dtype != double and upper.diagonal().real.max() > SINGLE_PRECISION_SNR:
        return antenna_side(rows.astype(double), wanted, scale).astype(rows.dtype)
    pull = scale * (rows.T @ wanted.astype(rows.dtype))
    system = upper + np.eye(len(upper))
    return np.asarray(solve(system, pull.astype(double), assume_a="her", check_finite=False), rows.dtype)


class Response(NamedTuple):
    """The best combiners for some b, and the terms that improving b needs.

    Each group's column is scaled by √ω, so that plain sums over the groups are the weighted ones.

    Attributes:
        objective: The weighted sum-MSE.
        combiners: v as (L, N, G), in the covariances' basis; see `JointCombiner.combiners`.
        gains: ĥ_kᴴv_g, (K, G).
        shortfall: z = S(t − what arrives), (K, G).
        leakage: Σ_g v_gᴴC_k·v_g, (K); halved for the real part alone.
    """

    objective: float
    combiners: ComplexArray
    gains: ComplexArray
    shortfall: AnyArray
    leakage: FloatArray


class JointCombiner:
    """MMSE combining in which group g uses all the sites marked in `serves[g]` together.

    `targets` is t·√ω as (K, G), and `limit` is √P.
    """

    def __init__(self, problem: DesignProblem, serves: BoolArray, real_part: bool) -> None:
        self.problem = problem
        self.real_part = real_part
        self.limit = np.sqrt(problem.max_power)
        self._errors = problem.errors.packed
        self._h = np.ascontiguousarray(adjoint(self._errors.basis) @ problem.h_hat.transpose(1, 2, 0))
        self._root_weight = np.sqrt(problem.weight)
        self._correlation = problem.symbol_correlation
        targets = np.asfortranarray(problem.targets.T * self._root_weight)
        self._wanted = targets if self._correlation is None else self._correlation @ targets
        self.targets = targets.astype(np.complex128)
        # Where all groups listen everywhere, they share one K × K system.
        self._shared = bool(serves.all())
        self._systems = [_as_slice(np.flatnonzero(row)) for row in serves]

    @cached_property
    def _identity(self) -> ComplexArray:
        return np.eye(len(self.limit), dtype=np.complex128, order="F")

    def respond(self, b: ComplexArray) -> Response:
        """Solve for every group's combiner."""
        errors = self._errors
        whiteners = errors.whiteners((b * b.conj()).real, self.problem.noise_power)
        white = errors.multiply(whiteners, self._h)
        if self._shared:
            shortfall, combined, gains = self._combine(white, b, self._wanted)
        else:
            parts = [
                self._combine(white[sites], b, self._wanted[:, g, None])
                for g, sites in enumerate(self._systems)
            ]
            shortfall, gains = (np.concatenate([part[index] for part in parts], axis=1) for index in (0, 2))
            combined = np.zeros((*white.shape[:2], len(parts)), np.complex128)
            for g, (sites, part) in enumerate(zip(self._systems, parts, strict=True)):
                combined[sites, :, g] = part[1][..., 0]
        v = errors.multiply(adjoint(whiteners), combined)
        objective = float(np.vdot(self.targets.T, shortfall.T).real)
        leakage = errors.leakage(v)
        return Response(objective, v, gains, shortfall, leakage / 2 if self.real_part else leakage)

    def _combine(
        self, white: ComplexArray, b: ComplexArray, wanted: FloatArray
    ) -> tuple[AnyArray, ComplexArray, ComplexArray]:
        """Return z, the whitened combiners and their gains, for groups that listen at the same sites."""
        rows = white.reshape(-1, len(b))
        if self._correlation is None and len(b) > max(CROWD, len(rows) * (1 + self.real_part)):
            return self._combine_crowd(white, b, wanted)
        gram = zherk(1.0, rows.T)  # the upper triangle of the conjugate of ĤᴴA⁻¹Ĥ
        z = self._solve(gram * zgerc(1.0, b, b), wanted).conj()
        amounts = (2 * b if self.real_part else b)[:, None] * z
        combined = rows.dot(amounts).reshape(len(white), -1, z.shape[1])
        return z, combined, zhemm(1.0, gram, amounts.conj()).conj()

    def _combine_crowd(
        self, white: ComplexArray, b: ComplexArray, wanted: FloatArray
    ) -> tuple[AnyArray, ComplexArray, ComplexArray]:
        """Return the same from the antennas' system."""
        channels = white.reshape(-1, len(b)).T
        rows = np.multiply(channels, b[:, None], order="C")
        if self.real_part:
            combined = np.ascontiguousarray(antenna_side(rows.view(float), wanted, 2).T).view(complex).T
        else:
            combined = antenna_side(rows, wanted, 1)
        gains = (channels @ combined.conj()).conj()
        arriving = b.conj()[:, None] * gains
        z = wanted - (arriving.real if self.real_part else arriving)
        return z, np.ascontiguousarray(combined).reshape(len(white), -1, z.shape[1]), gains

    def _solve(self, upper: ComplexArray, wanted: FloatArray) -> AnyArray:
        """Return the conjugate of z from the upper triangle of the conjugate of M."""
        z: AnyArray
        if self._correlation is None and not self.real_part:
            _, z, failed = zposv(upper + self._identity, wanted, overwrite_a=1)
            if not failed:
                return z
        identity = self._identity.real
        triangle = 2 * upper.real if self.real_part else upper
        coupling = triangle + adjoint(triangle) - identity * triangle
        if self._correlation is not None:
            coupling = self._correlation @ coupling
        z = np.linalg.solve(identity + coupling, wanted)
        return z

    def combiners(self, response: Response) -> ComplexArray:
        """Return a response's combiners as (G, L, N), unscaled and in the antennas' own basis."""
        v = self._errors.basis @ response.combiners / self._root_weight
        return np.ascontiguousarray(v.transpose(2, 0, 1))


def _as_slice(indices: AnyArray) -> slice | AnyArray:
    """Return consecutive indices as a slice, which selects without copying."""
    first, last = indices[0], indices[-1]
    return slice(first, last + 1) if last - first + 1 == len(indices) else indices
