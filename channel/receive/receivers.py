"""The receivers: where the antennas' signals are combined, and what the CPU knows."""

from dataclasses import dataclass

from flower_ota.channel.keys import Piece, because


@dataclass(frozen=True, kw_only=True)
class Receiver(Piece):
    """One level of cooperation in arXiv:2501.17874.

    Attributes:
        has_radio: Whether there is a channel at all.
        is_cellular: Whether each group has one base station, and so no fronthaul.
        combines_at_aps: Whether an AP forwards an estimate for each group, and not its antennas' signals.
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


_ALONE = "at Level 1 each AP works alone and the CPU knows no channel"
_NO_ANTENNAS = because("the APs combine their antennas' signals, so the CPU never has them", "detector")

RECEIVERS = {
    "error-free": Receiver(has_radio=False, is_central=False),
    "level1": Receiver(
        combines_at_aps=True,
        is_central=False,
        ignores=because(_ALONE, "solver", "symbols", "real_part", "cluster_size", "access") | _NO_ANTENNAS,
    ),
    "level2": Receiver(combines_at_aps=True, ignores=_NO_ANTENNAS),
    "level3": Receiver(),
    "cellular": Receiver(
        is_cellular=True,
        ignores={
            "cluster_size": "one base station serves each group",
            "radio.fronthaul_bits": "a base station has no fronthaul",
        },
    ),
}
