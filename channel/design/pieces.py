"""The tables of the solvers and combiners that a scheme can name.

A solver chooses the transmit coefficients b, and a combiner chooses v for that b. To add one, write its
function and give it a line in `SOLVERS` or `COMBINERS`.
"""

from collections.abc import Callable
from dataclasses import dataclass

from flower_ota.channel.arrays import BoolArray, ComplexArray
from flower_ota.channel.design import level1, simple, solvers
from flower_ota.channel.design.feedback import COMPLEX_COEFFICIENTS, Feedback
from flower_ota.channel.design.mmse import JointCombiner
from flower_ota.channel.design.problem import Design, DesignProblem
from flower_ota.channel.design.published import BASELINES
from flower_ota.channel.design.published.base import Baseline
from flower_ota.channel.design.statistical import equal_arrival_power, statistical_power
from flower_ota.channel.keys import Idle, Key, Piece, because


@dataclass(frozen=True)
class Solver(Piece):
    """A way to choose the transmit coefficients.

    Attributes:
        coefficients: The function `(problem, serves, real_part)` that returns b in √mW, (K,).
        optimise: The function `(joint combiner, b, scheme)` that starts from that b and returns the finished
            design. The default leaves b as it is.
        same_in_all_blocks: Whether b does not depend on the channel estimates, so that many coherence blocks
            can be designed at once.
        feedback: What the receiver must tell the devices, so that they know their b.
    """

    coefficients: Callable[[DesignProblem, BoolArray, bool], ComplexArray]
    optimise: Callable[..., Design] = solvers.keep_coefficients
    same_in_all_blocks: bool = False
    feedback: Feedback = COMPLEX_COEFFICIENTS


@dataclass(frozen=True)
class Combiner(Piece):
    """A way to choose the combiners for given transmit coefficients.

    Attributes:
        combine: The function `(problem, b, serves)` that returns v, (G, L, N).
        joint: The class that takes the place of `combine` at the receivers where one place knows all the
            estimates, which are all but Level 1. A solver's `optimise` runs only with such a class.
    """

    combine: Callable[[DesignProblem, ComplexArray, BoolArray], ComplexArray]
    joint: type[JointCombiner] | None = None


def _not_mmse(name: str) -> Idle:
    return because(f"the {name} combiner does not minimise the MSE", "symbols", "real_part")


_SEARCH_KEYS = (
    Key("max_iterations", (0, 1e7), 20, "nothing is optimised"),
    Key("tolerance", (0, 1), 1e-4, "nothing is optimised"),
)

OPTIMISERS = {
    "alternating": Solver(simple.full_power, solvers.alternate, keys=_SEARCH_KEYS),
    "quasi-newton": Solver(simple.full_power, solvers.quasi_newton, keys=_SEARCH_KEYS),
}
SOLVERS: dict[str, Solver | Baseline] = {
    **OPTIMISERS,
    "full-power": Solver(simple.full_power, same_in_all_blocks=True, feedback=Feedback()),
    "statistical": Solver(statistical_power, same_in_all_blocks=True, feedback=Feedback(per_group=1)),
    "channel-inversion": Solver(simple.channel_inversion, feedback=Feedback(per_block=1)),
    **BASELINES,
}
# This takes the place of `statistical` where the devices report nothing.
STATISTICAL_WITHOUT_REPORTS = Solver(equal_arrival_power, same_in_all_blocks=True, feedback=Feedback())
COMBINERS = {
    "mmse": Combiner(level1.averaged_combiners, joint=JointCombiner),
    "lsfd": Combiner(
        level1.lsfd_combiners, ignores={"csi": "LSFD weights come from the statistics of estimated channels"}
    ),
    "maximum-ratio": Combiner(simple.maximum_ratio, ignores=_not_mmse("maximum-ratio")),
    "zero-forcing": Combiner(simple.zero_forcing, ignores=_not_mmse("zero-forcing")),
}
