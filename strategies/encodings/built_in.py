"""The built-in encodings, which follow the same `Encoding` protocol as users' encodings do.

A device applies `encode` before the normalisation of arXiv:2501.17874, Section III. The server applies
`decode` to its estimate of the weighted average of the encoded vectors. The paper itself uses no encoding.
Each `encode` here takes one vector, or a batch of devices' vectors as the rows of (n, entries).
"""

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

# A smaller average of votes counts as a tie, since it differs from zero only by rounding.
_TIE = 1e-6
# A longer vector is padded to a length with small factors, whose transform is several times as fast.
_LONGEST_UNPADDED = 4096


@functools.lru_cache(maxsize=16)
def _permutation(streams: Streams, entries: int) -> IntArray:
    """Return the trial's random order of the entries, which all devices and the server share."""
    return streams.get("parts").permutation(entries)


@dataclass(frozen=True)
class Parts:
    """The encoding for `keep: 1/n`, which sends only one of n parts of an update in each round.

    A seeded permutation splits the entries into n parts, and in round r all devices send part r mod n. The
    server multiplies it by n, so that every entry has its full weight over n rounds.

    Attributes:
        count: The number n of parts.
        is_scaled_up: Whether the server multiplies by n. Under error feedback it does not, since a device
            then sends all that it has gathered in a part since the part's last turn.
    """

    count: int
    is_scaled_up: bool = True

    def part(self, context: Context) -> IntArray:
        """Return the indices of the entries that are sent in this round."""
        return _permutation(context.streams, context.entries)[context.server_round % self.count :: self.count]

    def length(self, entries: int, shapes: Shapes) -> int:
        """Return the length of the longest part, ⌈entries/n⌉."""
        return -(-entries // self.count)

    def encode(self, vector: Vector, context: Context) -> Vector:
        """Return this round's part of the vector, padded with a zero if it is one of the shorter parts."""
        part = self.part(context)
        return self.padded(vector.take(part, axis=-1), context)

    def padded(self, entries: Vector, context: Context) -> Vector:
        """Return the entries of this round's part at the length of the longest part."""
        missing = self.length(context.entries, context.shapes) - entries.shape[-1]
        return np.concatenate([entries, np.zeros((*entries.shape[:-1], missing), np.float32)], axis=-1)

    def decode(self, average: Vector, context: Context) -> Vector:
        """Return a full-length vector with n times the average in this round's part, and 0 elsewhere."""
        part = self.part(context)
        vector = np.zeros(context.entries, np.result_type(average, np.float32))
        vector[part] = (self.count if self.is_scaled_up else 1) * average[: len(part)]
        return vector


@functools.lru_cache(maxsize=16)
def _signs(streams: Streams, stream_counter: int, group: int, entries: int) -> Vector:
    return random_signs(streams.get("rotation", stream_counter, group), entries)


class Rotation:
    """The encoding for `rotate`, which spreads a vector's energy evenly over its entries.

    A device sends DCT(ε∘Πs), where Π is a seeded permutation and ε are random signs. All devices of a group
    use the same Π and ε, so the server can undo the rotation on their average. The permutation is needed
    because the large entries of one layer lie side by side, and their transform would be uneven too.
    """

    def _signs(self, context: Context) -> Vector:
        return _signs(context.streams, context.stream_counter, context.group, context.entries)

    def length(self, entries: int, shapes: Shapes) -> int:
        """Return the number of entries, which for a long vector is rounded up to a length with a fast DCT."""
        return entries if entries <= _LONGEST_UNPADDED else int(next_fast_len(entries, real=True))

    def encode(self, vector: Vector, context: Context) -> Vector:
        """Return the permuted, padded and rotated vector."""
        shuffled = vector.take(_permutation(context.streams, context.entries), axis=-1)
        return rotated(shuffled, self._signs(context), self.length(context.entries, context.shapes))

    def decode(self, average: Vector, context: Context) -> Vector:
        """Return the average with the rotation, the padding and the permutation undone."""
        vector = np.empty(context.entries, np.result_type(average, np.float32))
        vector[_permutation(context.streams, context.entries)] = unrotated(average, self._signs(context))
        return vector


@dataclass(frozen=True)
class Signs:
    """The encoding for `payload: sign`, which is signSGD with a majority vote.

    It follows Zhu, Du, Gündüz and Huang (arXiv:2001.05713). Each device votes with the signs of its update,
    and the channel adds up the votes.

    Attributes:
        step_size: The amount by which the server moves each entry towards the majority.
    """

    step_size: float

    def length(self, entries: int, shapes: Shapes) -> int:
        """Return the number of entries, since each entry has one sign."""
        return entries

    def encode(self, vector: Vector, context: Context) -> Vector:
        """Return the sign of each entry: +1, −1, or 0 for an entry that is zero."""
        return np.sign(vector)

    def decode(self, average: Vector, context: Context) -> Vector:
        """Return `step_size` times the sign of each entry's average vote, or 0 where the vote is tied."""
        return np.asarray(self.step_size * np.sign(average) * (np.abs(average) > _TIE), np.float32)


class ComplexEntries:
    """The first encoding of a complex vector, which a model holds as pairs of real entries."""

    def length(self, entries: int, shapes: Shapes) -> int:
        """Return the number of pairs."""
        return entries // 2

    def encode(self, vector: Vector, context: Context) -> Vector:
        """Return the complex vector."""
        return vector.view(np.complex64)

    def decode(self, average: Vector, context: Context) -> Vector:
        """Return each real part followed by its imaginary part."""
        return average.astype(np.complex64).view(np.float32)


def encodings_of(scheme: Scheme, is_complex: bool = False) -> list[Encoding]:
    """Return a scheme's encodings, in the order in which a device applies them."""
    encodings: list[Encoding] = [ComplexEntries()] if is_complex else []
    if scheme.encoding is not None:
        encodings.append(OwnEncoding(scheme.hook("encoding"), not scheme.normalise, is_complex))
    if scheme.parts > 1:
        encodings.append(Parts(scheme.parts, is_scaled_up=not scheme.error_feedback))
    if scheme.rotate:
        encodings.append(Rotation())
    if scheme.payload == "sign":
        encodings.append(Signs(scheme.step_size))
    return encodings
