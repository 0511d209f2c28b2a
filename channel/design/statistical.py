"""`solver: statistical`: power control from the large-scale fading alone, for thousands of devices.

With β_k = Σ_l tr R_kl and q its 2% quantile, p_k = min(1, q/β_k) makes all but the weakest devices arrive
equally strong. Pilots go at p_k times their power, and |b_k| = min(√P, √(P·p_k)·t_k/t_rms).
"""

import numpy as np

from flower_ota.channel.arrays import FloatArray
from flower_ota.channel.design.problem import DesignProblem

_WEAKEST = 0.02


def power_shares(gain: FloatArray) -> FloatArray:
    """Return p (K) from each device's gain. One with no link has no say in q."""
    if not gain.any():
        return np.ones(len(gain))
    level = np.quantile(gain[gain > 0], _WEAKEST)
    return np.asarray(level / np.maximum(gain, level))


def amplitudes(problem: DesignProblem) -> FloatArray:
    """Return |b|, with t_rms taken over each group's senders."""
    shares = problem.known_statistics("statistical").pilot_shares
    senders = np.bincount(problem.group, problem.target > 0).clip(min=1)
    rms = np.sqrt(np.bincount(problem.group, problem.target**2) / senders)[problem.group]
    # A privacy budget's limits already fall with the path gain, so p is applied to the hardware's limits.
    limit = problem.max_power if problem.hardware_power is None else problem.hardware_power
    controlled = np.minimum(limit * shares, problem.max_power)
    wanted = np.sqrt(controlled) * problem.target / np.where(rms > 0, rms, 1)
    return np.asarray(np.minimum(np.sqrt(problem.max_power), wanted))
