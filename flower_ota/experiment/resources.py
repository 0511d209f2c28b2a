"""Estimating the memory that a job needs, and dividing a GPU among jobs.

The radio's memory is counted in copies of its largest arrays, for K devices and L sites (access points or
base stations) with N antennas each. The functions named `_..._entries` return numbers of complex entries. The
numbers of copies come from measured peaks, and tests/flower_ota/test_memory.py checks them.
"""

import math
from collections.abc import Sequence

from flower_ota.channel.arrays import CROWD, device_batches
from flower_ota.channel.checks import InputError
from flower_ota.channel.design.blocks import designs_at_once
from flower_ota.channel.impairments import IMPAIRMENTS
from flower_ota.channel.models.multipath import PROFILES
from flower_ota.channel.models.recorded import Recording
from flower_ota.channel.models.settings import Channel, draws_exact_shadowing
from flower_ota.channel.models.wideband import WidebandRecording
from flower_ota.channel.scenario import Scenario
from flower_ota.channel.sound.estimation import are_pilots_crowded
from flower_ota.channel.sound.sounding import ENTRIES_PER_DRAW
from flower_ota.machine import memory_limit_below

IDLE_PROCESS_BYTES = 300e6
# An error blames these settings when the radio takes most of the memory.
RADIO_SIZES = "network.aps, its antennas and the groups' devices"

_COMPLEX_BYTES = 16
# The bytes that one device adds to a round's calls, reports and cost records.
_DEVICE_BYTES = 1500
# Exact shadowing takes the square root of a real (K, K) matrix. The root is then kept for the trial's other
# jobs, in a worker's process and in its parent.
_SHADOWING_BYTES_A_PAIR = 68
_ROOT_BYTES_A_PAIR = 16
# Computing the statistics of a batch of devices takes this many copies of their correlation matrices.
_BATCH_COPIES = 5
# At most this many coherence blocks are held at once for group pilots, or for a digital link's rates.
_HELD_BLOCKS = 16
# The OFDM grid holds _PATH_COPIES copies of each path's fading, for about _DOPPLER_WAVES Doppler shifts. The
# channels at the points from which the grid interpolates take _NODE_COPIES copies of one block's channels, or
# of those that are drawn at once.
_PATH_COPIES = 1.5
_DOPPLER_WAVES = 3
_NODE_COPIES = 25
# The antennas' signals are formed for this many slots at a time.
_HELD_SLOTS = 1024
# A detector or an impairment gets at least about this many entries of those signals at a time.
_HOOK_ENTRIES = 2**22


def gpu_share(sharers: int) -> float:
    """Return the fraction of a GPU that each of `sharers` processes gets, rounded down to Ray's 0.0001."""
    return math.floor(1e4 / sharers) / 1e4


def require_memory(parts: dict[str, float]) -> float:
    """Return the total bytes that a job needs, or raise `InputError` if they are not available.

    Args:
        parts: The bytes by the settings that cause them. The error names the settings of the largest part.
    """
    needed = sum(parts.values()) + IDLE_PROCESS_BYTES
    if limit := memory_limit_below(needed):
        largest = max(parts, key=lambda part: parts[part])
        raise InputError(
            f"{largest}: one job needs about {needed / 1e9:,.1f} GB of memory, and {limit}. Lower these "
            "settings."
        )
    return needed


def radio_bytes(scenario: Scenario, channel: Channel, recording: Recording | None = None) -> float:
    """Estimate the peak memory of a trial's radio, from its settings alone and without the devices' models.

    Args:
        scenario: The trial. Its channels are not drawn, and its users' code need not be loaded.
        channel: The channel's settings.
        recording: The channel file's contents, which give L and N, if the model is a file.

    Raises:
        InputError: If exact shadowing does not fit into the memory, and a field would do in its place.
    """
    if not scenario.scheme.has_radio:
        return 0.0
    devices = sum(scenario.sizes)
    sites, antennas = _sites_and_antennas(scenario, recording)
    entries = (
        _statistics_entries(scenario, channel, (devices, sites, antennas, antennas))
        + _channel_entries(scenario, channel, sites * antennas)
        + _grid_entries(scenario, channel, sites * antennas, recording)
        + _design_entries(scenario, sites, antennas)
        + _signal_entries(scenario, sites * antennas)
    )
    in_a_round = _COMPLEX_BYTES * entries + _DEVICE_BYTES * devices
    pairs = devices**2 if draws_exact_shadowing(channel.model, scenario.network) else 0
    shadowing = _SHADOWING_BYTES_A_PAIR * pairs
    if shadowing > in_a_round and scenario.network.has_room_for_field:
        _require_memory_for_shadowing(shadowing, devices)
    stored = 0 if recording is None else 3 * recording.values.nbytes
    return float(stored + max(shadowing, in_a_round + _ROOT_BYTES_A_PAIR * pairs))


