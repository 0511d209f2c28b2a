"""Superposition, noise and combining: what arrives when all devices send their real symbols at once.

Both forms return the real part of each group's combiner output, (G, D), and have the same distribution.
Neither makes a copy of all the symbols.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.linalg.blas import sger

from flower_ota.channel.arrays import ComplexArray, FloatArray, Vector, adjoint, complex_normal, psd_root
from flower_ota.channel.design.mse import effective_gains
from flower_ota.channel.fronthaul import Fronthaul

_BLOCK_ENTRIES = 1 << 17


@dataclass(frozen=True)
class Burst:
    """A run of slots: the senders' true `h` (K, L, N), `b` and `symbols`, and the listeners' `v`."""

    h: ComplexArray
    b: ComplexArray
    v: ComplexArray
    symbols: Sequence[Vector]
    noise_power: float


def superpose(gains: FloatArray, symbols: Sequence[Vector]) -> Vector:
    """Return gains·s, (G, D), adding one device at a time. `gains` is (G, K)."""
    total = np.zeros((len(symbols[0]), len(gains)), np.float32, order="F")
    for column, device in zip(gains.T.astype(np.float32, order="C"), symbols, strict=True):
        total = sger(1.0, device, column, a=total, overwrite_a=1)
    return total.T


def _runs(length: int, rows: int) -> list[slice]:
    """Cut the slots into runs so short that `rows` rows of one stay in cache."""
    step = max(256, _BLOCK_ENTRIES // rows)
    return [slice(start, start + step) for start in range(0, length, step)]


def transmit_fast(burst: Burst, rng: np.random.Generator) -> Vector:
    """Return Re(VᴴH·diag(b))·s plus noise of covariance δ²·Re(VᴴV)/2, with no antenna signals."""
    flat = burst.v.reshape(len(burst.v), -1)
    # Rooting the correlation, not the covariance, keeps groups of very different scales accurate.
    norm = np.linalg.norm(flat, axis=1, keepdims=True)
    unit = flat / np.where(norm > 0, norm, 1)
    colour = (np.sqrt(burst.noise_power / 2) * norm * psd_root((unit @ adjoint(unit)).real)).astype(
        np.float32
    )
    received = superpose(effective_gains(burst.h, burst.b, burst.v).real, burst.symbols)
    for slots in _runs(received.shape[1], len(burst.symbols)):
        block = received[:, slots]
        block += colour @ rng.standard_normal(block.shape, np.float32)
    return received


def transmit_per_antenna(
    burst: Burst, rng: np.random.Generator, receiver: str, fronthaul: Fronthaul
) -> Vector:
    """Form every antenna's signal, and take the receiver's own path from there to the CPU."""
    v, symbols, deviation = burst.v, burst.symbols, np.sqrt(burst.noise_power)
    groups, sites, antennas = v.shape
    arriving = burst.h.reshape(len(burst.h), -1).T * burst.b
    if receiver == "level2":
        v = fronthaul.carry("combiners", v)
    local_filters = v.conj().transpose(1, 0, 2)
    received: Vector = np.empty((groups, len(symbols[0])), np.float32)
    for slots in _runs(received.shape[1], sites * antennas):
        block = np.array([device[slots] for device in symbols], np.float32)
        y = arriving @ block + deviation * complex_normal(rng, (len(arriving), block.shape[1]))
        if receiver == "level3":
            estimate = v.reshape(groups, -1).conj() @ fronthaul.carry("signals", y)
        else:
            local = local_filters @ y.reshape(sites, antennas, -1)
            # A base station is its group's server, and v is zero at the others.
            estimate = (local if receiver == "cellular" else fronthaul.carry("signals", local)).sum(axis=0)
        received[:, slots] = estimate.real
    return received
