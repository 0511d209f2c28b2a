"""The places at which an impairment can act. It overrides those that it needs."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np

from flower_ota.channel.arrays import AnyArray, ComplexArray, FloatArray, IntArray, Memory
from flower_ota.channel.design.problem import DesignProblem
from flower_ota.channel.keys import Idle, Key
from flower_ota.channel.receive.receivers import Receiver
from flower_ota.channel.sound.estimation import ChannelStatistics
from flower_ota.channel.transmit.transmission import Transmission

if TYPE_CHECKING:
    from flower_ota.channel.radio import Radio
    from flower_ota.channel.scenario import Scenario


@dataclass(frozen=True)
class ImpairmentContext:
    """What `transmit` and `receive` know of the slots that they are given.

    Attributes:
        server_round: The round, from 1.
        first_slot: The number of the first of these data slots in the round, from 0.
        devices: The senders' numbers, (senders). Devices are numbered group by group.
        max_power: Their limits on the mean of |x|², in mW, (senders).
        rng: A stream that goes on from call to call, for what is new in each slot.
        memory: The impairment's own numbers and arrays, which last from round to round.
    """

    server_round: int
    first_slot: int
    devices: IntArray
    max_power: FloatArray
    rng: np.random.Generator
    memory: Memory
    _device_stream: Callable[[int], np.random.Generator]

    @cached_property
    def device_rngs(self) -> list[np.random.Generator]:
        """Each sender's own stream, which starts alike in every call of a round."""
        return [self._device_stream(device) for device in self.devices.tolist()]


@dataclass(frozen=True)
class Impairment:
    """The first of its `keys` switches it on. One that `is_analogue` leaves a digital link alone."""

    keys: ClassVar[tuple[Key, ...]] = ()
    stream: ClassVar[str] = ""
    is_analogue: ClassVar[bool] = False
    radio: "Radio"

    @property
    def name(self) -> str:
        """Its key in the radio."""
        return self.keys[0].name

    @property
    def value(self) -> Any:
        """That key's value."""
        return getattr(self.radio, self.name)

    @property
    def is_on(self) -> bool:
        """Whether that is not the default."""
        return bool(self.value != getattr(type(self.radio), self.name))

    def has(self, method: str) -> bool:
        """Tell whether it overrides a method."""
        return getattr(type(self), method) is not getattr(Impairment, method)

    def idle_keys(self) -> Idle:
        """Return why any of its keys has no effect in this radio."""
        return {}

    def prepare(self, scenario: "Scenario") -> None:
        """Draw whatever lasts for the whole trial, or refuse a scenario in which that cannot be done."""

    def statistics(
        self, statistics: ChannelStatistics, scenario: "Scenario", sites: slice
    ) -> ChannelStatistics:
        """Return what the receiver knows of these sites for a whole trial."""
        return statistics

    def fade(self, h: AnyArray, statistics: ChannelStatistics, rng: np.random.Generator) -> AnyArray:
        """Return the channels (B, K, L, N) that the data sees, from those that the pilots saw."""
        return h

    def with_known_impairments(self, problem: DesignProblem, level: Receiver) -> DesignProblem:
        """Return a block's problem with what the receiver knows of this impairment in it."""
        return problem

    def further_error(
        self, problem: DesignProblem, b: ComplexArray, v: ComplexArray, level: Receiver
    ) -> FloatArray | float:
        """Return each group's predicted error, as a complex power, that the design does not model."""
        return 0.0

    def transmit(self, x: AnyArray, context: ImpairmentContext) -> AnyArray:
        """Return what is really radiated, from x = b·s: complex (senders, slots), in √mW."""
        return x

    def distort(self, transmission: Transmission, normal: AnyArray) -> Transmission:
        """Return the transmission as it arrives, with the same energy. `normal` is each sender's draw."""
        return transmission

    def interfere(
        self, transmission: Transmission, statistics: ChannelStatistics, rng: np.random.Generator
    ) -> Transmission:
        """Return the transmission with senders from outside the network in it."""
        return transmission

    def receive(self, y: AnyArray, context: ImpairmentContext) -> AnyArray:
        """Return what the antennas pass on, from their signals: complex (L, N, slots), in √mW."""
        return y
