"""Transmit coefficient optimisation (TCO): the paper's alternating algorithm, and a faster one.

Both seek a local minimum of Σ_g ω_g MSE_g subject to |b_k|² ≤ P_k, which is problem (24) in Section III-A of
arXiv:2501.17874. Each starts from given coefficients b in √mW, (K,), and takes its limit on the iterations
and its tolerance from the scheme.
"""

import math
from typing import TYPE_CHECKING

import numpy as np
from scipy.optimize import Bounds, OptimizeResult, minimize

from flower_ota.channel.arrays import ComplexArray, FloatArray
from flower_ota.channel.design.mmse import CombinerSolution, JointCombiner
from flower_ota.channel.design.problem import Design, DesignProblem

if TYPE_CHECKING:
    from flower_ota.channel.scheme import Scheme

# From full power, quasi-Newton alone can settle on a poor optimum with few antennas. It then begins with
# this many alternating iterations.
_WARM_UP = 5
_FEW_ANTENNAS = 64
# L-BFGS-B makes the odd short step far from the optimum, so progress is judged over several iterations.
_PROGRESS_WINDOW = 4
# The smallest amplitude that the search visits, as a fraction of the limit.
_MIN_AMPLITUDE = 1e-9
# This gives b = 0, and not 0/0, to a device that reaches no combiner.
_TINY = 1e-200


def keep_coefficients(combiner: JointCombiner, b: ComplexArray, scheme: "Scheme") -> Design:
    """Return b as it is, with its MMSE combiners. The paper calls this the design without TCO."""
    solution = combiner.solve(b)
    return Design(b, combiner.combiners(solution), np.array([solution.objective]))


def alternate(combiner: JointCombiner, b: ComplexArray, scheme: "Scheme") -> Design:
    """Update b and then v, until the weighted sum-MSE falls by less than the absolute threshold ε.

    This is the alternating optimisation of arXiv:2501.17874, Section III-A. With ε = 0 it never stops early.
    """
    b, solution, trace = _alternate(combiner, b, scheme.max_iterations, scheme.stopping_threshold())
    return Design(b, combiner.combiners(solution), np.array(trace))


def _alternate(
    combiner: JointCombiner, b: ComplexArray, iterations: int, tolerance: float
) -> tuple[ComplexArray, CombinerSolution, list[float]]:
    """Return the last b, its combiners, and the objective at the start and after each iteration."""
    has_closed_form = combiner.problem.symbol_correlation is None and not combiner.real_part
    solution = combiner.solve(b)
    trace = [solution.objective]
    for _ in range(iterations):
        if has_closed_form:
            b = _best_coefficients(combiner, solution)
        else:
            b = _sweep_devices(combiner, solution, b)
        solution = combiner.solve(b)
        trace.append(solution.objective)
        if tolerance > 0 and trace[-2] - trace[-1] < tolerance:
            break
    return b, solution, trace


def _best_coefficients(combiner: JointCombiner, solution: CombinerSolution) -> ComplexArray:
    """Return the coefficients b in √mW, (K,), that minimise the weighted sum-MSE for fixed combiners.

    This is the KKT solution (35) of arXiv:2501.17874, and (50) for cellular. For device k in group g:

        b_k = ω_g γ_k ν_k ĥ_kᴴ v_g / (Σ_p ω_p (|v_pᴴ ĥ_k|² + v_pᴴ C_k v_p) + μ_k)

    The multiplier μ_k of (36) raises the denominator just enough that |b_k|² ≤ P_k. The maximum below does
    the same, in a form that also holds for P_k = 0.
    """
    limit = combiner.max_amplitude
    numerator = np.vecdot(combiner.targets, solution.gains)
    denominator = np.vecdot(solution.gains, solution.gains).real + solution.error_gain
    b: ComplexArray = numerator * (limit / (np.maximum(denominator * limit, np.abs(numerator)) + _TINY))
    return b


