"""Truncated channel inversion, after Zhu, Wang and Huang (arXiv:1812.11494).

A device is silent where its fading |h|²/β is below the cut-off g, and otherwise inverts its channel. All that
send arrive with the power η t_k², and the server averages them. Under a peak power limit,
η = min_k P_k β_k g / t_k². Under a limit on the average power, η = min_k P_k β_k / (E₁(g) t_k²), where E₁ is
the exponential integral.

It was published for one antenna. A larger network adds up one antenna of each device's best site, weighted
so that their gains are alike. That is one fading channel again, and the weights need only the statistics.
"""

import numpy as np
from scipy.special import exp1

from flower_ota.channel.arrays import BoolArray, ComplexArray, FloatArray
from flower_ota.channel.design.problem import DesignProblem
from flower_ota.channel.design.published.base import combined_channels, has_target
from flower_ota.channel.sound.reciprocity import ReciprocalStatistics, weights_of_sites


def invert_channels(
    problem: DesignProblem, combiner: ComplexArray, sending: BoolArray, eta: float | FloatArray
) -> tuple[ComplexArray, ComplexArray]:
    """Return b_k = √η t_k / (mᴴĥ_k) in √mW, (K,), and v = m / √η, (L, N), so that vᴴ ĥ_k b_k = t_k.

    Args:
        problem: The design problem of one group, or a stack. The others may then have its leading axis.
        combiner: The receive beamformer m, (L, N).
        sending: Which devices send, (K,). The others get b_k = 0.
        eta: The common power scaling η.
    """
    anyone_sends = np.asarray(sending.any(axis=-1))
    amplitude = np.sqrt(np.where(anyone_sends, eta, 1))[..., None]
    combined_channel = combined_channels(problem.h_hat, combiner)
    b = amplitude * problem.target * sending / np.where(sending, combined_channel, 1)
    v = np.where(anyone_sends[..., None, None], combiner / amplitude[..., None], 0)
    return np.asarray(b, complex), v


def truncated_inversion(
    problem: DesignProblem, sites: BoolArray, cutoff: float, power_limit: str
) -> tuple[ComplexArray, ComplexArray]:
    """Return b in √mW, (K,), and v, (L, N), with which the devices that are not in a deep fade arrive.

    Args:
        problem: The design problem of one group, or a stack of them.
        sites: The sites that serve it, (L,).
        cutoff: The cut-off g, as a linear fraction of the mean power of a device's combined channel.
        power_limit: Whether P_k limits the `peak` power, or the `average` power over the fading.
    """
    statistics = problem.known_statistics("truncated-inversion")
    gain = statistics.correlation[..., 0, 0].real * sites
    eligible = has_target(problem) & gain.any(axis=1)

    # Use the first antenna of each site that is some device's best.
    site_weights = weights_of_sites(gain[eligible])
    combiner = np.zeros(problem.h_hat.shape[-2:], complex)
    combiner[:, 0] = np.sqrt(site_weights)

    # Silence the devices whose combined channel has faded below the cut-off.
    threshold = cutoff * gain @ site_weights
    sending = eligible & (np.abs(problem.h_hat[..., 0] @ combiner[:, 0]) ** 2 >= threshold)

    # Without fading, the average power is the peak power.
    design_gain = threshold[eligible]
    if power_limit == "average" and not statistics.is_fixed:
        estimate_gain = gain - statistics.error_covariance.matrices[..., 0, 0].real
        design_gain = _average_design_gain(design_gain, (estimate_gain @ site_weights)[eligible])
    affordable = problem.max_power[eligible] * design_gain / problem.target[..., eligible] ** 2
    eta = affordable.min(axis=-1, initial=np.inf)
    return invert_channels(problem, combiner, sending, eta)


def reciprocal_inversion(
    problem: DesignProblem, statistics: ReciprocalStatistics, cutoff: float, power_limit: str
) -> tuple[ComplexArray, ComplexArray]:
    """Return b in √mW, (K,), and v, (G, L, N), where each device inverts its own estimate of its channel.

    The receiver knows no fading. Its combiner is the group's fixed beam, over √η.
    """
    eligible = has_target(problem) & (statistics.beam_gain > 0)
    g_hat = statistics.in_own_beam(problem.h_hat)
    threshold = cutoff * statistics.beam_gain
    sending = eligible & (np.abs(g_hat) ** 2 >= threshold)
    design_gain = threshold
    if power_limit == "average" and not statistics.is_fixed:
        design_gain = _average_design_gain(threshold, statistics.estimated_share * statistics.beam_gain)

    b = np.zeros(len(sending), complex)
    v = np.zeros((len(problem.weight), *problem.h_hat.shape[1:]), complex)
    for group in np.unique(problem.group[eligible]):
        members = eligible & (problem.group == group)
        eta = (problem.max_power[members] * design_gain[members] / problem.target[members] ** 2).min()
        senders = members & sending
        b[senders] = np.sqrt(eta) * problem.target[senders] / g_hat[senders]
        v[group] = statistics.beams[statistics.pilot[members][0]] / np.sqrt(eta)
    return b, v


def _average_design_gain(threshold: FloatArray, variance: FloatArray) -> FloatArray:
    """Return the gain G with which a device spends the power η t²/G on average over Rayleigh fading.

    Under a peak limit, G is the `threshold` itself. `variance` is that of the device's estimate.
    """
    variance = variance.clip(min=1e-300)
    return np.asarray(variance / exp1(threshold / variance).clip(min=1e-100))
