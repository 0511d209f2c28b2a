"""Truncated channel inversion, after Zhu, Wang and Huang (arXiv:1812.11494).

A device is silent where its fading |h|²/β is under the cut-off g, and else inverts it. Under a peak limit
all arrive with the power η·t², where η = min P·β·g/t². Under an average limit, η = min P·β/(E₁(g)·t²).
The server averages those that sent.

It was published for one antenna. A larger network adds up one antenna of each device's best site, weighted
so that their gains are alike. That is one fading channel again, and needs only the statistics.
"""

import numpy as np
from scipy.special import exp1

from flower_ota.channel.arrays import BoolArray, ComplexArray
from flower_ota.channel.design.problem import DesignProblem
from flower_ota.channel.design.published.base import Baseline
from flower_ota.channel.keys import Key


def inverted(
    problem: DesignProblem, combiner: ComplexArray, sending: BoolArray, level: float
) -> tuple[ComplexArray, ComplexArray]:
    """Return the b with which the senders arrive as √`level`·t, and the v that undoes the level."""
    if not sending.any():
        return np.zeros(len(sending), complex), 0 * combiner
    through = np.tensordot(problem.h_hat, combiner.conj(), axes=2)
    b = np.sqrt(level) * problem.target * sending / np.where(sending, through, 1)
    return b, combiner / np.sqrt(level)


def truncated_inversion(
    problem: DesignProblem, sites: BoolArray, cutoff: float, power_limit: str
) -> tuple[ComplexArray, ComplexArray]:
    """See `Baseline`."""
    statistics = problem.known_statistics("truncated-inversion")
    gain = statistics.correlation[..., 0, 0].real * sites
    able = (problem.target > 0) & gain.any(axis=1)
    weights = np.zeros(len(sites))
    np.maximum.at(weights, gain[able].argmax(axis=1), 1 / gain[able].max(axis=1))
    combiner = np.zeros(problem.h_hat.shape[1:], complex)
    combiner[:, 0], floor = np.sqrt(weights), cutoff * gain @ weights
    sending = able & (np.abs(problem.h_hat[..., 0] @ combiner[:, 0]) ** 2 >= floor)
    arriving = floor[able]
    # Without fading, the average power is the peak power. With it, the estimate's variance sets the average.
    if power_limit == "average" and not statistics.is_fixed:
        variance = ((gain - statistics.error_covariance.matrices[..., 0, 0].real) @ weights)[able].clip(
            min=1e-300
        )
        arriving = variance / exp1(arriving / variance).clip(min=1e-100)
    level = np.min(problem.max_power[able] * arriving / problem.target[able] ** 2, initial=np.inf)
    return inverted(problem, combiner, sending, level)


BASELINE = Baseline(
    truncated_inversion,
    keys=(
        Key("cutoff", (1e-9, 100), 0.5),
        Key("power_limit", ("peak", "average"), "peak"),
    ),
)
