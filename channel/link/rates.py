"""The Shannon rates of devices that send bits at once, and how long each needs for its own.

With M = diag(b)ᴴĤᴴA⁻¹Ĥ·diag(b) and A = Σ|b|²C + δ²I, a device's MMSE combiner gives
1 + SINR = 1/[(I + M)⁻¹]_kk. A device that is done falls silent, and the others' rates rise.
"""

import math
from collections.abc import Callable

import numpy as np

from flower_ota.channel.arrays import BoolArray, FloatArray, adjoint
from flower_ota.channel.design.problem import DesignProblem

# A device with a lower rate, in bits a symbol, has no link and would never be done.
NO_LINK = 1e-12
# Fewer bits than this are left only by rounding.
_DONE = 1e-6

# Returns the rates (K) in a block, given the devices that send data and those that sent their pilots.
Rates = Callable[[int, BoolArray, BoolArray], FloatArray]


def mmse_rates(problem: DesignProblem, sending: BoolArray, serves: BoolArray) -> FloatArray:
    """Return each device's bits a symbol while those that are `sending` are at full power."""
    power, group = problem.max_power[sending], problem.group[sending]
    noise = problem.noise_power * np.eye(problem.h_hat.shape[2])
    disturbance = np.tensordot(power, problem.error_cov[sending], axes=1) + noise
    if problem.errors.interference is not None:
        disturbance += problem.errors.interference
    arriving = problem.h_hat[sending].transpose(1, 2, 0) * np.sqrt(power)
    white = np.linalg.solve(np.linalg.cholesky(disturbance), arriving)
    remaining = np.ones(len(power))
    for listener in [None] if serves.all() else np.unique(group):
        own = slice(None) if listener is None else group == listener
        rows = (white if listener is None else white[serves[listener]]).reshape(-1, len(power))
        remaining[own] = np.linalg.inv(np.eye(len(power)) + adjoint(rows) @ rows).diagonal().real[own]
    rates = np.zeros(len(sending))
    rates[sending] = -np.log2(remaining.clip(max=1))
    return rates


def finishing_slots(bits: FloatArray, rates: Rates, width: float, samples: int) -> FloatArray:
    """Return the data slots until each device has sent its `bits`, with `width` of them in a block.

    The first `samples` blocks are gone through one by one. After them, a rate is its mean over those.
    """
    left, slots, clock = bits.copy(), np.zeros(len(bits)), 0.0
    for block in range(samples + 1):
        piloted = left > _DONE
        stop = (block + 1) * width if block < samples else math.inf
        while clock < stop and (sending := left > _DONE).any():
            if block < samples:
                now = rates(block, sending, piloted)
            else:
                now = np.mean([rates(each, sending, sending) for each in range(samples)], axis=0)
            soonest = float((left[sending] / now[sending].clip(min=NO_LINK)).min())
            left[sending] -= min(soonest, stop - clock) * now[sending].clip(min=NO_LINK)
            clock = min(clock + soonest, stop)
            slots[sending] = clock
    return np.ceil(slots)
