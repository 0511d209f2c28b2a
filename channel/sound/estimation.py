"""Pilot transmission and linear MMSE channel estimation (arXiv:2501.17874, Sections II-B and II-C).

Site l correlates what it receives with device k's pilot. With sums over the devices i that share that pilot,
the paper's equations (8) to (10) are:

    y_kl = Σ_i √(p_i τp) h_il + n_kl,    with the covariance Ξ_kl = Σ_i p_i τp R_il + δ² I,
    ĥ_kl = √(p_k τp) R_kl Ξ_kl⁻¹ y_kl,   with the covariance B_kl = p_k τp R_kl Ξ_kl⁻¹ R_kl.

The estimation error has the covariance C_kl = R_kl − B_kl. Beyond the paper, the channel may age between the
pilots and the data, with the correlation ρ. The estimate is then ρ ĥ_kl, and C_kl = R_kl − ρ² B_kl.

In the shapes, there are K devices, L sites with N antennas each, τp pilots and B coherence blocks.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array

from flower_ota.channel.arrays import (
    CROWD,
    AnyArray,
    BoolArray,
    ComplexArray,
    FloatArray,
    IntArray,
    adjoint,
    apply,
    by_device_batches,
    white_blocks,
)
from flower_ota.channel.covariance import ErrorCovariance
from flower_ota.channel.models.gaussian import GaussianDraws
from flower_ota.channel.sound.crowd import CrowdEstimator

# The number of sets of senders whose statistics are cached. A round has one set for each size of model.
_CACHED_SETS = 4
# A crowd's pilots count as crowded from this many devices for each pilot.
_DEVICES_ON_A_CROWDED_PILOT = 10

_Devices = slice | IntArray


def mean_gain(correlation: ComplexArray) -> FloatArray:
    """Return the linear large-scale fading β = tr(R)/N, (K, L), from the correlations R, (K, L, N, N)."""
    gain: FloatArray = np.diagonal(correlation, axis1=-2, axis2=-1).real.mean(axis=-1)
    return gain


def are_pilots_crowded(devices: int, pilot_length: int) -> bool:
    """Tell whether so many devices are a crowd in which many share each of the τp pilots."""
    return devices > CROWD and devices >= _DEVICES_ON_A_CROWDED_PILOT * pilot_length


@dataclass(eq=False)
class ChannelStatistics:
    """The statistics that stay fixed through a trial, and the channel estimator that follows from them.

    Attributes:
        correlation: The spatial correlation matrices R, (K, L, N, N).
        pilot: Each device's pilot index, (K,).
        pilot_power: The pilot power in mW, before any power control.
        noise_power: The noise power δ² at one antenna, in mW.
        persistence: The correlation ρ between the channel during the pilots and that during the data.
        sending: Which devices send their pilots, (K,), or None if all do.
        is_perfect: Whether the receiver is told the exact channel at the time of the pilots.
        power_control: The fraction of `pilot_power` that each device uses, (K,), or None if all use all.
        interference: The covariance in mW of what disturbs the data from outside the network, (L, N, N).
        is_fixed: Whether the channel does not fade.
        pilot_length: The number of pilots τp, which follows from `pilot`.
    """

    correlation: ComplexArray
    pilot: IntArray
    pilot_power: float
    noise_power: float
    persistence: float = 1.0
    sending: BoolArray | None = None
    is_perfect: bool = False
    power_control: FloatArray | None = None
    interference: ComplexArray | None = None
    is_fixed: bool = False

    def __post_init__(self) -> None:
        self.correlation = self.correlation.view()
        self.correlation.flags.writeable = False
        self.pilot_length = int(self.pilot.max()) + 1
        self._amplitude = math.sqrt(self.pilot_power * self.pilot_length)  # √(p τp)
        self._kept: dict[bytes, ChannelStatistics] = {}

    def among(self, sending: BoolArray) -> "ChannelStatistics":
        """Return the statistics of a block in which only the devices marked in `sending`, (K,), send pilots.

        They differ from these only if a silent device would have contaminated a sender's pilot.
        """
        if self.is_perfect or not np.isin(self.pilot[~sending], self.pilot[sending]).any():
            return self
        # The cache is ordered by last use, so its first entry is the one to drop.
        statistics = self._kept.pop(sending.tobytes(), None) or replace(self, sending=sending)
        self._kept[sending.tobytes()] = statistics
        if len(self._kept) > _CACHED_SETS:
            del self._kept[next(iter(self._kept))]
        return statistics

    def of_senders(self, devices: IntArray) -> "ChannelStatistics":
        """Return the statistics of some devices alone, if no other device sends any of their pilots.

        Their pilots are numbered anew in the same order, and keep their energy p τp.
        """
        pilots, pilot = np.unique(self.pilot[devices], return_inverse=True)
        return replace(
            self,
            correlation=self.correlation[devices],
            pilot=pilot,
            pilot_power=self.pilot_power * self.pilot_length / len(pilots),
            sending=None,
            power_control=None if self.power_control is None else self.power_control[devices],
        )

    @property
    def has_crowded_pilots(self) -> bool:
        """Whether the channels of a crowd are estimated from far fewer pilots than it has devices."""
        return not self.is_perfect and are_pilots_crowded(len(self.pilot), self.pilot_length)

    @property
    def pilot_shares(self) -> FloatArray:
        """The fraction of `pilot_power` that each device uses, (K,)."""
        return np.ones(len(self.pilot)) if self.power_control is None else self.power_control

    @property
    def pilot_energy(self) -> FloatArray:
        """What each device radiates in the pilots of one block, in mW times symbols, (K,)."""
        return self.pilot_length * self.pilot_power * self.pilot_shares

    def _controlled(self, values: AnyArray, exponent: float, devices: _Devices = slice(None)) -> AnyArray:
        """Apply the pilots' power control to `values`, (K, ...), which belong to these `devices`.

        Each device's values are multiplied by its share to the `exponent`: 1 for powers, 1/2 for amplitudes.
        """
        if self.power_control is None:
            return values
        factors = (self.power_control[devices] ** exponent).astype(values.real.dtype)
        return np.asarray(values * factors.reshape(-1, *[1] * (values.ndim - 1)))

    @cached_property
    def gain(self) -> FloatArray:
        """The linear large-scale fading β = tr(R)/N, (K, L)."""
        return mean_gain(self.correlation)

    @cached_property
    def estimate_gain(self) -> FloatArray:
        """The mean power of each estimate, E{‖ĥ_kl‖²} = tr(R_kl − C_kl), (K, L)."""
        errors = self.error_covariance.matrices

        def traces(devices: slice) -> FloatArray:
            return np.asarray(np.trace(self.correlation[devices] - errors[devices], axis1=2, axis2=3).real)

        return by_device_batches(traces, errors.shape[:2])

    def overlap(self, weights: FloatArray) -> AnyArray:
        """Return Σ_k w_k E{ĥ_klᴴ ĥ_jl} for each device j and site l, (K, L), for real `weights` w, (K,).

        This is device j's mean gain through the combiner Σ_k w_k ĥ_k, if the channels fade. Estimates from
        different pilots are independent. Those from one pilot have the cross-covariance

            E{ĥ_j ĥ_kᴴ} = ρ² τp √(p_j p_k) R_j Ξ⁻¹ R_k.
        """
        if self.is_perfect or len(np.unique(self.pilot)) == len(self.pilot):
            return weights[:, None] * self.estimate_gain
        pilot_estimators = self._by_pilot(weights[:, None, None, None] * self._estimator)
        scaled_correlation = self._controlled(self.correlation, 1 / 2)
        traces = np.einsum("klmn,klmn->kl", pilot_estimators.conj()[self.pilot], scaled_correlation)
        return np.asarray(self.persistence**2 * self._amplitude * traces)

    @cached_property
    def _draws(self) -> GaussianDraws:
        return GaussianDraws(self.correlation)

    def _by_pilot(self, values: AnyArray, exponent: float = 0) -> AnyArray:
        """Sum `values`, (K, ...), over the devices that send each pilot, which gives the shape (τp, ...).

        Each device's values count with its share of the pilot power to the `exponent`.
        """
        if len(values) <= CROWD:
            values = self._controlled(values, exponent) if exponent else values
            return np.stack([values[devices].sum(axis=0) for devices in self._senders_of_pilots])
        # For a crowd, the sums are a product with a sparse (τp, K) matrix, which copies no values.
        senders = np.arange(len(values)) if self.sending is None else np.flatnonzero(self.sending)
        real = values.real.dtype
        weights = (self.pilot_shares[senders] ** exponent).astype(real)
        matrix = csr_array((weights, (self.pilot[senders], senders)), (self.pilot_length, len(values)))
        sums = matrix @ np.ascontiguousarray(values).reshape(len(values), -1).view(real)
        return np.asarray(sums.view(values.dtype).reshape(-1, *values.shape[1:]))

    @cached_property
    def _senders_of_pilots(self) -> list[IntArray]:
        """For each pilot, the indices of the devices that send it."""
        order = np.argsort(self.pilot, kind="stable")
        order = order if self.sending is None else order[self.sending[order]]
        return np.split(order, np.searchsorted(self.pilot[order], np.arange(1, self.pilot_length)))

    @cached_property
    def _observation_covariance(self) -> ComplexArray:
        """The covariances Ξ of (8) in mW, (τp, L, N, N)."""
        noise = self.noise_power * np.eye(self.correlation.shape[-1])
        return np.asarray(self._amplitude**2 * self._by_pilot(self.correlation, 1) + noise)

    def _estimators_of(self, devices: _Devices) -> ComplexArray:
        """Return the matrices √(p_k τp) R_kl Ξ_kl⁻¹ of (9) for some devices, (devices, L, N, N).

        A silent device gets the estimator that it would have if it sent, which stays bounded.
        """
        correlation = self.correlation[devices]
        xi = self._observation_covariance[self.pilot[devices]]
        if self.sending is not None:
            is_silent = ~self.sending[devices]
            xi[is_silent] += self._amplitude**2 * self._controlled(correlation, 1, devices)[is_silent]
        # Both matrices are Hermitian, so R Ξ⁻¹ is the adjoint of Ξ⁻¹ R.
        solved = np.linalg.solve(xi, correlation)
        return np.ascontiguousarray(self._controlled(self._amplitude * adjoint(solved), 1 / 2, devices))

    @cached_property
    def _estimator(self) -> ComplexArray:
        """All devices' matrices of (9), (K, L, N, N), which turn observations into estimates."""
        estimator = by_device_batches(self._estimators_of, self.correlation.shape)
        del self._observation_covariance  # With a pilot for each device, it is as large as R.
        return estimator

    @cached_property
    def _crowd_estimator(self) -> CrowdEstimator:
        """The estimator times ρ, in the form that is fastest for crowded pilots."""
        return CrowdEstimator(
            lambda devices: self.persistence * self._estimators_of(devices),
            self.pilot,
            self.correlation.shape,
        )

    @cached_property
    def _single_estimator(self) -> AnyArray:
        """The estimator times ρ in single precision, in which batches of blocks are estimated."""
        return (self.persistence * self._estimator).astype(np.complex64)

    @cached_property
    def error_covariance(self) -> ErrorCovariance:
        """The covariances C = R − ρ²B of the estimation errors. Perfect knowledge has B = R."""
        if self.is_perfect:
            return ErrorCovariance((1 - self.persistence**2) * self.correlation, self.interference)
        return ErrorCovariance(by_device_batches(self._errors_of, self.correlation.shape), self.interference)

    def _errors_of(self, devices: slice) -> ComplexArray:
        correlation = self.correlation[devices]
        # Crowded pilots have an estimator of their own, so the one in double precision is not kept for them.
        estimators = self._estimators_of(devices) if self.has_crowded_pilots else self._estimator[devices]
        scale = self.persistence**2 * self._amplitude
        error = correlation - scale * estimators @ self._controlled(correlation, 1 / 2, devices)
        return np.asarray((error + adjoint(error)) / 2)

    def draw_blocks(self, rng: np.random.Generator, count: int) -> AnyArray:
        """Draw the Rayleigh fading h ~ CN(0, R) of (6) for `count` coherence blocks, (B, K, L, N).

        One block comes in double precision, and several in single precision.
        """
        return self._draws(rng, count)

    def shared_error(self, b: ComplexArray, v: ComplexArray, correlation: FloatArray) -> FloatArray:
        """Return the MSE, (G,), that pilot contamination adds when the devices' symbols are correlated.

        It is Σ_{k≠j} S_kj b_k b_j* v_gᴴ C_kj v_g, which vanishes for the paper's independent symbols. The
        errors of two devices that share a pilot have the cross-covariance

            C_kj = −ρ² τp √(p_k p_j) R_k Ξ⁻¹ R_j.

        Args:
            b: Transmit coefficients in √mW, (K,).
            v: Combiners, (G, L, N).
            correlation: The symbols' correlation matrix S, (K, K).
        """
        # Only pairs of different devices with the same pilot count.
        pairs = correlation * (self.pilot == self.pilot[:, None]) - np.eye(len(b))
        if self.is_perfect or not pairs.any():
            return np.zeros(len(v))
        # Each term is an inner product of Ξ⁻¹ R_k v and R_j v, so no C_kj has to be formed.
        columns = v.transpose(1, 2, 0)
        b_conjugate = b.conj()[:, None, None, None]
        left = b_conjugate * (adjoint(self._estimator) @ columns)
        right = np.tensordot(pairs, b_conjugate * self._controlled(self.correlation @ columns, 1 / 2), axes=1)
        total = (left.conj() * right).real.sum(axis=(0, 1, 2))
        return np.asarray(-(self.persistence**2) * self._amplitude * total)

    def pilot_noise(self, rng: np.random.Generator, count: int) -> AnyArray:
        """Draw the noise n ~ CN(0, δ² I) in √mW on the pilots of `count` blocks, (B, τp, L, N)."""
        noise = white_blocks(rng, count, (self.pilot_length, *self.correlation.shape[1:3]))
        noise *= math.sqrt(self.noise_power)
        return noise

    def observe_blocks(self, h: AnyArray, noise: AnyArray) -> AnyArray:
        """Return the observations y of (8) in √mW, (B, τp, L, N), one for each pilot and site.

        Args:
            h: The channels during the pilots, (B, K, L, N).
            noise: The noise from `pilot_noise`, (B, τp, L, N), whose precision the result has.
        """
        signal = self._by_pilot(np.moveaxis(h, 0, -1), 1 / 2)
        signal = self._amplitude * np.moveaxis(signal, -1, 0)
        return np.asarray((signal + noise).astype(noise.dtype, copy=False))

    def estimate_blocks(self, observations: AnyArray) -> AnyArray:
        """Return the MMSE estimates ĥ of (9), times ρ, (B, K, L, N), from observations, (B, τp, L, N)."""
        if observations.dtype == np.complex64 and self.has_crowded_pilots:
            return self._crowd_estimator.estimate(observations)
        # Pick each device's pilot, and keep the blocks last in memory, where `apply` is fastest.
        y = np.moveaxis(np.moveaxis(observations, 0, -1)[self.pilot], -1, 0)
        if y.dtype == np.complex64:
            return apply(self._single_estimator, y)
        return apply(self._estimator if self.persistence == 1 else self.persistence * self._estimator, y)

    def draw_channel(self, rng: np.random.Generator) -> ComplexArray:
        """Draw the Rayleigh fading h ~ CN(0, R) of one coherence block, (K, L, N)."""
        return np.asarray(self.draw_blocks(rng, 1)[0])

    def observe_pilots(self, h: ComplexArray, rng: np.random.Generator) -> ComplexArray:
        """Return one block's noisy pilot observations in √mW, (τp, L, N), for the channels h, (K, L, N)."""
        return np.asarray(self.observe_blocks(h[None], self.pilot_noise(rng, 1))[0])

    def estimate(self, observations: ComplexArray) -> ComplexArray:
        """Return one block's MMSE estimates ĥ, (K, L, N), from its pilot observations, (τp, L, N)."""
        return np.asarray(self.estimate_blocks(observations[None])[0])
