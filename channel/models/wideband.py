"""A file's channels over frequency, which the OFDM grid reads between the file's own frequencies.

A link's mean delay turns its phase quickly from one frequency to the next. So that delay is estimated and
taken out first. What is left changes slowly, and a cubic spline interpolates its real and imaginary parts.
The grid then puts the delay back, as the link's flight time. The middle of the file's band is the carrier.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from scipy.interpolate import CubicSpline

from flower_ota.channel.arrays import AnyArray, FloatArray
from flower_ota.channel.models.fading import Fading, Scene
from flower_ota.channel.models.multipath import FrequencyResponse
from flower_ota.channel.models.recorded import Recording

# Below this correlation between neighbouring frequencies, the spline's error is above about −20 dB.
_SMALLEST_CORRELATION = 0.9
# Gaps that are at most this much wider than the narrowest count as equal.
_EQUAL_GAPS = 1.001


@dataclass(frozen=True, eq=False)
class WidebandRecording(Recording):
    """A `Recording` whose `values`, (P, L, N, S·F), hold each of S snapshots at F frequencies.

    Attributes:
        frequencies_hz: The frequencies in rising order, (F,).
    """

    frequencies_hz: FloatArray = field(kw_only=True)

    @property
    def _samples(self) -> AnyArray:
        """The values as (P, L, N, S, F)."""
        return self.values.reshape(*self.values.shape[:3], -1, len(self.frequencies_hz))

    @cached_property
    def _neighbour_products(self) -> AnyArray:
        """Each link's Σ h(f)*·h(f + gap) over its antennas and snapshots, for each gap, (P, L, F − 1)."""
        return np.array([(link[..., :-1].conj() * link[..., 1:]).sum(axis=(1, 2)) for link in self._samples])

    @cached_property
    def link_delays(self) -> FloatArray:
        """Each link's mean delay in seconds, (P, L), from the phase that it turns over the narrowest gaps.

        That phase tells a delay only up to multiples of 1/gap. It is taken to be near the delay of the
        device's strongest link.
        """
        gaps = np.diff(self.frequencies_hz)
        products = self._neighbour_products[..., gaps <= _EQUAL_GAPS * gaps.min()].sum(axis=-1)
        strongest = products[np.arange(len(products)), self.gain.argmax(axis=1), None]
        radians = np.angle(strongest) + np.angle(products * strongest.conj())
        return np.asarray(-radians / (2 * np.pi * gaps.min()))

    @cached_property
    def neighbour_correlation(self) -> FloatArray:
        """The correlation across each gap once the delays are out, as a mean over the devices, (F − 1,)."""
        turns = self.link_delays[..., None] * np.diff(self.frequencies_hz)
        aligned = (self._neighbour_products * np.exp(2j * np.pi * turns)).real.sum(axis=1)
        power = np.array([(np.abs(link) ** 2).sum(axis=(0, 1, 2)) for link in self._samples])
        has_link = power.any(axis=1)
        mean_power = (power[has_link, 1:] + power[has_link, :-1]) / 2
        total = mean_power.mean(axis=1, keepdims=True)
        return np.asarray((aligned[has_link] / total).sum(axis=0) / (mean_power / total).sum(axis=0))

    @property
    def spread_seconds(self) -> float:
        """The delay spread σ with which exp(−(2π·gap·σ)²/2) gives that correlation."""
        correlation = self.neighbour_correlation.clip(0.1, 1)
        spreads = np.sqrt(-2 * np.log(correlation)) / (2 * np.pi * np.diff(self.frequencies_hz))
        return float(np.median(spreads))

    def spacing_warnings(self) -> Iterator[str]:
        """Yield a warning if the frequencies are too far apart for the channel's delay spread."""
        gaps = np.diff(self.frequencies_hz)
        spread_gaps = 2 * math.pi * self.spread_seconds * gaps.max()
        if math.exp(-(spread_gaps**2) / 2) < _SMALLEST_CORRELATION:
            yield (
                f"channel.frequencies_hz: they are up to {gaps.max() / 1e3:,.6g} kHz apart, which is too far "
                f"for a delay spread of about {1e9 * self.spread_seconds:,.0f} ns or more. The interpolated "
                "channel is smoother and weaker than the real one. Save more frequencies."
            )

    def __call__(self, scene: Scene) -> Fading:
        """Return the fading of the positions and sites that this trial uses, with its frequency response."""
        chosen = self.choose_positions(scene)
        sites = scene.stations if scene.cellular else slice(None)
        baseband_hz = self.frequencies_hz - (self.frequencies_hz[0] + self.frequencies_hz[-1]) / 2
        link_delays = self.link_delays[chosen, sites]
        undelaying = np.exp(2j * np.pi * link_delays[..., None] * baseband_hz)
        samples = (self._samples[chosen, sites] * undelaying[:, :, None, None]).astype(np.complex64)

        def draw(rng: np.random.Generator) -> AnyArray:
            snapshot: AnyArray = samples[..., rng.integers(samples.shape[3]), :]
            return np.moveaxis(snapshot, -1, 0)

        # The band reaches half a gap beyond the outer frequencies, as it does beyond its outer subcarriers.
        outer_gap = min(np.diff(baseband_hz)[[0, -1]])
        spline = CubicSpline(baseband_hz, np.eye(len(baseband_hz)))
        response = FrequencyResponse(
            draw, spline, link_delays, self.spread_seconds, float(np.ptp(baseband_hz) + outer_gap)
        )
        return replace(super().__call__(scene), paths=response)

    @property
    def independent_snapshots(self) -> int:
        """A snapshot's frequencies are alike, and count as one."""
        return int(self._samples.shape[3])
