"""From a scheme and what the receiver knows to transmit coefficients and combiners."""

from dataclasses import replace

import numpy as np

from flower_ota.channel.arrays import BoolArray, ComplexArray, FloatArray
from flower_ota.channel.checks import InputError
from flower_ota.channel.design.bias import problem_to_solve, without_bias
from flower_ota.channel.design.custom import custom_coefficients, custom_combiners
from flower_ota.channel.design.level1 import local_combiners
from flower_ota.channel.design.mmse import JointCombiner
from flower_ota.channel.design.mse import closed_form_mse
from flower_ota.channel.design.problem import Design, DesignProblem
from flower_ota.channel.design.published.base import ONE_TASK, Baseline
from flower_ota.channel.design.simple import (
    channel_inversion,
    maximum_ratio,
    strongest_sites,
    zero_forcing,
)
from flower_ota.channel.design.solvers import alternate, quasi_newton
from flower_ota.channel.design.statistical import amplitudes
from flower_ota.channel.scheme import Scheme

# From full power, quasi-Newton alone can settle on a poor optimum with few antennas; these steps steer it.
_WARM_UP = 5
_FEW_ANTENNAS = 64
# A threshold above this fraction of the objective cannot tell slow progress from none; a gain below the
# second is none.
_COARSE, _SETTLED = 0.01, 1e-6


def design(problem: DesignProblem, scheme: Scheme, emphasis: FloatArray | None = None) -> Design:
    """Return the scheme's b and v for one coherence block. `emphasis` (K) is the gain feedback's."""
    if not scheme.has_radio:
        raise InputError("scheme: error-free has no radio to design. Choose another, such as level3.")
    if scheme.access:
        raise InputError("scheme: a digital uplink has no b and v to design. Choose another, such as level3.")
    chosen = _solve(problem_to_solve(problem, emphasis, scheme.objective == "relative"), scheme)
    if not scheme.unbiased:
        return chosen
    return replace(chosen, v=without_bias(problem.among_senders(chosen.b), chosen.b, chosen.v))


def _published(problem: DesignProblem, scheme: Scheme, baseline: Baseline, sites: BoolArray) -> Design:
    if len(problem.weight) > 1:
        raise InputError(f"scheme: {scheme.solver} {ONE_TASK} Give it one group's channels.")
    b, own = baseline.design(problem, sites, **scheme.values_of(baseline.keys))
    v = own[None] * problem.factor(b)
    return Design(b, v, closed_form_mse(problem, b, v) * problem.weight)


def _solve(problem: DesignProblem, scheme: Scheme) -> Design:
    serves = serving_sites(problem, scheme)
    if scheme.baseline:
        return _published(problem, scheme, scheme.baseline, serves[0])
    b = first_coefficients(problem, scheme, serves)
    if scheme.unbiased:
        problem = problem.among_senders(b)
    if not scheme.level.is_central:
        v = local_combiners(problem, b, lsfd=scheme.combiner == "lsfd")
    elif scheme.combiner == "mmse":
        return _optimise(JointCombiner(problem, serves, scheme.real_part), scheme, b)
    elif scheme.combiner == "maximum-ratio":
        v = maximum_ratio(problem, b, serves)
    elif scheme.combiner == "zero-forcing":
        v = zero_forcing(problem, b, serves)
    else:
        v = custom_combiners(scheme.hook("combiner"), problem, b, serves)
    return Design(b, v, np.array([problem.weight @ closed_form_mse(problem, b, v, scheme.real_part)]))


def stopped_too_soon(chosen: Design, scheme: Scheme) -> str | None:
    """Return a warning if the paper's absolute threshold ended a search for which it is too coarse."""
    trace = chosen.trace
    if scheme.power_control != "alternating" or not 1 < len(trace) <= scheme.max_iterations:
        return None
    tolerance = scheme.stopping_threshold()
    if tolerance <= _COARSE * trace[-1] or trace[-2] - trace[-1] <= _SETTLED * trace[-1]:
        return None
    return (
        f"The alternating solver stopped after iteration {len(trace) - 1}, before it had settled: its "
        f"absolute tolerance of {tolerance:g} is too coarse for an objective of "
        f"{trace[-1]:.2g}. Lower tolerance, or set solver to quasi-newton."
    )


def predicted_mse(
    problem: DesignProblem, chosen: Design, scheme: Scheme, h: ComplexArray | None
) -> FloatArray:
    """Return each group's MSE under the scheme's own assumptions. Only Level 1's uses the true `h`."""
    true_h = None if scheme.level.is_central else h
    return closed_form_mse(problem, chosen.b, chosen.v, scheme.real_part, true_h)


def serving_sites(problem: DesignProblem, scheme: Scheme) -> BoolArray:
    """Mark the sites at which each group listens, with shape (G, L)."""
    groups, sites = len(problem.weight), problem.h_hat.shape[1]
    if scheme.level.is_cellular:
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
        return custom_coefficients(scheme.hook("solver"), problem)
    if scheme.solver == "channel-inversion":
        return channel_inversion(problem, serves)
    # Where only the real part counts, groups that start at different phases disturb each other less.
    phase = np.pi * problem.group / len(problem.weight) * scheme.real_part
    if scheme.solver == "statistical":
        return np.asarray(amplitudes(problem) * np.exp(1j * phase))
    b: ComplexArray = np.sqrt(problem.max_power) * np.exp(1j * phase)
    return b


def _has_few_antennas(problem: DesignProblem) -> bool:
    """Tell whether the devices must line up by themselves, since the combiner cannot do it for them."""
    sites, antennas = map(int, problem.h_hat.shape[1:])
    return sites == 1 or sites * antennas < min(_FEW_ANTENNAS, int(np.count_nonzero(problem.target)))


def _optimise(combiner: JointCombiner, scheme: Scheme, b: ComplexArray) -> Design:
    if scheme.power_control == "quasi-newton":
        is_hard = _has_few_antennas(combiner.problem)
        warm_up = _WARM_UP if is_hard or scheme.level.is_cellular else 0
        return quasi_newton(combiner, b, scheme.max_iterations, scheme.stopping_threshold(is_hard), warm_up)
    iterations = scheme.max_iterations if scheme.power_control == "alternating" else 0
    return alternate(combiner, b, iterations, scheme.stopping_threshold())
