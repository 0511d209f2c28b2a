"""Blind devices, after Amiri, Duman, Gündüz, Kulkarni and Poor (arXiv:2010.10030).

The devices do not know their fading. The receiver combines with its estimate of the group's summed channel,
and relies on many antennas to average the cross terms out.

In that paper all channels have the same statistics. Here they differ, so v ∝ Σ_k ĥ_k / √g_k with
g_k = E{‖ĥ_k‖²}, and each device sends b_k ∝ t_k / E{vᴴĥ_k}, which makes the sum unbiased. That mean gain is
√g_k where the estimates are independent, and more where devices share a pilot or the channel does not fade.
"""

import numpy as np

from flower_ota.channel.arrays import BoolArray, ComplexArray
from flower_ota.channel.design.problem import DesignProblem
from flower_ota.channel.design.published.base import combined_channels, has_target


def blind(problem: DesignProblem, sites: BoolArray) -> tuple[ComplexArray, ComplexArray]:
    """Return b in √mW, (K,), from the channel statistics alone, and v, (L, N), at the marked `sites`.

    It also takes a stack of problems.
    """
    statistics = problem.known_statistics("blind")
    estimate_power = statistics.estimate_gain @ sites
    sending = has_target(problem) & (estimate_power > 0)
    weights = sending / np.sqrt(np.where(sending, estimate_power, 1))
    combiner = np.tensordot(weights, problem.h_hat, axes=(0, -3)) * sites[:, None]
    if statistics.is_fixed:
        mean_gain = combined_channels(problem.h_hat, combiner)
    else:
        mean_gain = statistics.overlap(weights) @ sites
    # Invert the mean gains, and scale all devices up until the first reaches its power limit.
    unscaled = problem.target * sending / np.where(sending, mean_gain, 1)
    headroom = np.sqrt(problem.max_power[sending]) / np.abs(unscaled[..., sending])
    scale = headroom.min(axis=-1, initial=1e300, keepdims=True)
    return np.asarray(scale * unscaled, complex), combiner / scale[..., None]
