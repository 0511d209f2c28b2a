"""The receivers: where the antennas' signals are combined, and what the CPU knows."""

from dataclasses import dataclass

from flower_ota.channel.keys import Piece, because


@dataclass(frozen=True, kw_only=True)
class Receiver(Piece):
    """One level of cooperation between the APs, or a benchmark without APs.

    In arXiv:2501.17874, Level 3 is Section III-A, Level 2 is Section III-B, Level 1 is Section III-C, and the
    cellular receiver is Section IV. The error-free receiver gets the exact average.

    Attributes:
        has_radio: Whether there is a channel at all.
        is_cellular: Whether one base station serves each group, so that there is no fronthaul.
        combines_at_aps: Whether an AP forwards a local estimate for each group, not its antennas' signals.
        is_central: Whether one place knows all the channel estimates, and designs from them.
    """

    has_radio: bool = True
    is_cellular: bool = False
    combines_at_aps: bool = False
    is_central: bool = True

    @property
    def has_fronthaul(self) -> bool:
        """Whether APs pass their signals to a CPU."""
        return self.has_radio and not self.is_cellular


_NO_CENTRAL_CSI = "at Level 1 each AP works alone and the CPU knows no channel"
_NO_DETECTOR = because("the APs combine their antennas' signals, so the CPU never has them", "detector")

RECEIVERS = {
    "error-free": Receiver(has_radio=False, is_central=False),
    "level1": Receiver(
        combines_at_aps=True,
        is_central=False,
        ignores=because(_NO_CENTRAL_CSI, "solver", "symbols", "real_part", "cluster_size", "access")
        | _NO_DETECTOR,
    ),
    "level2": Receiver(combines_at_aps=True, ignores=_NO_DETECTOR),
    "level3": Receiver(),
    "cellular": Receiver(
        is_cellular=True,
        ignores={
            "cluster_size": "one base station serves each group",
            "radio.fronthaul_bits": "a base station has no fronthaul",
        },
    ),
}
