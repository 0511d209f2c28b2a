"""What a scenario's radio cannot do rightly, what its user should be warned of, and what has no effect."""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from flower_ota.channel.arrays import FloatArray, from_db
from flower_ota.channel.checks import InputError
from flower_ota.channel.design.blocks import designs_at_once
from flower_ota.channel.design.published.base import ONE_TASK
from flower_ota.channel.grid.rules import check_grid_channels, check_grid_settings
from flower_ota.channel.impairments import IMPAIRMENTS
from flower_ota.channel.keys import Idle, because
from flower_ota.channel.privacy import check_privacy
from flower_ota.channel.scenario import Scenario

NO_PILOTS = "radio.csi_error takes the place of the pilots"
_DIGITAL = "a digital uplink decodes each device by itself"
# On the OFDM grid, a digital receiver is taken to follow these through each block, for each device.
_FOLLOWED_BY_DIGITAL = ("timing_error_ns", "frequency_error_hz", "speed_kmh")
# From this many designs in a round, a round takes very long.
_MANY_DESIGNS = 1000
# With more digital senders at once than this, a round on the paper's network takes over about ten seconds.
# Coherence blocks lower the number, since their rates are a mean over 16 blocks.
_MANY_DIGITAL_SENDERS = 800
_MANY_DIGITAL_SENDERS_IN_BLOCKS = 250
# If even perfect combining of all devices and antennas stays below this SNR, a group learns nothing.
_HOPELESS_SNR_DB = -30


def check_settings(scenario: Scenario) -> None:
    """Refuse a scheme that these groups and this radio cannot use. It draws no channel."""
    scheme = scenario.scheme
    counts = scenario.participants
    if scheme.symbols == "correlated" and scheme.sketch_size <= max(counts):
        raise InputError(
            f"sketch_size: {scheme.sketch_size} numbers cannot give the correlation of {max(counts)} "
            f"devices. Give more than {max(counts)}; ten times as many keep the predicted MSE close."
        )
    if scheme.subgroups > min(counts):
        raise InputError(
            f"subgroups: {scheme.subgroups} parts are more than the {min(counts)} devices that a group "
            "has in a round. Give fewer."
        )
    check_privacy(scenario)
    check_grid_settings(scenario)
    if scheme.csi == "reciprocity" and scenario.radio.csi_error is not None:
        raise InputError(
            "radio.csi_error: it describes the receiver's estimates, and with reciprocity the receiver has "
            "none. Leave it out, or leave csi at estimated."
        )
    if scheme.baseline and scheme.csi != "reciprocity" and len(counts) > 1 and not scenario.takes_turns:
        raise InputError(f"sharing: {scheme.solver} {ONE_TASK} Set sharing to turns.")
    if scheme.modulation == "fsk" and len(counts) > 1 and not scenario.takes_turns:
        raise InputError("sharing: a receiver of energies cannot tell groups apart. Set sharing to turns.")
    block_symbols = scenario.radio.symbols_in_block
    if scheme.has_radio and (block_symbols or math.inf) <= scenario.pilot_length:
        raise InputError(
            f"{_block_key(scenario)}: {block_symbols} symbols leave no room for data beside "
            f"{scenario.pilot_length} pilots. Give more, or fewer participants, or set pilots to group."
        )


def _block_key(scenario: Scenario) -> str:
    return "radio.block_symbols" if scenario.radio.ofdm is None else "radio.ofdm.block_length"


def check_channels(scenario: Scenario) -> None:
    """Draw all that lasts for the trial, and refuse a scheme that cannot use these channels."""
    if not scenario.scheme.has_radio:
        return
    fading = scenario.fading
    if scenario.scheme.power_limit == "average" and not (fading.is_gaussian or fading.is_known):
        raise InputError(
            "power_limit: the average power is worked out for Rayleigh fading, which this channel is "
            "not. Use peak."
        )
    if fading.is_known and scenario.radio.csi_error:
        raise InputError("radio.csi_error: this channel does not fade, and the receiver knows it. Use iid.")
    check_grid_channels(scenario)
    for impairment in scenario.impairments:
        impairment.prepare(scenario)
    if scenario.has_privacy:
        scenario.observer.expected_gain(1)  # The channel model must also be able to give the idle stations.


def best_link_snr_db(scenario: Scenario) -> FloatArray:
    """Return the mean SNR P·β/δ² at one antenna of the best site, for each device that has a link."""
    snr = scenario.max_power * scenario.gain.max(axis=1) / scenario.noise_power
    return np.asarray(10 * np.log10(snr[scenario.has_link]))


