"""Textbook power control and combiners, to compare the designs of arXiv:2501.17874 with."""

import numpy as np

from flower_ota.channel.arrays import BoolArray, ComplexArray
from flower_ota.channel.design.mse import effective_gains
from flower_ota.channel.design.problem import DesignProblem


def strongest_sites(problem: DesignProblem, cluster_size: int) -> BoolArray:
    """Mark each group's user-centric cluster, (G, L).

    Each device that sends adds the `cluster_size` sites with its highest large-scale fading β to its group's
    cluster. Where the statistics are not known, ‖ĥ‖² + tr(C) stands in for β.
    """
    if problem.statistics is not None:
        gain = problem.statistics.gain
    else:
        gain = (np.abs(problem.h_hat) ** 2).sum(axis=2) + np.trace(problem.error_cov, axis1=2, axis2=3).real
    serves = np.zeros((len(problem.weight), gain.shape[1]), bool)
    sending = problem.target > 0
    strongest = np.argsort(-gain[sending], axis=1, kind="stable")[:, :cluster_size]
    serves[problem.group[sending, None], strongest] = True
    # Every group needs a site. One with no sender gets v = 0, whichever site it has.
    serves[~serves.any(axis=1), 0] = True
    return serves


def _served_estimates(problem: DesignProblem, serves: BoolArray) -> ComplexArray:
    """Return ĥ, (K, L, N), at the sites that serve each device's group, and zeros at the others."""
    return problem.h_hat * serves[problem.group][..., None]


def group_phases(problem: DesignProblem, real_part: bool) -> ComplexArray:
    """Return the phase factor of each device's b, (K,): exp(jπg/G) in group g with `real_part`, and else 1.

    Where only the real part counts, groups that send with different phases disturb each other less.
    """
    phase = np.pi * problem.group / len(problem.weight) * real_part
    return np.asarray(np.exp(1j * phase))


def full_power(problem: DesignProblem, serves: BoolArray, real_part: bool) -> ComplexArray:
    """Return b in √mW, (K,), with |b_k| = √P_k.

    In arXiv:2501.17874 this is Level 1's choice (Section III-C), and the optimisation's start (Section V-A).
    """
    return np.sqrt(problem.max_power) * group_phases(problem, real_part)


def channel_inversion(problem: DesignProblem, serves: BoolArray, real_part: bool) -> ComplexArray:
    """Return b_k = c_g t_k / ‖ĥ_k‖ in √mW, (K,), with the largest c_g that group g's power limits allow."""
    norm = np.linalg.norm(_served_estimates(problem, serves), axis=(1, 2))
    sending = (norm > 0) & (problem.target > 0) & (problem.max_power > 0)
    unscaled = np.where(sending, problem.target / np.where(sending, norm, 1), 0)
    # The device with the least headroom sends at its limit, and so sets c_g for its group.
    headroom = np.where(sending, np.sqrt(problem.max_power) / np.where(sending, unscaled, 1), np.inf)
    scale = np.where(problem.members, headroom, np.inf).min(axis=1)[problem.group]
    b: ComplexArray = unscaled * np.where(sending, scale, 0) + 0j
    return b


def zero_forcing(problem: DesignProblem, b: ComplexArray, serves: BoolArray) -> ComplexArray:
    """Return the shortest combiners, (G, L, N), with v_gᴴ ĥ_k b_k = t_gk for every device k.

    They align a group's devices and null all others. With too few antennas, they are the least-squares fit.
    """
    v = np.zeros((*serves.shape, problem.h_hat.shape[2]), complex)
    for group, sites in enumerate(serves):
        channels = problem.h_hat[:, sites].reshape(len(b), -1) * b[:, None]
        v[group, sites] = np.linalg.lstsq(channels.conj(), problem.targets[group])[0].reshape(-1, v.shape[2])
    return v


def maximum_ratio(problem: DesignProblem, b: ComplexArray, serves: BoolArray) -> ComplexArray:
    """Return the combiners v_g = c_g Σ_{k in g} t_k ĥ_k b_k / ‖ĥ_k b_k‖², (G, L, N).

    The scalar c_g is the one that minimises group g's MSE.
    """
    channels = _served_estimates(problem, serves) * b[:, None, None]
    received_power = (np.abs(channels) ** 2).sum(axis=(1, 2))
    v = np.tensordot(problem.targets / np.where(received_power > 0, received_power, np.inf), channels, axes=1)
    # The best c_g is the output's correlation with the desired sum, divided by the output's power.
    gains = effective_gains(problem.h_hat, b, v)
    disturbance_power = np.einsum("gln,lnm,glm->g", v.conj(), problem.disturbance(b), v).real
    output_power = (np.abs(gains) ** 2).sum(axis=1) + disturbance_power
    scale = (gains * problem.targets).sum(axis=1) / np.where(output_power > 0, output_power, 1)
    return np.asarray(v * scale[:, None, None])
