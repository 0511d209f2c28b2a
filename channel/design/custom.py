"""Calling a user's solver or combiner, and checking what it returns."""

import numpy as np

from flower_ota.channel.arrays import BoolArray, ComplexArray
from flower_ota.channel.design.problem import DesignProblem
from flower_ota.channel.hooks import Hook


def custom_coefficients(hook: Hook, problem: DesignProblem) -> ComplexArray:
    """Return b in √mW, (K,), from the user's `solver(problem)`, or refuse it if some |b_k|² exceeds P_k."""
    b = hook.array(hook(problem.read_only()), problem.max_power.shape, "(K,)").astype(complex)
    problem.make_storable(hook.name)
    for k in np.flatnonzero(np.abs(b) ** 2 > problem.max_power * (1 + 1e-9)):
        raise hook.fault(
            f"gives device {k} the power {abs(b[k]) ** 2:.6g}, above its limit of {problem.max_power[k]:.6g}",
            "Keep |b|² within problem.max_power.",
        )
    return b


def custom_combiners(hook: Hook, problem: DesignProblem, b: ComplexArray, serves: BoolArray) -> ComplexArray:
    """Return v, (G, L, N), from the user's `combiner(problem, b)`.

    It is refused unless each group's combiner is zero at the sites that do not serve that group.
    """
    shape = (*serves.shape, problem.h_hat.shape[2])
    v = hook.array(hook(problem.read_only(), b.copy()), shape, "(G, L, N)").astype(complex)
    problem.make_storable(hook.name)
    for group, site in np.argwhere(v.any(axis=2) & ~serves):
        raise hook.fault(
            f"lets group {group} listen at site {site}, which does not serve it", "Return zeros there."
        )
    return v
