"""Removing a combiner's bias at the receiver. Noise averages out over the rounds, but bias adds up.

With t = γν, a_k = Re(v_gᴴĥ_k·b_k), and S = I unless the symbols are taken as correlated:

- `unbiased` divides v_g by α = tᵀSa ÷ tᵀSt, the gain with which the group's sum would arrive.
- `gain_feedback` designs for t_k·exp(w_k), and then sets w_k += κ·clip(1 − a_k/t_k, −3, 3). Since w stays
  bounded, each device's a_k/t_k averages 1 over the rounds.
- `objective: relative` divides ω_g by tᵀSt of the targets that are designed for.
"""

from dataclasses import replace

import numpy as np

from flower_ota.channel.arrays import AnyArray, BoolArray, ComplexArray, FloatArray, IntArray, Memory
from flower_ota.channel.design.mse import effective_gains
from flower_ota.channel.design.problem import DesignProblem

_LARGEST_STEP, _UNHEARD = 3, 1e-9
# Without the upper limit, a device that is too weak to be heard would wind its weight up without end.
_LOWEST, _HIGHEST = -8, 3


def _inner(problem: DesignProblem, others: FloatArray) -> FloatArray:
    """Return tᵀS·others for each group."""
    mixed = others if problem.symbol_correlation is None else others @ problem.symbol_correlation
    inner: FloatArray = np.vecdot(problem.targets, mixed)
    return inner


def problem_to_solve(problem: DesignProblem, emphasis: FloatArray | None, relative: bool) -> DesignProblem:
    """Return the problem to design for: with its targets times `emphasis`, and maybe relative weights."""
    if emphasis is not None:
        problem = replace(problem, target=problem.target * emphasis)
    if relative:
        power = _inner(problem, problem.targets)
        problem = replace(problem, weight=problem.weight / np.where(power > 0, power, 1))
    return problem


def bias(problem: DesignProblem, arriving: AnyArray) -> FloatArray:
    """Return α (..., G) from vᴴĥ·b (..., G, K); or 1 for a group that is not heard beyond rounding."""
    wanted = _inner(problem, problem.targets)
    alpha = _inner(problem, arriving.real) / np.where(wanted > 0, wanted, 1)
    return np.where(np.abs(alpha) > _UNHEARD, alpha, 1)


def without_bias(problem: DesignProblem, b: ComplexArray, v: ComplexArray) -> ComplexArray:
    """Return v ÷ α."""
    unbiased: ComplexArray = v / bias(problem, effective_gains(problem.h_hat, b, v))[:, None, None]
    return unbiased


def device_gains(problem: DesignProblem, arriving: AnyArray) -> FloatArray:
    """Return a_k/t_k (..., K) from vᴴĥ·b (..., G, K), or 0 for a device that is silent."""
    own = arriving.real[..., problem.group, np.arange(len(problem.group))]
    gains: FloatArray = own / np.where(problem.target > 0, problem.target, np.inf)
    return gains


class GainFeedback:
    """The numbers w of the devices with these `group` numbers, which live in `memory`."""

    def __init__(self, rate: float, group: IntArray, memory: Memory) -> None:
        self._rate, self._group, self._memory = rate, group, memory
        memory.setdefault("w", np.zeros(len(group)))

    @property
    def emphasis(self) -> FloatArray:
        """exp(w)."""
        emphasis: FloatArray = np.exp(self._memory["w"])
        return emphasis

    def learn(self, gains: FloatArray, heard: BoolArray) -> None:
        """Take a round's a_k/t_k. A device that was not heard keeps its place among the others.

        The median is taken from the whole group. Taken only from those who were heard, it would move them
        against the absent, and bias them.
        """
        w = self._memory["w"] + heard * self._rate * np.clip(1 - gains, -_LARGEST_STEP, _LARGEST_STEP)
        for group in np.unique(self._group[heard]):
            w[self._group == group] -= np.median(w[self._group == group])
        self._memory["w"] = w.clip(_LOWEST, _HIGHEST)
