"""Pilots and linear MMSE channel estimation (arXiv:2501.17874, Sections II-B and II-C)."""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from flower_ota.channel.arrays import (
    AnyArray,
    ComplexArray,
    FloatArray,
    IntArray,
    adjoint,
    apply,
    psd_root,
    white_blocks,
)
from flower_ota.channel.covariance import ErrorCovariance


def assign_pilots(group_sizes: Sequence[int]) -> IntArray:
    """Give pilot i to the i-th device of each group, so that only different groups share a pilot."""
    return np.concatenate([np.arange(size) for size in group_sizes])


class ChannelStatistics:
    """All that stays fixed through a trial: the correlations R (K, L, N, N), pilots and noise.

    `pilot` (K) holds each device's pilot index; τp is the number of pilots. Powers are linear.
    `persistence` is ρ, the correlation between the channel that the pilots see and that which the data sees.
    """

    def __init__(
        self,
        correlation: ComplexArray,
        pilot: IntArray,
        pilot_power: float,
        noise_power: float,
        persistence: float = 1.0,
    ) -> None:
        self.correlation = correlation.view()
        self.correlation.flags.writeable = False
        self.pilot = pilot
        self.pilot_power = pilot_power
        self.noise_power = noise_power
        self.persistence = persistence
        self.pilot_length = int(pilot.max()) + 1
        self._amplitude = math.sqrt(pilot_power * self.pilot_length)

    def changed(self, **changes: Any) -> "ChannelStatistics":
        """Return these statistics with some arguments changed."""
        names = ("correlation", "pilot", "pilot_power", "noise_power", "persistence")
        return ChannelStatistics(**{name: getattr(self, name) for name in names} | changes)

    @cached_property
    def gain(self) -> FloatArray:
        """The large-scale fading β = tr(R)/N, with shape (K, L)."""
        gain: FloatArray = np.diagonal(self.correlation, axis1=-2, axis2=-1).real.mean(axis=-1)
        return gain

    @cached_property
    def _root(self) -> ComplexArray:
        return psd_root(self.correlation)

    def _by_pilot(self, values: AnyArray) -> AnyArray:
        """Sum over the devices that share each pilot."""
        return np.stack([values[self.pilot == index].sum(axis=0) for index in range(self.pilot_length)])

    @cached_property
    def _estimator(self) -> ComplexArray:
        """√(pτp)·R·Ξ⁻¹, with Ξ the covariance of the device's pilot observation."""
        noise = self.noise_power * np.eye(self.correlation.shape[-1])
        observed = self._amplitude**2 * self._by_pilot(self.correlation) + noise
        solved = np.linalg.solve(observed[self.pilot], self.correlation)
        return np.ascontiguousarray(self._amplitude * adjoint(solved))

    @cached_property
    def error_covariance(self) -> ErrorCovariance:
        """C = R − ρ²B, where B = pτp·R·Ξ⁻¹·R is the covariance of the pilots' estimate."""
        error = self.correlation - self.persistence**2 * self._amplitude * self._estimator @ self.correlation
        return ErrorCovariance((error + adjoint(error)) / 2)

    def draw_blocks(self, rng: np.random.Generator, count: int) -> AnyArray:
        """Draw h ~ CN(0, R) for some coherence blocks, with shape (B, K, L, N)."""
        return apply(self._root, white_blocks(rng, count, self.correlation.shape[:3]))

    def observe_blocks(self, h: AnyArray, rng: np.random.Generator) -> AnyArray:
        """Return what each site sees after correlating with each pilot, with shape (B, τp, L, N)."""
        noise = white_blocks(rng, len(h), (self.pilot_length, *h.shape[2:]))
        noise *= math.sqrt(self.noise_power)
        noise += self._amplitude * np.moveaxis(self._by_pilot(np.moveaxis(h, 0, -1)), -1, 0)
        return noise

    def estimate_blocks(self, observations: AnyArray) -> AnyArray:
        """Return the MMSE estimates ĥ (B, K, L, N) of the channels that the data will see."""
        own = np.moveaxis(np.moveaxis(observations, 0, -1)[self.pilot], -1, 0)
        return apply(self._estimator if self.persistence == 1 else self.persistence * self._estimator, own)

    def draw_channel(self, rng: np.random.Generator) -> ComplexArray:
        """Return `draw_blocks` for one block, (K, L, N)."""
        return np.asarray(self.draw_blocks(rng, 1)[0])

    def observe_pilots(self, h: ComplexArray, rng: np.random.Generator) -> ComplexArray:
        """Return `observe_blocks` for one block, (τp, L, N)."""
        return np.asarray(self.observe_blocks(h[None], rng)[0])

    def estimate(self, observations: ComplexArray) -> ComplexArray:
        """Return `estimate_blocks` for one block, (K, L, N)."""
        return np.asarray(self.estimate_blocks(observations[None])[0])
