"""How a trained model becomes an upload on a device, and how the received average becomes the next model.

    device:  model → vector θ → encodings → normalisation → symbols s, with θ̄ and ν
    server:  Σγν·s + Σγθ̄ → encodings, in reverse → vector → model

In the paper the vector is the flattened model, and there are no encodings. With `payload: update` it is the
model's change. The encodings are `keep`, `rotate`, signs, and a user's own.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from flower_ota.channel.arrays import AnyArray, FloatArray, Memory, Vector
from flower_ota.channel.checks import InputError
from flower_ota.channel.exchange import Upload
from flower_ota.channel.privacy import privacy_leak
from flower_ota.channel.randomness import Streams
from flower_ota.channel.scheme import Scheme
from flower_ota.channel.sketch import sections, sketch
from flower_ota.strategies.encodings.base import Context
from flower_ota.strategies.encodings.built_in import encodings_of
from flower_ota.strategies.encodings.normalisation import energy, normalise
from flower_ota.strategies.layout import Arrays, Layout

# With fewer entries, the mean and the standard deviation on the side channel would give the vector away.
_FEWEST_ENTRIES = 4


@dataclass(frozen=True)
class Downlink:
    """What the server broadcasts to a group's devices before they train.

    Attributes:
        server_round: The round, from 1.
        stream_counter: The running count of exchanges, by which the random streams are picked.
        model: The arrays from which the devices train.
        lengths: The number of symbols of each group that sends at the same time. A sketch is cut by them.
        broadcast: The message of the scheme's encoding, if it has one.
    """

    server_round: int
    stream_counter: int
    model: Arrays
    lengths: tuple[int, ...] = ()
    broadcast: Memory = field(default_factory=dict)
    _flat: list[Vector] = field(default_factory=list, init=False, repr=False, compare=False)

    def flat(self, layout: Layout) -> Vector:
        """Return the model's trainable entries as one vector, which is built once for all devices."""
        if not self._flat:
            self._flat.append(layout.flatten(self.model))
        return self._flat[0]


