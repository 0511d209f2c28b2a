"""The encodings that turn a device's vector into what it sends, and the group's average back again.

Each is one class with both halves. A user's own has the same form, and needs no base class.
"""

import contextlib
import copy
import functools
import pickle
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Protocol

import numpy as np

from flower_ota.channel.arrays import IntArray, Memory, Vector, settle
from flower_ota.channel.checks import Function, InputError, scope
from flower_ota.channel.randomness import Streams
from flower_ota.channel.scheme import Scheme

# A smaller sum of votes is a tie that rounding has moved.
_TIE = 1e-6


@dataclass(frozen=True)
class Context:
    """What either half of an encoding knows. `device` is None at the server.

    `entries` is the length of the vector before encoding. `memory` is the device's or the server's own, and
    lasts from round to round.
    """

    server_round: int
    entries: int
    memory: Memory
    streams: Streams
    device: int | None = None

    @functools.cached_property
    def shared_rng(self) -> np.random.Generator:
        """The round's stream, which is the same on each device and at the server."""
        return self.streams.get("shared encoding", self.server_round)

    @functools.cached_property
    def rng(self) -> np.random.Generator:
        """The round's stream of this device, or of the server, alone."""
        return self.streams.get("encoding", self.server_round, 0 if self.device is None else 1 + self.device)


class Code(Protocol):
    """An encoding."""

    def length(self, entries: int) -> int:
        """Return how many numbers `encode` makes of so many."""

    def encode(self, vector: Vector, context: Context) -> Vector:
        """The device's half."""

    def decode(self, average: Vector, context: Context) -> Vector:
        """The server's half, from its estimate of the weighted average of what `encode` returned."""


@functools.lru_cache(maxsize=16)
def _shuffled(streams: Streams, entries: int) -> IntArray:
    return streams.get("parts").permutation(entries)


@dataclass(frozen=True)
class Parts:
    """`keep: 1/n`. In round r all send part r mod n of a seeded split, and the server multiplies it by n."""

    count: int

    def _part(self, context: Context) -> IntArray:
        return _shuffled(context.streams, context.entries)[context.server_round % self.count :: self.count]

    def length(self, entries: int) -> int:
        """See `Code`."""
        return -(-entries // self.count)

    def encode(self, vector: Vector, context: Context) -> Vector:
        """See `Code`."""
        part, sent = self._part(context), np.zeros(self.length(context.entries), np.float32)
        sent[: len(part)] = vector[part]
        return sent

    def decode(self, average: Vector, context: Context) -> Vector:
        """See `Code`."""
        part, vector = self._part(context), np.zeros(context.entries, np.float32)
        vector[part] = self.count * average[: len(part)]
        return vector


@dataclass(frozen=True)
class Signs:
    """`payload: sign`, after Zhu, Du, Gündüz and Huang (arXiv:2001.05713): signSGD with a majority vote."""

    step_size: float

    def length(self, entries: int) -> int:
        """See `Code`."""
        return entries

    def encode(self, vector: Vector, context: Context) -> Vector:
        """See `Code`."""
        return np.sign(vector)

    def decode(self, average: Vector, context: Context) -> Vector:
        """See `Code`."""
        return np.asarray(self.step_size * np.sign(average) * (np.abs(average) > _TIE), np.float32)


class OwnCode:
    """A user's class. Each call gets a new instance, and the first of each half is checked for state."""

    def __init__(self, kind: str | Function) -> None:
        if isinstance(kind, str):
            raise InputError(f"encoding: {kind} is a name, and a strategy loads no code. Pass the class.")
        self._kind, self._checked = kind, set[str]()
        for half in ("encode", "decode"):
            if not callable(getattr(kind(), half, None)):
                raise InputError(f"encoding: it has no method {half}(self, vector, context). Add one.")

    def length(self, entries: int) -> int:
        """See `Code`."""
        with scope(self._kind):
            length = getattr(self._kind(), "length", int)(entries)
        if not isinstance(length, int | np.integer) or length < 1:
            raise InputError(
                f"encoding: length({entries}) returns {length!r}. Return a whole number above 0."
            )
        return int(length)

    def encode(self, vector: Vector, context: Context) -> Vector:
        """See `Code`."""
        return self._call("encode", vector, context, self.length(context.entries))

    def decode(self, average: Vector, context: Context) -> Vector:
        """See `Code`."""
        return self._call("decode", average, context, context.entries)

    def _call(self, half: str, vector: Vector, context: Context, length: int) -> Vector:
        def call(instance: object) -> tuple[Vector, Memory]:
            own = replace(context, memory=copy.deepcopy(context.memory))
            return _checked(half, getattr(instance, half)(vector.copy(), own), length), own.memory

        with scope(self._kind):
            result, memory = call(self._kind())
            if half not in self._checked:
                self._checked.add(half)
                _check_stateless(half, self._kind(), lambda instance: call(instance)[0], result)
        settle(memory, "encoding: it", "context.memory")
        context.memory.clear()
        context.memory.update(memory)
        return result


def _checked(half: str, result: Any, length: int) -> Vector:
    values = np.asarray(result)
    if values.shape != (length,) or values.dtype.kind not in "biuf":
        mend = ", or say how many in length(self, entries)" * (half == "encode")
        raise InputError(
            f"encoding: {half} returns {values.dtype} of the shape {values.shape}. Return {length} real "
            f"numbers{mend}."
        )
    return values.astype(np.float32)


def _check_stateless(half: str, instance: object, call: Callable[[object], Vector], expected: Vector) -> None:
    def state() -> bytes | None:
        with contextlib.suppress(Exception):  # whatever it holds may refuse, each in its own way
            return pickle.dumps(vars(instance))
        return None

    before = state()
    if not np.array_equal(call(instance), expected, equal_nan=True) or state() != before:
        raise InputError(
            f"encoding: {half} keeps state or draws at random by itself, so a run could not be resumed. "
            "Remember in context.memory, and draw from context.rng or context.shared_rng."
        )


def codes_of(scheme: Scheme) -> list[Code]:
    """Return a scheme's encodings, in the order in which a device applies them."""
    codes: list[Code] = [] if scheme.encoding is None else [OwnCode(scheme.encoding)]
    codes += [Parts(scheme.parts)] * (scheme.parts > 1)
    return codes + [Signs(scheme.step_size)] * (scheme.payload == "sign")
