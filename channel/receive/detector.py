"""A user's detector, which takes the combiner's place for a receiver that is not linear."""

import numpy as np

from flower_ota.channel.arrays import AnyArray, ComplexArray
from flower_ota.channel.design.problem import DesignProblem
from flower_ota.channel.hooks import Hook
from flower_ota.channel.keys import Piece, because

# The settings that have no meaning in a scheme with a detector.
DETECTOR = Piece(
    ignores=because(
        "a detector takes the combiner's place",
        *("combiner", "cluster_size", "unbiased", "gain_feedback", "radio.transmission"),
    )
)


def detect(hook: Hook, problem: DesignProblem, b: ComplexArray, y: AnyArray) -> AnyArray:
    """Call a user's detector, and return its estimate of each group's sum Σ_k γ_k·ν_k·s_k, (G, slots).

    The estimate takes the place of the combiner's output vᴴy in arXiv:2501.17874, Section III-A.

    Args:
        hook: The user's `detector(y, problem, b)`.
        problem: What the receiver knows of the coherence block. The detector can change only its memory.
        b: The transmit coefficients in √mW, (K,).
        y: The antennas' signals in √mW, (L, N, slots).
    """
    result = hook(y, problem.read_only(), b.copy())
    problem.make_storable(hook.name)
    return hook.array(result, (len(problem.weight), y.shape[2]), "(G, slots)")


def detect_freely(hook: Hook, problem: DesignProblem, b: ComplexArray, y: AnyArray) -> list[AnyArray]:
    """Call a user's detector as `detect` does, but return an array of any shape for each group."""
    result = hook(y, problem.read_only(), b.copy())
    problem.make_storable(hook.name)
    groups = len(problem.weight)
    is_listed = isinstance(result, list | tuple) or np.ndim(result) > 0
    if not is_listed or len(result) != groups:
        what = f"{len(result)} results" if is_listed else type(result).__name__
        raise hook.fault(
            f"returns {what}", f"Return a list with one array for each group, which are {groups}."
        )
    with hook.running():
        return [hook.array(output, np.shape(output), "an array").copy() for output in result]


def joined(hook: Hook, parts: list[AnyArray]) -> AnyArray:
    """Return one group's outputs from the calls for consecutive slots, joined along their last axis."""
    if len(parts) == 1:
        return parts[0]
    if len({part.shape[:-1] for part in parts}) > 1 or not parts[0].ndim:
        raise hook.fault(
            f"is called for {len(parts)} ranges of slots, and returns arrays that cannot be joined",
            "Let their last axis follow the slots, and keep the other axes alike.",
        )
    return np.concatenate(parts, axis=-1)
