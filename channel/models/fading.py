"""The interface of a channel model: a function from a trial's `Scene` to its `Fading`."""

import functools
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from flower_ota.channel.arrays import AnyArray, ComplexArray, FloatArray, apply, psd_root, white_blocks
from flower_ota.channel.models.geometry import wrapped_distances, wrapped_offsets
from flower_ota.channel.models.network import Drop, Network, draw_drop
from flower_ota.channel.randomness import Streams


@dataclass(frozen=True)
class Scene:
    """One trial's devices, and its sites: the APs, or the base stations that serve a group.

    With `idle_stations`, the sites are the other base stations instead. Those serve no group, but the
    observer of the privacy account listens at them too.
    """

    network: Network
    sizes: tuple[int, ...]
    streams: Streams
    cellular: bool = False
    idle_stations: bool = False

    @cached_property
    def drop(self) -> Drop:
        """All positions."""
        return draw_drop(self.network, self.sizes, self.streams)

    @property
    def stations(self) -> slice:
        """The base stations that are this scene's sites, if it is cellular. Station g serves group g."""
        groups = len(self.sizes)
        return slice(groups, None) if self.idle_stations else slice(groups)

    @property
    def site_positions(self) -> FloatArray:
        """In metres, (L, 2)."""
        return self.drop.stations[self.stations] if self.cellular else self.drop.aps

    @property
    def device_positions(self) -> FloatArray:
        """In metres, (K, 2)."""
        return self.drop.devices

    @property
    def antennas(self) -> int:
        """N."""
        return self.network.bs_antennas if self.cellular else self.network.ap_antennas

    @property
    def _offsets(self) -> FloatArray:
        return wrapped_offsets(self.device_positions, self.site_positions, self.network.area_m)

    @property
    def distance_m(self) -> FloatArray:
        """From each device to each site, with wrap-around and the height, (K, L)."""
        distance: FloatArray = np.hypot(np.linalg.norm(self._offsets, axis=-1), self.network.height_m)
        return distance

    @property
    def angle_rad(self) -> FloatArray:
        """The azimuth at which each site sees each device, (K, L)."""
        return np.arctan2(self._offsets[..., 1], self._offsets[..., 0])

    @property
    def separation_m(self) -> FloatArray:
        """Between devices, (K, K)."""
        return wrapped_distances(self.device_positions, self.device_positions, self.network.area_m)

    def rng(self, purpose: str) -> np.random.Generator:
        """Return the trial's stream for something that is drawn once for these sites."""
        sites = "idle bs" if self.idle_stations else "bs" if self.cellular else "ap"
        return self.streams.get(f"{sites} {purpose}")


@dataclass(frozen=True)
class Fading:
    """One trial's channels.

    Attributes:
        correlation: What the receiver takes for R = E{hhᴴ}, (K, L, N, N).
        draw: Returns the true channels of some independent blocks, (B, K, L, N), from (rng, B).
        positions: Those of `ap_positions` and `device_positions` that are not the scene's, if any.
        is_gaussian: Whether h ~ CN(0, R), so that some devices can be drawn without the others.
        is_known: Whether h never changes, so that the receiver knows it exactly.
        round_correlation: That of h with the last round's. Above 0, all of a round's blocks share h.
        is_recorded: Whether the channels come from a file, which then also gives the number of sites.
    """

    correlation: ComplexArray
    draw: Callable[[np.random.Generator, int], AnyArray]
    positions: dict[str, FloatArray] = field(default_factory=dict)
    is_gaussian: bool = False
    is_known: bool = False
    round_correlation: float = 0.0
    is_recorded: bool = False

    @cached_property
    def overview(self) -> dict[str, FloatArray]:
        """The positions, and each link's mean `gain` (K, L)."""
        return {"gain": np.diagonal(self.correlation, axis1=2, axis2=3).real.mean(axis=2), **self.positions}

    @classmethod
    def gaussian(cls, correlation: ComplexArray) -> "Fading":
        """Return Rayleigh fading, h ~ CN(0, R)."""
        root = psd_root(correlation)

        single = functools.cache(lambda: root.astype(np.complex64))

        def draw(rng: np.random.Generator, count: int) -> AnyArray:
            return apply(single() if count > 1 else root, white_blocks(rng, count, root.shape[:3]))

        return cls(correlation, draw, is_gaussian=True)


ChannelModel = Callable[[Scene], Fading]
