"""What a receiver knows when it designs a round, and what it decides."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from flower_ota.channel.arrays import BoolArray, ComplexArray, FloatArray, IntArray, Memory
from flower_ota.channel.checks import InputError
from flower_ota.channel.covariance import ErrorCovariance
from flower_ota.channel.sound.estimation import ChannelStatistics


@dataclass(frozen=True)
class DesignProblem:
    """Estimates, statistics and side-channel reports. It holds no true channel and no symbols.

    Attributes:
        h_hat: The channel estimates ĥ, (K, L, N).
        errors: Their error covariances; `error_cov` gives the (K, L, N, N) array.
        group: Each device's group, 0 … G − 1.
        target: The gain γν with which each device's symbols should arrive, (K).
        max_power: The limits P on |b|², (K). Zero for a silent device.
        weight: The groups' priorities ω, (G).
        noise_power: δ², in the unit of `max_power`.
        symbol_correlation: S (K, K) with a unit diagonal, or None for independent symbols.
        statistics: The channel statistics, where they are known.
        memory: Arrays that a design keeps from round to round, by name.
    """

    h_hat: ComplexArray
    errors: ErrorCovariance
    group: IntArray
    target: FloatArray
    max_power: FloatArray
    weight: FloatArray
    noise_power: float
    symbol_correlation: FloatArray | None = None
    statistics: ChannelStatistics | None = None
    memory: Memory = field(default_factory=dict)

    @property
    def error_cov(self) -> ComplexArray:
        """C, with shape (K, L, N, N)."""
        return self.errors.matrices

    @cached_property
    def members(self) -> BoolArray:
        """Which devices belong to each group, (G, K)."""
        members: BoolArray = self.group == np.arange(len(self.weight))[:, None]
        return members

    @cached_property
    def targets(self) -> FloatArray:
        """t (G, K): γν on each group's own devices and 0 on the others."""
        return self.members * self.target

    def known_statistics(self, needed_by: str) -> ChannelStatistics:
        """Return `statistics`, or refuse the design that needs them."""
        if self.statistics is None:
            raise InputError(
                f"scheme: {needed_by} needs channel statistics, which estimates alone do not give. Use `run`."
            )
        return self.statistics

    def disturbance(self, b: ComplexArray) -> ComplexArray:
        """Return Σ|b|²C + δ²I, the covariance of all that the estimates do not explain: (L, N, N)."""
        return self.errors.weighted_sum(np.abs(b) ** 2) + self.noise_power * np.eye(self.h_hat.shape[2])


@dataclass(frozen=True)
class Design:
    """Transmit coefficients `b` (K) and combiners `v` (G, L, N); group g's estimate is Σ_l v[g, l]ᴴy_l.

    `trace` is the weighted sum-MSE, given the estimates, at the start and after each iteration.
    """

    b: ComplexArray
    v: ComplexArray
    trace: FloatArray
