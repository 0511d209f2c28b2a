"""Level 1: each AP estimates every group's sum alone, and the CPU averages or weighs those estimates.

This is Section III-C of arXiv:2501.17874. The combiners here include the CPU's weights, so that a group's
estimate is Σ_l v_glᴴ y_l, as at the other levels. Every AP serves every group.
"""

import functools

import numpy as np

from flower_ota.channel.arrays import BoolArray, ComplexArray, adjoint
from flower_ota.channel.design.problem import DesignProblem
from flower_ota.channel.sound.estimation import ChannelStatistics

# The number of fading draws behind the expectations of large-scale fading decoding (LSFD).
_LSFD_DRAWS = 200


def averaged_combiners(problem: DesignProblem, b: ComplexArray, serves: BoolArray) -> ComplexArray:
    """Return the local combiners times 1/L, (G, L, N), which gives the paper's plain average (42)."""
    return _local_combiners(problem, b) / int(problem.h_hat.shape[1])


def lsfd_combiners(problem: DesignProblem, b: ComplexArray, serves: BoolArray) -> ComplexArray:
    """Return the local combiners times the weights of large-scale fading decoding, (G, L, N)."""
    return _local_combiners(problem, b) * lsfd_weights(problem, b)[..., None]


def _local_combiners(problem: DesignProblem, b: ComplexArray) -> ComplexArray:
    """Return each AP's MMSE combiner for each group, (G, L, N), which is (40) of arXiv:2501.17874:

    v_gl = (Σ_k |b_k|² (ĥ_kl ĥ_klᴴ + C_kl) + δ² I)⁻¹ Σ_{k in g} γ_k ν_k b_k ĥ_kl
    """
    filters = _device_filters(problem.h_hat.transpose(1, 2, 0) * b, problem.disturbance(b))
    return (filters @ problem.targets.T).transpose(2, 0, 1)


def _device_filters(channels: ComplexArray, disturbance: ComplexArray) -> ComplexArray:
    """Return each AP's MMSE filter for each device's symbols, F_l = (X_l X_lᴴ + A_l)⁻¹ X_l, (L, N, K).

    Args:
        channels: The effective channels X_l = Ĥ_l diag(b), (L, N, K).
        disturbance: The covariances A_l in mW, (L, N, N).
    """
    return np.asarray(np.linalg.solve(channels @ adjoint(channels) + disturbance, channels), np.complex128)


def lsfd_weights(problem: DesignProblem, b: ComplexArray) -> ComplexArray:
    """Return the CPU's weights a, (G, L), that minimise the MSE on average over the fading.

    They replace the weights 1/L in (44) of arXiv:2501.17874, and need only the channel statistics. With the
    paper's u and Z:

        a_g = (Σ_k |b_k|² E{u_gk u_gkᴴ} + δ² E{Z_g})⁻¹ Σ_{k in g} γ_k ν_k b_k E{u_gk}
    """
    filter_gains = _mean_filter_gains(problem.known_statistics("lsfd"), b.astype(complex).tobytes())
    weights = []
    for target in problem.targets:
        # The mean gains E{u_gk} b_k, (L, K), give each local estimate's correlation with the desired sum.
        mean_gains = target @ filter_gains
        cross_correlation = mean_gains @ target
        # Different APs fade independently, so the means give the covariance off its diagonal. On it stands
        # the power of an MMSE estimate, which equals its correlation with what it estimates.
        covariance = mean_gains @ adjoint(mean_gains)
        np.fill_diagonal(covariance, cross_correlation.real)
        # The APs' powers differ by orders of magnitude, so the system is scaled to a unit diagonal.
        scale = 1 / np.sqrt(np.where(cross_correlation.real > 0, cross_correlation.real, np.inf))
        solution = np.linalg.lstsq(covariance * scale * scale[:, None], scale * cross_correlation)[0]
        weights.append(scale * solution)
    return np.array(weights)


@functools.lru_cache(maxsize=4)
def _mean_filter_gains(statistics: ChannelStatistics, b_bytes: bytes) -> ComplexArray:
    """Return E{F_lᴴ X_l}, (L, K, K), the mean gain from each device through each filter, by Monte Carlo.

    The coefficients b come as bytes, because the cache needs a key that can be hashed.
    """
    b = np.frombuffer(b_bytes, complex)
    rng = np.random.default_rng(0)
    noise = statistics.noise_power * np.eye(statistics.correlation.shape[-1])
    disturbance = statistics.error_covariance.weighted_sum(np.abs(b) ** 2) + noise
    total = np.zeros((len(disturbance), len(b), len(b)), complex)
    for _ in range(_LSFD_DRAWS):
        h_hat = statistics.estimate(statistics.observe_pilots(statistics.draw_channel(rng), rng))
        channels = h_hat.transpose(1, 2, 0) * b
        total += adjoint(_device_filters(channels, disturbance)) @ channels
    # Between devices with different pilots the exact mean is zero.
    mean: ComplexArray = total / _LSFD_DRAWS * (statistics.pilot == statistics.pilot[:, None])
    return mean
