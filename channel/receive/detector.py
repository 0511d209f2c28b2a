"""A user's detector, which takes the combiner's place for a receiver that is not linear."""

from flower_ota.channel.arrays import AnyArray, ComplexArray, make_storable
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
    make_storable(problem.memory, hook.name, "problem.memory")
    return hook.array(result, (len(problem.weight), y.shape[2]), "(G, slots)")
