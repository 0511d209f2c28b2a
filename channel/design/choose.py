"""The steps from a scheme and a design problem to the transmit coefficients and combiners of one block."""

from dataclasses import replace
from functools import partial

import numpy as np

from flower_ota.channel.arrays import BoolArray, ComplexArray, FloatArray
from flower_ota.channel.checks import InputError, is_own_code
from flower_ota.channel.design.bias import problem_to_solve, without_bias
from flower_ota.channel.design.custom import custom_coefficients, custom_combiners
from flower_ota.channel.design.feedback import Feedback
from flower_ota.channel.design.mse import closed_form_mse
from flower_ota.channel.design.pieces import COMBINERS, SOLVERS, STATISTICAL_WITHOUT_REPORTS, Combiner, Solver
from flower_ota.channel.design.problem import Design, DesignProblem
from flower_ota.channel.design.published.base import ONE_TASK, Baseline
from flower_ota.channel.design.published.inversion import reciprocal_inversion
from flower_ota.channel.design.simple import strongest_sites
from flower_ota.channel.scheme import Scheme
from flower_ota.channel.sound.reciprocity import ReciprocalStatistics

# An absolute tolerance above this fraction of the objective cannot tell slow progress from none.
_COARSE_TOLERANCE = 0.01
# A search has converged when an iteration lowers the objective by less than this fraction.
_CONVERGED = 1e-6


def design(problem: DesignProblem, scheme: Scheme, emphasis: FloatArray | None = None) -> Design:
    """Return the scheme's transmit coefficients b and combiners v for one coherence block.

    The paper's schemes minimise Σ_g ω_g MSE_g subject to |b_k|² ≤ P_k, which is problem (24) in Section III-A
    of arXiv:2501.17874.

    Args:
        problem: What the receiver knows of the block.
        scheme: The choice of receiver, solver and combiner.
        emphasis: The factors by which gain feedback scales the targets, (K,), or None without it.
    """
    if not scheme.has_radio:
        raise InputError("scheme: error-free has no radio to design. Choose another, such as level3.")
    if scheme.access:
        raise InputError("scheme: a digital uplink has no b and v to design. Choose another, such as level3.")
    chosen = _solve(problem_to_solve(problem, emphasis, scheme.objective == "relative"), scheme)
    if not scheme.unbiased:
        return chosen
    return replace(chosen, v=without_bias(problem.among_senders(chosen.b), chosen.b, chosen.v))


def _solve(problem: DesignProblem, scheme: Scheme) -> Design:
    """Let the scheme's solver choose b, and its combiner choose v."""
    serves = serving_sites(problem, scheme)
    solver = solver_of(scheme)
    if scheme.csi == "reciprocity":
        return _reciprocal_design(problem, scheme)
    if isinstance(solver, Baseline):
        return _baseline_design(problem, scheme, solver, serves[0])
    b = solver.coefficients(problem, serves, scheme.real_part)
    if scheme.unbiased:
        problem = problem.among_senders(b)
    combiner = _combiner_of(scheme)
    if combiner.joint and scheme.level.is_central:
        return solver.optimise(combiner.joint(problem, serves, scheme.real_part), b, scheme)
    v = combiner.combine(problem, b, serves)
    return Design(b, v, np.array([problem.weight @ closed_form_mse(problem, b, v, scheme.real_part)]))


def solver_of(scheme: Scheme) -> Solver | Baseline:
    """Return the scheme's entry in `SOLVERS`, or an entry that calls the user's function."""
    if is_own_code(scheme.solver):
        return Solver(lambda problem, serves, real_part: custom_coefficients(scheme.hook("solver"), problem))
    if scheme.solver == "statistical" and not scheme.has_reports:
        return STATISTICAL_WITHOUT_REPORTS
    return SOLVERS[str(scheme.power_control)]


