"""The shadowing S, which is Gaussian in dB, and independent between sites (arXiv:2501.17874, Section V).

At one site l, two devices k and i that are x_ki apart have E{S_kl·S_il} = σ²·2^(−x_ki / x₀). The setting
`shadowing_method` chooses how it is drawn: `exact` takes the square root of that (K, K) matrix, which costs
K³ operations, and `field` is in field.py.
"""

from dataclasses import dataclass

import numpy as np

from flower_ota.channel.arrays import FloatArray, psd_root
from flower_ota.channel.models.field import draw_field
from flower_ota.channel.models.geometry import wrapped_distances
from flower_ota.channel.models.network import Network


@dataclass(frozen=True, eq=False)
class ShadowingRoot:
    """The square root of the devices' correlation matrix, with all that it depends on.

    Attributes:
        settings: The devices' positions as bytes, the side of the area, and the decorrelation distance.
        matrix: The root, (K, K).
    """

    settings: tuple[bytes, float, float]
    matrix: FloatArray


@dataclass
class ShadowingCache:
    """The latest root. It serves all networks and models that have the same devices in the same places."""

    root: ShadowingRoot | None = None

    def root_for(self, positions: FloatArray, area_m: float, decorrelation_m: float) -> FloatArray:
        """Return the square root of 2^(−x / x₀), (K, K), for devices at these positions in metres, (K, 2)."""
        settings = positions.tobytes(), area_m, decorrelation_m
        if self.root is None or self.root.settings != settings:
            self.root = None  # The old one goes first, so that two are never in memory together.
            correlation = 2.0 ** (-wrapped_distances(positions, positions, area_m) / decorrelation_m)
            self.root = ShadowingRoot(settings, psd_root(correlation))
        return self.root.matrix


def draw_shadowing(
    network: Network,
    positions: FloatArray,
    sites: int,
    deviation: float,
    rng: np.random.Generator,
    cache: ShadowingCache,
) -> FloatArray:
    """Draw the shadowing S, (K, L), in the unit of its standard deviation.

    Args:
        network: It gives the area, the decorrelation distance x₀ and the method.
        positions: The devices' x and y in metres, (K, 2).
        sites: The number L of sites.
        deviation: The standard deviation σ.
        cache: Where the method `exact` keeps its root.
    """
    model = network.propagation
    if deviation == 0:
        return np.zeros((len(positions), sites))
    if model.shadowing_method == "field":
        return deviation * draw_field(positions, sites, network.area_m, model.decorrelation_m, rng)
    root = cache.root_for(positions, network.area_m, model.decorrelation_m)
    return np.asarray(deviation * root @ rng.standard_normal((sites, len(root))).T)
