"""What arrives when all devices send at once: superposition, noise and combining in one step.

Site l receives y_l = Σ_k h_kl·b_k·s_k + n_l with n_l ~ CN(0, δ²I), and group g's estimate is Σ_l v_glᴴ·y_l
(Section III of arXiv:2501.17874). Both steps are linear, so for all groups together

    Vᴴy = (VᴴH·diag(b))·s + Vᴴn,    where Vᴴn ~ CN(0, δ²·VᴴV).

`transmit_fast` computes the right-hand side. It has the same distribution, and needs G rows in place of the
L·N rows of y. `receive/antennas.py` computes the left-hand side, for what must see the antennas' signals.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.linalg.blas import sger

from flower_ota.channel.arrays import CROWD, AnyArray, FloatArray, Vector, adjoint, psd_root
from flower_ota.channel.receive.quantiser import Quantiser
from flower_ota.channel.receive.receivers import RECEIVERS, Receiver

# About this many numbers stay in the processor's cache.
_CACHED_ENTRIES = 1 << 17


@dataclass(frozen=True)
class Transmission:
    """The signals x = b·s of K senders in B consecutive coherence blocks, and all that they will meet.

    Attributes:
        h: The senders' true channels, (B, K, L, N).
        b: Their transmit coefficients in √mW, (B, K).
        v: The combiners of the G groups that send, (B, G, L, N).
        symbols: Their symbols s, with a row for each sender and a column for each slot. The rows stand in a
            few arrays, usually one for each group, so that they need not be copied into one.
        noise_power: The noise power δ² at one antenna, in mW.
        level: The receiver's level of cooperation.
        is_complex: Whether the imaginary part of a combiner's output is wanted too.
        quantiser: The fronthaul's quantiser, if it has few bits.
        first_slot: The number of the first of these slots in the exchange.
        width: The data slots of one block, where there are several blocks.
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
    def slots(self) -> int:
        """The number of slots."""
        return int(self.symbols[0].shape[1])

    def stacked_symbols(self, slots: slice = slice(None)) -> AnyArray:
        """Return a copy of all senders' symbols in some slots, (K, slots)."""
        return np.concatenate([rows[:, slots] for rows in self.symbols])

    @property
    def edges(self) -> list[int]:
        """The slot at which each block begins, followed by the slot at which the last one ends."""
        later_starts = np.arange(1, len(self.h)) * self.width - self.first_slot % self.width
        return [0, *later_starts.tolist(), self.slots]

    def block_energies(self) -> FloatArray:
        """Return the energy Σ|x|² that each sender radiates in each block, in mW times symbols, (K, B)."""
        starts = np.array(self.edges[:-1])
        if len(starts) == 1:
            energies = np.concatenate([np.vecdot(rows, rows).real for rows in self.symbols])[:, None]
        else:
            energies = np.array([np.add.reduceat(abs(s) ** 2, starts) for rows in self.symbols for s in rows])
        return np.asarray(energies * np.abs(self.b.T) ** 2)


def transmit_fast(tx: Transmission, rng: np.random.Generator) -> AnyArray:
    """Return each group's combiner output, (G, slots): its real part, unless `tx.is_complex`."""
    # The imaginary part of vᴴy is the real part of (jv)ᴴy, so only real parts need to be simulated.
    v = np.concatenate([tx.v, 1j * tx.v], axis=1) if tx.is_complex else tx.v
    combiners = v.reshape(*v.shape[:2], -1)  # The antennas of all sites are stacked: (B, G, LN).
    channels = tx.h.reshape(*tx.b.shape, -1)

    # A crowd's channels are in single precision, and would otherwise be copied into double precision.
    listening = combiners.astype(channels.dtype) if channels.shape[1] > CROWD else combiners
    gains = listening.conj() @ channels.swapaxes(1, 2) * tx.b[:, None]  # vᴴh·b, (B, G, K)
    # The real part of the combined noise has half of its power, (B, G, G).
    noise_covariance = tx.noise_power / 2 * (combiners @ adjoint(combiners)).real.astype(float)

    is_one_block = len(tx.h) == 1
    if is_one_block and not any(map(np.iscomplexobj, tx.symbols)) and not tx.quantiser:
        # This is the paper's case, of one block and real symbols. It needs no copy of the symbols.
        output = superpose(gains[0].real, tx.symbols)
        noise_root = _covariance_root(noise_covariance)[0]
        for slots in cached_ranges(0, tx.slots, tx.b.shape[1]):
            output[:, slots] += noise_root @ rng.standard_normal(output[:, slots].shape, np.float32)
    else:
        output = _through_blocks(tx, v, gains, noise_covariance, rng)

    groups = tx.v.shape[1]
    return output[:groups] + 1j * output[groups:] if tx.is_complex else output


