"""The scheduled devices' true channels, and what the receiver learns of them from the pilots."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from flower_ota.channel.arrays import AnyArray, BoolArray, FloatArray, IntArray
from flower_ota.channel.design.blocks import designs_at_once
from flower_ota.channel.design.problem import DesignProblem
from flower_ota.channel.exchange import Exchange, Reports
from flower_ota.channel.grid.variation import Variation
from flower_ota.channel.memory import JobMemory
from flower_ota.channel.notes import Notes
from flower_ota.channel.radio import Radio
from flower_ota.channel.receive.fronthaul import Fronthaul, FronthaulLoad, fronthaul_load
from flower_ota.channel.scenario import Scenario
from flower_ota.channel.sound.estimation import ChannelStatistics
from flower_ota.channel.sound.reciprocity import ReciprocalStatistics

# One draw holds about this many channel entries, so that memory does not grow with the number of blocks.
ENTRIES_PER_DRAW = 330_000
# Group pilots are for thousands of devices, whose many small products are slow unless each serves this many
# blocks.
_CROWD_BLOCKS_PER_DRAW = 13
# On the OFDM grid, each block has its channels at several nodes.
_CROWD_BLOCKS_PER_GRID_DRAW = 5


class BlockChannels(NamedTuple):
    """The true channels of K scheduled devices in B coherence blocks.

    Attributes:
        h: The channels that the data sees, (B, K, L, N). On the OFDM grid, those at the block's centre.
        h_at_pilots: The channels that the pilots see. They differ from `h` only where channels age,
            and on the OFDM grid.
        pilot_noise: The noise on the pilots, (B, τp, L, N).
        idle_station_gain: ‖h‖² at the base stations that serve no group, (B, K). It is drawn only for the
            privacy account, and is 0 otherwise.
        variation: On the OFDM grid, how the channels change within the blocks, unless they do not.
    """

    h: AnyArray
    h_at_pilots: AnyArray
    pilot_noise: AnyArray
    idle_station_gain: FloatArray
    variation: Variation | None = None

    def of_blocks(self, blocks: slice) -> "BlockChannels":
        """Return the channels of some of the blocks."""
        return BlockChannels(
            self.h[blocks],
            self.h_at_pilots[blocks],
            self.pilot_noise[blocks],
            self.idle_station_gain[blocks],
            self.variation and self.variation.of_blocks(blocks),
        )

    def estimate(self, statistics: ChannelStatistics, unannounced: BoolArray | None = None) -> AnyArray:
        """Return the MMSE estimates ĥ = √(pτp)·R·Ξ⁻¹·y_pilot (Section II-C of the paper), (B, K, L, N).

        The devices marked in `unannounced`, (K,), send no pilot, although the estimator expects one.
        """
        if statistics.is_perfect:
            return statistics.persistence * self.h_at_pilots
        h = self.h_at_pilots
        if unannounced is not None and unannounced.any():
            h = h * ~unannounced[:, None, None]
        received_pilots = statistics.observe_blocks(h, self.pilot_noise)
        return statistics.estimate_blocks(received_pilots)


class Sounding:
    """The devices that are scheduled to send together, with their pilots and channel statistics.

    Attributes:
        scenario: The trial's radio.
        devices: The numbers of these K devices. The links' arrays have one entry for each of them.
        groups: The groups that send together: all, or the one whose `turn` it is.
        group: Each device's group, as a position in `groups`, (K,).
        members: The numbers of all devices of those groups, whether they are scheduled or not.
        among_members: Each scheduled device's position in `members`, (K,).
        sites: The sites that listen to them.
        statistics: What the receiver knows of the channels before any pilot.
        pilot_length: The pilot symbols τp of a block.
        has_uplink_pilots: Whether the devices send the pilots. With reciprocity, the sites do.
        blocks_per_draw: How many coherence blocks `draw` should be asked for at a time.
        fronthaul: The meter of what passes between the APs and the CPU.
    """

    def __init__(
        self,
        scenario: Scenario,
        devices: IntArray,
        fronthaul: Fronthaul,
        turn: int | None = None,
        subgroup: int = 0,
    ) -> None:
        self.scenario = scenario
        self.devices = devices
        self.fronthaul = fronthaul
        self._turn = turn
        self._subgroup = subgroup
        self.groups = list(range(len(scenario.groups))) if turn is None else [turn]
        self.group = scenario.group[devices] - self.groups[0]
        self.members = np.flatnonzero(scenario.members_of(self.groups))
        self.among_members = devices - self.members[0]

        # In its turn, a cellular group is heard at its own base station alone.
        self.sites = slice(turn, turn + 1) if turn is not None and scenario.scene.cellular else slice(None)
        radio = _pilot_radio(scenario, len(devices))
        self.statistics = scenario.statistics(devices, self.sites, radio)

        level = scenario.scheme.level
        self._is_metered = radio.transmission == "per-antenna" and level.has_fronthaul and level.is_central
        self._is_metered &= scenario.scheme.has_pilots
        if self._is_metered:
            at_cpu = fronthaul.transfer_hermitian("statistics", self.statistics.correlation)
            self.statistics = replace(self.statistics, correlation=at_cpu)
        self.has_uplink_pilots = scenario.scheme.csi != "reciprocity"
        if not self.has_uplink_pilots:
            serves = scenario.gain[devices, self.sites] > 0
            self.statistics = ReciprocalStatistics.like(self.statistics, self.group, serves)
        self.pilot_length = self.statistics.pilot_length if scenario.scheme.has_pilots else 0

        # Rayleigh fading with no memory can be drawn for the scheduled devices alone, which saves time.
        fading = scenario.fading
        is_subset = len(devices) < len(self.members)
        self._draws_only_scheduled = is_subset and fading.is_gaussian and not fading.has_memory
        drawn = self.statistics.correlation if self._draws_only_scheduled else fading.correlation
        crowd_blocks = _CROWD_BLOCKS_PER_DRAW if radio.ofdm is None else _CROWD_BLOCKS_PER_GRID_DRAW
        fewest_blocks = crowd_blocks if radio.pilots == "group" else 1
        self.blocks_per_draw = max(fewest_blocks, ENTRIES_PER_DRAW // math.prod(drawn.shape[:3]))

        # On crowded pilots the estimation error is far above the rounding of single precision, in which
        # even one block is then computed. An iterative solver would magnify that rounding.
        scheme = scenario.scheme
        is_direct = not scheme.access and designs_at_once(scheme, scenario.impairments)
        self._is_single_precision = is_direct and self.statistics.has_crowded_pilots

    def draw(
        self, exchange: Exchange, number: int, blocks: int, per_draw: int | None = None
    ) -> BlockChannels:
        """Draw the true channels and the pilots' noise of some blocks.

        An exchange's draws count from 0. Each earlier one has had `per_draw` blocks, or `blocks_per_draw`.
        """
        first_block = number * (per_draw or self.blocks_per_draw)
        scenario = self.scenario
        counter = exchange.stream_counter
        if self._draws_only_scheduled:
            h_at_pilots = self.statistics.draw_blocks(self.rng("scheduled fading", counter, number), blocks)
        else:
            h_at_pilots = scenario.channels.draw(
                counter, number, blocks, first_block, self._is_single_precision
            )
            if len(self.devices) < h_at_pilots.shape[1]:
                h_at_pilots = h_at_pilots[:, self.devices, self.sites]
        if number == 0 and exchange.schedule.probed_channels is not None:
            h_at_pilots[0] = exchange.schedule.probed_channels[self.devices, self.sites]

        pilot_noise = self.pilot_noise(counter, number, blocks)
        if self._is_single_precision:
            h_at_pilots = h_at_pilots.astype(np.complex64, copy=False)
        h = self._aged(h_at_pilots, self.statistics, "", counter, number)

        idle_station_gain = np.zeros(h.shape[:2])
        if scenario.has_privacy and scenario.observer.channels is not scenario.channels:
            everywhere = scenario.observer.channels
            observed = self._aged(
                everywhere.draw(counter, number, blocks, first_block),
                everywhere.statistics,
                "idle ",
                counter,
                number,
            )
            at_idle_stations = observed[:, self.devices, len(scenario.groups) :]
            idle_station_gain = (np.abs(at_idle_stations) ** 2).sum(axis=(2, 3), dtype=float)
        return BlockChannels(np.ascontiguousarray(h), h_at_pilots, pilot_noise, idle_station_gain)

    def draw_paths(self, stream_counter: int, count: int) -> AnyArray:
        """Draw the independent fading of `count` paths of each link for the OFDM grid, (count, K, L, N)."""
        if self._draws_only_scheduled:
            return self.statistics.draw_blocks(self.rng("scheduled fading", stream_counter), count)
        fading = self.scenario.channels.draw_paths(stream_counter, count)
        return fading if len(self.devices) == fading.shape[1] else fading[:, self.devices, self.sites]

    def pilot_noise(self, stream_counter: int, number: int, blocks: int) -> AnyArray:
        """Draw the noise on the pilots of some blocks, for an exchange's draw with this `number`."""
        noise = self.statistics.pilot_noise(self.rng("pilot noise", stream_counter, number), blocks)
        if self._is_metered and self.has_uplink_pilots and self.pilot_length:
            self.fronthaul.transfer("pilots", noise)  # The received pilots have the noise's size.
        return noise.astype(np.complex64, copy=False) if self._is_single_precision else noise

    def _aged(
        self, h: AnyArray, statistics: ChannelStatistics, prefix: str, counter: int, number: int
    ) -> AnyArray:
        """Return the channels that the data sees, from those that the pilots saw."""
        for impairment in self.scenario.impairments:
            if impairment.has("fade"):
                h = impairment.fade(h, statistics, self.rng(prefix + impairment.stream, counter, number))
        return h

    def problem(
        self,
        h_hat: AnyArray,
        statistics: ChannelStatistics,
        reports: Reports,
        is_sending: BoolArray,
        memory: JobMemory,
    ) -> DesignProblem:
        """Return all that the receiver knows of one block, with the estimates `h_hat`, (K, L, N)."""
        target = reports.target[self.devices] * is_sending
        return DesignProblem(
            h_hat=h_hat,
            errors=statistics.error_covariance,
            group=self.group,
            target=target,
            max_power=self.scenario.max_power[self.devices] * (target > 0),
            weight=np.array([float(self.scenario.groups[group].weight) for group in self.groups]),
            noise_power=statistics.noise_power,
            statistics=statistics,
            memory=memory.setdefault(self.name_in_turn("design"), {}),
            share=reports.weight[self.devices],
            devices=self.devices,
            notes=Notes.of(memory, self.groups),
        )

    def name_in_turn(self, name: str) -> str:
        """Return the name of a random stream or a memory. Each group's turn has its own."""
        return name if self._turn is None else f"{name} {self._turn}"

    def rng(self, purpose: str, stream_counter: int, index: int = 0) -> np.random.Generator:
        """Return a random stream that belongs to this turn and this subgroup alone."""
        purpose = f"{purpose}, part {self._subgroup}" if self._subgroup else purpose
        return self.scenario.streams.get(self.name_in_turn(purpose), stream_counter, index)

    def for_all_devices(self, values: AnyArray) -> AnyArray:
        """Widen an array whose last axis covers the scheduled devices to all devices, with zeros."""
        widened = np.zeros((*values.shape[:-1], len(self.scenario.group)), values.dtype)
        widened[..., self.devices] = values
        return widened

    def total_of_each_group(self, amounts: AnyArray) -> FloatArray:
        """Return the sum for each of the trial's groups, from an amount for each scheduled device."""
        return np.bincount(self.scenario.group[self.devices], amounts, len(self.scenario.groups)).astype(
            float
        )

    def latest_of_each_group(self, finishing_times: AnyArray) -> FloatArray:
        """Return when each of the trial's groups is done, from when each scheduled device is."""
        latest = np.zeros(len(self.scenario.groups))
        np.maximum.at(latest, self.scenario.group[self.devices], finishing_times)
        return latest

    def fronthaul_load(self, streams: int, slots: int = 0, pilots: int = 0) -> FronthaulLoad:
        """Return what the fronthaul carries for so many combined streams, data slots and pilot symbols."""
        scheme = self.scenario.scheme
        devices, aps, antennas = self.statistics.correlation.shape[:3]
        load = fronthaul_load(
            scheme.level,
            devices=devices,
            groups=streams,
            aps=aps,
            antennas=antennas,
            pilot_length=pilots if self.has_uplink_pilots else 0,
            slots=slots,
        )
        if scheme.level.is_central:
            return load
        # Level 1's CPU knows no channel. To remove a bias, it needs each AP's real part of the gains.
        gains = devices if scheme.gain_feedback else streams if scheme.unbiased else 0
        return replace(load, combiners=aps * gains / 2)


def _pilot_radio(scenario: Scenario, devices: int) -> Radio:
    """Return the radio's settings as they are for the pilots of so many devices."""
    radio = scenario.pilot_radio
    set_size = scenario.scheme.set_size
    if set_size is None:
        return radio
    # A digital link gives each set of n devices n orthogonal pilots. K orthogonal pilots at n/K of the power
    # give the same estimates.
    power_dbm = radio.pilot_power_dbm - 10 * math.log10(devices / min(set_size, devices))
    return replace(radio, pilots="orthogonal", pilot_power_dbm=max(-150, power_dbm))
