"""Each block's true channels, and what the receiver learns of them from the pilots."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from flower_ota.channel.arrays import AnyArray, IntArray
from flower_ota.channel.design.problem import DesignProblem
from flower_ota.channel.radio import Radio
from flower_ota.channel.receive.fronthaul import Fronthaul
from flower_ota.channel.scenario import Scenario
from flower_ota.channel.sound.estimation import ChannelStatistics

# Blocks are drawn in batches of about this many channel entries, so memory does not grow with their number.
BATCH_ENTRIES = 330_000
# Group pilots are for crowds, whose many small products are slow unless each serves several blocks.
_CROWD_BATCH = 13


class Blocks(NamedTuple):
    """The channels (B, K, L, N) that some blocks' data sees, those that their pilots see, and the noise."""

    h: AnyArray
    at_pilots: AnyArray
    pilot_noise: AnyArray

    def part(self, blocks: slice) -> "Blocks":
        """Return some of the blocks."""
        return Blocks(*(array[blocks] for array in self))

    def estimate(self, statistics: ChannelStatistics) -> AnyArray:
        """Return ĥ (B, K, L, N), from the pilots of those who send in these `statistics`."""
        if statistics.is_perfect:
            return statistics.persistence * self.at_pilots
        return statistics.estimate_blocks(statistics.observe_blocks(self.at_pilots, self.pilot_noise))


class Sounding:
    """The channels of the `devices` that are scheduled together: of all groups, or of one in its `turn`.

    The pilots are dealt among just these. `members` are all the devices of its `groups`.
    `fronthaul` counts the statistics and pilots that reach the CPU.
    """

    def __init__(
        self,
        scenario: Scenario,
        devices: IntArray,
        radio: Radio,
        turn: int | None = None,
        fronthaul: Fronthaul | None = None,
        part: int = 0,
    ) -> None:
        self.scenario, self.devices = scenario, devices
        self._turn, self._fronthaul, self._part = turn, fronthaul, part
        self.groups = list(range(len(scenario.groups))) if turn is None else [turn]
        self.members = np.flatnonzero(np.isin(scenario.group, self.groups))
        self._sites = slice(turn, turn + 1) if turn is not None and scenario.scene.cellular else slice(None)
        self.statistics = scenario.statistics(devices, self._sites, radio)
        if fronthaul:
            carried = fronthaul.transfer_hermitian("statistics", self.statistics.correlation)
            self.statistics = replace(self.statistics, correlation=carried)
        is_everyone = len(devices) == len(self.members)
        self._draws_alone = scenario.fading.is_gaussian and not (
            is_everyone or scenario.fading.round_correlation
        )
        drawn = self.statistics.correlation if self._draws_alone else scenario.fading.correlation
        self.batch = max(
            _CROWD_BATCH if radio.pilots == "group" else 1, BATCH_ENTRIES // int(np.prod(drawn.shape[:3]))
        )

    def owned(self, name: str) -> str:
        """Return the name of a stream or memory, which is another in each group's turn."""
        return name if self._turn is None else f"{name} {self._turn}"

    def rng(self, purpose: str, server_round: int, index: int = 0) -> np.random.Generator:
        """Return a stream of this turn, and of this part of the subgroups."""
        purpose = f"{purpose}, part {self._part}" if self._part else purpose
        return self.scenario.streams.get(self.owned(purpose), server_round, index)

    def draw(self, server_round: int, batch: int, count: int, first: AnyArray | None = None) -> Blocks:
        """Draw a batch of blocks. `first` holds all devices' channels in the first, if those are known."""
        if self._draws_alone:
            h = self.statistics.draw_blocks(self.rng("scheduled fading", server_round, batch), count)
        else:
            h = self.scenario.draw(server_round, batch, count)
            h = h if len(self.devices) == h.shape[1] else h[:, self.devices, self._sites]
        if first is not None:
            h[0] = first[self.devices, self._sites]
        noise = self.statistics.pilot_noise(self.rng("pilot noise", server_round, batch), count)
        if self._fronthaul:
            self._fronthaul.transfer("pilots", noise)
        aged = h
        for each in self.scenario.impairments:
            if each.has("fade"):
                aged = each.fade(aged, self.statistics, self.rng(each.stream, server_round, batch))
        return Blocks(np.ascontiguousarray(aged), h, noise)

    def problem(self, h_hat: AnyArray, statistics: ChannelStatistics) -> DesignProblem:
        """Return what the receiver knows of a block before any device has reported."""
        return DesignProblem(
            h_hat=h_hat,
            errors=statistics.error_covariance,
            group=self.scenario.group[self.devices] - self.groups[0],
            target=np.zeros(len(self.devices)),
            max_power=self.scenario.max_power[self.devices],
            weight=np.array([float(self.scenario.groups[group].weight) for group in self.groups]),
            noise_power=statistics.noise_power,
            statistics=statistics,
            devices=self.devices,
        )
