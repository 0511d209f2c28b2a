"""A network's settings, and one random placement of its sites and devices (arXiv:2501.17874, Section V)."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from flower_ota.channel.arrays import FloatArray, IntArray
from flower_ota.channel.checks import InputError, normalise_choice, positive, within
from flower_ota.channel.keys import Idle, because
from flower_ota.channel.models.field import SMALLEST_SIDE
from flower_ota.channel.models.geometry import grid_positions, is_square, positions_in_cell
from flower_ota.channel.models.propagation import Propagation
from flower_ota.channel.randomness import Streams

Positions = Sequence[Sequence[float]]


@dataclass(frozen=True)
class Network:
    """Where the access points (APs), base stations and devices stand.

    The defaults are those of arXiv:2501.17874, Section V.

    Attributes:
        aps: The number L of APs in the cell-free network.
        ap_antennas: The number N of antennas at each AP.
        cells: The number of base stations in the cellular network. Station g serves group g.
        bs_antennas: The number M of antennas at each base station.
        distribution_mode: 1 places each group in its own cell, and 2 spreads all groups over the whole area.
        area_m: The side of the square area, in metres.
        height_m: The height of the APs and base stations above the devices, in metres.
        ap_layout: `grid`, `random`, or `auto`, which is a grid if the number of APs is a square.
        bs_layout: The same choice for the base stations.
        ap_positions: The APs' x and y in metres, (L, 2), in place of a layout.
        bs_positions: The base stations' x and y in metres, (cells, 2), in place of a layout.
        device_positions: The devices' x and y in metres, (K, 2), group by group, in place of a random draw.
        propagation: The path loss, the shadowing and the local scattering.
    """

    aps: int = 64
    ap_antennas: int = 4
    cells: int = 4
    bs_antennas: int = 64
    distribution_mode: int = 2
    area_m: float = 500.0
    height_m: float = 10.0
    ap_layout: str = "auto"
    bs_layout: str = "auto"
    ap_positions: list[list[float]] | None = None
    bs_positions: list[list[float]] | None = None
    device_positions: list[list[float]] | None = None
    propagation: Propagation = field(default_factory=Propagation)

    def __post_init__(self) -> None:
        within("aps", self.aps, 1, 1e6)
        for key in ("ap_antennas", "cells", "bs_antennas"):
            within(key, getattr(self, key), 1, 1e4)
        if self.distribution_mode not in (1, 2):
            raise InputError(
                f"distribution_mode: {self.distribution_mode} is not known. "
                "Give 1 (each group in its own cell) or 2 (all over the area)."
            )
        within("area_m", self.area_m, 1, 1e6)
        positive("height_m", self.height_m)
        self._check_sites("ap", "aps", self.aps, self.ap_positions)
        self._check_sites("bs", "cells", self.cells, self.bs_positions)
        self._check_positions("device_positions", self.device_positions or [])
        if self.propagation.shadowing_method == "field" and not self.has_room_for_field:
            raise InputError(
                f"propagation.shadowing_method: no field that wraps around in {self.area_m:g} m has a "
                f"decorrelation_m of {self.propagation.decorrelation_m:g}. Make area_m at least "
                f"{SMALLEST_SIDE} times decorrelation_m, or use exact."
            )

    @property
    def has_room_for_field(self) -> bool:
        """Whether the area is large enough for the `shadowing_method` to be `field`."""
        return self.area_m >= SMALLEST_SIDE * self.propagation.decorrelation_m

    def _check_sites(self, kind: str, count_key: str, count: int, listed: Positions | None) -> None:
        """Check the layout and the listed positions of one `kind` of site, which is `ap` or `bs`."""
        normalise_choice(self, f"{kind}_layout", ("auto", "grid", "random"))
        if listed is not None:
            self._check_positions(f"{kind}_positions", listed)
            if len(listed) != count:
                raise InputError(
                    f"{kind}_positions: {len(listed)} are listed, but {count_key} is {count}. "
                    f"Set {count_key} to {len(listed)}."
                )
        elif getattr(self, f"{kind}_layout") == "grid" and not is_square(count):
            raise InputError(
                f"{count_key}: {count} sites do not fill a square grid. "
                f"Give a square number, or set {kind}_layout to random."
            )

    def _check_positions(self, key: str, listed: Positions) -> None:
        for point in listed:
            if len(point) != 2 or not all(0 <= x <= self.area_m for x in point):
                raise InputError(f"{key}: {point} is not valid. Give [x, y] from 0 to {self.area_m:g} m.")

    def idle_keys(self, cellular: bool) -> Idle:
        """Return the keys that have no effect on a cellular or a cell-free scheme, each with the reason."""
        idle: Idle = {}
        for kind in ("ap", "bs"):
            if getattr(self, f"{kind}_positions") is not None:
                idle[f"{kind}_layout"] = f"network.{kind}_positions wins over it"
        if self.device_positions is not None:
            idle["distribution_mode"] = "network.device_positions wins over it"
        if cellular:
            idle |= because("no scheme is cell-free", "aps", "ap_antennas", "ap_layout", "ap_positions")
        else:
            idle["bs_antennas"] = "no scheme is cellular"
        if not cellular and (self.distribution_mode == 2 or self.device_positions is not None):
            idle |= because("no scheme or device has a cell", "cells", "bs_layout", "bs_positions")
        return idle

    def check_groups(self, group_sizes: Sequence[int], cellular: bool) -> None:
        """Refuse groups that need more cells than there are, or that do not match the listed positions."""
        places_by_cell = self.distribution_mode == 1 and self.device_positions is None
        if len(group_sizes) > self.cells and (cellular or places_by_cell):
            needs = "a cellular scheme" if cellular else "distribution mode 1"
            raise InputError(
                f"network.cells: {len(group_sizes)} groups are more than {self.cells} cells, and {needs} "
                "gives each group its own cell. Add cells or remove groups."
            )
        if self.device_positions is not None and len(self.device_positions) != sum(group_sizes):
            raise InputError(
                f"network.device_positions: {len(self.device_positions)} are listed, but the groups have "
                f"{sum(group_sizes)} devices. List one for each device, group by group."
            )


@dataclass(frozen=True)
class Drop:
    """One random placement of the network. Positions are x and y in metres.

    Attributes:
        aps: The positions of the APs, (L, 2).
        stations: The positions of the base stations, (cells, 2).
        devices: The positions of the devices, (K, 2).
        group: Each device's group, from 0, (K,).
    """

    aps: FloatArray
    stations: FloatArray
    devices: FloatArray
    group: IntArray


def draw_drop(network: Network, group_sizes: Sequence[int], streams: Streams) -> Drop:
    """Place the sites and the devices. The cell-free and the cellular network see the same devices."""
    network.check_groups(group_sizes, cellular=False)
    area = network.area_m

    def place_sites(kind: str, count: int, layout: str, listed: Positions | None) -> FloatArray:
        if listed is not None:
            return np.array(listed, dtype=float)
        if layout != "random" and is_square(count):
            return grid_positions(count, area)
        return streams.get(f"{kind} positions").uniform(0, area, (count, 2))

    aps = place_sites("ap", network.aps, network.ap_layout, network.ap_positions)
    stations = place_sites("bs", network.cells, network.bs_layout, network.bs_positions)

    def place_group(group: int, size: int) -> FloatArray:
        rng = streams.get("device positions", index=group)
        if network.distribution_mode == 1:
            return positions_in_cell(size, group, stations, area, rng)
        return rng.uniform(0, area, (size, 2))

    if network.device_positions is not None:
        devices = np.array(network.device_positions, dtype=float)
    else:
        devices = np.concatenate([place_group(group, size) for group, size in enumerate(group_sizes)])
    return Drop(aps, stations, devices, np.repeat(np.arange(len(group_sizes)), group_sizes))
