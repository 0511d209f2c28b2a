"""The form that every published baseline takes in the table of solvers, and the steps that they share.

Some baselines can also design a stack of B problems at once, which the Monte Carlo uses. The estimates then
have the shape (B, K, L, N) and the targets (B, K), and b and v get the same leading axis. The problems of a
stack share their statistics and power limits, and the same devices have a target in all of them.
"""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from flower_ota.channel.arrays import BoolArray, ComplexArray
from flower_ota.channel.design.feedback import COMPLEX_COEFFICIENTS, Feedback
from flower_ota.channel.design.problem import DesignProblem
from flower_ota.channel.keys import Idle, Piece, because

ONE_TASK = "was published for one task, and cannot tell groups apart."


def _combiner_keys() -> Idle:
    return because("a baseline has its own combiner", "combiner", "symbols", "real_part")


@dataclass(frozen=True)
class Baseline(Piece):
    """A design from the literature, which chooses both b and v for a single group.

    Attributes:
        design: The function `(problem, sites, **settings)` that returns b in √mW, (K,), and v, (L, N). Here
            `sites`, (L,), marks the sites that serve the group, and the settings are the values of `keys`.
            Each device that sends should arrive with its target, vᴴ ĥ_k b_k = t_k. The function may silence
            a device with b_k = 0, and the caller then rescales v to average over the others.
        feedback: What the receiver must tell the devices, so that they know their b.
    """

    design: Callable[..., tuple[ComplexArray, ComplexArray]]
    feedback: Feedback = COMPLEX_COEFFICIENTS
    ignores: Idle = field(default_factory=_combiner_keys, kw_only=True)


def has_target(problem: DesignProblem) -> BoolArray:
    """Mark the devices that have something to send, (K,), in one problem or in a stack.

    A device that has used its privacy budget up has no power left, and counts as having nothing.
    """
    return np.asarray((np.atleast_2d(problem.target) > 0).all(axis=0) & (problem.max_power > 0))


def combined_channels(h_hat: ComplexArray, combiner: ComplexArray) -> ComplexArray:
    """Return mᴴĥ_k, (..., K), for estimates, (..., K, L, N), and one combiner, (L, N), or one for each."""
    if combiner.ndim == 2:
        return np.tensordot(h_hat, combiner.conj(), axes=2)
    return np.asarray(np.einsum("bkln,bln->bk", h_hat, combiner.conj()))
