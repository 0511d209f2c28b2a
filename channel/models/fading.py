"""The interface of a channel model: a function from a trial's `Scene` to its `Fading`."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from flower_ota.channel.arrays import AnyArray, ComplexArray, FloatArray
from flower_ota.channel.models.gaussian import GaussianDraws
from flower_ota.channel.models.geometry import wrapped_distances, wrapped_offsets
from flower_ota.channel.models.multipath import DelayProfile, FrequencyResponse
from flower_ota.channel.models.network import Drop, Network, draw_drop
from flower_ota.channel.models.shadowing import ShadowingCache, draw_shadowing
from flower_ota.channel.randomness import Streams
from flower_ota.channel.sound.estimation import mean_gain


@dataclass(frozen=True)
class Scene:
    """What a channel model is given: the positions of one trial's K devices and L sites.

    A site is an access point (AP) of the cell-free network, or a base station of the cellular network.

    Attributes:
        network: The settings from which the positions are drawn.
        sizes: The number of devices in each group. Devices are numbered group by group.
        streams: The trial's random streams.
        cellular: Whether the sites are the base stations that serve a group, in place of the APs.
        all_stations: Whether the base stations that serve no group are sites too. The observer of the privacy
            account listens at them.
        shadowing_cache: What an earlier scene with the same devices has computed for its shadowing.
    """

    network: Network
    sizes: tuple[int, ...]
    streams: Streams
    cellular: bool = False
    all_stations: bool = False
    shadowing_cache: ShadowingCache = field(default_factory=ShadowingCache, compare=False, repr=False)

    @cached_property
    def drop(self) -> Drop:
        """The positions of all APs, base stations and devices in this trial."""
        return draw_drop(self.network, self.sizes, self.streams)

    @property
    def stations(self) -> slice:
        """The base stations that are this scene's sites, if it is cellular. Station g serves group g."""
        return slice(None if self.all_stations else len(self.sizes))

    @property
    def site_positions(self) -> FloatArray:
        """The x and y coordinates of the sites in metres, (L, 2)."""
        return self.drop.stations[self.stations] if self.cellular else self.drop.aps

    @property
    def device_positions(self) -> FloatArray:
        """The x and y coordinates of the devices in metres, (K, 2)."""
        return self.drop.devices

    @property
    def antennas(self) -> int:
        """The number N of antennas at each site. For a base station, the paper calls it M."""
        return self.network.bs_antennas if self.cellular else self.network.ap_antennas

    @property
    def _offsets(self) -> FloatArray:
        return wrapped_offsets(self.device_positions, self.site_positions, self.network.area_m)

    @property
    def distance_m(self) -> FloatArray:
        """The distance d from each device to each site in metres, with wrap-around and height, (K, L)."""
        distance: FloatArray = np.hypot(np.linalg.norm(self._offsets, axis=-1), self.network.height_m)
        return distance

    @property
    def angle_rad(self) -> FloatArray:
        """The azimuth at which each site sees each device, in radians, (K, L)."""
        return np.arctan2(self._offsets[..., 1], self._offsets[..., 0])

    @property
    def separation_m(self) -> FloatArray:
        """The wrap-around distance between each pair of devices in metres, (K, K)."""
        return wrapped_distances(self.device_positions, self.device_positions, self.network.area_m)

    def shadowing(self, deviation: float) -> FloatArray:
        """Return the trial's shadowing with this standard deviation, (K, L), as shadowing.py draws it."""
        sites = len(self.site_positions)
        rng = self.rng("shadowing")
        return draw_shadowing(
            self.network, self.device_positions, sites, deviation, rng, self.shadowing_cache
        )

    def rng(self, purpose: str) -> np.random.Generator:
        """Return the random stream for something that is drawn once a trial, such as the shadowing.

        APs and base stations have independent streams for the same `purpose`.
        """
        sites = "bs" if self.cellular else "ap"
        return self.streams.get(f"{sites} {purpose}")


@dataclass(frozen=True)
class Fading:
    """What a channel model returns: the statistics of one trial's channels, and a way to draw them.

    A channel h is a ratio of amplitudes, so the correlation R is a ratio of powers. Neither is in dB.

    Attributes:
        correlation: What the receiver takes for the spatial correlation R = E{hhᴴ}, (K, L, N, N).
        draw: `draw(rng, B)` returns the true channels of B independent coherence blocks, (B, K, L, N). One
            block comes in double precision, and several come in single precision.
        positions: The `ap_positions` and `device_positions` in metres, where they are not the scene's.
        is_gaussian: Whether h ~ CN(0, R), so that some devices can be drawn without the others.
        is_known: Whether h never changes, so that the receiver knows it exactly.
        round_correlation: The correlation between one round's h and the next one's. If it is above 0, all
            blocks of a round have the same h, unless there are `independent_blocks`.
        is_recorded: Whether the channels come from a file, which then also gives the number of sites.
        has_geometry: Whether the scene's distances are those of these channels, and so give flight times.
        paths: How the channels change over frequency on the OFDM grid, or None if they are flat.
        evolve: For a user's model with memory, `evolve(rng, memory)` returns the next round's h, (K, L, N).
        independent_blocks: Whether each of a round's blocks has a process over the rounds of its own.
    """

    correlation: ComplexArray
    draw: Callable[[np.random.Generator, int], AnyArray]
    positions: dict[str, FloatArray] = field(default_factory=dict)
    is_gaussian: bool = False
    is_known: bool = False
    round_correlation: float = 0.0
    is_recorded: bool = False
    has_geometry: bool = True
    paths: DelayProfile | FrequencyResponse | None = None
    evolve: Callable[[np.random.Generator, dict[str, Any]], AnyArray] | None = None
    independent_blocks: bool = False

    @property
    def has_memory(self) -> bool:
        """Whether a round's channels depend on those of the round before."""
        return bool(self.round_correlation) or self.evolve is not None

    @cached_property
    def overview(self) -> dict[str, FloatArray]:
        """The `positions`, and under the name `gain` the large-scale fading β = tr(R)/N, (K, L)."""
        return {"gain": mean_gain(self.correlation), **self.positions}

    @classmethod
    def gaussian(cls, correlation: ComplexArray) -> "Fading":
        """Return correlated Rayleigh fading, h ~ CN(0, R), as in arXiv:2501.17874, Section II-B.

        A draw is h = R^½·w with w ~ CN(0, I). `correlation` is R, (K, L, N, N).
        """
        return cls(correlation, GaussianDraws(correlation), is_gaussian=True)


ChannelModel = Callable[[Scene], Fading]
