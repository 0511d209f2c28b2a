"""The settings of the radio, which all schemes of an experiment share."""

from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass, field, fields
from typing import Any

import numpy as np
from scipy.constants import speed_of_light

from flower_ota.channel.arrays import FloatArray, from_db
from flower_ota.channel.checks import InputError, normalise_choice, suggestion, within, within_if_set
from flower_ota.channel.grid.ofdm import Ofdm
from flower_ota.channel.impairments import IMPAIRMENTS
from flower_ota.channel.impairments.own import as_entries
from flower_ota.channel.sound.pilots import ASSIGNMENTS

# The settings that the impairments read, by name.
KEYS = {key.name: key for kind in IMPAIRMENTS for key in kind.keys}
# The settings in whose place the OFDM grid has its own.
_SET_BY_THE_GRID = {
    "block_symbols": "the blocks, by block_subcarriers and block_length",
    "bandwidth_mhz": "the bandwidth, by subcarriers and subcarrier_khz",
    "csi_age_ms": "the age of the estimates, by where the pilots lie in a block",
}


@dataclass(frozen=True)
class Radio:
    """The powers, the coherence blocks, the pilots and the impairments of the radio.

    The defaults are those of arXiv:2501.17874, Section V, whose radio has no impairments.

    Attributes:
        max_power_dbm: Each device's power limit P for data, in dBm.
        pilot_power_dbm: The power p of a pilot symbol, in dBm.
        noise_dbm: The noise power δ² at one antenna, in dBm.
        phase_error_deg: The standard deviation of each device's phase error, in degrees.
        transmission: `per-antenna` forms every antenna's signal. `fast` skips that, with the same statistics.
        block_symbols: The symbols in a coherence block, pilots included. None makes each round one block.
        bandwidth_mhz: The bandwidth in MHz. A symbol lasts 1/bandwidth.
        carrier_ghz: The carrier frequency in GHz, which sets only the Doppler shift.
        pilots: How pilots are assigned: `shared` as in the paper, `orthogonal`, `greedy` or `group`.
        speed_kmh: The speed of the devices in km/h, which ages the channel estimates.
        csi_age_ms: The time from the pilots to the data, in milliseconds.
        timing_error_ns: The standard deviation of each device's delay, in nanoseconds.
        fronthaul_bits: The bits for each real number of a signal on the fronthaul. None is unlimited.
        impairments: Impairments of your own, each as `{use: file.py:Class, ARGUMENT: VALUE}`.
        pilots_per_group: The number of pilots that each group has to itself under `pilots: group`.
        snr_db: The ratio P/δ² in dB, before any path loss. It takes the place of `noise_dbm`.
        downlink_snr_db: The SNR in dB at which each device receives the model. None is error-free.
        amplifier_backoff_db: How many dB above P the devices' amplifiers saturate. None is a linear one.
        frequency_error_hz: The standard deviation of each device's carrier frequency offset, in Hz.
        jammer_dbm: The transmit power of a jammer, in dBm. None means that there is no jammer.
        downlink_mbps: The downlink's rate in Mbit/s, which switches the clock on. With None it takes no time.
        downlink_bits: The bits for each number on the downlink.
        side_channel_bits: The bits for each number that a device reports under `side_channel: digital`.
        ofdm: The OFDM grid on which all symbols are sent, or its keys. With None, the fading is flat.
        received_snr_db: The median device's mean SNR in dB at one antenna of its best AP, at `max_power_dbm`.
            It takes the place of `noise_dbm`.
        csi_error: The share of a channel's covariance that the error of its estimate has. Such estimates
            take the place of the pilots.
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
    downlink_mbps: float | None = None
    downlink_bits: int = 32
    side_channel_bits: int = 16
    ofdm: Ofdm | None = None
    received_snr_db: float | None = None
    csi_error: float | None = None

    def __post_init__(self) -> None:
        within("max_power_dbm", self.max_power_dbm, -150, 100)
        within("pilot_power_dbm", self.pilot_power_dbm, -150, 100)
        within("noise_dbm", self.noise_dbm, -200, 100)
        within("bandwidth_mhz", self.bandwidth_mhz, 1e-6, 1e5)
        normalise_choice(self, "transmission", ("fast", "per-antenna"))
        normalise_choice(self, "pilots", ASSIGNMENTS)
        within("pilots_per_group", self.pilots_per_group, 1, 1e5)
        within_if_set(self, "snr_db", -100, 200)
        within_if_set(self, "received_snr_db", -100, 150)
        if self.snr_db is not None and self.received_snr_db is not None:
            raise InputError("received_snr_db: snr_db sets the noise too. Keep one of them.")
        within_if_set(self, "csi_error", 0, 1)
        within_if_set(self, "downlink_snr_db", -100, 200)
        within_if_set(self, "block_symbols", 2, 1e12)
        within_if_set(self, "downlink_mbps", 1e-6, 1e9)
        # Rounding to these bits is not simulated, so very few bits would save time with no loss of accuracy.
        within("downlink_bits", self.downlink_bits, 8, 4096)
        within("side_channel_bits", self.side_channel_bits, 8, 4096)
        for key in KEYS.values():
            key.check(self)
        object.__setattr__(self, "impairments", as_entries(self.impairments))
        if self.ofdm is not None:
            self._check_grid()

    def _check_grid(self) -> None:
        if isinstance(self.ofdm, Mapping):
            known = [key.name for key in fields(Ofdm)]
            for key in self.ofdm.keys() - known:
                raise InputError(f"ofdm.{key}: this key is not known. {suggestion(key, known)}")
            object.__setattr__(self, "ofdm", Ofdm(**self.ofdm))
        if not isinstance(self.ofdm, Ofdm):
            raise InputError(
                f"ofdm: {self.ofdm!r:.60} is not a grid. Give its keys, or {{}} for the defaults."
            )
        for key, what in _SET_BY_THE_GRID.items():
            if getattr(self, key) != getattr(Radio, key):
                raise InputError(f"{key}: radio.ofdm sets {what}. Leave {key} out.")

    @property
    def symbols_in_block(self) -> int | None:
        """The symbols of a coherence block or a resource block, or None if a whole exchange is one block."""
        return self.block_symbols if self.ofdm is None else self.ofdm.block_elements

    @property
    def doppler_hz(self) -> float:
        """The largest Doppler shift, f_D = speed·carrier/c."""
        return float(self.speed_kmh / 3.6 * self.carrier_ghz * 1e9 / speed_of_light)

    @property
    def noise_power(self) -> float:
        """The noise power δ² in mW: `noise_dbm`, or else `snr_db` below `max_power_dbm` if that is set."""
        return float(from_db(self.noise_dbm if self.snr_db is None else self.max_power_dbm - self.snr_db))

    @property
    def sets_noise_by_snr(self) -> bool:
        """Whether the noise follows from an SNR and `max_power_dbm`, and not from `noise_dbm`."""
        return self.snr_db is not None or self.received_snr_db is not None

    def noise_power_for(self, gain: FloatArray) -> float:
        """Return δ² in mW, given the large-scale fading β to the APs, (K, L), for `received_snr_db`."""
        best_gain = gain.max(axis=1)
        if self.received_snr_db is None or not best_gain.any():
            return self.noise_power
        return float(np.median(best_gain[best_gain > 0]) * from_db(self.max_power_dbm - self.received_snr_db))

    def downlink_seconds(self, scalars: float) -> float:
        """Return the time that the downlink needs for so many real numbers."""
        if self.downlink_mbps is None:
            return 0.0
        return scalars * self.downlink_bits / (1e6 * self.downlink_mbps)

    def air_seconds(self, symbols: float) -> float:
        """Return the time for which so many symbols take up the whole uplink."""
        return symbols / (1e6 * self.bandwidth_mhz) if self.ofdm is None else self.ofdm.air_seconds(symbols)

    @property
    def own_code(self) -> dict[str, Any]:
        """The code of the user's impairments, under keys such as `impairments[0]`."""
        return {f"impairments[{number}]": entry["use"] for number, entry in enumerate(self.impairments)}
