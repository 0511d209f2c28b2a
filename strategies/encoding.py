"""How a model becomes symbols on a device, and how their sum becomes a model at the server."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from flower_ota.channel.arrays import FloatArray, Vector
from flower_ota.channel.randomness import Streams
from flower_ota.channel.scheme import Scheme
from flower_ota.channel.sketch import sketch, stretches
from flower_ota.strategies.layout import Arrays, Layout
from flower_ota.strategies.upload import Upload, normalise


@dataclass(frozen=True)
class Encoding:
    """Both halves of the paper's normalisation. `lengths` holds all groups' D; `sketch_size` 0 sends none."""

    payload: str
    sketch_size: int
    lengths: tuple[int, ...]
    streams: Streams

    @classmethod
    def of(cls, scheme: Scheme, lengths: tuple[int, ...], streams: Streams) -> "Encoding":
        """Return the encoding that a scheme asks of its devices."""
        return cls(scheme.payload, scheme.sketch_size * (scheme.symbols == "correlated"), lengths, streams)

    def sketch_shape(self, length: int) -> tuple[int, ...] | None:
        """Return the shape of the sketch of a model with `length` entries."""
        count = sum(slots.stop <= length for slots in stretches(self.lengths))
        return (count, self.sketch_size) if self.sketch_size else None

    def encode(
        self,
        device: int,
        trained: Arrays,
        received: Arrays,
        examples: float,
        layout: Layout,
        server_round: int,
    ) -> Upload:
        """Return the upload for a model that was `received` and then `trained`.

        A model that has diverged or changed its size is encoded as it is: the uplink leaves it out.
        """
        symbols = layout.flatten(trained)
        with np.errstate(over="ignore", invalid="ignore"):
            if self.payload == "update" and len(symbols) == layout.length:
                symbols -= layout.flatten(received)
            mean, std = normalise(symbols)
            size = self.sketch_size
            summary = sketch(symbols, self.lengths, size, self.streams, server_round) if size else None
        side = {name: np.array(trained[name]) for name in layout.side}
        return Upload(device, symbols, mean, std, examples, side, summary)

    def step(
        self, total: Vector, uploads: Sequence[Upload], gamma: FloatArray, previous: Arrays, layout: Layout
    ) -> Vector:
        """Return how far `decode` would move the trainable entries."""
        vector: Vector = total + np.float32(gamma @ [upload.mean for upload in uploads])
        return vector if self.payload == "update" else vector - layout.flatten(previous)

    def decode(
        self, total: Vector, uploads: Sequence[Upload], gamma: FloatArray, previous: Arrays, layout: Layout
    ) -> Arrays | None:
        """Return the model that follows `previous`, from an estimate of Σγν·s; or None if it is not finite.

        Of the uploads it reads only the side channel. Buffers are averaged exactly, and counters rounded.
        """
        vector = total + np.float32(gamma @ [upload.mean for upload in uploads])
        if self.payload == "update":
            vector += layout.flatten(previous)
        if not np.isfinite(vector).all():
            return None
        model = layout.unflatten(vector, previous)
        for name in layout.side:
            mean, kind = np.tensordot(gamma, [each.side[name] for each in uploads], axes=1), model[name].dtype
            model[name] = np.asarray(mean if kind.kind == "f" else np.rint(mean), kind)
        return model
