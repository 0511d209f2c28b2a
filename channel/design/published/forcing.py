"""Uniform forcing with device selection, after Yang, Jiang, Shi and Ding (arXiv:1812.11750).

For a receive beamformer m, each device inverts its combined channel with b_k = √η t_k / (mᴴĥ_k), where
η = min_k P_k |mᴴĥ_k|² / t_k². That leaves the MSE δ² ‖m‖² / η. So the best m is the shortest one with
|mᴴa_k| ≥ 1 for every a_k = √P_k ĥ_k / t_k.

That paper finds m by difference-of-convex programming, and this module by successive convex approximation:
each step fixes the phases of mᴴa_k, which leaves a convex problem.
"""

import numpy as np
from scipy.optimize import nnls

from flower_ota.channel.arrays import BoolArray, ComplexArray, FloatArray
from flower_ota.channel.design.problem import DesignProblem
from flower_ota.channel.design.published.base import has_target
from flower_ota.channel.design.published.inversion import invert_channels

_MAX_ITERATIONS = 100
# The search has converged when a step shortens the beamformer by less than this fraction.
_CONVERGED = 1e-4


def _convex_step(channels: ComplexArray, min_gains: FloatArray) -> tuple[ComplexArray, FloatArray]:
    """Return the shortest m with Re(a_kᴴm) ≥ `min_gains`[k] for each row a_k, and each constraint's cost.

    The dual of this problem is one of non-negative least squares. A constraint's cost is its Lagrange
    multiplier times its bound, which is proportional to its share of ‖m‖².
    """
    system = np.vstack([channels.view(float).T, min_gains])
    multipliers = nnls(system, np.eye(len(system))[-1], maxiter=50 * len(channels))[0]
    return multipliers @ channels / max(1 - multipliers @ min_gains, 1e-300), multipliers * min_gains


def shortest_beam(channels: ComplexArray) -> tuple[ComplexArray, FloatArray]:
    """Return a short beamformer m, (LN,), with |mᴴa_k| ≥ 1, and the cost of each device's constraint, (K,).

    The rows of `channels`, (K, LN), are the vectors a_k. The problem is not convex, so m is a local optimum.
    """
    # The best m lies in the span of the channels, so work with unit vectors in a basis of that span.
    norms = np.linalg.norm(channels, axis=1)
    basis, triangle = np.linalg.qr((channels / norms[:, None]).T)
    directions = np.ascontiguousarray(triangle.T)
    min_gains = norms.min() / norms

    # Search from two starting points, and keep the shortest beamformer that meets every constraint.
    principal = np.linalg.svd(directions * min_gains[:, None])[2][0]
    least_squares = np.linalg.lstsq(directions.conj(), min_gains + 0j)[0]
    candidates = [(np.inf, least_squares, min_gains)]
    for beam in (principal, least_squares):
        previous_length = np.inf
        for _ in range(_MAX_ITERATIONS):
            phases = np.exp(1j * np.angle(directions.conj() @ beam))
            beam, costs = _convex_step(directions * phases[:, None], min_gains)
            margin = (np.abs(directions.conj() @ beam) / min_gains).min()
            if not margin > 0:
                break
            length = float(np.linalg.norm(beam) / margin)
            candidates.append((length, beam / margin, costs))
            if length > previous_length * (1 - _CONVERGED):
                break
            previous_length = length
    _, beam, costs = min(candidates, key=lambda candidate: candidate[0])
    return basis @ beam / norms.min(), costs


def uniform_forcing(
    problem: DesignProblem, sites: BoolArray, mse_target_db: float | None
) -> tuple[ComplexArray, ComplexArray]:
    """Return b in √mW, (K,), and v, (L, N), with which every selected device arrives with its target.

    Args:
        problem: The design problem of one group.
        sites: The sites that serve it, (L,).
        mse_target_db: The largest acceptable δ² ‖m‖² / Σ_k t_k² in dB. The device whose constraint costs most
            is dropped until that is met, or only one is left. With None, no device is dropped.
    """
    target = problem.target
    h_hat = (problem.h_hat * sites[:, None]).reshape(len(target), -1)
    sending = has_target(problem) & h_hat.any(axis=1)
    beam = np.zeros(h_hat.shape[1], complex)
    while sending.any():
        channels = h_hat[sending] * (np.sqrt(problem.max_power[sending]) / target[sending])[:, None]
        beam, costs = shortest_beam(channels)
        relative_mse = problem.noise_power * np.vdot(beam, beam).real / (target[sending] ** 2).sum()
        if mse_target_db is None or sending.sum() == 1 or relative_mse <= 10 ** (mse_target_db / 10):
            break
        sending[np.flatnonzero(sending)[costs.argmax()]] = False
    return invert_channels(problem, beam.reshape(problem.h_hat.shape[1:]), sending, eta=1.0)


def one_antenna_forcing(
    problem: DesignProblem, sites: BoolArray, mse_target_db: float | None
) -> tuple[ComplexArray, ComplexArray]:
    """Return the design of `uniform_forcing` for a stack of problems with one antenna: b, (B, K), and v.

    One antenna needs no search. The shortest beamformer is m = 1 / min_k |a_k|, whose phase changes no gain,
    and the constraint that costs most is that of the weakest device. The marked `sites` are the only site.
    """
    target = problem.target
    strength = np.abs(problem.h_hat[..., 0, 0]) * np.sqrt(problem.max_power) / np.where(target > 0, target, 1)
    sending = (target > 0) & (strength > 0)

    if mse_target_db is not None:
        # Let each device in turn be the weakest that sends. Choose the first with which the target is met.
        order = np.argsort(strength, axis=1)
        ascending = np.take_along_axis(strength, order, axis=1)
        target_powers = np.take_along_axis(target, order, axis=1) ** 2
        signal_power = np.cumsum(target_powers[:, ::-1], axis=1)[:, ::-1]
        is_met = problem.noise_power <= 10 ** (mse_target_db / 10) * signal_power * ascending**2
        is_met[:, -1] = True  # The strongest device is never dropped.
        sending &= strength >= np.take_along_axis(ascending, is_met.argmax(axis=1)[:, None], axis=1)

    beam = 1 / np.where(sending, strength, np.inf).min(axis=1)
    return invert_channels(problem, beam[:, None, None] + 0j, sending, eta=1.0)
