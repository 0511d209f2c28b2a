"""From a scheme and what the receiver knows to transmit coefficients and combiners."""

from dataclasses import replace

import numpy as np

from flower_ota.channel.arrays import BoolArray, ComplexArray, FloatArray
from flower_ota.channel.checks import InputError
from flower_ota.channel.design.bias import aimed, without_bias
from flower_ota.channel.design.custom import custom_coefficients, custom_combiners
from flower_ota.channel.design.level1 import local_combiners
from flower_ota.channel.design.mmse import JointCombiner
from flower_ota.channel.design.mse import closed_form_mse
from flower_ota.channel.design.problem import Design, DesignProblem
from flower_ota.channel.design.simple import (
    channel_inversion,
    maximum_ratio,
    strongest_sites,
    zero_forcing,
)
from flower_ota.channel.design.solvers import alternate, quasi_newton
from flower_ota.channel.scheme import ONE_TASK, Scheme

# From full power, quasi-Newton alone can settle on a poor cellular optimum; these steps steer it first.
_CELLULAR_WARM_UP = 5
# A threshold above this fraction of the objective cannot tell slow progress from none; a gain below the
# second is none.
_COARSE, _SETTLED = 0.01, 1e-6


def design(problem: DesignProblem, scheme: Scheme, emphasis: FloatArray | None = None) -> Design:
    """Return the scheme's b and v for one coherence block. `emphasis` (K) is the gain feedback's."""
    if scheme.receiver == "error-free":
        raise InputError("scheme: error-free has no radio to design. Choose another, such as level3.")
    if scheme.access:
        raise InputError("scheme: a digital uplink has no b and v to design. Choose another, such as level3.")
    chosen = _solve(aimed(problem, emphasis, scheme.objective == "relative"), scheme)
    return replace(chosen, v=without_bias(problem, chosen.b, chosen.v)) if scheme.unbiased else chosen


def _solve(problem: DesignProblem, scheme: Scheme) -> Design:
    serves = serving_sites(problem, scheme)
    if baseline := scheme.baseline:
        if len(problem.weight) > 1:
            raise InputError(f"scheme: {scheme.solver} {ONE_TASK} Give it one group's channels.")
        b, own = baseline.design(problem, serves[0], *(getattr(scheme, key) for key in baseline.keys))
        return Design(b, own[None], closed_form_mse(problem, b, own[None]) * problem.weight)
    b = first_coefficients(problem, scheme, serves)
    if scheme.receiver == "level1":
        v = local_combiners(problem, b, lsfd=scheme.combiner == "lsfd")
    elif scheme.combiner == "mmse":
        return _optimise(JointCombiner(problem, serves, scheme.real_part), scheme, b)
    elif scheme.combiner == "maximum-ratio":
        v = maximum_ratio(problem, b, serves)
    elif scheme.combiner == "zero-forcing":
        v = zero_forcing(problem, b, serves)
    else:
        v = custom_combiners(scheme.combiner, problem, b, serves)
    return Design(b, v, np.array([problem.weight @ closed_form_mse(problem, b, v, scheme.real_part)]))


def stopped_too_soon(chosen: Design, scheme: Scheme) -> str | None:
    """Return a warning if the paper's absolute threshold ended a search for which it is too coarse."""
    trace = chosen.trace
    if scheme.power_control != "alternating" or not 1 < len(trace) <= scheme.max_iterations:
        return None
    if scheme.stopping_threshold <= _COARSE * trace[-1] or trace[-2] - trace[-1] <= _SETTLED * trace[-1]:
        return None
    return (
        f"The alternating solver stopped after iteration {len(trace) - 1}, before it had settled: its "
        f"absolute tolerance of {scheme.stopping_threshold:g} is too coarse for an objective of "
        f"{trace[-1]:.2g}. Lower tolerance, or set solver to quasi-newton."
    )


def predicted_mse(
    problem: DesignProblem, chosen: Design, scheme: Scheme, h: ComplexArray | None
) -> FloatArray:
    """Return each group's MSE under the scheme's own assumptions. Only Level 1's uses the true `h`."""
    true_h = h if scheme.receiver == "level1" else None
    return closed_form_mse(problem, chosen.b, chosen.v, scheme.real_part, true_h)


def serving_sites(problem: DesignProblem, scheme: Scheme) -> BoolArray:
    """Mark the sites at which each group listens, with shape (G, L)."""
    groups, sites = len(problem.weight), problem.h_hat.shape[1]
    if scheme.receiver == "cellular":
        if groups > sites:
            raise InputError(
                f"scheme: cellular gives each group its own site, but there are {groups} groups and "
                f"{sites} sites. Add sites or use level3."
            )
        return np.eye(groups, sites, dtype=bool)
    if scheme.cluster_size is not None:
        return strongest_sites(problem, scheme.cluster_size)
    return np.ones((groups, sites), bool)


def first_coefficients(problem: DesignProblem, scheme: Scheme, serves: BoolArray) -> ComplexArray:
    """Return the b of a scheme that does not optimise, and else the b from which its search starts."""
    if "solver" in scheme.own_code:
        return custom_coefficients(scheme.solver, problem)
    if scheme.solver == "channel-inversion":
        return channel_inversion(problem, serves)
    # Where only the real part counts, groups that start at different phases disturb each other less.
    phase = np.pi * problem.group / len(problem.weight) * scheme.real_part
    b: ComplexArray = np.sqrt(problem.max_power) * np.exp(1j * phase)
    return b


def _optimise(combiner: JointCombiner, scheme: Scheme, b: ComplexArray) -> Design:
    if scheme.power_control == "quasi-newton":
        warm_up = _CELLULAR_WARM_UP if scheme.receiver == "cellular" else 0
        return quasi_newton(combiner, b, scheme.max_iterations, scheme.stopping_threshold, warm_up)
    iterations = scheme.max_iterations if scheme.power_control == "alternating" else 0
    return alternate(combiner, b, iterations, scheme.stopping_threshold)