def _sweep_devices(combiner: JointCombiner, solution: CombinerSolution, start: ComplexArray) -> ComplexArray:
    """Return better coefficients, (K,), for fixed combiners, by one sweep of coordinate descent.

    Correlated symbols couple the devices, and the real part alone makes the curvature depend on the phase of
    b_k, so the paper's closed form does not hold. Each device in turn takes a projected gradient step. Its
    size is the inverse of the largest curvature, so that the objective cannot rise.
    """
    problem = combiner.problem
    gains = solution.gains
    b = start.copy()
    residual = solution.residual.copy()
    correlation = problem.symbol_correlation
    curvature = np.vecdot(gains, gains).real
    if combiner.real_part:
        curvature = (curvature + np.abs((gains**2).sum(axis=1))) / 2
    curvature += solution.error_gain
    for k in np.flatnonzero((curvature > 0) & (problem.max_power > 0)):
        # Step against the gradient, and project onto the disc |b_k| ≤ √P_k.
        gradient = solution.error_gain[k] * b[k] - np.vdot(residual[k], gains[k])
        updated = b[k] - gradient / curvature[k]
        limit = combiner.max_amplitude[k]
        updated *= limit / max(abs(updated), limit)
        # Correlated symbols carry the change into the residuals of the devices that follow.
        if correlation is not None:
            change = (updated - b[k]).conjugate() * gains[k]
            residual -= correlation[:, k, None] * (change.real if combiner.real_part else change)
        b[k] = updated
    return b


def _has_few_antennas(problem: DesignProblem) -> bool:
    """Tell whether the devices must align their own signals, because the combiner cannot do it for them."""
    sites, antennas = problem.h_hat.shape[1:]
    return bool(sites == 1 or sites * antennas < min(_FEW_ANTENNAS, int(np.count_nonzero(problem.target))))


def quasi_newton(combiner: JointCombiner, start: ComplexArray, scheme: "Scheme") -> Design:
    """Minimise the logarithm of the weighted sum-MSE with L-BFGS-B, with v always at its optimum.

    The variables are log(|b_k| / √P_k) and the phases of b_k. The logarithms put near and far devices on one
    scale, and turn the power limits into bounds. Since v is optimal, the gradient with respect to b is that
    for a fixed v (the envelope theorem), which costs almost nothing:

        ∂/∂b_k* Σ_g ω_g MSE_g = Σ_g ω_g (b_k v_gᴴ C_k v_g − z_gk* ĥ_kᴴ v_g),  with z as in `mmse.py`.

    The tolerance is relative. The search ends when the objective has fallen by less than that fraction in an
    iteration, on average over the last four.
    """
    limit = combiner.max_amplitude
    devices = len(start)
    has_few_antennas = _has_few_antennas(combiner.problem)
    tolerance = scheme.stopping_threshold(has_few_antennas)
    warm_up = _WARM_UP if has_few_antennas or scheme.level.is_cellular else 0
    best_b, best, trace = _alternate(combiner, start, min(warm_up, scheme.max_iterations), tolerance=0)
    # L-BFGS-B first evaluates its starting point, for which the combiners are already known.
    already_solved = [best]

    def log_mse(x: FloatArray) -> tuple[float, FloatArray]:
        """Return the objective's logarithm and its gradient, and remember the best b so far."""
        nonlocal best_b, best
        b = limit * np.exp(x[:devices] + 1j * x[devices:])
        solution = already_solved.pop() if already_solved else combiner.solve(b)
        if solution.objective < best.objective:
            best_b = b
            best = solution
        gradient = solution.error_gain * b - np.vecdot(solution.residual, solution.gains)
        # By the chain rule, the real part is for the log amplitudes and the imaginary part for the phases.
        polar = gradient * b.conj() * (2 / solution.objective)
        return math.log(solution.objective / trace[0]), np.concatenate([polar.real, polar.imag])

    def on_step(intermediate_result: OptimizeResult) -> None:
        """Record an iteration, and end the search when its progress is below the tolerance."""
        trace.append(best.objective)
        window = trace[warm_up:][-1 - _PROGRESS_WINDOW :]
        if len(window) > _PROGRESS_WINDOW and window[-1] > window[0] * (1 - tolerance) ** _PROGRESS_WINDOW:
            raise StopIteration

    iterations = scheme.max_iterations - warm_up
    if iterations > 0 and best.objective > 0:
        amplitude = np.abs(best_b) / np.where(limit > 0, limit, 1)
        x = np.concatenate([np.log(amplitude.clip(_MIN_AMPLITUDE, 1)), np.angle(best_b)])
        lower = np.repeat([math.log(_MIN_AMPLITUDE), -np.inf], devices)
        bounds = Bounds(lower, np.repeat([0, np.inf], devices))
        options = {"maxiter": iterations, "maxfun": 20 * scheme.max_iterations, "ftol": 0, "gtol": 1e-12}
        minimize(log_mse, x, jac=True, method="L-BFGS-B", bounds=bounds, callback=on_step, options=options)
    # A line search that was cut short may have found a better point after the last full iteration.
    if best.objective < trace[-1]:
        trace.append(best.objective)
    return Design(best_b, combiner.combiners(best), np.array(trace))