def feedback_of(scheme: Scheme) -> Feedback:
    """Return what the receiver of an analogue scheme must tell the devices in an exchange."""
    feedback = solver_of(scheme).feedback
    if scheme.csi == "reciprocity":
        # The devices invert their own channels, and need only the common power scaling η.
        feedback = Feedback(per_group=1)
    if scheme.gain_feedback and feedback.per_group:
        # Each device's target is then steered by a factor of its own.
        feedback = feedback._replace(per_device=1)
    if scheme.epsilon is not None and not feedback.per_block:
        # A device lowers its power in any block whose channel would break its privacy budget.
        feedback = feedback._replace(per_block=1)
    return feedback


def _combiner_of(scheme: Scheme) -> Combiner:
    """Return the scheme's entry in `COMBINERS`, or an entry that calls the user's function."""
    if is_own_code(scheme.combiner):
        return Combiner(partial(custom_combiners, scheme.hook("combiner")))
    return COMBINERS[str(scheme.combiner)]


def _baseline_design(problem: DesignProblem, scheme: Scheme, baseline: Baseline, sites: BoolArray) -> Design:
    """Run a published baseline, and scale its combiner to average over the devices that it lets send."""
    if len(problem.weight) > 1:
        raise InputError(f"scheme: {scheme.solver} {ONE_TASK} Give it one group's channels.")
    b, combiner = baseline.design(problem, sites, **scheme.values_of(baseline.keys))
    v = combiner[None] * problem.factor(b)
    return Design(b, v, closed_form_mse(problem, b, v) * problem.weight)


def _reciprocal_design(problem: DesignProblem, scheme: Scheme) -> Design:
    """Let each device invert its own channel. Only reports can tell the receiver who has stayed silent."""
    if not isinstance(problem.statistics, ReciprocalStatistics):
        raise InputError("csi: reciprocity needs a simulated downlink pilot. Use `run`, or AirComp.")
    b, v = reciprocal_inversion(problem, problem.statistics, scheme.cutoff, scheme.power_limit)
    if scheme.has_reports:
        v = v * problem.factor(b)[:, None, None]
    return Design(b, v, np.array([problem.weight @ closed_form_mse(problem, b, v)]))


def serving_sites(problem: DesignProblem, scheme: Scheme) -> BoolArray:
    """Mark the sites whose signals each group's combiner may use, (G, L).

    In a cell-free network these are all APs, unless the scheme has user-centric clusters. In a cellular one,
    base station g alone serves group g (arXiv:2501.17874, Sections IV and V).
    """
    groups = len(problem.weight)
    sites = problem.h_hat.shape[1]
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


def predicted_mse(
    problem: DesignProblem, chosen: Design, scheme: Scheme, h: ComplexArray | None
) -> FloatArray:
    """Return each group's closed-form MSE, (G,), as arXiv:2501.17874 defines it for the scheme's receiver.

    It is conditioned on the estimates, as in (22) and (47). Only Level 1's, (44), is conditioned on the true
    channels `h`, (K, L, N), where they are given.
    """
    true_h = None if scheme.level.is_central else h
    return closed_form_mse(problem, chosen.b, chosen.v, scheme.real_part, true_h)


def stopped_too_soon(chosen: Design, scheme: Scheme) -> str | None:
    """Return a warning if the paper's absolute threshold ε stopped the alternating solver too early.

    That happens when the MSE is itself hardly larger than ε, as it is for very small updates.
    """
    trace = chosen.trace
    if scheme.power_control != "alternating" or not 1 < len(trace) <= scheme.max_iterations:
        return None
    tolerance = scheme.stopping_threshold()
    if tolerance <= _COARSE_TOLERANCE * trace[-1] or trace[-2] - trace[-1] <= _CONVERGED * trace[-1]:
        return None
    return (
        f"The alternating solver stopped after iteration {len(trace) - 1}, before it had settled: its "
        f"absolute tolerance of {tolerance:g} is too coarse for an objective of "
        f"{trace[-1]:.2g}. Lower tolerance, or set solver to quasi-newton."
    )
