"""Error feedback: a device remembers what it has not sent, and adds that to its next update.

With the residual e, which starts at 0, a device encodes u + e in place of its update u. It then sets
e ← u + e − d, where d is what the server would decode from its upload alone with no channel. So e holds the
entries that `keep` has left out, and the rounding error of a digital uplink's quantiser.
"""

from collections.abc import Callable

import numpy as np

from flower_ota.channel.arrays import Memory, Vector
from flower_ota.channel.exchange import Upload
from flower_ota.channel.link.quantisers import EXACT_BITS, QUANTISERS
from flower_ota.channel.randomness import Streams
from flower_ota.channel.scheme import Scheme

_RESIDUAL = "residual"


def add_residuals(updates: Vector, memories: list[Memory]) -> None:
    """Add each device's residual to its row of `updates`, (n, entries), in place."""
    for update, memory in zip(updates, memories, strict=True):
        if _RESIDUAL in memory and memory[_RESIDUAL].shape == update.shape:
            update += memory[_RESIDUAL]


def quantise(upload: Upload, scheme: Scheme, streams: Streams, stream_counter: int) -> None:
    """Replace the symbols s of a digital upload by their quantised values q, in place.

    The quantisers are unbiased, and with few bits their error can exceed the signal. The residual would then
    grow without bound. So q is shrunk by ⟨s, q⟩/⟨q, q⟩, which only changes the scale that is sent with it.
    """
    if not scheme.access or scheme.bits >= EXACT_BITS:
        return
    for device, symbols in zip(upload.devices.tolist(), upload.symbols, strict=True):
        if symbols.any() and np.isfinite(symbols).all():
            rng = streams.get("quantising", stream_counter, device)
            quantised, _ = QUANTISERS[scheme.quantiser].apply(symbols, scheme.bits, rng)
            symbols[:] = quantised * (symbols @ quantised) / (quantised @ quantised)


def keep_residuals(
    intended: Vector, upload: Upload, decode: Callable[[Vector], Vector], memories: list[Memory]
) -> None:
    """Store what each device's upload lacks of its `intended` vector, unless that has diverged."""
    for row, memory in enumerate(memories):
        sent = np.float32(upload.mean[row]) + np.float32(upload.std[row]) * upload.symbols[row]
        residual = intended[row] - decode(sent)
        if np.isfinite(residual).all():
            memory[_RESIDUAL] = residual
