"""A user's detector, which takes the combiner's place for a receiver that is not linear."""

from flower_ota.channel.arrays import AnyArray, ComplexArray, make_storable
from flower_ota.channel.design.problem import DesignProblem
from flower_ota.channel.hooks import Hook
from flower_ota.channel.keys import Piece, because

DETECTOR = Piece(
    ignores=because(
        "a detector takes the combiner's place",
        *("combiner", "cluster_size", "unbiased", "gain_feedback", "radio.transmission"),
    )
)


def detect(hook: Hook, problem: DesignProblem, b: ComplexArray, y: AnyArray) -> AnyArray:
    """Return each group's estimate of Σγν·s, (G, slots), from the antennas' signals y (L, N, slots)."""
    result = hook(y, problem.read_only(), b.copy())
    make_storable(problem.memory, hook.name, "problem.memory")
    return hook.array(result, (len(problem.weight), y.shape[2]), "(G, slots)")
