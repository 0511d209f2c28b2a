"""An iteration against the dense equations, and quasi-Newton against the paper's algorithm."""

import time
from collections.abc import Iterator
from functools import partial

import numpy as np
from scipy.linalg import block_diag

from benchmarks.setting import Row, median_seconds, paper_problem, speed_up
from flower_ota.channel.arrays import AnyArray
from flower_ota.channel.design.choose import design
from flower_ota.channel.design.problem import DesignProblem
from flower_ota.channel.scheme import Scheme

_DROPS, _ITERATIONS = 20, 100


class Dense:
    """The printed equations. At Level 3 the groups share one matrix; each base station has its own."""

    def __init__(self, problem: DesignProblem, cellular: bool) -> None:
        self.problem, groups = problem, range(len(problem.weight))
        if cellular:
            self.systems = [(problem.h_hat[:, g].copy(), problem.error_cov[:, g].copy(), [g]) for g in groups]
        else:
            errors = np.array([block_diag(*blocks) for blocks in problem.error_cov])
            self.systems = [(problem.h_hat.reshape(len(errors), -1), errors, list(groups))]

    def iterate(self, b: AnyArray, vectorised: bool) -> AnyArray:
        """Return the next b: with sums over devices as printed, or folded into matrix products."""
        problem, power, pull, cost = self.problem, np.abs(b) ** 2, 0, 0
        for h, errors, groups in self.systems:
            if vectorised:
                matrix = (h.T * power) @ h.conj() + np.tensordot(power, errors, 1)
            else:
                matrix = sum(
                    p * (np.outer(x, x.conj()) + c) for p, x, c in zip(power, h, errors, strict=True)
                )
            targets = problem.targets[groups].T
            v = np.linalg.solve(
                matrix + problem.noise_power * np.eye(len(matrix)), h.T @ (b[:, None] * targets)
            )
            if vectorised:
                leakage = (
                    errors.reshape(len(h), -1) @ ((v.conj() * problem.weight[groups]) @ v.T).ravel()
                ).real
            else:
                leakage = (
                    np.array([[np.vdot(x, c @ x).real for x in v.T] for c in errors]) @ problem.weight[groups]
                )
            gains = h.conj() @ v
            pull = pull + (gains * targets) @ problem.weight[groups]
            cost = cost + np.abs(gains) ** 2 @ problem.weight[groups] + leakage
        return pull / np.maximum(cost, np.abs(pull) / np.sqrt(problem.max_power))


def iterations() -> Iterator[Row]:
    for receiver, target in (("level3", 80), ("cellular", 3)):
        problem = paper_problem(receiver, 0)
        dense, start = Dense(problem, receiver == "cellular"), np.sqrt(problem.max_power) + 0j
        baselines = [partial(dense.iterate, start, vectorised) for vectorised in (False, True)]
        for baseline in baselines:
            np.testing.assert_allclose(
                baseline(), design(problem, Scheme(receiver, max_iterations=1)).b, rtol=1e-5
            )
        ours = partial(design, problem, Scheme(receiver, max_iterations=_ITERATIONS, tolerance=0))
        fast, printed, vectorised = median_seconds(ours, *baselines, repeats=25)
        yield speed_up(
            f"A {receiver} iteration, against the dense equations", fast / _ITERATIONS, printed, target
        )
        yield speed_up("The same, with the dense sums vectorised", fast / _ITERATIONS, vectorised, None)


def _timed(problem: DesignProblem, scheme: Scheme) -> tuple[float, AnyArray]:
    began = time.perf_counter()
    trace = design(problem, scheme).trace
    return time.perf_counter() - began, trace


def quasi_newton() -> Iterator[Row]:
    for receiver, target in (("level3", 10), ("cellular", 3)):
        slow, fast, ratios = [], [], []
        for drop in range(_DROPS):
            problem = paper_problem(receiver, drop)
            ratio = _timed(problem, Scheme(receiver, "quasi-newton"))[1][-1]
            seconds, trace = _timed(problem, Scheme(receiver, tolerance=0))
            slow.append(seconds)
            ratios.append(ratio / trace[-1])
            reached = np.flatnonzero(
                _timed(problem, Scheme(receiver, "quasi-newton", tolerance=0))[1] <= trace[-1]
            )
            enough = Scheme(
                receiver, "quasi-newton", tolerance=0, max_iterations=int(min(reached, default=0))
            )
            fast.append(_timed(problem, enough)[0] if len(reached) else np.inf)
        what = f"Quasi-Newton's time to the objective of 500 alternating iterations, {receiver}"
        yield speed_up(what, float(np.median(fast)), float(np.median(slow)), target)
        median, worst = 100 * (np.median(ratios) - 1), 100 * (max(ratios) - 1)
        result = f"median {median:+.2f}%, worst {worst:+.2f}%"
        yield Row(
            f"Its final objective, {receiver}",
            "",
            "",
            result,
            "below 0, at most +2%",
            median < 0 and worst <= 2,
        )
