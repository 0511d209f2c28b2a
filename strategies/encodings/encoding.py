"""How a model becomes symbols on a device, and how their sum becomes a model at the server."""

import itertools
import math
from collections.abc import Sequence

import numpy as np

from flower_ota.channel.arrays import FloatArray, Memory, Vector
from flower_ota.channel.randomness import Streams
from flower_ota.channel.scheme import Scheme
from flower_ota.channel.sketch import sketch, stretches
from flower_ota.strategies.encodings.codes import Context, codes_of
from flower_ota.strategies.encodings.upload import Upload, normalise
from flower_ota.strategies.layout import Arrays, Layout


class Encoding:
    """Both halves of a scheme's codes, and of the paper's normalisation behind them.

    `entries` are all groups' D, and `lengths` what the codes make of them. `memory` holds, by owner, that of
    the server and of the devices that bring none.
    """

    def __init__(self, scheme: Scheme, entries: Sequence[int], streams: Streams) -> None:
        self.entries, self.memory = tuple(entries), dict[str, Memory]()
        self._payload, self._streams, self._codes = scheme.payload, streams, codes_of(scheme)
        self._sketch_size = scheme.sketch_size * (scheme.symbols == "correlated")
        self._stages = {
            count: [
                *itertools.accumulate(self._codes, lambda length, code: code.length(length), initial=count)
            ]
            for count in entries
        }
        self.lengths = tuple(self._stages[count][-1] for count in entries)

    def sketch_shape(self, length: int) -> tuple[int, ...] | None:
        """Return the shape of the sketch of `length` symbols."""
        count = sum(slots.stop <= length for slots in stretches(self.lengths))
        return (count, self._sketch_size) if self._sketch_size else None

    def encode(
        self,
        device: int,
        trained: Arrays,
        received: Arrays,
        examples: float,
        layout: Layout,
        server_round: int,
        memory: Memory | None = None,
    ) -> Upload:
        """Return the upload for a model that was `received` and then `trained`.

        Of a model that has diverged or changed its size, it is one that the uplink leaves out.
        """
        symbols, side = layout.flatten(trained), {name: np.array(trained[name]) for name in layout.side}
        if len(symbols) != layout.length:
            return Upload(device, symbols, math.nan, math.nan, examples, side)
        with np.errstate(over="ignore", invalid="ignore"):
            if self._payload != "model":
                symbols -= layout.flatten(received)
            is_lost = bool(self._codes) and not np.isfinite(symbols).all()
            for code in () if is_lost else self._codes:
                memory = self.memory.setdefault(f"encoder {device}", {}) if memory is None else memory
                symbols = code.encode(
                    symbols, Context(server_round, len(symbols), memory, self._streams, device)
                )
            if is_lost:  # a code could hide that
                symbols = np.full(self._stages[layout.length][-1], np.nan, np.float32)
            # Votes go as they are, and count alike.
            mean, std, examples = (
                (0, 1, float(examples > 0)) if self._payload == "sign" else (*normalise(symbols), examples)
            )
            size = self._sketch_size
            summary = sketch(symbols, self.lengths, size, self._streams, server_round) if size else None
        return Upload(device, symbols, mean, std, examples, side, summary)

    def vector(
        self,
        total: Vector,
        uploads: Sequence[Upload],
        gamma: FloatArray,
        layout: Layout,
        server_round: int,
        memory: Memory,
    ) -> Vector:
        """Return the average model or update, from an estimate of Σγν·s and the side channel."""
        vector: Vector = total + np.float32(gamma @ [upload.mean for upload in uploads])
        for code, entries in reversed([*zip(self._codes, self._stages[layout.length], strict=False)]):
            vector = code.decode(vector, Context(server_round, entries, memory, self._streams))
        return vector

    def step(self, vector: Vector, previous: Arrays, layout: Layout) -> Vector:
        """Return how far a `vector` moves the trainable entries."""
        return vector - layout.flatten(previous) if self._payload == "model" else vector

    def decode(
        self, vector: Vector, uploads: Sequence[Upload], gamma: FloatArray, previous: Arrays, layout: Layout
    ) -> Arrays | None:
        """Return the model that follows `previous` by a `vector`, or None if it is not finite.

        Of the uploads it reads only the side channel. Buffers are averaged exactly, and counters rounded.
        """
        if self._payload != "model":
            vector = vector + layout.flatten(previous)
        if not np.isfinite(vector).all():
            return None
        model = layout.unflatten(vector, previous)
        for name in layout.side:
            mean, kind = np.tensordot(gamma, [each.side[name] for each in uploads], axes=1), model[name].dtype
            model[name] = np.asarray(mean if kind.kind == "f" else np.rint(mean), kind)
        return model
