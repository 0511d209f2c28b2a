"""The Shannon rates of devices that send bits at the same time, and the slots that each device needs."""

import math
from collections.abc import Callable

import numpy as np
from scipy.linalg.blas import zherk, ztrmm
from scipy.linalg.lapack import zpotrf, ztrtri

from flower_ota.channel.arrays import AnyArray, BoolArray, FloatArray, adjoint
from flower_ota.channel.design.problem import DesignProblem

# A device with a lower rate, in bits per symbol, has no link and would never finish.
NO_LINK = 1e-12
# A device with fewer bits left has finished, since such a remainder comes only from rounding.
_NEGLIGIBLE_BITS = 1e-6
# With more senders than this, their rates come from triangular factors, which is several times as fast.
_FEW_SENDERS = 32
# The antennas' system gives a symbol's MSE as a difference from 1, and so is too coarse for one below this.
_SMALLEST_ANTENNA_SYSTEM_MSE = 1e-5

# `rates(block, sending, sent_pilots)` returns the rates in a coherence block in bits per symbol, (K,). The
# two masks, (K,), mark the devices that are sending data, and those that sent a pilot in that block.
Rates = Callable[[int, BoolArray, BoolArray], FloatArray]


def _symbol_mse(whitened: AnyArray) -> FloatArray:
    """Return the diagonal of (I + XᴴX)⁻¹, (senders,), from the whitened channels X, (sites, N, senders)."""
    x = whitened.reshape(-1, whitened.shape[2])
    antennas, senders = x.shape
    if senders > _FEW_SENDERS:
        # BLAS reads Xᵀ without a copy. That conjugates each system, and leaves its real diagonal as it is.
        rows = x.T
        # The antennas' system takes one more product, so it is the cheaper one only for clearly more senders.
        if senders > 1.25 * antennas and (inverse := _inverse_factor(zherk(1.0, rows, trans=2))) is not None:
            # By Woodbury's identity, the MSE is 1 − x_kᴴ(I + XXᴴ)⁻¹x_k.
            mse = 1 - _row_powers(ztrmm(1.0, inverse, rows, side=1))
            if mse.min() > _SMALLEST_ANTENNA_SYSTEM_MSE:
                return mse
        if (inverse := _inverse_factor(zherk(1.0, rows))) is not None:
            return _row_powers(inverse)
    return np.linalg.inv(np.eye(senders) + adjoint(x) @ x).diagonal().real


def _inverse_factor(gram: AnyArray) -> AnyArray | None:
    """Return the triangular T with TTᴴ = (I + M)⁻¹, or None if rounding has made I + M indefinite.

    `gram` is the upper triangle of M, and is overwritten.
    """
    gram[np.diag_indices(len(gram))] += 1
    factor, failed = zpotrf(gram, clean=0, overwrite_a=1)
    return None if failed else np.asarray(ztrtri(factor, overwrite_c=1)[0])


def _row_powers(matrix: AnyArray) -> FloatArray:
    """Return the squared norm of each row of a complex matrix that is stored column by column."""
    parts = matrix.T.view(float)
    squares = np.einsum("ck,ck->k", parts, parts)
    return np.asarray(squares[::2] + squares[1::2])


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
    factors = np.linalg.cholesky(problem.errors.weighted_sum(problem.max_power * sending) + noise)
    arriving = np.multiply(problem.h_hat[sending].transpose(1, 2, 0), np.sqrt(power), order="C")
    is_many = len(power) > _FEW_SENDERS
    whitened = np.linalg.inv(factors) @ arriving if is_many else np.linalg.solve(factors, arriving)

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


def finishing_slots(
    bits: FloatArray, rates: Rates, width: float, samples: int, by_whole_slots: bool = False
) -> FloatArray:
    """Return the number of data slots after which each device has sent all of its bits, (K,).

    All devices start together. One that has finished falls silent, so the rates of the others rise.

    Args:
        bits: The number of bits that each device has to send, (K,).
        rates: The function that gives the rates in a coherence block.
        width: The number of data slots in a block, which may be infinite.
        samples: How many blocks are simulated one by one. After them, a rate is its mean over those blocks.
        by_whole_slots: Whether a device that finishes within a slot disturbs the others until that ends.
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
            if by_whole_slots:
                until_next_finish = math.ceil(until_next_finish)
            bits_left[sending] -= min(until_next_finish, block_end - clock) * rate
            clock = min(clock + until_next_finish, block_end)
            slots[sending] = clock
    return np.ceil(slots)
