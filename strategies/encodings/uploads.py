"""From encoded vectors to an upload: the symbols for the air, and the reports for the side channel."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from flower_ota.channel.arrays import AnyArray, FloatArray, IntArray, Vector
from flower_ota.channel.exchange import Upload
from flower_ota.channel.randomness import Streams
from flower_ota.channel.scheme import Scheme
from flower_ota.channel.sketch import sketch
from flower_ota.strategies.encodings.normalisation import energies, normalise

# With fewer entries, the mean and the standard deviation on the side channel would give the vector away.
FEWEST_ENTRIES = 4


@dataclass(frozen=True)
class Normaliser:
    """The last step on a device, in one exchange.

    Attributes:
        scheme: The scheme, which decides how a vector is normalised.
        streams: The trial's random streams.
        stream_counter: The running count of exchanges.
        lengths: The number of symbols of each group that sends at the same time. A sketch is cut by them.
    """

    scheme: Scheme
    streams: Streams
    stream_counter: int
    lengths: Sequence[int]

    def upload(
        self, vectors: AnyArray, devices: IntArray, examples: FloatArray, symbols: Vector | None = None
    ) -> Upload:
        """Return the upload of some `vectors`, (n, D). Its symbols are written to `symbols`, or over them."""
        scheme = self.scheme
        length = vectors.shape[1]
        symbols = vectors if symbols is None or np.iscomplexobj(vectors) else symbols
        mean = np.zeros(len(vectors))
        std = np.ones(len(vectors))
        if scheme.payload == "sign":
            # Votes are sent as they are, and every device's vote counts alike.
            examples = np.asarray(examples > 0, float)
            symbols[:] = vectors
        elif not scheme.normalise:
            symbols[:] = vectors
        elif scheme.clip is not None:
            # For privacy, the side channel must tell nothing of the update, so the scale is fixed.
            std = np.full(len(vectors), scheme.clip / math.sqrt(length))
            np.divide(vectors, np.float32(std[0]), out=symbols)
        elif not scheme.has_reports:
            # No mean can be reported, so none is taken out. The link divides by the group's scale instead.
            std = np.sqrt(energies(vectors) / length)
            np.divide(vectors, np.where(std > 0, std, 1).astype(np.float32)[:, None], out=symbols)
        else:
            mean, std = normalise(vectors, symbols)

        sketches = None
        if scheme.symbols == "correlated":
            lengths = self.lengths or (length,)
            sketches = np.array(
                [sketch(s, lengths, scheme.sketch_size, self.streams, self.stream_counter) for s in symbols]
            )
        return Upload(devices, symbols, mean, std, examples, sketch=sketches)
