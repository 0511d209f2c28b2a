"""The combinations that the OFDM grid cannot simulate rightly, and those that need it."""

from collections.abc import Iterator

from flower_ota.channel.checks import InputError
from flower_ota.channel.models.multipath import FrequencyResponse
from flower_ota.channel.privacy import privacy_leak
from flower_ota.channel.scenario import Scenario

# Up to this share of the subcarrier spacing, a moving channel is nearly linear during one symbol.
_LARGEST_DOPPLER_SHIFT = 0.1
ONE_PROBE = (
    "one pilot symbol shows a device's channel on one resource element, and says little about the others on "
    "the OFDM grid. Choose by the large-scale fading, as strongest_share does, or leave radio.ofdm out."
)


def check_grid_settings(scenario: Scenario) -> None:
    """Refuse a scheme or a radio that does not go with the grid. It draws no channel."""
    radio = scenario.radio
    scheme = scenario.scheme
    if radio.ofdm is None or not scheme.has_radio:
        return
    if radio.doppler_hz > _LARGEST_DOPPLER_SHIFT * radio.ofdm.spacing_hz:
        raise InputError(
            f"radio.speed_kmh: it gives a Doppler shift of {radio.doppler_hz:,.0f} Hz, and the grid's model "
            "holds up to a tenth of the subcarrier spacing. Lower it, or raise radio.ofdm.subcarrier_khz."
        )
    if scheme.scheduler == "best-channel":
        raise InputError(f"scheduler: best-channel needs probes, but {ONE_PROBE}")
    if scenario.has_privacy:
        raise privacy_leak(
            "the account takes one channel for each block, and on the OFDM grid a block has many",
            "Leave clip or radio.ofdm out.",
        )
    if scheme.csi == "reciprocity" and (radio.timing_error_ns or radio.frequency_error_hz):
        raise InputError(
            "csi: errors of timing and frequency turn the downlink's phase one way and the uplink's the "
            "other, so reciprocity does not hold with them on the OFDM grid. Set both to 0, or use estimated."
        )
    if radio.amplifier_backoff_db is not None and not scheme.access:
        raise InputError(
            "radio.amplifier_backoff_db: its limiter acts on single symbols, but an OFDM amplifier clips the "
            "sum of all subcarriers. Leave it or radio.ofdm out."
        )


def grid_warnings(scenario: Scenario) -> Iterator[str]:
    """Yield a warning if a file's paths may miss the FFT window, which is not simulated for them."""
    ofdm = scenario.radio.ofdm
    paths = scenario.fading.paths
    if ofdm and isinstance(paths, FrequencyResponse) and 2e6 * paths.spread_seconds > ofdm.prefix_us / 2:
        yield (
            f"radio.ofdm.prefix_us: the channel file has a delay spread of about "
            f"{1e6 * paths.spread_seconds:.2g} µs, so some of its paths would miss the prefix. Only each "
            "link's mean delay is checked against that, and so the results lack their interference. Give a "
            "longer prefix."
        )


def check_grid_channels(scenario: Scenario) -> None:
    """Refuse a channel that the grid cannot use, and a channel with multipath that has no grid."""
    radio = scenario.radio
    fading = scenario.fading
    is_sampled = isinstance(fading.paths, FrequencyResponse)
    if radio.ofdm is None:
        if is_sampled:
            raise InputError(
                "channel.axes: the axis subcarrier needs the OFDM grid. Set radio.ofdm to {}, or name the "
                "axis snapshot to give each coherence block one of the subcarriers at random."
            )
        if fading.paths:
            raise InputError("channel.delay_profile: it needs the OFDM grid. Set radio.ofdm to {}.")
        return

    if radio.speed_kmh and not fading.is_gaussian:
        raise InputError(
            "radio.speed_kmh: on the OFDM grid, movement is simulated for Rayleigh fading, which this "
            "channel is not. Set it to 0, or use a Rayleigh channel."
        )
    if fading.independent_blocks:
        raise InputError(
            "channel.independent_blocks: on the OFDM grid, the delay profile says how the blocks differ. "
            "Leave it out."
        )
    if fading.round_correlation and (radio.speed_kmh or is_sampled):
        other = "the axis subcarrier" if is_sampled else "radio.speed_kmh"
        raise InputError(
            f"channel.round_correlation: on the OFDM grid, it does not go with {other}. Leave one of them "
            "out."
        )
    band_hz = radio.ofdm.subcarriers * radio.ofdm.spacing_hz
    if isinstance(fading.paths, FrequencyResponse) and band_hz > fading.paths.covered_hz * (1 + 1e-6):
        raise InputError(
            f"channel.frequencies_hz: they cover {fading.paths.covered_hz / 1e6:.6g} MHz, and the OFDM grid "
            f"is {band_hz / 1e6:.6g} MHz wide. Lower radio.ofdm.subcarriers, or give a wider file."
        )
    assert scenario.grid is not None  # Building it refuses blocks in which the channel changes too much.
