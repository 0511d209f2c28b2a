"""Uniform forcing with device selection, after Yang, Jiang, Shi and Ding (arXiv:1812.11750).

For a combiner m, η = min P·|mᴴh|²/t² and b = √η·t/(mᴴh), which leaves the MSE δ²‖m‖²/η. So the best m is the
shortest with |mᴴa| ≥ 1 for every a = √P·h/t. The paper solves that by difference-of-convex programming,
and this by successive convex approximation: each step fixes the phases of mᴴa, which leaves a convex problem.
"""

import numpy as np
from scipy.optimize import nnls

from flower_ota.channel.arrays import BoolArray, ComplexArray, FloatArray
from flower_ota.channel.design.problem import DesignProblem
from flower_ota.channel.design.published.base import Baseline
from flower_ota.channel.design.published.inversion import inverted
from flower_ota.channel.keys import Key

_STEPS, _SETTLED = 100, 1e-4


def _shortest(rows: ComplexArray, floors: FloatArray) -> tuple[ComplexArray, FloatArray]:
    """Return the shortest m with Re(rowᴴm) ≥ floor, and the multipliers, by non-negative least squares."""
    system = np.vstack([rows.view(float).T, floors])
    multipliers = nnls(system, np.eye(len(system))[-1], maxiter=50 * len(rows))[0]
    return multipliers @ rows / max(1 - multipliers @ floors, 1e-300), multipliers * floors


def shortest_beam(channels: ComplexArray) -> tuple[ComplexArray, FloatArray]:
    """Return a short m with |mᴴa| ≥ 1 for each row a of `channels`, and each row's share of the blame."""
    norms = np.linalg.norm(channels, axis=1)
    basis, triangle = np.linalg.qr((channels / norms[:, None]).T)  # m lies in the channels' span
    units, floors = np.ascontiguousarray(triangle.T), norms.min() / norms
    starts = np.linalg.svd(units * floors[:, None])[2][0], np.linalg.lstsq(units.conj(), floors + 0j)[0]
    best, length, blame = starts[1], np.inf, floors
    for beam in starts:
        before = np.inf
        for _ in range(_STEPS):
            beam, shares = _shortest(units * np.exp(1j * np.angle(units.conj() @ beam))[:, None], floors)
            if not (worst := (np.abs(units.conj() @ beam) / floors).min()) > 0:
                break
            if (now := np.linalg.norm(beam) / worst) < length:
                best, length, blame = beam / worst, float(now), shares
            if now > before * (1 - _SETTLED):
                break
            before = float(now)
    return basis @ best / norms.min(), blame


def uniform_forcing(
    problem: DesignProblem, sites: BoolArray, mse_target_db: float | None
) -> tuple[ComplexArray, ComplexArray]:
    """See `Baseline`. The device that costs most is dropped until the MSE over Σt² meets the target."""
    target, heard = problem.target, (problem.h_hat * sites[:, None]).reshape(len(problem.target), -1)
    sending, beam = (target > 0) & heard.any(axis=1), np.zeros(heard.shape[1], complex)
    while sending.any():
        channels = heard[sending] * (np.sqrt(problem.max_power[sending]) / target[sending])[:, None]
        beam, blame = shortest_beam(channels)
        share = problem.noise_power * np.vdot(beam, beam).real / (target[sending] ** 2).sum()
        if mse_target_db is None or sending.sum() == 1 or share <= 10 ** (mse_target_db / 10):
            break
        sending[np.flatnonzero(sending)[blame.argmax()]] = False
    return inverted(problem, beam.reshape(problem.h_hat.shape[1:]), sending, 1.0)


BASELINE = Baseline(uniform_forcing, keys=(Key("mse_target_db", (-300, 300), -10),))
