"""Simple receivers and power control to compare the paper's designs with."""

import numpy as np

from flower_ota.channel.arrays import BoolArray, ComplexArray
from flower_ota.channel.design.mse import effective_gains
from flower_ota.channel.design.problem import DesignProblem


def strongest_sites(problem: DesignProblem, cluster_size: int) -> BoolArray:
    """Mark, for each group, the `cluster_size` sites with the highest β of each of its senders: (G, L)."""
    if problem.statistics is not None:
        gain = problem.statistics.gain
    else:
        gain = (np.abs(problem.h_hat) ** 2).sum(axis=2) + np.trace(problem.error_cov, axis1=2, axis2=3).real
    serves = np.zeros((len(problem.weight), gain.shape[1]), bool)
    sending = problem.target > 0
    best = np.argsort(-gain[sending], axis=1, kind="stable")[:, :cluster_size]
    serves[problem.group[sending, None], best] = True
    serves[~serves.any(axis=1), 0] = True  # a group with no sender gets v = 0 wherever it listens
    return serves


def _own_channels(problem: DesignProblem, serves: BoolArray) -> ComplexArray:
    """Return ĥ at the sites that serve each device's group, and zero elsewhere."""
    return problem.h_hat * serves[problem.group][..., None]


def channel_inversion(problem: DesignProblem, serves: BoolArray) -> ComplexArray:
    """Return b_k ∝ γν/‖ĥ_k‖, scaled in each group so that its tightest device is at its limit."""
    strength = np.linalg.norm(_own_channels(problem, serves), axis=(1, 2))
    sending = (strength > 0) & (problem.target > 0) & (problem.max_power > 0)
    need = np.where(sending, problem.target / np.where(sending, strength, 1), 0)
    headroom = np.where(sending, np.sqrt(problem.max_power) / np.where(sending, need, 1), np.inf)
    scale = np.where(problem.members, headroom, np.inf).min(axis=1)[problem.group]
    b: ComplexArray = need * np.where(sending, scale, 0) + 0j
    return b


def zero_forcing(problem: DesignProblem, b: ComplexArray, serves: BoolArray) -> ComplexArray:
    """Return the shortest v with vᴴĥ_k·b_k = t_k for all k, or the least-squares fit if there is none."""
    v = np.zeros((*serves.shape, problem.h_hat.shape[2]), complex)
    for g, sites in enumerate(serves):
        arriving = problem.h_hat[:, sites].reshape(len(b), -1) * b[:, None]
        v[g, sites] = np.linalg.lstsq(arriving.conj(), problem.targets[g])[0].reshape(-1, v.shape[2])
    return v


def maximum_ratio(problem: DesignProblem, b: ComplexArray, serves: BoolArray) -> ComplexArray:
    """Return v_g = α·Σ_j t_j·ĥ_j·b_j/‖ĥ_j·b_j‖² over the group, with the scalar α of least MSE."""
    arriving = _own_channels(problem, serves) * b[:, None, None]
    energy = (np.abs(arriving) ** 2).sum(axis=(1, 2))
    v = np.tensordot(problem.targets / np.where(energy > 0, energy, np.inf), arriving, axes=1)
    gains = effective_gains(problem.h_hat, b, v)
    leaked = np.einsum("gln,lnm,glm->g", v.conj(), problem.disturbance(b), v).real
    output_power = (np.abs(gains) ** 2).sum(axis=1) + leaked
    scale = (gains * problem.targets).sum(axis=1) / np.where(output_power > 0, output_power, 1)
    scaled: ComplexArray = v * scale[:, None, None]
    return scaled
