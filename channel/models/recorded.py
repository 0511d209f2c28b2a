"""Channels that were ray-traced or measured, and that a file gives as snapshots or correlation matrices.

A file has P device positions, which may be more than the K devices of a trial.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from flower_ota.channel.arrays import AnyArray, FloatArray, IntArray, adjoint
from flower_ota.channel.checks import InputError
from flower_ota.channel.models.fading import Fading, Scene
from flower_ota.channel.radio import Radio
from flower_ota.channel.sound.estimation import mean_gain

# The receiver is told the sample correlation only if there are this many snapshots for each antenna. With
# fewer, it would reveal the snapshots themselves, so the receiver is told only the mean gain.
_SNAPSHOTS_PER_ANTENNA = 20


@dataclass(frozen=True, eq=False)
class Recording:
    """A channel model that replays the contents of a file.

    Each coherence block takes one snapshot at random, the same for all links. A cellular scheme takes site g
    as the base station of group g.

    Attributes:
        values: S snapshots of h, (P, L, N, S), or the correlation R of Rayleigh fading, (P, L, N, N).
        is_correlation: Whether `values` holds R.
        positions: The file's `device_positions` and `ap_positions` in metres, if it has them.
        doubts: Warnings about how the file was interpreted.
    """

    values: AnyArray
    is_correlation: bool
    positions: dict[str, FloatArray] = field(default_factory=dict)
    doubts: tuple[str, ...] = ()

    @cached_property
    def gain(self) -> FloatArray:
        """The large-scale fading β of each link, as a ratio of powers, (P, L)."""
        if self.is_correlation:
            return np.asarray(mean_gain(self.values), float)
        return np.asarray(np.mean(np.abs(self.values) ** 2, axis=(2, 3), dtype=float))

    @property
    def independent_snapshots(self) -> int:
        """The number of snapshots of each link."""
        return int(self.values.shape[3])

    def choose_positions(self, scene: Scene) -> IntArray:
        """Return each device's position in the file, (K,). With positions to spare, they are drawn."""
        devices = sum(scene.sizes)
        places = len(self.values)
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
        if devices == places:
            return np.arange(places)
        return scene.streams.get("places").permutation(places)[:devices]

    def __call__(self, scene: Scene) -> Fading:
        """Return the fading of the positions and sites that this trial uses."""
        chosen = self.choose_positions(scene)
        sites = scene.stations if scene.cellular else slice(None)
        values = self.values[chosen, sites].astype(complex)
        rows: dict[str, IntArray | slice] = {"device_positions": chosen, "ap_positions": sites}
        positions = {name: points[rows[name]] for name, points in self.positions.items()}
        if self.is_correlation:
            return replace(Fading.gaussian(values), positions=positions, is_recorded=True, has_geometry=False)

        antennas, snapshots = values.shape[2:]
        if self.independent_snapshots >= _SNAPSHOTS_PER_ANTENNA * antennas:
            correlation = values @ adjoint(values) / snapshots
        else:
            correlation = self.gain[chosen, sites, None, None] * np.eye(antennas, dtype=complex)

        def draw(rng: np.random.Generator, blocks: int) -> AnyArray:
            h = values.take(rng.integers(snapshots, size=blocks), axis=-1)
            return np.moveaxis(h.astype(np.complex64) if blocks > 1 else h, -1, 0)

        return Fading(correlation, draw, positions, is_recorded=True, has_geometry=False)


def remarks(gain: FloatArray, radio: Radio) -> Iterator[str]:
    """Yield warnings about devices with no link, and about gains β, (P, L), that seem wrongly scaled."""
    if dead := np.flatnonzero(~gain.any(axis=1)).tolist():
        listed = ", ".join(map(str, dead[:30])) + ", …" * (len(dead) > 30)
        yield f"channel: these devices (counted from 0) have no link, and are never heard: {listed}."
    if gain.max() > 1 and radio.noise_dbm == Radio.noise_dbm and not radio.sets_noise_by_snr:
        yield (
            f"channel: its strongest link gains {10 * np.log10(gain.max()):.0f} dB, so it may be in a "
            "receiver's own units, or divided by the noise. Set channel.gain_db or radio.noise_dbm to match. "
            "A path loss in dB needs a minus sign."
        )


def snr_range(gain: FloatArray, power: float, noise_power: float) -> str:
    """Describe in a sentence the range of the links' mean SNR, which is `power`·β/δ² at one antenna.

    Args:
        gain: The large-scale fading β, (P, L). A dead link has 0.
        power: The transmit power in mW.
        noise_power: The noise power δ² in mW.
    """
    if not gain.any():
        return "Every link is dead."
    with np.errstate(divide="ignore"):
        snr_db = 10 * np.log10(power * gain / noise_power)
    links = snr_db[gain > 0]
    best = snr_db.max(axis=1)[gain.any(axis=1)]
    dead = f" {gain.size - links.size:,} of {gain.size:,} links are dead." if links.size < gain.size else ""
    return (
        f"At {10 * np.log10(power):.4g} dBm over noise of {10 * np.log10(noise_power):.4g} dBm, a link's "
        f"mean SNR at one antenna is {links.min():.1f} to {links.max():.1f} dB, and that of a device's best "
        f"link {best.min():.1f} to {best.max():.1f} dB.{dead}"
    )
