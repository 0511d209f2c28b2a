"""The solvers and combiners that a scheme can name, with the keys of each."""

from flower_ota.channel.design.published import BASELINES
from flower_ota.channel.keys import Key, Piece, because

MAX_ITERATIONS = Key("max_iterations", (0, 1e7), 20, "nothing is optimised")
TOLERANCE = Key("tolerance", (0, 1), 1e-4, "nothing is optimised")

OPTIMISERS = dict.fromkeys(("alternating", "quasi-newton"), Piece(keys=(MAX_ITERATIONS, TOLERANCE)))
SOLVERS: dict[str, Piece] = {
    **OPTIMISERS,
    "full-power": Piece(),
    "statistical": Piece(),
    "channel-inversion": Piece(),
    **BASELINES,
}


def _simple(name: str) -> Piece:
    return Piece(ignores=because(f"the {name} combiner does not minimise the MSE", "symbols", "real_part"))


COMBINERS = {
    "mmse": Piece(),
    "lsfd": Piece(ignores={"csi": "LSFD weights come from the statistics of estimated channels"}),
    "maximum-ratio": _simple("maximum-ratio"),
    "zero-forcing": _simple("zero-forcing"),
}
