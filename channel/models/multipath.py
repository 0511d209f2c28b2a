"""How a channel changes over frequency: its paths, with their delays and powers.

Only the OFDM grid reads this. There, a link's channel at the frequency f is

    h(f) = Σ_i √p_i · g_i · exp(−j2πf·τ_i),

where each path's g_i ~ CN(0, R) has the link's spatial correlation. The TDL profiles are those of 3GPP
TR 38.901, Tables 7.7.2-1 to 7.7.2-3.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from flower_ota.channel.arrays import AnyArray, ComplexArray, FloatArray, from_db

# Each path's delay in units of the delay spread, and its power in dB.
# fmt: off
_TDL_A = (
    (0.0, -13.4), (0.3819, 0.0), (0.4025, -2.2), (0.5868, -4.0), (0.4610, -6.0), (0.5375, -8.2),
    (0.6708, -9.9), (0.5750, -10.5), (0.7618, -7.5), (1.5375, -15.9), (1.8978, -6.6), (2.2242, -16.7),
    (2.1718, -12.4), (2.4942, -15.2), (2.5119, -10.8), (3.0582, -11.3), (4.0810, -12.7), (4.4579, -16.2),
    (4.5695, -18.3), (4.7966, -18.9), (5.0066, -16.6), (5.3043, -19.9), (9.6586, -29.7),
)
_TDL_B = (
    (0.0, 0.0), (0.1072, -2.2), (0.2155, -4.0), (0.2095, -3.2), (0.2870, -9.8), (0.2986, -1.2),
    (0.3752, -3.4), (0.5055, -5.2), (0.3681, -7.6), (0.3697, -3.0), (0.5700, -8.9), (0.5283, -9.0),
    (1.1021, -4.8), (1.2756, -5.7), (1.5474, -7.5), (1.7842, -1.9), (2.0169, -7.6), (2.8294, -12.2),
    (3.0219, -9.8), (3.6187, -11.4), (4.1067, -14.9), (4.2790, -9.2), (4.7834, -11.3),
)
_TDL_C = (
    (0.0, -4.4), (0.2099, -1.2), (0.2219, -3.5), (0.2329, -5.2), (0.2176, -2.5), (0.6366, 0.0),
    (0.6448, -2.2), (0.6560, -3.9), (0.6584, -7.4), (0.7935, -7.1), (0.8213, -10.7), (0.9336, -11.1),
    (1.2285, -5.1), (1.3083, -6.8), (2.1704, -8.7), (2.7105, -13.2), (4.2589, -13.9), (4.6003, -13.9),
    (5.4902, -15.8), (5.6077, -17.1), (6.3065, -16.0), (6.6374, -15.7), (7.0427, -21.6), (8.6523, -22.8),
)
# fmt: on
_EXPONENTIAL_PATHS = 16


def _exponential() -> tuple[tuple[float, float], ...]:
    """Return paths for the power density exp(−τ): the nodes and weights of Gauss–Laguerre quadrature.

    Those beyond ten delay spreads carry no power to speak of, so more nodes are taken and only the first
    kept.
    """
    delays, powers = np.polynomial.laguerre.laggauss(4 * _EXPONENTIAL_PATHS)
    return tuple(zip(delays, 10 * np.log10(powers), strict=True))[:_EXPONENTIAL_PATHS]


PROFILES = {
    "flat": ((0.0, 0.0),),
    "exponential": _exponential(),
    "tdl-a": _TDL_A,
    "tdl-b": _TDL_B,
    "tdl-c": _TDL_C,
}


@dataclass(frozen=True, eq=False)
class DelayProfile:
    """The I paths of every link.

    Attributes:
        delays: Their delays τ in seconds, (I,).
        powers: Their shares p of the link's power, (I,), which add up to 1.
    """

    delays: FloatArray
    powers: FloatArray

    @classmethod
    def named(cls, name: str, delay_spread_ns: float = 0.0) -> "DelayProfile":
        """Return one of the `PROFILES`, scaled to this root mean square delay spread."""
        delays, powers_db = np.array(PROFILES[name]).T
        powers = from_db(powers_db)
        return cls(1e-9 * delay_spread_ns * delays, powers / powers.sum())

    def weights(self, frequency_hz: FloatArray) -> ComplexArray:
        """Return √p_i·exp(−j2πf·τ_i), (F, I), at F frequencies."""
        return np.asarray(np.sqrt(self.powers) * np.exp(-2j * np.pi * np.outer(frequency_hz, self.delays)))


@dataclass(frozen=True, eq=False)
class FrequencyResponse:
    """A file's channels at I frequencies. These samples take the place of a `DelayProfile`'s paths.

    Attributes:
        draw: `draw(rng)` returns one snapshot's samples, (I, K, L, N), without the `link_delays`.
        weights: `weights(frequency_hz)` returns the factors, (F, I), that interpolate between the samples.
        link_delays: Each link's mean delay in seconds, (K, L).
        spread_seconds: The root mean square delay spread about those means.
        covered_hz: The width of the band that the samples cover.
    """

    draw: Callable[[np.random.Generator], AnyArray]
    weights: Callable[[FloatArray], AnyArray]
    link_delays: FloatArray
    spread_seconds: float
    covered_hz: float
