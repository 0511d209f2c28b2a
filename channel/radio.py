"""The radio's settings."""

from dataclasses import dataclass

from flower_ota.channel.checks import settle_choice, within


@dataclass(frozen=True)
class Radio:
    """Powers, impairments, and how the transmission is computed. The defaults are the paper's."""

    max_power_dbm: float = 20.0
    pilot_power_dbm: float = 20.0
    noise_dbm: float = -96.0
    phase_error_deg: float = 0.0
    transmission: str = "fast"

    def __post_init__(self) -> None:
        within("max_power_dbm", self.max_power_dbm, -150, 100)
        within("pilot_power_dbm", self.pilot_power_dbm, -150, 100)
        within("noise_dbm", self.noise_dbm, -200, 100)
        within("phase_error_deg", self.phase_error_deg, 0, 360)
        settle_choice(self, "transmission", ("fast", "per-antenna"))
