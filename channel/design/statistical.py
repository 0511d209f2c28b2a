"""Power control from the large-scale fading alone, for thousands of devices (`solver: statistical`).

Let β_k = Σ_l β_kl be device k's total gain, and q the 2% quantile of these gains. The power shares
p_k = min(1, q/β_k) make all but the weakest devices arrive equally strong on average. A device sends its
pilot at p_k times the pilot power, and its data with

    |b_k| = min(√P_k, √(P_k p_k) t_k / t_rms),

where t_rms is the root mean square of the targets of its group's senders.
"""

from dataclasses import replace

import numpy as np

from flower_ota.channel.arrays import BoolArray, ComplexArray, FloatArray
from flower_ota.channel.design.problem import DesignProblem
from flower_ota.channel.design.simple import group_phases

_REFERENCE_QUANTILE = 0.02


def power_shares(gain: FloatArray) -> FloatArray:
    """Return the shares p_k = min(1, q/β_k), (K,), from the linear gains β_k, (K,).

    A device with no link at all is left out of the quantile q.
    """
    if not gain.any():
        return np.ones(len(gain))
    reference_gain = np.quantile(gain[gain > 0], _REFERENCE_QUANTILE)
    return np.asarray(reference_gain / np.maximum(gain, reference_gain))


def statistical_power(problem: DesignProblem, serves: BoolArray, real_part: bool) -> ComplexArray:
    """Return b in √mW, (K,), with |b_k| = min(√P_k, √(P_k p_k) t_k / t_rms)."""
    shares = problem.known_statistics("statistical").pilot_shares
    senders = np.bincount(problem.group, problem.target > 0).clip(min=1)
    rms = np.sqrt(np.bincount(problem.group, problem.target**2) / senders)[problem.group]
    # A privacy budget's limits already fall with the path gain, so p is applied to the hardware's limits.
    limit = problem.max_power if problem.hardware_power is None else problem.hardware_power
    power = np.minimum(limit * shares, problem.max_power)
    amplitude = np.sqrt(power) * problem.target / np.where(rms > 0, rms, 1)
    return np.asarray(np.minimum(np.sqrt(problem.max_power), amplitude) * group_phases(problem, real_part))


def equal_arrival_power(problem: DesignProblem, serves: BoolArray, real_part: bool) -> ComplexArray:
    """Return b in √mW, (K,), with |b_k| = √(P_k p_k), which a device knows without any message.

    Gain feedback then changes only the receiver's combiner.
    """
    equal_targets = (problem.target > 0).astype(float)
    return statistical_power(replace(problem, target=equal_targets), serves, real_part)