def _require_memory_for_shadowing(needed: float, devices: int) -> None:
    if limit := memory_limit_below(needed + IDLE_PROCESS_BYTES):
        raise InputError(
            f"network.propagation.shadowing_method: the exact shadowing of {devices:,} devices needs about "
            f"{needed / 1e9:,.1f} GB of memory, and {limit}. Set it to field, or lower the groups' devices."
        )


def uplink_bytes(scenario: Scenario, lengths: Sequence[int]) -> float:
    """Estimate the bytes that the uplink needs beyond the models. `lengths` has each group's model size."""
    scheme = scenario.scheme
    if not scheme.has_radio:
        return 0.0
    copies_a_sender = 1
    if scheme.packing == "complex":
        copies_a_sender += 3
    if scheme.modulation:  # Each entry becomes one or two complex symbols.
        copies_a_sender += 14
    # Each device's complex signal is then formed.
    if not scheme.access and _is_impaired(scenario, "transmit"):
        copies_a_sender += 5
    entries = sum(
        (copies_a_sender * senders / scheme.parts + 10) * length
        for senders, length in zip(scenario.participants, lengths, strict=True)
    )
    return 4.0 * entries


def _is_impaired(scenario: Scenario, method: str) -> bool:
    """Tell whether an impairment may alter the signals at one end. `method` is `transmit` or `receive`."""
    built_in = [kind(scenario.radio) for kind in IMPAIRMENTS]
    return bool(scenario.radio.impairments) or any(each.is_on and each.has(method) for each in built_in)


def _sites_and_antennas(scenario: Scenario, recording: Recording | None) -> tuple[int, int]:
    network = scenario.network
    if recording is None:
        sites = network.cells if scenario.scheme.level.is_cellular else network.aps
        antennas = scenario.scene.antennas
    else:
        sites, antennas = recording.values.shape[1:3]
    # With privacy, the observer also listens at the base stations that serve no group.
    if scenario.scheme.level.is_cellular and not scenario.has_privacy:
        sites = len(scenario.groups)
    return sites, antennas


def _has_crowded_pilots(scenario: Scenario) -> bool:
    """Tell whether the channel takes its single-precision path for many devices that share few pilots.

    That path needs all devices to send at once, with estimated channels and no impairments.
    """
    scheme = scenario.scheme
    devices = sum(scenario.sizes)
    built_in = [kind(scenario.radio) for kind in IMPAIRMENTS]
    is_plain = not scenario.radio.impairments and not any(each.is_on for each in built_in)
    is_everyone = sum(scenario.participants) == devices and scheme.subgroups == 1 and not scenario.takes_turns
    # A user's own solver is not loaded here. It never takes that path.
    is_direct = not scheme.access and not scheme.has_own_design and designs_at_once(scheme, [])
    is_estimated = scheme.csi != "perfect" and scenario.radio.transmission == "fast"
    return (
        is_plain
        and is_everyone
        and is_direct
        and is_estimated
        and are_pilots_crowded(devices, scenario.pilot_length)
    )


def _statistics_entries(scenario: Scenario, channel: Channel, shape: tuple[int, int, int, int]) -> float:
    """Return the entries of the correlation matrices, (K, L, N, N), and of the arrays derived from them."""
    if not _has_crowded_pilots(scenario):
        return _statistics_copies(scenario, channel) * math.prod(shape)
    # The correlations R and the error covariances C are kept in double precision. The square root of R and
    # the estimator are in single precision, and count half each.
    copies = 3.0
    # The other channel models keep more arrays.
    if channel.model not in ("rayleigh", "iid") or channel.round_correlation:
        copies += 2
    # A last block that is drawn by itself needs a square root of its own.
    if scenario.radio.symbols_in_block is not None:
        copies += 0.5
    batch = min(shape[0], device_batches(shape)[0].stop)
    return (copies * shape[0] + _BATCH_COPIES * batch) * math.prod(shape[1:])