class Codec:
    """Both halves of one group's encoding. A device and the server build equal codecs.

    Attributes:
        layout: Which of the model's arrays go over the air, and which are buffers for the side channel.
        length: The number of symbols D that a device sends.
    """

    def __init__(self, scheme: Scheme, layout: Layout, group: int, streams: Streams) -> None:
        self.layout = layout
        self._scheme = scheme
        self._group = group
        self._streams = streams
        self._encodings = encodings_of(scheme)
        self._sketch_size = scheme.sketch_size if scheme.symbols == "correlated" else 0
        # The length of the vector before each encoding, and after the last.
        self._lengths = [layout.length]
        for encoding in self._encodings:
            self._lengths.append(encoding.length(self._lengths[-1], layout.air))
        self.length = self._lengths[-1]
        if scheme.has_radio:
            self._check_side_channel()

    def encode(
        self, device: int, trained: Arrays, examples: float, downlink: Downlink, memory: Memory
    ) -> Upload:
        """Return a device's upload for the model that it has `trained` on so many `examples`.

        `memory` is the device's own, for encodings that remember something. A model that has diverged, or
        changed its size, gives an upload that the server's screening leaves out.
        """
        scheme = self._scheme
        vector = self.layout.flatten(trained)
        buffers = {name: np.array(trained[name]) for name in self.layout.side}
        if len(vector) != self.layout.length:
            return Upload(device, vector, math.nan, math.nan, examples, buffers)

        with np.errstate(over="ignore", invalid="ignore"):
            if scheme.payload != "model":
                vector -= downlink.flat(self.layout)
            if scheme.clip is not None:
                _clip(vector, scheme.clip)
            symbols = self._apply_encodings(vector, device, downlink, memory)

            if scheme.payload == "sign":
                # Votes are sent as they are, and every device's vote counts alike.
                mean, std = 0.0, 1.0
                examples = float(examples > 0)
            elif scheme.clip is not None:
                # For privacy, the side channel must tell nothing of the update, so the scale is fixed.
                mean, std = 0.0, scheme.clip / math.sqrt(self.length)
                symbols /= np.float32(std)
            else:
                mean, std = normalise(symbols)

            summary = None
            if self._sketch_size:
                lengths = downlink.lengths or (self.length,)
                summary = sketch(symbols, lengths, self._sketch_size, self._streams, downlink.stream_counter)

        has_diverged = not math.isfinite(std) or not math.isfinite(symbols[0])
        not_finite = (
            first_not_finite({name: trained[name] for name in self.layout.air}) if has_diverged else ""
        )
        return Upload(device, symbols, mean, std, examples, buffers, sketch=summary, not_finite=not_finite)

    def decode(self, average: Vector, downlink: Downlink, memory: Memory) -> Vector:
        """Undo the encodings on the average of what was sent, and return the average model or update.

        A user's encoding may change `memory`, which is the server's own, and `downlink.broadcast`.
        """
        for stage, encoding in reversed(list(enumerate(self._encodings))):
            average = encoding.decode(average, self._context(stage, None, downlink, memory))
        return average

    def next_model(
        self, vector: Vector, previous: Arrays, buffers: Sequence[Mapping[str, AnyArray]], weights: FloatArray
    ) -> Arrays | None:
        """Return the model that a decoded `vector` makes of the `previous` one, or None if it is not finite.

        The devices' `buffers` came over the side channel, and are averaged exactly with their `weights`.
        """
        if self._scheme.payload != "model":
            vector = vector + self.layout.flatten(previous)
        if not np.isfinite(vector).all():
            return None
        model = self.layout.unflatten(vector, previous)
        for name in self.layout.side:
            mean = np.tensordot(weights, [device_buffers[name] for device_buffers in buffers], axes=1)
            dtype = model[name].dtype
            model[name] = np.asarray(mean if dtype.kind == "f" else np.rint(mean), dtype)
        return model

    def step(self, vector: Vector, previous: Arrays) -> Vector:
        """Return how far a decoded `vector` moves the trainable entries of the `previous` model."""
        return vector - self.layout.flatten(previous) if self._scheme.payload == "model" else vector

    def sketch_shape(self, lengths: Sequence[int]) -> tuple[int, ...] | None:
        """Return the shape of a device's sketch beside groups of these lengths, or None if it sends none."""
        count = sum(section.stop <= self.length for section in sections(lengths))
        return (count, self._sketch_size) if self._sketch_size else None

    def _apply_encodings(self, vector: Vector, device: int, downlink: Downlink, memory: Memory) -> Vector:
        if self._encodings and not math.isfinite(energy(vector)):
            return np.full(self.length, np.nan, np.float32)  # An encoding could hide the divergence.
        for stage, encoding in enumerate(self._encodings):
            vector = encoding.encode(vector, self._context(stage, device, downlink, memory))
        return vector

    def _context(self, stage: int, device: int | None, downlink: Downlink, memory: Memory) -> Context:
        return Context(
            server_round=downlink.server_round,
            entries=self._lengths[stage],
            memory=memory,
            streams=self._streams,
            device=device,
            group=self._group,
            shapes=self.layout.air,
            broadcast=downlink.broadcast,
            stream_counter=downlink.stream_counter,
        )

    def _check_side_channel(self) -> None:
        """Refuse a model of which the error-free side channel would carry what the air is meant to."""
        scheme = self._scheme
        if scheme.clip is not None and not scheme.access and self.layout.side:
            raise privacy_leak(
                f"the buffer '{next(iter(self.layout.side))}' goes past the noise",
                "Use a model without buffers, such as one with GroupNorm.",
            )
        if self.length < min(_FEWEST_ENTRIES, self.layout.length):
            raise InputError(
                f"{'keep' if scheme.parts > 1 else 'encoding'}: it leaves {self.length} of "
                f"{self.layout.length:,} entries, which the side channel would carry for free as their mean "
                f"and deviation. Send at least {_FEWEST_ENTRIES}."
            )
        reports_statistics = scheme.payload != "sign" and scheme.clip is None
        if self.length < _FEWEST_ENTRIES and reports_statistics:
            raise InputError(
                f"entries: a device sends only {self.length}, which the side channel would carry for free as "
                f"their mean and deviation, whatever the noise. Send at least {_FEWEST_ENTRIES} at a time."
            )


def first_not_finite(arrays: Mapping[str, AnyArray]) -> str:
    """Return the name of the first array that holds NaN or infinity, or an empty text."""
    return next((name for name, array in arrays.items() if not np.isfinite(array).all()), "")


def _clip(update: Vector, largest_norm: float) -> None:
    """Bound an update's norm in place. One that is not finite becomes 0, since staying away would tell."""
    norm = math.sqrt(energy(update))
    if not math.isfinite(norm):
        update[:] = 0
    elif norm > largest_norm:
        update *= np.float32(largest_norm / norm)
