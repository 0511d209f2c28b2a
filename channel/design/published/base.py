"""The form that every published baseline takes in the table of solvers."""

from collections.abc import Callable
from dataclasses import dataclass, field

from flower_ota.channel.arrays import ComplexArray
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
    """

    design: Callable[..., tuple[ComplexArray, ComplexArray]]
    ignores: Idle = field(default_factory=_combiner_keys, kw_only=True)
