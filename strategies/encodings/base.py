"""What an encoding is: one class with the device's half and the server's half. It needs no base class."""

import functools
from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass, field
from typing import Protocol

import numpy as np
from numpy.typing import ArrayLike

from flower_ota.channel.arrays import Memory, Vector
from flower_ota.channel.notes import Notes, only_on_the_server
from flower_ota.channel.randomness import Streams

Shapes = Mapping[str, tuple[int, ...]]


@dataclass(frozen=True)
class Context:
    """What either half of an encoding knows.

    Attributes:
        server_round: The round, from 1.
        entries: The length of the vector before encoding.
        memory: The device's or the server's own numbers and arrays, which last from round to round.
        streams: The trial's random streams.
        device: The device's number, or None at the server.
        group: The group's number, from 0.
        shapes: The shape of each array in the vector, by name and in order.
        broadcast: The server's message. What `decode` leaves in it, the devices read in the next round.
        stream_counter: The running count of exchanges, by which the random streams are picked.
        from_server: The message that the scheduler has sent to this device alone. The server has none.
    """

    server_round: int
    entries: int
    memory: Memory
    streams: Streams
    device: int | None = None
    group: int = 0
    shapes: Shapes = field(default_factory=dict)
    broadcast: Memory = field(default_factory=dict)
    _: KW_ONLY
    stream_counter: int
    from_server: Memory = field(default_factory=dict)
    _notes: Notes | None = None

    @property
    def shared(self) -> Memory:
        """In `decode`, the numbers and arrays that all of the scheme's hooks on the server share."""
        if self._notes is None:
            raise only_on_the_server("shared")
        return self._notes.shared

    def record(self, name: str, value: ArrayLike) -> None:
        """In `decode`, put a number into this group's column `own_NAME` of metrics.csv."""
        if self._notes is None:
            raise only_on_the_server("record")
        self._notes.record(name, value)

    @functools.cached_property
    def shared_rng(self) -> np.random.Generator:
        """The round's random stream, which is the same on each device and at the server."""
        return self.streams.get("shared encoding", self.stream_counter)

    @functools.cached_property
    def rng(self) -> np.random.Generator:
        """The round's random stream of this device alone, or of the server alone."""
        index = 0 if self.device is None else 1 + self.device
        return self.streams.get("encoding", self.stream_counter, index)


class Encoding(Protocol):
    """A step between a device's vector and its normalisation, which the server undoes on the average."""

    def length(self, entries: int, shapes: Shapes) -> int:
        """Return how many numbers `encode` makes of a vector with so many entries."""

    def encode(self, vector: Vector, context: Context) -> Vector:
        """Return what a device sends in place of its vector."""

    def decode(self, average: Vector, context: Context) -> Vector:
        """Return the average vector, from the estimate of the weighted average of what the devices sent."""
