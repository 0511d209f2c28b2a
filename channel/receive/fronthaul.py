"""The fronthaul signalling of arXiv:2501.17874, Table II, and a counter with which to check that table."""

from collections import Counter
from dataclasses import dataclass

import numpy as np

from flower_ota.channel.arrays import AnyArray, ComplexArray, adjoint
from flower_ota.channel.receive.receivers import Receiver


@dataclass(frozen=True)
class FronthaulLoad:
    """The numbers of complex scalars that cross the fronthaul, by kind.

    Attributes:
        pilots: The received pilot signals that the APs forward, in each coherence block.
        signals: The received data signals or local estimates that they forward, in each coherence block.
        combiners: The combining vectors that the CPU sends to the APs, for each design.
        statistics: The correlation matrices R that the CPU needs, once.
    """

    pilots: float = 0
    signals: float = 0
    combiners: float = 0
    statistics: float = 0


def fronthaul_load(
    level: Receiver, *, devices: int, groups: int, aps: int, antennas: int, pilot_length: int, slots: int
) -> FronthaulLoad:
    """Return a receiver's row of Table II. The cellular and error-free receivers have no fronthaul.

    With K `devices`, G `groups`, L `aps` of N `antennas`, the `pilot_length` τp and τu data `slots`, it is:

        Level   pilots   signals   combiners   statistics
        3       τp·N·L   τu·N·L    0           K·L·N²/2
        2       τp·N·L   τu·G·L    G·N·L       K·L·N²/2
        1       0        τu·G·L    0           0
    """
    if not level.has_fronthaul:
        return FronthaulLoad()
    signals = slots * aps * (groups if level.combines_at_aps else antennas)
    if not level.is_central:
        return FronthaulLoad(signals=signals)
    combiners = groups * antennas * aps if level.combines_at_aps else 0
    return FronthaulLoad(pilot_length * antennas * aps, signals, combiners, devices * aps * antennas**2 / 2)


def level2_is_cheaper(*, groups: int, antennas: int, slots: int, rounds_per_block: float) -> bool:
    """Tell whether Level 2 needs less fronthaul signalling than Level 3 (arXiv:2501.17874, Section V-C).

    It does if N > G and C < τu·(N − G)/(N·G), where a coherence block has τu data `slots` and C rounds.
    """
    return antennas > groups and rounds_per_block * antennas * groups < slots * (antennas - groups)


class Fronthaul:
    """The links between the APs and the CPU, which count the complex scalars that they carry."""

    def __init__(self) -> None:
        self._real_numbers: Counter[str] = Counter()

    def transfer(self, kind: str, values: AnyArray) -> AnyArray:
        """Count `values` and return them unchanged. Two real numbers count as one complex scalar.

        `kind` is the name of a field of `FronthaulLoad`.
        """
        self._real_numbers[kind] += values.size * (2 if np.iscomplexobj(values) else 1)
        return values

    def transfer_hermitian(self, kind: str, matrices: ComplexArray) -> ComplexArray:
        """Count Hermitian matrices, (..., N, N), as N² real numbers each, and return them as rebuilt.

        The real parts are packed on and below the diagonal, and the imaginary parts above it.
        """
        packed = self.transfer(kind, np.tril(matrices.real) + np.triu(matrices.imag, 1))
        half = np.tril(packed, -1) + 1j * np.triu(packed, 1)
        rebuilt: ComplexArray = half + adjoint(half) + packed * np.eye(packed.shape[-1])
        return rebuilt

    @property
    def load(self) -> FronthaulLoad:
        """The complex scalars that have crossed so far, in total."""
        return FronthaulLoad(**{kind: reals / 2 for kind, reals in self._real_numbers.items()})
