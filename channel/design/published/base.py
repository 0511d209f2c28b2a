"""What a published baseline is."""

from collections.abc import Callable
from dataclasses import dataclass, field

from flower_ota.channel.arrays import ComplexArray
from flower_ota.channel.keys import Idle, Piece, because

ONE_TASK = "was published for one task, and cannot tell groups apart."


def _own_combiner() -> Idle:
    return because("a baseline has its own combiner", "combiner", "symbols", "real_part")


@dataclass(frozen=True)
class Baseline(Piece):
    """`design(problem, sites, **its keys)` returns b (K) and v (L, N) for one group.

    With them, each device that sends should arrive with its target. The link makes that an average.
    """

    design: Callable[..., tuple[ComplexArray, ComplexArray]]
    ignores: Idle = field(default_factory=_own_combiner, kw_only=True)
