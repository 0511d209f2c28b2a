"""Superposition, noise and combining: what arrives when all devices send their real symbols at once.

Both forms return the real part of each group's combiner output, (G, D), and have the same distribution.
They work through the slots in blocks, so that no copy of all the symbols is ever made.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from channel.arrays import ComplexArray, Vector, adjoint, complex_normal, psd_root
from channel.fronthaul import Fronthaul
from channel.mse import effective_gains

_BLOCK_ENTRIES = 1 << 17


def blocks(symbols: Sequence[Vector], rows: int) -> Iterator[tuple[slice, Vector]]:
    """Yield runs of slots and their symbols (K, slots), so short that `rows` rows stay in cache."""
    step, length = max(256, _BLOCK_ENTRIES // rows), len(symbols[0])
    block = np.empty((len(symbols), min(step, length)), np.float32)
    for start in range(0, length, step):
        slots = slice(start, min(start + step, length))
        filled = block[:, : slots.stop - start]
        for row, device in zip(filled, symbols, strict=True):
            row[:] = device[slots]
        yield slots, filled


def transmit_fast(
    h: ComplexArray,
    b: ComplexArray,
    v: ComplexArray,
    symbols: Sequence[Vector],
    noise_power: float,
    rng: np.random.Generator,
) -> Vector:
    """Return Re(VᴴH·diag(b))·s plus noise of covariance δ²·Re(VᴴV)/2, with no antenna signals."""
    flat = v.reshape(len(v), -1)
    gains = effective_gains(h, b, v).real.astype(np.float32)
    # Rooting the correlation, not the covariance, keeps groups of very different scales accurate.
    norm = np.linalg.norm(flat, axis=1, keepdims=True)
    unit = flat / np.where(norm > 0, norm, 1)
    colour = (np.sqrt(noise_power / 2) * norm * psd_root((unit @ adjoint(unit)).real)).astype(np.float32)
    received: Vector = np.empty((len(v), len(symbols[0])), np.float32)
    for slots, block in blocks(symbols, len(symbols)):
        received[:, slots] = gains @ block + colour @ rng.standard_normal(
            (len(v), block.shape[1]), np.float32
        )
    return received


def transmit_per_antenna(
    h: ComplexArray,
    b: ComplexArray,
    v: ComplexArray,
    symbols: Sequence[Vector],
    noise_power: float,
    rng: np.random.Generator,
    receiver: str,
    fronthaul: Fronthaul,
) -> Vector:
    """Form every antenna's signal, and take the receiver's own path from there to the CPU."""
    groups, sites, antennas = v.shape
    arriving = h.reshape(len(h), -1).T * b
    if receiver == "level2":
        v = fronthaul.carry("combiners", v)
    local_filters = v.conj().transpose(1, 0, 2)
    received: Vector = np.empty((groups, len(symbols[0])), np.float32)
    for slots, block in blocks(symbols, sites * antennas):
        y = arriving @ block + np.sqrt(noise_power) * complex_normal(rng, (len(arriving), block.shape[1]))
        if receiver == "level3":
            estimate = v.reshape(groups, -1).conj() @ fronthaul.carry("signals", y)
        else:
            local = local_filters @ y.reshape(sites, antennas, -1)
            # A base station is its group's server, and v is zero at the others.
            estimate = (local if receiver == "cellular" else fronthaul.carry("signals", local)).sum(axis=0)
        received[:, slots] = estimate.real
    return received
