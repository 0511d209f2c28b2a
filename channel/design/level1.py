"""Level 1: each AP estimates every group's sum alone, and the CPU averages or weighs those estimates."""

import functools

import numpy as np

from flower_ota.channel.arrays import ComplexArray, adjoint
from flower_ota.channel.design.problem import DesignProblem
from flower_ota.channel.sound.estimation import ChannelStatistics

# Fading draws behind the expectations of large-scale fading decoding (LSFD).
_LSFD_DRAWS = 200


def _filters(arriving: ComplexArray, disturbance: ComplexArray) -> ComplexArray:
    """Return w (L, N, K), each AP's MMSE filter for each device, from ĥ·b (L, N, K) and Σ|b|²C + δ²I."""
    return np.asarray(np.linalg.solve(arriving @ adjoint(arriving) + disturbance, arriving), np.complex128)


def local_combiners(problem: DesignProblem, b: ComplexArray, lsfd: bool) -> ComplexArray:
    """Return the paper's local combiners v_gl = w_l·t_g, times the CPU's weight: 1/L, or LSFD's."""
    filters = _filters(problem.h_hat.transpose(1, 2, 0) * b, problem.disturbance(b))
    local = (filters @ problem.targets.T).transpose(2, 0, 1)
    v: ComplexArray = local * lsfd_weights(problem, b)[..., None] if lsfd else local / len(filters)
    return v


def lsfd_weights(problem: DesignProblem, b: ComplexArray) -> ComplexArray:
    """Return a (G, L) = (Σ|b|²E{u·uᴴ} + δ²E{Z})⁻¹·Σγν·b·E{u}, from channel statistics alone.

    Let M_l = E{w_lᴴĥ_l·diag(b)}. Then E{u_l}·b is tᵀM_l. The APs' channels are independent, which
    gives the matrix off its diagonal; on it stands the power of an MMSE estimate, tᵀM_l·t.
    """
    response = _mean_response(problem.known_statistics("lsfd"), b.astype(complex).tobytes())
    weights = []
    for target in problem.targets:
        mean = target @ response
        wanted = mean @ target
        moments = mean @ adjoint(mean)
        np.fill_diagonal(moments, wanted.real)
        scale = 1 / np.sqrt(np.where(wanted.real > 0, wanted.real, np.inf))
        weights.append(scale * np.linalg.lstsq(moments * scale * scale[:, None], scale * wanted)[0])
    return np.array(weights)


@functools.lru_cache(maxsize=4)
def _mean_response(statistics: ChannelStatistics, coefficients: bytes) -> ComplexArray:
    """Return M (L, K, K) by Monte Carlo. Its entries are exactly zero between different pilots."""
    b, rng = np.frombuffer(coefficients, complex), np.random.default_rng(0)
    noise = statistics.noise_power * np.eye(statistics.correlation.shape[-1])
    disturbance = statistics.error_covariance.weighted_sum(np.abs(b) ** 2) + noise
    total = np.zeros((len(disturbance), len(b), len(b)), complex)
    for _ in range(_LSFD_DRAWS):
        h_hat = statistics.estimate(statistics.observe_pilots(statistics.draw_channel(rng), rng))
        arriving = h_hat.transpose(1, 2, 0) * b
        total += adjoint(_filters(arriving, disturbance)) @ arriving
    mean: ComplexArray = total / _LSFD_DRAWS * (statistics.pilot == statistics.pilot[:, None])
    return mean
