"""Superposition, noise and combining: what arrives when all devices send their symbols at once.

The result is each group's combiner output, (G, D). That is its real part, unless it `is_complex`.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.linalg.blas import sger

from flower_ota.channel.arrays import AnyArray, FloatArray, Vector, adjoint, psd_root
from flower_ota.channel.receive.quantiser import Quantiser
from flower_ota.channel.receive.receivers import RECEIVERS, Receiver

_RUN_ENTRIES = 1 << 17


@dataclass(frozen=True)
class Transmission:
    """A run of slots through B coherence blocks.

    Attributes:
        h: The senders' true channels, (B, K, L, N).
        b: Their coefficients, (B, K).
        v: The listeners' combiners, (B, G, L, N).
        symbols: Each sender's symbols.
        first_slot: The number of the first, in the round.
        width: The data slots of a block, where there are several.
    """

    h: AnyArray
    b: AnyArray
    v: AnyArray
    symbols: Sequence[AnyArray]
    noise_power: float
    level: Receiver = RECEIVERS["level3"]
    is_complex: bool = False
    quantiser: Quantiser | None = None
    first_slot: int = 0
    width: int = 1

    @property
    def edges(self) -> list[int]:
        """Where each block begins among the symbols, and where the last ends."""
        later = np.arange(1, len(self.h)) * self.width - self.first_slot % self.width
        return [0, *later.tolist(), len(self.symbols[0])]


def superpose(gains: FloatArray, symbols: Sequence[Vector]) -> Vector:
    """Return gains·s, (G, D), adding one device at a time. `gains` is (G, K)."""
    total = np.zeros((len(symbols[0]), len(gains)), np.float32, order="F")
    for column, device in zip(gains.T.astype(np.float32, order="C"), symbols, strict=True):
        total = sger(1.0, device, column, a=total, overwrite_a=1)
    return total.T


def short_runs(start: int, stop: int, rows: int, step: int | None = None) -> Iterator[slice]:
    """Cut slots into runs so short that `rows` rows of one stay in cache, or else of `step`."""
    step = step or max(256, _RUN_ENTRIES // rows)
    return (slice(first, min(first + step, stop)) for first in range(start, stop, step))


def _root(covariance: AnyArray) -> Vector:
    """Rooting the correlation, not the covariance, keeps groups of very different scales accurate."""
    norm = np.sqrt(np.diagonal(covariance, axis1=1, axis2=2))[..., None]
    safe = np.where(norm > 0, norm, 1)
    return np.asarray(norm * psd_root(covariance / safe / adjoint(safe)), np.float32)


def _quantisation_noise(transmission: Transmission, v: AnyArray, symbols: AnyArray) -> AnyArray:
    """Return the covariance (B, rows, rows) of what the fronthaul adds, over the quantiser's excess."""
    gram = symbols @ adjoint(symbols) / np.diff(transmission.edges)[:, None, None]
    arriving = transmission.h * transmission.b[..., None, None]
    if not transmission.level.combines_at_aps:
        streams, noise = arriving, np.array(transmission.noise_power)
    else:
        streams = np.einsum("bgln,bkln->bkgl", v.conj(), arriving)
        noise = transmission.noise_power * (np.abs(v) ** 2).sum(axis=3)
    flat = streams.reshape(*transmission.b.shape, -1)
    power = ((gram.swapaxes(1, 2) @ flat) * flat.conj()).real.sum(axis=1).reshape(streams[:, 0].shape) + noise
    if transmission.level.combines_at_aps:
        return np.asarray(power.sum(axis=2)[..., None] * np.eye(v.shape[1]) / 2)
    weighted = (v * np.sqrt(power)[:, None]).reshape(*v.shape[:2], -1)
    return np.asarray((weighted @ adjoint(weighted)).real / 2)


def transmit_fast(transmission: Transmission, rng: np.random.Generator) -> AnyArray:
    """Return Re(VᴴH·diag(b)·s) plus noise of covariance δ²·Re(VᴴV)/2, with no antenna signals.

    An imaginary part is the real part for the combiner j·v.
    """
    blocks, length = len(transmission.h), len(transmission.symbols[0])
    v = (
        np.concatenate([transmission.v, 1j * transmission.v], axis=1)
        if transmission.is_complex
        else transmission.v
    )
    flat = v.reshape(*v.shape[:2], -1)
    gains = (
        flat.conj()
        @ transmission.h.reshape(*transmission.b.shape, -1).swapaxes(1, 2)
        * transmission.b[:, None]
    )
    covariance = transmission.noise_power / 2 * (flat @ adjoint(flat)).real.astype(float)
    kind = np.result_type(transmission.symbols[0], np.float32)
    if blocks == 1 and kind.kind == "f" and not transmission.quantiser:  # this needs no copy of the symbols
        received, colour = superpose(gains[0].real, transmission.symbols), _root(covariance)[0]
        for slots in short_runs(0, length, len(transmission.symbols)):
            received[:, slots] += colour @ rng.standard_normal(received[:, slots].shape, np.float32)
    else:
        width, start = (
            (transmission.width, transmission.first_slot % transmission.width) if blocks > 1 else (length, 0)
        )
        padded = np.zeros((len(transmission.symbols), blocks * width), kind)
        for row, own in zip(padded, transmission.symbols, strict=True):
            row[start : start + length] = own
        symbols = padded.reshape(-1, blocks, width).swapaxes(0, 1)
        if transmission.quantiser:
            covariance += transmission.quantiser.excess * _quantisation_noise(transmission, v, symbols)
        total = ((gains if kind.kind == "c" else gains.real).astype(kind) @ symbols).real
        total += _root(covariance) @ rng.standard_normal(total.shape, np.float32)
        received = total.swapaxes(0, 1).reshape(v.shape[1], -1)[:, start : start + length]
    groups = transmission.v.shape[1]
    return received[:groups] + 1j * received[groups:] if transmission.is_complex else received
