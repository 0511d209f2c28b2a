"""The transmission as the paper writes it, with the signal of every antenna formed.

It is far slower than `transmit_fast`. It serves `transmission: per-antenna`, users' detectors, and
impairments of the receiver.
"""

import itertools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from flower_ota.channel.arrays import AnyArray, complex_normal
from flower_ota.channel.receive.fronthaul import Fronthaul
from flower_ota.channel.transmit.transmission import Transmission, cached_ranges

# A hook gets a block's slots in ranges of a multiple of this many slots, with about this many entries.
_HOOK_SLOTS = 1024
_HOOK_ENTRIES = 1 << 22

Detector = Callable[[AnyArray, int], AnyArray]


@dataclass(frozen=True)
class ReceiveHooks:
    """Functions that need the antennas' signals y, (L, N, slots).

    Attributes:
        impair: `impair(y, first_slot)` returns what the antennas really pass on.
        detect: `detect(y, block)` returns the groups' estimates, in place of the combiners.
    """

    impair: Callable[[AnyArray, int], AnyArray] | None = None
    detect: Detector | None = None


def transmit_per_antenna(
    tx: Transmission, rng: np.random.Generator, fronthaul: Fronthaul, hooks: ReceiveHooks | None = None
) -> AnyArray:
    """Return each group's estimate (G, slots), with the same distribution as `transmit_fast` gives."""
    hooks = hooks or ReceiveHooks()
    groups, sites, antennas = tx.v.shape[1:]
    output = np.empty((groups, tx.slots), np.complex64 if tx.is_complex else np.float32)
    step = None
    if hooks.impair or hooks.detect:
        step = _HOOK_SLOTS * max(1, _HOOK_ENTRIES // (_HOOK_SLOTS * sites * antennas))

    def to_cpu(streams: AnyArray) -> AnyArray:
        if not tx.level.has_fronthaul:
            return streams
        if tx.quantiser:
            streams = tx.quantiser.quantise_streams(streams, rng)
        return fronthaul.transfer("signals", streams)

    for block, (start, stop) in enumerate(itertools.pairwise(tx.edges)):
        v = tx.v[block]
        if tx.level.is_central and tx.level.combines_at_aps:
            fronthaul.transfer("combiners", v)
        for slots in cached_ranges(start, stop, sites * antennas, step):
            y = _propagate(tx, block, slots, rng)
            if hooks.impair:
                y = hooks.impair(y, tx.first_slot + slots.start)
            if hooks.detect:
                estimate = hooks.detect(to_cpu(y), block)
            elif tx.level.combines_at_aps:
                # At Levels 1 and 2, each AP combines its own antennas, and the CPU adds the results up.
                estimate = to_cpu(v.conj().transpose(1, 0, 2) @ y).sum(axis=0)
            else:
                estimate = v.reshape(groups, -1).conj() @ to_cpu(y).reshape(sites * antennas, -1)
            output[:, slots] = estimate if tx.is_complex else estimate.real
    return output


def _propagate(tx: Transmission, block: int, slots: slice, rng: np.random.Generator) -> AnyArray:
    """Return y_l = Σ_k h_kl·b_k·s_k + n_l for some slots of one block, (L, N, slots)."""
    devices, sites, antennas = tx.h.shape[1:]
    effective_channels = tx.h[block].reshape(devices, -1).T * tx.b[block]
    symbols = tx.stacked_symbols(slots)
    noise = np.sqrt(tx.noise_power) * complex_normal(rng, (sites * antennas, symbols.shape[1]))
    return np.asarray((effective_channels @ symbols + noise).reshape(sites, antennas, -1))
