"""Removing a combiner's bias at the receiver. Noise averages out over the rounds, but bias adds up.

The MMSE combiner of arXiv:2501.17874 scales a group's sum by slightly less than 1, and it shrinks the weak
devices most. Three keys of a scheme, which go beyond the paper, counter that. Here a_k = Re(v_gᴴ ĥ_k b_k) is
the gain with which device k arrives, and t_k is its target.

- `unbiased` divides v_g by α = tᵀSa / tᵀSt, the gain with which the group's sum would arrive.
- `gain_feedback` designs for the targets t_k exp(w_k). After each round it adds κ clip(1 − a_k/t_k, −3, 3) to
  w_k. Since w stays bounded, each device's a_k/t_k averages 1 over the rounds.
- `objective: relative` divides the priority ω_g by tᵀSt, the power of the sum that the design aims at.
"""

from dataclasses import replace

import numpy as np

from flower_ota.channel.arrays import AnyArray, BoolArray, ComplexArray, FloatArray, IntArray, Memory
from flower_ota.channel.design.mse import covariance_of_sums, effective_gains
from flower_ota.channel.design.problem import DesignProblem

# A gain α below this is rounding error, and must not be divided by.
_NEGLIGIBLE_GAIN = 1e-9
_LARGEST_GAIN_ERROR = 3
# The limits of w. Without the upper one, w would grow without end for a device that is too weak to arrive.
_LOG_SCALE_LIMITS = (-8, 3)


def problem_to_solve(
    problem: DesignProblem, target_scale: FloatArray | None, relative: bool
) -> DesignProblem:
    """Return the problem that the solver is given under gain feedback or a relative objective.

    Args:
        problem: The problem with the true targets and priorities.
        target_scale: The factors exp(w) on the targets, (K,), or None without gain feedback.
        relative: Whether to divide each group's priority by the power of its sum.
    """
    if target_scale is not None:
        problem = replace(problem, target=problem.target * target_scale)
    if relative:
        problem = replace(problem, weight=problem.weight / _sum_power(problem))
    return problem


def _sum_power(problem: DesignProblem) -> FloatArray:
    """Return the power tᵀSt of each group's desired sum, (G,), or 1 for a group that sends nothing."""
    power = covariance_of_sums(problem, problem.targets, problem.targets)
    return np.where(power > 0, power, 1)


def sum_gain(problem: DesignProblem, gains: AnyArray) -> FloatArray:
    """Return the gain α = tᵀSa / tᵀSt of each group's sum, (..., G), from the effective gains, (..., G, K).

    A group of which nothing arrives gets α = 1, so that it is always safe to divide by α.
    """
    alpha = covariance_of_sums(problem, problem.targets, gains.real) / _sum_power(problem)
    return np.where(np.abs(alpha) > _NEGLIGIBLE_GAIN, alpha, 1)


def without_bias(problem: DesignProblem, b: ComplexArray, v: ComplexArray) -> ComplexArray:
    """Return the combiners v_g / α_g, (G, L, N), with which each group's sum arrives with the gain 1."""
    alpha = sum_gain(problem, effective_gains(problem.h_hat, b, v))
    return v / alpha[:, None, None]


def device_gains(problem: DesignProblem, gains: AnyArray) -> FloatArray:
    """Return each device's gain over its target, a_k/t_k, (..., K), from the effective gains, (..., G, K).

    A device that has nothing to send gets 0.
    """
    in_group: FloatArray = gains.real[..., problem.group, np.arange(len(problem.group))]
    return in_group / np.where(problem.target > 0, problem.target, np.inf)


class GainFeedback:
    """An integral controller that raises the target of a device that keeps arriving too weakly.

    Args:
        rate: The step size κ.
        group: Each device's group, (K,).
        memory: The part of the job's state that holds w, (K,), from round to round.
    """

    def __init__(self, rate: float, group: IntArray, memory: Memory) -> None:
        self._rate = rate
        self._group = group
        self._memory = memory
        memory.setdefault("w", np.zeros(len(group)))

    @property
    def emphasis(self) -> FloatArray:
        """The factors exp(w), (K,), by which the next design scales the devices' targets."""
        return np.asarray(np.exp(self._memory["w"]))

    def learn(self, gains: FloatArray, heard: BoolArray) -> None:
        """Update w after a round.

        Args:
            gains: Each device's mean a_k/t_k in the round, (K,).
            heard: Which devices transmitted, (K,). The others take no step.
        """
        gain_error = np.clip(1 - gains, -_LARGEST_GAIN_ERROR, _LARGEST_GAIN_ERROR)
        w = self._memory["w"] + heard * self._rate * gain_error
        # Centre w on the median of the whole group. The median of only those that transmitted would move
        # them against the absent devices, and so bias them.
        for group in np.unique(self._group[heard]):
            w[self._group == group] -= np.median(w[self._group == group])
        self._memory["w"] = w.clip(*_LOG_SCALE_LIMITS)
