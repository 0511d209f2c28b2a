"""The Shannon rates of devices that send bits at the same time, and the slots that each device needs."""

import math
from collections.abc import Callable

import numpy as np

from flower_ota.channel.arrays import AnyArray, BoolArray, FloatArray, adjoint
from flower_ota.channel.design.problem import DesignProblem

# A device with a lower rate, in bits per symbol, has no link and would never finish.
NO_LINK = 1e-12
# A device with fewer bits left has finished, since such a remainder comes only from rounding.
_NEGLIGIBLE_BITS = 1e-6

# `rates(block, sending, sent_pilots)` returns the rates in a coherence block in bits per symbol, (K,). The
# two masks, (K,), mark the devices that are sending data, and those that sent a pilot in that block.
Rates = Callable[[int, BoolArray, BoolArray], FloatArray]


def _symbol_mse(whitened: AnyArray) -> FloatArray:
    """Return the diagonal of (I + XᴴX)⁻¹, (senders,), from the whitened channels X, (sites, N, senders)."""
    x = whitened.reshape(-1, whitened.shape[2])
    return np.linalg.inv(np.eye(x.shape[1]) + adjoint(x) @ x).diagonal().real


def mmse_rates(problem: DesignProblem, sending: BoolArray, serves: BoolArray) -> FloatArray:
    """Return each device's rate log₂(1 + SINR) with MMSE combining, in bits per symbol, (K,).

    Estimation errors count as noise, so the disturbance has the covariance A = Σ_k P_k·C_k + δ²I, plus that
    of any jammer. With the whitened channels X = A^(−½)·Ĥ·diag(√P), device k has

        1 + SINR_k = 1 / [(I + XᴴX)⁻¹]_kk.

    Args:
        problem: The channel estimates ĥ, their error covariances C, the powers P and the noise power δ².
        sending: Marks the devices that send, each at full power, (K,). The others get the rate 0.
        serves: Marks the sites whose antennas decode each group, (G, L).
    """
    power = problem.max_power[sending]
    group = problem.group[sending]

    # A is block diagonal, so each site whitens its own antennas.
    noise = problem.noise_power * np.eye(problem.h_hat.shape[2])
    disturbance = np.tensordot(power, problem.error_cov[sending], axes=1) + noise
    if problem.errors.interference is not None:
        disturbance += problem.errors.interference
    arriving = problem.h_hat[sending].transpose(1, 2, 0) * np.sqrt(power)
    whitened = np.linalg.solve(np.linalg.cholesky(disturbance), arriving)

    # A device is decoded from the sites that serve its group, where all other senders interfere.
    if serves.all():
        mse = _symbol_mse(whitened)
    else:
        mse = np.ones(len(power))
        for g in np.unique(group):
            mse[group == g] = _symbol_mse(whitened[serves[g]])[group == g]
    rates = np.zeros(len(sending))
    rates[sending] = -np.log2(mse.clip(max=1))
    return rates


def finishing_slots(bits: FloatArray, rates: Rates, width: float, samples: int) -> FloatArray:
    """Return the number of data slots after which each device has sent all of its bits, (K,).

    All devices start together. One that has finished falls silent, so the rates of the others rise.

    Args:
        bits: The number of bits that each device has to send, (K,).
        rates: The function that gives the rates in a coherence block.
        width: The number of data slots in a block, which may be infinite.
        samples: How many blocks are simulated one by one. After them, a rate is its mean over those blocks.
    """
    bits_left = bits.copy()
    slots = np.zeros(len(bits))
    clock = 0.0
    for block in range(samples + 1):
        sent_pilots = bits_left > _NEGLIGIBLE_BITS
        block_end = (block + 1) * width if block < samples else math.inf
        while clock < block_end and (sending := bits_left > _NEGLIGIBLE_BITS).any():
            if block < samples:
                rate = rates(block, sending, sent_pilots)
            else:
                rate = np.mean([rates(sample, sending, sending) for sample in range(samples)], axis=0)
            rate = rate[sending].clip(min=NO_LINK)

            # The rates hold until the next device finishes or the block ends, whichever comes first.
            until_next_finish = float((bits_left[sending] / rate).min())
            bits_left[sending] -= min(until_next_finish, block_end - clock) * rate
            clock = min(clock + until_next_finish, block_end)
            slots[sending] = clock
    return np.ceil(slots)
