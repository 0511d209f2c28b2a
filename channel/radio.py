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
    block_symbols: int | None = None
    bandwidth_mhz: float = 20.0
    carrier_ghz: float = 2.0
    pilots: str = "shared"
    speed_kmh: float = 0.0
    csi_age_ms: float = 1.0
    timing_error_ns: float = 0.0
    fronthaul_bits: int | None = None

    def __post_init__(self) -> None:
        within("max_power_dbm", self.max_power_dbm, -150, 100)
        within("pilot_power_dbm", self.pilot_power_dbm, -150, 100)
        within("noise_dbm", self.noise_dbm, -200, 100)
        within("phase_error_deg", self.phase_error_deg, 0, 360)
        settle_choice(self, "transmission", ("fast", "per-antenna"))
        settle_choice(self, "pilots", ("shared", "orthogonal", "greedy"))
        within("bandwidth_mhz", self.bandwidth_mhz, 1e-6, 1e5)
        within("carrier_ghz", self.carrier_ghz, 1e-3, 1e3)
        for key in ("speed_kmh", "csi_age_ms", "timing_error_ns"):
            within(key, getattr(self, key), 0, 1e6)
        if self.block_symbols is not None:
            within("block_symbols", self.block_symbols, 2, 1e12)
        if self.fronthaul_bits is not None:
            within("fronthaul_bits", self.fronthaul_bits, 1, 12)
