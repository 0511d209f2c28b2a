"""The transmission with every antenna's signal formed, and each receiver's own path from there."""

import itertools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from flower_ota.channel.arrays import AnyArray, complex_normal
from flower_ota.channel.receive.fronthaul import Fronthaul
from flower_ota.channel.transmit.transmission import Transmission, short_runs

# A hook gets a block's slots in runs of this many, or a multiple, and of about this many entries.
_HOOK_SLOTS, _HOOK_ENTRIES = 1024, 1 << 22


@dataclass(frozen=True)
class ReceiveHooks:
    """`impair(y, first slot)` returns another y (L, N, slots), and `detect(y, block)` the estimates."""

    impair: Callable[[AnyArray, int], AnyArray] | None = None
    detect: Callable[[AnyArray, int], AnyArray] | None = None


def transmit_per_antenna(
    transmission: Transmission,
    rng: np.random.Generator,
    fronthaul: Fronthaul,
    hooks: ReceiveHooks | None = None,
) -> AnyArray:
    """Return each group's estimate (G, D), with the same distribution as `transmit_fast`."""
    groups, sites, antennas = transmission.v.shape[1:]
    level, hooks = transmission.level, hooks or ReceiveHooks()
    received = np.empty(
        (groups, len(transmission.symbols[0])), np.complex64 if transmission.is_complex else np.float32
    )
    hook_slots = _HOOK_SLOTS * max(1, _HOOK_ENTRIES // (_HOOK_SLOTS * sites * antennas))
    step = hook_slots if hooks.impair or hooks.detect else None

    def to_cpu(streams: AnyArray) -> AnyArray:
        if not level.has_fronthaul:
            return streams
        return fronthaul.transfer(
            "signals",
            transmission.quantiser.quantise_streams(streams, rng) if transmission.quantiser else streams,
        )

    for block, (start, stop) in enumerate(itertools.pairwise(transmission.edges)):
        arriving = transmission.h[block].reshape(transmission.h.shape[1], -1).T * transmission.b[block]
        v = transmission.v[block]
        if level.is_central and level.combines_at_aps:
            fronthaul.transfer("combiners", v)
        for slots in short_runs(start, stop, sites * antennas, step):
            symbols = np.array([device[slots] for device in transmission.symbols])
            noise = np.sqrt(transmission.noise_power) * complex_normal(rng, (len(arriving), symbols.shape[1]))
            y = (arriving @ symbols + noise).reshape(sites, antennas, -1)
            if hooks.impair:
                y = hooks.impair(y, transmission.first_slot + slots.start)
            if hooks.detect:
                estimate = hooks.detect(to_cpu(y), block)
            elif level.combines_at_aps:
                estimate = to_cpu(v.conj().transpose(1, 0, 2) @ y).sum(axis=0)
            else:
                estimate = v.reshape(groups, -1).conj() @ to_cpu(y).reshape(sites * antennas, -1)
            received[:, slots] = estimate if transmission.is_complex else estimate.real
    return received
