"""How a model becomes symbols on a device, and how their sum becomes a model at the server."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from flower_ota.channel.arrays import FloatArray, Memory, Vector
from flower_ota.channel.checks import InputError
from flower_ota.channel.randomness import Streams
from flower_ota.channel.scheme import Scheme
from flower_ota.channel.sketch import sections, sketch
from flower_ota.strategies.encodings.base import Context
from flower_ota.strategies.encodings.built_in import encodings_of
from flower_ota.strategies.encodings.upload import Upload, energy, normalise
from flower_ota.strategies.layout import Arrays, Layout

# Of fewer entries, the mean and ν on the side channel would tell nearly all.
_FEWEST_ENTRIES = 4


@dataclass(frozen=True)
class Downlink:
    """What a group's devices are told in a round.

    Attributes:
        server_round: The round.
        model: The arrays from which they train.
        lengths: The entries of each group that sends at the same time, by which a sketch is cut.
        broadcast: The message of the scheme's encoding.
    """

    server_round: int
    model: Arrays
    lengths: tuple[int, ...] = ()
    broadcast: Memory = field(default_factory=dict)
    _flat: list[Vector] = field(default_factory=list, init=False, repr=False, compare=False)

    def flat(self, layout: Layout) -> Vector:
        """Return the model's trainable entries, which are put together once for all devices."""
        if not self._flat:
            self._flat.append(layout.flatten(self.model))
        return self._flat[0]


class Codec:
    """One group's encodings, with both halves, and the paper's normalisation behind them.

    `length` is the number of entries that a device sends.
    """

    def __init__(self, scheme: Scheme, layout: Layout, group: int, streams: Streams) -> None:
        self.layout, self._group, self._streams = layout, group, streams
        self._payload, self._encodings = scheme.payload, encodings_of(scheme)
        self._sketch_size = scheme.sketch_size if scheme.symbols == "correlated" else 0
        self._entries = [layout.length]
        for encoding in self._encodings:
            self._entries.append(encoding.length(self._entries[-1], layout.air))
        self.length = self._entries[-1]
        self._clip = scheme.clip
        if scheme.clip is not None and layout.side and scheme.has_radio and not scheme.access:
            raise InputError(
                f"clip: its ε would not hold, since the buffer '{next(iter(layout.side))}' goes past "
                "the noise. Use a model without buffers, such as one with GroupNorm."
            )
        if scheme.has_radio and self.length < min(_FEWEST_ENTRIES, layout.length):
            raise InputError(
                f"{'keep' if scheme.parts > 1 else 'encoding'}: it leaves {self.length} of {layout.length:,} "
                "entries, which the side channel would carry for free as their mean and deviation. Send "
                f"at least {_FEWEST_ENTRIES}."
            )

    def sketch_shape(self, lengths: Sequence[int]) -> tuple[int, ...] | None:
        """Return the shape of a sketch, beside groups of these lengths."""
        count = sum(slots.stop <= self.length for slots in sections(lengths))
        return (count, self._sketch_size) if self._sketch_size else None

    def _context(self, stage: int, downlink: Downlink, memory: Memory, device: int | None) -> Context:
        known = downlink.server_round, self._entries[stage], memory, self._streams
        return Context(*known, device, self._group, self.layout.air, downlink.broadcast)

    def encode(
        self, device: int, trained: Arrays, examples: float, downlink: Downlink, memory: Memory
    ) -> Upload:
        """Return a device's upload for the model that it has `trained`.

        Of a model that has diverged or changed its size, it is one that the uplink leaves out.
        """
        layout = self.layout
        symbols, side = layout.flatten(trained), {name: np.array(trained[name]) for name in layout.side}
        if len(symbols) != layout.length:
            return Upload(device, symbols, math.nan, math.nan, examples, side)
        with np.errstate(over="ignore", invalid="ignore"):
            if self._payload != "model":
                symbols -= downlink.flat(layout)
            if self._clip is not None:
                _clip(symbols, self._clip)
            if self._encodings and not math.isfinite(energy(symbols)):  # an encoding could hide that
                symbols = np.full(self.length, np.nan, np.float32)
            else:
                for stage, encoding in enumerate(self._encodings):
                    symbols = encoding.encode(symbols, self._context(stage, downlink, memory, device))
            if self._payload == "sign":  # votes go as they are, and count alike
                mean, std, examples = 0.0, 1.0, float(examples > 0)
            elif self._clip is not None:  # the side channel must tell nothing
                mean, std = 0.0, self._clip / math.sqrt(self.length)
                symbols /= np.float32(std)
            else:
                mean, std = normalise(symbols)
            summary = None
            if self._sketch_size:
                lengths = downlink.lengths or (self.length,)
                summary = sketch(symbols, lengths, self._sketch_size, self._streams, downlink.server_round)
        return Upload(device, symbols, mean, std, examples, side, sketch=summary)

    def vector(self, average: Vector, downlink: Downlink, memory: Memory) -> Vector:
        """Return the average model or update, from that of what was sent. It may change the broadcast."""
        for stage, encoding in reversed(list(enumerate(self._encodings))):
            average = encoding.decode(average, self._context(stage, downlink, memory, None))
        return average

    def step(self, vector: Vector, previous: Arrays) -> Vector:
        """Return how far a `vector` moves the trainable entries."""
        return vector - self.layout.flatten(previous) if self._payload == "model" else vector

    def model(
        self, vector: Vector, uploads: Sequence[Upload], gamma: FloatArray, previous: Arrays
    ) -> Arrays | None:
        """Return the model that follows `previous` by a `vector`, or None if it is not finite.

        Of the uploads it reads only the side channel. Buffers are averaged exactly, and counters rounded.
        """
        if self._payload != "model":
            vector = vector + self.layout.flatten(previous)
        if not np.isfinite(vector).all():
            return None
        model = self.layout.unflatten(vector, previous)
        for name in self.layout.side:
            mean, kind = np.tensordot(gamma, [each.side[name] for each in uploads], axes=1), model[name].dtype
            model[name] = np.asarray(mean if kind.kind == "f" else np.rint(mean), kind)
        return model


def _clip(update: Vector, most: float) -> None:
    """Bound an update's norm in place. One that is not finite becomes 0, since staying away would tell."""
    norm = math.sqrt(energy(update))
    if not math.isfinite(norm):
        update[:] = 0
    elif norm > most:
        update *= np.float32(most / norm)
