"""The built-in encodings, which have the form that users' own have."""

import functools
from dataclasses import dataclass

import numpy as np
from scipy.fft import next_fast_len

from flower_ota.channel.arrays import IntArray, Vector
from flower_ota.channel.randomness import Streams
from flower_ota.channel.rotation import random_signs, rotated, unrotated
from flower_ota.channel.scheme import Scheme
from flower_ota.strategies.encodings.base import Context, Encoding, Shapes
from flower_ota.strategies.encodings.own import OwnEncoding

# A smaller sum of votes is a tie that rounding has moved.
_TIE = 1e-6
# A longer vector is padded to a length with small factors, whose transform is several times as fast.
_UNPADDED = 4096


@functools.lru_cache(maxsize=16)
def _shuffled(streams: Streams, entries: int) -> IntArray:
    return streams.get("parts").permutation(entries)


@dataclass(frozen=True)
class Parts:
    """`keep: 1/n`. In round r all send part r mod n of a seeded split, and the server multiplies it by n."""

    count: int

    def _part(self, context: Context) -> IntArray:
        return _shuffled(context.streams, context.entries)[context.server_round % self.count :: self.count]

    def length(self, entries: int, shapes: Shapes) -> int:
        """See `Encoding`."""
        return -(-entries // self.count)

    def encode(self, vector: Vector, context: Context) -> Vector:
        """See `Encoding`."""
        part = self._part(context)
        sent = np.zeros(self.length(context.entries, context.shapes), np.float32)
        sent[: len(part)] = vector[part]
        return sent

    def decode(self, average: Vector, context: Context) -> Vector:
        """See `Encoding`."""
        part, vector = self._part(context), np.zeros(context.entries, np.float32)
        vector[part] = self.count * average[: len(part)]
        return vector


@functools.lru_cache(maxsize=16)
def _signs(streams: Streams, server_round: int, group: int, entries: int) -> Vector:
    return random_signs(streams.get("rotation", server_round, group), entries)


class Rotation:
    """`rotate`. All devices of a group use the round's signs, so the server can undo it on their sum.

    The entries are shuffled first. A loud layer lies in one piece, whose transform would be loud in pieces.
    """

    def _signs(self, context: Context) -> Vector:
        return _signs(context.streams, context.stream_counter, context.group, context.entries)

    def length(self, entries: int, shapes: Shapes) -> int:
        """See `Encoding`."""
        return entries if entries <= _UNPADDED else int(next_fast_len(entries, real=True))

    def encode(self, vector: Vector, context: Context) -> Vector:
        """See `Encoding`."""
        shuffled = vector.take(_shuffled(context.streams, context.entries))
        return rotated(shuffled, self._signs(context), self.length(context.entries, context.shapes))

    def decode(self, average: Vector, context: Context) -> Vector:
        """See `Encoding`."""
        vector = np.empty(context.entries, np.float32)
        vector[_shuffled(context.streams, context.entries)] = unrotated(average, self._signs(context))
        return vector


@dataclass(frozen=True)
class Signs:
    """`payload: sign`, after Zhu, Du, Gündüz and Huang (arXiv:2001.05713): signSGD with a majority vote."""

    step_size: float

    def length(self, entries: int, shapes: Shapes) -> int:
        """See `Encoding`."""
        return entries

    def encode(self, vector: Vector, context: Context) -> Vector:
        """See `Encoding`."""
        return np.sign(vector)

    def decode(self, average: Vector, context: Context) -> Vector:
        """See `Encoding`."""
        return np.asarray(self.step_size * np.sign(average) * (np.abs(average) > _TIE), np.float32)


def encodings_of(scheme: Scheme) -> list[Encoding]:
    """Return a scheme's encodings, in the order in which a device applies them."""
    encodings: list[Encoding] = []
    if scheme.encoding is not None:
        encodings.append(OwnEncoding(scheme.hook("encoding")))
    if scheme.parts > 1:
        encodings.append(Parts(scheme.parts))
    if scheme.rotate:
        encodings.append(Rotation())
    if scheme.payload == "sign":
        encodings.append(Signs(scheme.step_size))
    return encodings
