"""Rayleigh block fading and MMSE channel estimation (arXiv:2501.17874, Sections II-B and II-C)."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from flower_ota.channel.arrays import ComplexArray, FloatArray, IntArray, adjoint, complex_normal, psd_root
from flower_ota.channel.covariance import ErrorCovariance


def assign_pilots(group_sizes: Sequence[int]) -> IntArray:
    """Give pilot i to the i-th device of each group, so that only different groups share a pilot."""
    return np.concatenate([np.arange(size) for size in group_sizes])


class ChannelStatistics:
    """All that stays fixed through a trial: the correlations R (K, L, N, N), pilots and noise.

    `pilot` (K) holds each device's pilot index; τp is the number of pilots. Powers are linear.
    """

    def __init__(
        self, correlation: ComplexArray, pilot: IntArray, pilot_power: float, noise_power: float
    ) -> None:
        self.correlation = correlation.view()
        self.correlation.flags.writeable = False
        self.pilot = pilot
        self.pilot_power = pilot_power
        self.noise_power = noise_power
        self.pilot_length = int(pilot.max()) + 1
        self._amplitude = np.sqrt(pilot_power * self.pilot_length)

    @cached_property
    def gain(self) -> FloatArray:
        """The large-scale fading β = tr(R)/N, with shape (K, L)."""
        gain: FloatArray = np.diagonal(self.correlation, axis1=-2, axis2=-1).real.mean(axis=-1)
        return gain

    @cached_property
    def _root(self) -> ComplexArray:
        return psd_root(self.correlation)

    def _by_pilot(self, values: ComplexArray) -> ComplexArray:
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
        """C = R − B, where B = pτp·R·Ξ⁻¹·R is the estimate's covariance."""
        error = self.correlation - self._amplitude * self._estimator @ self.correlation
        return ErrorCovariance((error + adjoint(error)) / 2)

    def draw_channel(self, rng: np.random.Generator) -> ComplexArray:
        """Draw one coherence block's true channels h ~ CN(0, R), with shape (K, L, N)."""
        white = complex_normal(rng, self.correlation.shape[:3])
        return (self._root @ white[..., None])[..., 0]

    def observe_pilots(self, h: ComplexArray, rng: np.random.Generator) -> ComplexArray:
        """Return what each site sees after correlating with each pilot, with shape (τp, L, N)."""
        noise = np.sqrt(self.noise_power) * complex_normal(rng, (self.pilot_length, *h.shape[1:]))
        observations: ComplexArray = self._amplitude * self._by_pilot(h) + noise
        return observations

    def estimate(self, observations: ComplexArray) -> ComplexArray:
        """Return the MMSE estimates ĥ (K, L, N) from the pilot observations."""
        return (self._estimator @ observations[self.pilot][..., None])[..., 0]
