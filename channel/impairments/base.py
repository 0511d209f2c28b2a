"""The base class of the impairments, whose methods are the points of the link at which one can act."""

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
    """What an impairment's `transmit` and `receive` know about the slots that they are given.

    They may be called several times in a round, each time with some of its data slots.

    Attributes:
        server_round: The round, from 1.
        first_slot: The number of the first of these data slots in the round, from 0.
        devices: The numbers of the devices that send, (senders,). Devices are numbered group by group.
        max_power: Their limits on the mean of |x|², in mW, (senders,).
        rng: A random stream that continues from call to call, for what is new in each slot, such as noise.
        memory: Numbers and arrays that the impairment keeps from round to round, by name.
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
        """A random stream for each sender, which starts from the same state in every call of an exchange.

        They are for what stays constant while a device sends, such as a phase offset.
        """
        return [self._device_stream(device) for device in self.devices.tolist()]


@dataclass(frozen=True)
class Impairment:
    """A departure from the ideal radio. A subclass overrides the methods at which it acts.

    The methods here change nothing. From `prepare` on, they stand in the order in which a link uses them.

    Attributes:
        keys: The settings of the radio that it reads. The first one switches it on.
        stream: The name of the random stream from which `fade` and `distort` get their draws.
        is_analogue: Whether it affects only the analogue link, and leaves a digital link alone.
        is_part_of_grid: Whether the OFDM grid has a model of its own for it, which then takes its place.
        radio: The radio's settings.
    """

    keys: ClassVar[tuple[Key, ...]] = ()
    stream: ClassVar[str] = ""
    is_analogue: ClassVar[bool] = False
    is_part_of_grid: ClassVar[bool] = False
    radio: "Radio"

    @property
    def name(self) -> str:
        """The key of the radio that switches the impairment on."""
        return self.keys[0].name

    @property
    def value(self) -> Any:
        """The radio's value for that key."""
        return getattr(self.radio, self.name)

    @property
    def is_on(self) -> bool:
        """Whether that value differs from the default, which is the ideal radio, and this class applies."""
        if self.is_part_of_grid and self.radio.ofdm is not None:
            return False
        return bool(self.value != getattr(type(self.radio), self.name))

    def has(self, method: str) -> bool:
        """Tell whether the impairment overrides the method of this name, so that a link must call it."""
        return getattr(type(self), method) is not getattr(Impairment, method)

    def idle_keys(self) -> Idle:
        """Return those of its keys that have no effect in this radio, each with the reason."""
        return {}

    def prepare(self, scenario: "Scenario") -> None:
        """Draw whatever lasts for the whole trial, or refuse a scenario in which that cannot be done."""

    def statistics(
        self, statistics: ChannelStatistics, scenario: "Scenario", sites: slice
    ) -> ChannelStatistics:
        """Return the channel statistics of these sites, with what the receiver knows of the impairment."""
        return statistics

    def fade(self, h: AnyArray, statistics: ChannelStatistics, rng: np.random.Generator) -> AnyArray:
        """Return the channels that the data sees, given the channels h that the pilots saw, (B, K, L, N)."""
        return h

    def with_known_impairments(self, problem: DesignProblem, level: Receiver) -> DesignProblem:
        """Return a block's design problem, with what the receiver knows of the impairment added to it."""
        return problem

    def further_error(
        self, problem: DesignProblem, b: ComplexArray, v: ComplexArray, level: Receiver
    ) -> FloatArray | float:
        """Return what the impairment adds to each group's predicted MSE beyond the design's model, (G,).

        It is the power of the complex error, for the coefficients b, (K,), and the combiners v, (G, L, N).
        """
        return 0.0

    def transmit(self, x: AnyArray, context: ImpairmentContext) -> AnyArray:
        """Return the signal that is really radiated, given x = b·s. Both are (senders, slots), in √mW."""
        return x

    def distort(self, transmission: Transmission, normal: AnyArray) -> Transmission:
        """Return the transmission as it arrives. Unlike `transmit`, this leaves the radiated energy alone.

        `normal` holds one standard normal draw for each sender, (senders,), which lasts for the exchange.
        """
        return transmission

    def interfere(
        self, transmission: Transmission, statistics: ChannelStatistics, rng: np.random.Generator
    ) -> Transmission:
        """Return the transmission with transmitters from outside the network added to it."""
        return transmission

    def receive(self, y: AnyArray, context: ImpairmentContext) -> AnyArray:
        """Return what the antennas pass on, given their signals y. Both are (L, N, slots), in √mW."""
        return y
