"""Channels that were traced or measured: snapshots of h, or correlation matrices."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from flower_ota.channel.arrays import AnyArray, FloatArray, IntArray, adjoint
from flower_ota.channel.checks import InputError
from flower_ota.channel.models.fading import Fading, Scene
from flower_ota.channel.radio import Radio

# With fewer snapshots for each antenna, their covariance would give the snapshots themselves away.
_SNAPSHOTS_AN_ANTENNA = 20


@dataclass(frozen=True, eq=False)
class Recording:
    """A channel model from `values`: snapshots (P, L, N, S) or correlations (P, L, N, N) of P positions.

    Each block takes one snapshot at random, the same for all links. A cellular scheme takes site g for the
    base station of group g. `doubts` are warnings about how its file was read.
    """

    values: AnyArray
    is_correlation: bool
    positions: dict[str, FloatArray] = field(default_factory=dict)
    doubts: tuple[str, ...] = ()

    @cached_property
    def gain(self) -> FloatArray:
        """Each link's mean gain, (P, L)."""
        if self.is_correlation:
            return np.asarray(np.diagonal(self.values, axis1=2, axis2=3).real.mean(axis=2), float)
        return np.asarray(np.mean(np.abs(self.values) ** 2, axis=(2, 3), dtype=float))

    def _chosen(self, scene: Scene) -> IntArray:
        devices, places = sum(scene.sizes), len(self.values)
        if devices > places:
            raise InputError(
                f"channel: its file has {places} device positions, and the groups have {devices} devices. "
                "Lower devices, or check channel.axes."
            )
        if scene.cellular and len(scene.sizes) > self.values.shape[1]:
            raise InputError(
                f"channel: a cellular scheme gives each of {len(scene.sizes)} groups its own site, and the "
                f"file has {self.values.shape[1]}. Use level3."
            )
        return (
            np.arange(places)
            if devices == places
            else scene.streams.get("places").permutation(places)[:devices]
        )

    def __call__(self, scene: Scene) -> Fading:
        """Return the trial's channels. With more positions than devices, it draws its own."""
        chosen, sites = self._chosen(scene), scene.stations if scene.cellular else slice(None)
        values, (antennas, count) = self.values[chosen, sites].astype(complex), self.values.shape[2:]
        cuts: dict[str, IntArray | slice] = {"device_positions": chosen, "ap_positions": sites}
        positions = {name: each[cuts[name]] for name, each in self.positions.items()}
        if self.is_correlation:
            return replace(Fading.gaussian(values), positions=positions, is_recorded=True)
        if count >= _SNAPSHOTS_AN_ANTENNA * antennas:
            correlation = values @ adjoint(values) / count
        else:
            correlation = self.gain[chosen, sites, None, None] * np.eye(antennas, dtype=complex)

        def draw(rng: np.random.Generator, blocks: int) -> AnyArray:
            h = values.take(rng.integers(count, size=blocks), axis=-1)
            return np.moveaxis(h.astype(np.complex64) if blocks > 1 else h, -1, 0)

        return Fading(correlation, draw, positions, is_recorded=True)


def remarks(gain: FloatArray, radio: Radio) -> Iterator[str]:
    """Yield what a user should know of links with these mean gains (P, L)."""
    if dead := np.flatnonzero(~gain.any(axis=1)).tolist():
        listed = ", ".join(map(str, dead[:30])) + ", …" * (len(dead) > 30)
        yield f"channel: these devices (counted from 0) have no link, and are never heard: {listed}."
    if gain.max() > 1 and radio.noise_dbm == Radio.noise_dbm and radio.snr_db is None:
        yield (
            f"channel: its strongest link gains {10 * np.log10(gain.max()):.0f} dB, so it may be in a "
            "receiver's own units, or divided by the noise. Set channel.gain_db or radio.noise_dbm to match. "
            "A path loss in dB needs a minus sign."
        )


def snr_range(gain: FloatArray, power: float, noise_power: float) -> str:
    """Return a sentence on the mean SNR of links with these gains (P, L), at a power and noise in mW."""
    if not gain.any():
        return "Every link is dead."
    with np.errstate(divide="ignore"):
        snr_db = 10 * np.log10(power * gain / noise_power)
    links, best = snr_db[gain > 0], snr_db.max(axis=1)[gain.any(axis=1)]
    dead = f" {gain.size - links.size:,} of {gain.size:,} links are dead." if links.size < gain.size else ""
    return (
        f"At {10 * np.log10(power):.4g} dBm over noise of {10 * np.log10(noise_power):.4g} dBm, a link's "
        "mean "
        f"SNR at one antenna is {links.min():.1f} to {links.max():.1f} dB, and that of a device's best link "
        f"{best.min():.1f} to {best.max():.1f} dB.{dead}"
    )
