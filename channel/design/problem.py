"""What a receiver knows when it designs a round, and what it decides."""

from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import Any

import numpy as np

from flower_ota.channel.arrays import BoolArray, ComplexArray, FloatArray, IntArray, Memory
from flower_ota.channel.checks import InputError
from flower_ota.channel.covariance import ErrorCovariance
from flower_ota.channel.hooks import read_only
from flower_ota.channel.sound.estimation import ChannelStatistics


@dataclass(frozen=True)
class DesignProblem:
    """Estimates, statistics and side-channel reports. It holds no true channel and no symbols.

    There are K devices in G groups, and L sites with N antennas each. Powers are in mW, and channels are
    ratios of amplitudes. Site l receives y_l = Σ_k h[k, l]·b[k]·s[k] + noise, for symbols s of unit variance.

    Attributes:
        h_hat: The channel estimates ĥ, (K, L, N).
        errors: Their error covariances; `error_cov` gives the (K, L, N, N) array.
        group: Each device's group, from 0 to G − 1, (K).
        target: The gain γν with which each device's symbols should arrive, (K).
        max_power: The limits P on |b|² in mW, (K). Zero for a silent device.
        weight: The groups' priorities ω, (G).
        noise_power: δ² at one antenna, in the unit of `max_power`.
        symbol_correlation: S (K, K) with a unit diagonal, or None for independent symbols.
        statistics: Where they are known, `correlation` R (K, L, N, N), `gain` β (K, L) and `pilot` (K).
        memory: Arrays that a design keeps from round to round, by name.
        share: Each device's weight γ in its group, (K). None stands for equal weights.
        devices: The numbers of these K devices, which are the scheduled ones, in the trial, (K).
        hardware_power: The limits in mW before a privacy budget lowered them, (K). None without a budget.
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
    share: FloatArray | None = None
    devices: IntArray | None = None
    hardware_power: FloatArray | None = None

    @property
    def error_cov(self) -> ComplexArray:
        """The covariances C of the estimates' errors, (K, L, N, N)."""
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

    def silent(self, b: ComplexArray) -> BoolArray:
        """Mark the devices that have something to send, and to which b (..., K) gives no power."""
        return np.asarray((b == 0) & (self.target > 0))

    def factor(self, b: ComplexArray) -> FloatArray:
        """Return, for each group, what makes the sum of those who send with this b their average, (G)."""
        share = (self.target > 0).astype(float) if self.share is None else self.share
        whole = self.members @ share
        left = self.members @ (share * ~self.silent(b))
        return np.asarray(np.where(left > 0, whole, 1) / np.where(left > 0, left, 1))

    def among_senders(self, b: ComplexArray) -> "DesignProblem":
        """Return the problem in which the devices that b silences have left their weight to the others."""
        silent = self.silent(b)
        if not silent.any():
            return self
        scale = self.factor(b)[self.group] * ~silent
        share = None if self.share is None else self.share * scale
        return replace(self, target=self.target * scale, max_power=self.max_power * ~silent, share=share)

    def read_only(self) -> "DesignProblem":
        """Return a view through which a hook can change only the memory."""
        values = {each.name: getattr(self, each.name) for each in fields(self)}
        arrays: dict[str, Any] = {key: read_only(x) for key, x in values.items() if isinstance(x, np.ndarray)}
        return replace(
            self, errors=ErrorCovariance(read_only(self.error_cov), self.errors.interference), **arrays
        )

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
