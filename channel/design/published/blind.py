"""Blind devices, after Amiri, Duman, Gündüz, Kulkarni and Poor (arXiv:2010.10030).

Devices know no fading. The receiver combines with its estimate of the group's summed channel, and relies
on many antennas to average the cross terms out. The paper's channels are all alike. Here each device knows
its mean gain g = E‖ĥ‖², and sends b ∝ t/√g, so that the sum is unbiased for v ∝ Σĥ/√g.
"""

import numpy as np

from flower_ota.channel.arrays import BoolArray, ComplexArray
from flower_ota.channel.design.problem import DesignProblem
from flower_ota.channel.design.published.base import Baseline


def blind(problem: DesignProblem, sites: BoolArray) -> tuple[ComplexArray, ComplexArray]:
    """See `Baseline`."""
    gain = problem.known_statistics("blind").estimate_gain @ sites
    sending = (problem.target > 0) & (gain > 0)
    scale = sending / np.sqrt(np.where(sending, gain, 1))
    need = problem.target * scale
    level = np.min(np.sqrt(problem.max_power[sending]) / need[sending], initial=1e300)
    return np.asarray(level * need, complex), np.tensordot(scale, problem.h_hat, axes=1) * sites[
        :, None
    ] / level


BASELINE = Baseline(blind)
