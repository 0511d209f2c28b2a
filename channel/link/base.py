"""What the analogue and the digital link share: the round that they carry, and what they hand back."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from flower_ota.channel.arrays import ComplexArray, FloatArray, Memory, Vector
from flower_ota.channel.design.problem import Design, DesignProblem
from flower_ota.channel.privacy import PRIVACY, Accountant, has_privacy
from flower_ota.channel.receive.fronthaul import Fronthaul, FronthaulLoad, fronthaul_load
from flower_ota.channel.schedule.choosing import Schedule
from flower_ota.channel.schedule.senders import Senders
from flower_ota.channel.sound.estimation import ChannelStatistics
from flower_ota.channel.sound.sounding import Blocks, Sounding


class BlockDesign(NamedTuple):
    """One block's problem, with the b (K) and v (G, L, N) that were chosen for it."""

    problem: DesignProblem
    b: ComplexArray
    v: ComplexArray


@dataclass
class Reception:
    """A round, which the links fill in.

    Attributes:
        schedule: Who was chosen.
        senders: Who sent, with what weight and at what cost.
        sums: Each group's estimate of Σγν·s.
        mse: Their predicted errors, (G).
        channel_uses: The symbols until each group is done, pilots included, (G).
        fronthaul_scalars: All groups' pilots, signals and combiners.
        designs: Those of the first block, one for each section, if it was designed by itself.
        first_block: The first of all designs, on an analogue link.
    """

    schedule: Schedule
    senders: Senders
    sums: list[Vector]
    mse: FloatArray
    channel_uses: FloatArray
    fronthaul_scalars: float = 0
    designs: list[Design] = field(default_factory=list)
    first_block: BlockDesign | None = None

    @classmethod
    def empty(cls, schedule: Schedule, senders: Senders, lengths: Sequence[int]) -> "Reception":
        """Return that of a round in which nothing has been sent yet."""
        sums = [np.zeros(length, np.float32) for length in lengths]
        return cls(schedule, senders, sums, np.zeros(len(sums)), np.zeros(len(sums)))


class Link(ABC):
    """Carries one round of a sounding's devices. Its own arrays have an entry for each of just those.

    `memory` holds, by owner, all that lasts from one round to the next.
    """

    def __init__(
        self, sounding: Sounding, reception: Reception, memory: dict[str, Memory], fronthaul: Fronthaul
    ) -> None:
        self.sounding, self.reception = sounding, reception
        self.memory, self.fronthaul = memory, fronthaul
        self.scenario, self.devices = sounding.scenario, sounding.devices
        self.scheme, self.radio = self.scenario.scheme, self.scenario.radio
        self.senders, self.server_round = reception.senders, reception.schedule.server_round
        self.accountant: Accountant | None = None
        if has_privacy(self.scenario):
            own = memory.setdefault(PRIVACY, {})
            self.accountant = Accountant(self.scenario, self.server_round, self.senders.length, own)

    @abstractmethod
    def send(self) -> FloatArray:
        """Add the round's sums and costs to the reception, and return when each device is done."""

    def memory_of(self, owner: str) -> Memory:
        """Return a memory of this turn."""
        return self.memory.setdefault(self.sounding.owned(owner), {})

    def draw(self, batch: int, count: int) -> Blocks:
        """Draw a batch of the round's blocks."""
        first = self.reception.schedule.first_block if batch == 0 else None
        return self.sounding.draw(self.server_round, batch, count, first)

    def problem(
        self, h_hat: ComplexArray, statistics: ChannelStatistics, target: FloatArray
    ) -> DesignProblem:
        """Return a block's problem, in which the devices with a `target` send."""
        known = self.sounding.problem(h_hat, statistics)
        limits = known.max_power
        if self.accountant and self.scheme.epsilon is not None:
            limits = np.minimum(limits, self.accountant.power_limits()[self.devices])
        return replace(
            known,
            target=target,
            max_power=limits * (target > 0),
            share=self.senders.share[self.devices],
            memory=self.memory_of("design"),
        )

    def fronthaul_load(self, streams: int, slots: int, pilots: int) -> FronthaulLoad:
        """Return what the fronthaul carries for so many groups' `streams`, data slots and pilot symbols."""
        level = self.scheme.level
        devices, aps, antennas = self.sounding.statistics.correlation.shape[:3]
        sizes = {"devices": devices, "groups": streams, "aps": aps, "antennas": antennas}
        load = fronthaul_load(level, **sizes, pilot_length=pilots, slots=slots)
        if level.is_central:
            return load
        # Level 1's CPU knows no channel, so each AP reports its part of the gains, as real numbers.
        gains = devices if self.scheme.gain_feedback else streams if self.scheme.unbiased else 0
        return replace(load, combiners=aps * gains / 2)
