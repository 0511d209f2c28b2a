"""The radio's settings."""

from dataclasses import KW_ONLY, dataclass, field
from typing import Any

from flower_ota.channel.arrays import from_db
from flower_ota.channel.checks import normalise_choice, within
from flower_ota.channel.impairments import IMPAIRMENTS
from flower_ota.channel.impairments.own import as_entries
from flower_ota.channel.sound.pilots import ASSIGNMENTS

# The impairments' own keys.
KEYS = {key.name: key for kind in IMPAIRMENTS for key in kind.keys}


@dataclass(frozen=True)
class Radio:
    """Powers, impairments, and how the transmission is computed. The defaults are the paper's.

    Attributes:
        max_power_dbm: P, each device's limit for data, in dBm.
        pilot_power_dbm: The power of a pilot symbol, in dBm.
        noise_dbm: δ², the noise power at one antenna, in dBm.
        snr_db: P/δ² in dB, before any path loss. It takes the place of `noise_dbm`.
        block_symbols: The symbols of a coherence block, pilots included. None makes a round one block.
        bandwidth_mhz: In MHz. A symbol lasts its inverse.
    """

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
    _: KW_ONLY
    impairments: list[Any] = field(default_factory=list, hash=False)
    pilots_per_group: int = 1
    snr_db: float | None = None
    downlink_snr_db: float | None = None
    amplifier_backoff_db: float | None = None
    frequency_error_hz: float = 0.0
    jammer_dbm: float | None = None

    def __post_init__(self) -> None:
        within("max_power_dbm", self.max_power_dbm, -150, 100)
        within("pilot_power_dbm", self.pilot_power_dbm, -150, 100)
        within("noise_dbm", self.noise_dbm, -200, 100)
        within("bandwidth_mhz", self.bandwidth_mhz, 1e-6, 1e5)
        normalise_choice(self, "transmission", ("fast", "per-antenna"))
        normalise_choice(self, "pilots", ASSIGNMENTS)
        within("pilots_per_group", self.pilots_per_group, 1, 1e5)
        for ratio in ("snr_db", "downlink_snr_db"):
            if getattr(self, ratio) is not None:
                within(ratio, getattr(self, ratio), -100, 200)
        if self.block_symbols is not None:
            within("block_symbols", self.block_symbols, 2, 1e12)
        for key in KEYS.values():
            key.check(self)
        object.__setattr__(self, "impairments", as_entries(self.impairments))

    @property
    def noise_power(self) -> float:
        """δ² in mW. `snr_db` is the radio's power limit over it."""
        return float(from_db(self.noise_dbm if self.snr_db is None else self.max_power_dbm - self.snr_db))

    @property
    def own_code(self) -> dict[str, Any]:
        """The user's own impairments, by key."""
        return {f"impairments[{number}]": entry["use"] for number, entry in enumerate(self.impairments)}
