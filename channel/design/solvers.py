"""Transmit coefficient optimisation (TCO): the paper's alternating algorithm, and a faster one."""

import math

import numpy as np
from scipy.optimize import Bounds, OptimizeResult, minimize

from flower_ota.channel.arrays import ComplexArray, FloatArray
from flower_ota.channel.design.mmse import JointCombiner, Response
from flower_ota.channel.design.problem import Design

# L-BFGS-B makes the odd short step far from the optimum, so progress is judged over several.
_PROGRESS_WINDOW = 4
# The smallest amplitude that the search visits, as a fraction of the limit.
_WEAKEST = 1e-9
# Gives b = 0, and not 0/0, to a device that no combiner hears.
_TINY = 1e-200


def alternate(combiner: JointCombiner, b: ComplexArray, max_iterations: int, tolerance: float) -> Design:
    """Update b, then v, until the weighted sum-MSE falls by less than the absolute `tolerance`.

    This is the algorithm of arXiv:2501.17874, Section III-A. A tolerance of 0 never stops early.
    """
    response = combiner.respond(b)
    trace = [response.objective]
    for _ in range(max_iterations):
        b = _improve(combiner, response, b)
        response = combiner.respond(b)
        trace.append(response.objective)
        if tolerance > 0 and trace[-2] - trace[-1] < tolerance:
            break
    return Design(b, combiner.combiners(response), np.array(trace))


def _improve(combiner: JointCombiner, response: Response, b: ComplexArray) -> ComplexArray:
    """Return better coefficients for the combiners in `response`."""
    if combiner.problem.symbol_correlation is None and not combiner.real_part:
        return _best_coefficients(combiner, response)
    return _sweep_devices(combiner, response, b)


def _best_coefficients(combiner: JointCombiner, response: Response) -> ComplexArray:
    """Return the paper's KKT solution, in which the multiplier μ lifts the denominator to the limit."""
    gains, limit = response.gains, combiner.limit
    pull = np.vecdot(combiner.targets, gains)
    cost = np.vecdot(gains, gains).real + response.leakage
    b: ComplexArray = pull * (limit / (np.maximum(cost * limit, np.abs(pull)) + _TINY))
    return b


def _sweep_devices(combiner: JointCombiner, response: Response, start: ComplexArray) -> ComplexArray:
    """Improve one device after another, since S or the real part leaves no closed form for all at once.

    Each takes a projected step, sized by its steepest curvature so that the objective cannot rise.
    """
    problem, gains = combiner.problem, response.gains
    b, shortfall = start.copy(), response.shortfall.copy()
    correlation = np.eye(len(b)) if problem.symbol_correlation is None else problem.symbol_correlation
    curvature = np.vecdot(gains, gains).real
    if combiner.real_part:
        curvature = (curvature + np.abs((gains**2).sum(axis=1))) / 2
    curvature += response.leakage
    for k in np.flatnonzero((curvature > 0) & (problem.max_power > 0)):
        slope = response.leakage[k] * b[k] - np.vdot(shortfall[k], gains[k])
        moved, limit = b[k] - slope / curvature[k], combiner.limit[k]
        moved *= limit / max(abs(moved), limit)
        change = (moved - b[k]).conjugate() * gains[k]
        shortfall -= correlation[:, k, None] * (change.real if combiner.real_part else change)
        b[k] = moved
    return b


def quasi_newton(
    combiner: JointCombiner, start: ComplexArray, max_iterations: int, tolerance: float, warm_up: int = 0
) -> Design:
    """Minimise log MSE over log amplitudes and phases with L-BFGS-B, with v always at its optimum.

    The optimal v makes the gradient in b free (envelope theorem). Logarithms put near and far devices
    on one scale. The first `warm_up` iterations are alternating ones. The search ends when the
    objective has fallen by less than the fraction `tolerance` an iteration, averaged over the last four.
    """
    limit, devices = combiner.limit, len(start)
    best_b, best = start, combiner.respond(start)
    trace = [best.objective]
    for _ in range(min(warm_up, max_iterations)):
        best_b = _improve(combiner, best, best_b)
        best = combiner.respond(best_b)
        trace.append(best.objective)
    fraction = np.abs(best_b) / np.where(limit > 0, limit, 1)
    origin = np.concatenate([np.log(fraction.clip(_WEAKEST, 1)), np.angle(best_b)])
    first = [best]

    def log_mse(x: FloatArray) -> tuple[float, FloatArray]:
        nonlocal best_b, best
        b = limit * np.exp(x[:devices] + 1j * x[devices:])
        response = first.pop() if first else combiner.respond(b)
        if response.objective < best.objective:
            best_b, best = b, response
        slope = response.leakage * b - np.vecdot(response.shortfall, response.gains)
        along = slope * b.conj() * (2 / response.objective)
        return math.log(response.objective / trace[0]), np.concatenate([along.real, along.imag])

    def record(intermediate_result: OptimizeResult) -> None:
        trace.append(best.objective)
        window = trace[warm_up:][-1 - _PROGRESS_WINDOW :]
        if len(window) > _PROGRESS_WINDOW and window[-1] > window[0] * (1 - tolerance) ** _PROGRESS_WINDOW:
            raise StopIteration

    if max_iterations > warm_up and best.objective > 0:
        bounds = Bounds(np.repeat([math.log(_WEAKEST), -np.inf], devices), np.repeat([0, np.inf], devices))
        options = {
            "maxiter": max_iterations - warm_up,
            "maxfun": 20 * max_iterations,
            "ftol": 0,
            "gtol": 1e-12,
        }
        minimize(
            log_mse, origin, jac=True, method="L-BFGS-B", bounds=bounds, callback=record, options=options
        )
    if best.objective < trace[-1]:
        trace.append(best.objective)
    return Design(best_b, combiner.combiners(best), np.array(trace))