def _through_blocks(
    tx: Transmission, v: AnyArray, gains: AnyArray, noise_covariance: AnyArray, rng: np.random.Generator
) -> AnyArray:
    """Return Re(gains·s) plus noise, with one batched product for all blocks."""
    blocks = len(tx.h)
    length = tx.slots
    width = tx.width if blocks > 1 else length
    start = tx.first_slot % tx.width if blocks > 1 else 0

    # The first and the last block may be partial, and are padded with zeros.
    symbol_type = np.result_type(*tx.symbols, np.float32)
    padded = np.zeros((tx.b.shape[1], blocks * width), symbol_type)
    np.concatenate(tx.symbols, out=padded[:, start : start + length])
    symbols = padded.reshape(-1, blocks, width).swapaxes(0, 1)  # (B, K, width)

    if tx.quantiser:
        noise_covariance = noise_covariance + tx.quantiser.excess * _quantisation_noise(tx, v, symbols)
    if symbol_type.kind != "c":
        gains = gains.real
    output = (gains.astype(symbol_type) @ symbols).real
    output += _covariance_root(noise_covariance) @ rng.standard_normal(output.shape, np.float32)
    return np.asarray(output.swapaxes(0, 1).reshape(v.shape[1], -1)[:, start : start + length])


def superpose(gains: FloatArray, symbols: Sequence[Vector]) -> Vector:
    """Return the matrix product of `gains` (G, K) and the K rows of the arrays `symbols`, (G, slots)."""
    total = np.zeros((len(gains), symbols[0].shape[1]), np.float32)
    first = 0
    for rows in symbols:
        gains_of_rows = gains[:, first : first + len(rows)].astype(np.float32, order="F")
        first += len(rows)
        if gains.shape[1] > CROWD:  # Matrix products are then faster than adding sender after sender.
            for group_total, group_gains in zip(total, gains_of_rows, strict=True):
                group_total += np.ascontiguousarray(group_gains) @ rows
            continue
        for device_gains, s in zip(gains_of_rows.T, rows, strict=True):
            total = sger(1.0, s, device_gains, a=total.T, overwrite_a=1).T  # total += outer(device_gains, s)
    return total


def cached_ranges(start: int, stop: int, rows: int, step: int | None = None) -> Iterator[slice]:
    """Cut slots into ranges of `step`, or else into ranges so short that `rows` rows of one stay in cache."""
    step = step or max(256, _CACHED_ENTRIES // rows)
    return (slice(first, min(first + step, stop)) for first in range(start, stop, step))


def _covariance_root(covariance: AnyArray) -> Vector:
    """Return A with AAᵀ = covariance. Going by the correlation keeps groups of unlike scales accurate."""
    deviation = np.sqrt(np.diagonal(covariance, axis1=1, axis2=2))[..., None]
    divisor = np.where(deviation > 0, deviation, 1)
    correlation = covariance / divisor / adjoint(divisor)
    return np.asarray(deviation * psd_root(correlation), np.float32)


def _quantisation_noise(tx: Transmission, v: AnyArray, symbols: AnyArray) -> AnyArray:
    """Return the covariance (B, G, G) that a quantising fronthaul adds, over the quantiser's `excess`.

    The noise in each forwarded stream is proportional to that stream's power. Level 3 forwards one stream
    for each antenna, and Levels 1 and 2 one for each group and site.
    """
    symbol_covariance = symbols @ adjoint(symbols) / np.diff(tx.edges)[:, None, None]
    arriving = tx.h * tx.b[..., None, None]
    if tx.level.combines_at_aps:
        streams = np.einsum("bgln,bkln->bkgl", v.conj(), arriving)
        noise_power = tx.noise_power * (np.abs(v) ** 2).sum(axis=3)
    else:
        streams = arriving
        noise_power = np.array(tx.noise_power)
    flat = streams.reshape(*tx.b.shape, -1)
    signal_power = ((symbol_covariance.swapaxes(1, 2) @ flat) * flat.conj()).real.sum(axis=1)
    power = signal_power.reshape(streams[:, 0].shape) + noise_power
    if tx.level.combines_at_aps:
        return np.asarray(power.sum(axis=2)[..., None] * np.eye(v.shape[1]) / 2)
    weighted = (v * np.sqrt(power)[:, None]).reshape(*v.shape[:2], -1)
    return np.asarray((weighted @ adjoint(weighted)).real / 2)