def snr_warnings(scenario: Scenario) -> Iterator[str]:
    """Yield a warning if the data arrives hopelessly weak, or if `snr_db` leaves the pilots behind."""
    radio = scenario.radio
    antennas = scenario.fading.correlation.shape[2]
    amplitudes = np.sqrt(scenario.max_power * antennas * scenario.gain.sum(axis=1))
    best_possible_snr = np.bincount(scenario.group, amplitudes) ** 2 / scenario.noise_power
    if scenario.has_link.any() and best_possible_snr.max() < from_db(_HOPELESS_SNR_DB):
        link_snr_db = best_link_snr_db(scenario)
        if radio.received_snr_db is not None:
            key, remedy = "received_snr_db", "Raise it, or the power of this scheme."
        elif radio.snr_db is None:
            key, remedy = "max_power_dbm", "Raise the power, lower noise_dbm, or move the sites closer."
        else:
            key, remedy = (
                "snr_db",
                "It is taken before the path loss: raise it, or use the channel iid or awgn.",
            )
        yield (
            f"radio.{key}: the devices arrive with an SNR of {link_snr_db.min():.0f} to "
            f"{link_snr_db.max():.0f} dB at one antenna of their best site, so almost nothing but noise will "
            f"be received. {remedy}"
        )

    pilot_power_dbm = scenario.pilot_radio.pilot_power_dbm
    is_known = scenario.scheme.csi == "perfect" or scenario.fading.is_known
    is_estimated = scenario.pilot_length > 0 and not is_known
    key, snr_db = (
        ("snr_db", radio.snr_db)
        if radio.received_snr_db is None
        else ("received_snr_db", radio.received_snr_db)
    )
    if snr_db is not None and is_estimated and pilot_power_dbm < radio.max_power_dbm:
        pilot_snr_db = snr_db + pilot_power_dbm - radio.max_power_dbm
        yield (
            f"radio.{key}: it sets the noise for an SNR of {snr_db:g} dB at max_power_dbm, so the pilots, at "
            f"{pilot_power_dbm:g} dBm, have an SNR of only {pilot_snr_db:g} dB, and more power makes the "
            f"estimates worse. Raise pilot_power_dbm with it, or set noise_dbm in place of {key}."
        )


def link_warnings(scenario: Scenario, lengths: Sequence[int]) -> Iterator[str]:
    """Yield what a user should know of the link before groups with these numbers of entries send."""
    scheme = scenario.scheme
    if scheme.access:
        yield from _digital_warnings(scenario)
        return
    if scheme.has_radio and scenario.radio.timing_error_ns and scenario.radio.ofdm is None:
        yield (
            "radio.timing_error_ns: without radio.ofdm its model is pessimistic, since it has one channel "
            "estimate for the whole band. Set radio.ofdm to {} for a receiver with one in each resource "
            "block."
        )
    block_symbols = scenario.radio.symbols_in_block
    if not scheme.has_radio or not block_symbols or designs_at_once(scheme, scenario.impairments):
        return
    block_slots = block_symbols - scenario.pilot_length
    entries = sum(lengths) if scenario.takes_turns else max(lengths)
    designs = entries // scheme.entries_per_slot // block_slots
    if designs >= _MANY_DESIGNS:
        yield (
            f"{_block_key(scenario)}: {block_symbols} symbols leave {block_slots} for data, so each round "
            f"takes {designs:,} designs and will be slow. Give longer blocks, send less with keep, or set "
            "solver to full-power, whose blocks are designed in batches."
        )


def _digital_warnings(scenario: Scenario) -> Iterator[str]:
    radio = scenario.radio
    escaped = [impairment.name for impairment in scenario.impairments if impairment.is_analogue]
    if radio.ofdm is not None:
        escaped += [key for key in _FOLLOWED_BY_DIGITAL if getattr(radio, key)]
    for key in escaped:
        yield (
            f"radio.{key}: it does not reach the digital schemes, since {_DIGITAL}. "
            "A comparison with analogue schemes favours them."
        )
    scheduled_together = max(scenario.participants) if scenario.takes_turns else sum(scenario.participants)
    at_once = min(scenario.scheme.set_size or scheduled_together, scheduled_together)
    has_blocks = radio.symbols_in_block is not None
    if at_once > (_MANY_DIGITAL_SENDERS_IN_BLOCKS if has_blocks else _MANY_DIGITAL_SENDERS):
        yield (
            f"access: {at_once:,} devices send bits at once, and the rates are found anew as each is "
            "done, which will be slow. Set at_once or participants."
        )


def idle_radio_keys(scenario: Scenario) -> Idle:
    """Return the keys of the radio that change no result in this scenario, each with the reason."""
    radio = scenario.radio
    idle: Idle = {}
    if radio.sets_noise_by_snr:
        idle["noise_dbm"] = f"radio.{'received_' * (radio.snr_db is None)}snr_db wins over it"
    if radio.downlink_mbps is None:
        idle["downlink_bits"] = "radio.downlink_mbps is not set"
    if scenario.pilot_radio.pilots != "group":
        idle["pilots_per_group"] = "pilots is not group"
        if len(scenario.groups) == 1 or scenario.takes_turns:
            idle["pilots"] = "no two groups share a pilot"
    if radio.csi_error is not None:
        idle |= because(NO_PILOTS, "pilots", "pilots_per_group")
        if not scenario.scheme.may_probe:
            idle["pilot_power_dbm"] = NO_PILOTS
    if not scenario.scheme.has_pilots and scenario.scheme.side_channel != "digital":
        idle |= {} if scenario.scheme.may_probe else {"csi_error": "the receiver needs no channel estimates"}
    for kind in IMPAIRMENTS:
        idle |= kind(radio).idle_keys()
        if kind.is_analogue and scenario.scheme.access:
            idle |= because(_DIGITAL, *(key.name for key in kind.keys))
    return idle