def _statistics_copies(scenario: Scenario, channel: Channel) -> float:
    """Return how many arrays of the size (K, L, N, N) the correlations and the channel estimator need."""
    scheme = scenario.scheme
    radio = scenario.radio
    scheduled_share = sum(scenario.participants) / sum(scenario.sizes)
    of_the_scheduled = 1 if scheme.csi == "perfect" or channel.model == "awgn" else 4
    # The arrays of the previous set of senders are kept while those of the next are built.
    if scheduled_share < 1 or scheme.subgroups > 1:
        of_the_scheduled += 5
    if radio.transmission == "per-antenna" or any(kind(radio).is_on for kind in IMPAIRMENTS):
        of_the_scheduled += 2
    return 5 + scheduled_share * of_the_scheduled


def _channel_entries(scenario: Scenario, channel: Channel, all_antennas: int) -> float:
    """Return the entries of the (B, K, L, N) channels, pilots and estimates of a batch of B blocks."""
    draws_scheduled_alone = channel.model in ("rayleigh", "iid") and not channel.round_correlation
    devices = sum(scenario.participants if draws_scheduled_alone else scenario.sizes)
    in_a_block = devices * all_antennas
    if scenario.radio.symbols_in_block is None:
        return (3 if _has_crowded_pilots(scenario) else 5) * in_a_block
    holds_many = scenario.pilot_radio.pilots == "group" or scenario.scheme.access
    copies = 3 * _HELD_BLOCKS if holds_many else 5
    return max(copies * in_a_block, 5 * ENTRIES_PER_DRAW)


def _grid_entries(
    scenario: Scenario, channel: Channel, all_antennas: int, recording: Recording | None
) -> float:
    """Return the entries of the paths' fading on the OFDM grid, and of a batch's channels at its nodes."""
    if scenario.radio.ofdm is None:
        return 0.0
    paths = len(PROFILES[channel.delay_profile])
    if isinstance(recording, WidebandRecording):
        paths = len(recording.frequencies_hz)
    waves = _DOPPLER_WAVES if scenario.radio.speed_kmh else 1
    in_a_block = sum(scenario.participants) * all_antennas
    return _PATH_COPIES * paths * waves * in_a_block + _NODE_COPIES * max(in_a_block, ENTRIES_PER_DRAW)


def _design_entries(scenario: Scenario, sites: int, antennas: int) -> float:
    """Return the entries of the design's square matrices, which only some schemes form."""
    scheme = scenario.scheme
    senders = max(scenario.participants) if scenario.takes_turns else sum(scenario.participants)
    senders = math.ceil(senders / scheme.subgroups)
    if scheme.access:
        return 4 * min(senders, scheme.set_size or senders) ** 2
    if scheme.symbols == "correlated":
        return 7 * senders**2 + senders * scheme.sketch_size
    if scheme.combiner == "lsfd":  # The (L, K, K) responses of several sets of senders are kept.
        is_everyone = senders == sum(scenario.sizes)
        return (3 if is_everyone else 7) * sites * senders**2 + 4 * sites**2
    if scheme.solver == "uniform-forcing":
        return 3 * senders**2 + 6 * senders * min(senders, sites * antennas)
    if scheme.baseline or scheme.combiner != "mmse" or not scheme.level.is_central:
        return 0
    # The MMSE combiner solves a system with one unknown for each device. With very many devices, it solves
    # one with an unknown for each antenna instead, if that is smaller.
    listening = antennas if scheme.level.is_cellular else sites * antennas
    unknowns = 2 * listening if scheme.real_part else listening
    is_crowd = senders > max(CROWD, unknowns)
    return 6 * (unknowns if is_crowd else senders) ** 2


def _signal_entries(scenario: Scenario, all_antennas: int) -> float:
    """Return the entries of the antennas' signals, which the fast transmission never forms."""
    if (
        scenario.scheme.detector is not None
        or not scenario.scheme.has_pilots
        or _is_impaired(scenario, "receive")
    ):
        return 4 * max(_HELD_SLOTS * all_antennas, _HOOK_ENTRIES)
    return _HELD_SLOTS * all_antennas if scenario.radio.transmission == "per-antenna" else 0
