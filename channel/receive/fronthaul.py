"""Fronthaul signalling in complex scalars (arXiv:2501.17874, Table II), and a meter to check it by."""

from collections import Counter
from dataclasses import dataclass

import numpy as np

from flower_ota.channel.arrays import AnyArray, ComplexArray, adjoint
from flower_ota.channel.receive.receivers import Receiver


@dataclass(frozen=True)
class FronthaulLoad:
    """`pilots` and `signals` a coherence block, `combiners` a design, and `statistics` once."""

    pilots: float = 0
    signals: float = 0
    combiners: float = 0
    statistics: float = 0


def fronthaul_load(
    level: Receiver, *, devices: int, groups: int, aps: int, antennas: int, pilot_length: int, slots: int
) -> FronthaulLoad:
    """Return the table's row for a receiver; `slots` is τu. Cellular and error-free have no fronthaul."""
    if not level.has_fronthaul:
        return FronthaulLoad()
    signals = slots * aps * (groups if level.combines_at_aps else antennas)
    if not level.is_central:
        return FronthaulLoad(signals=signals)
    combiners = groups * antennas * aps if level.combines_at_aps else 0
    return FronthaulLoad(pilot_length * antennas * aps, signals, combiners, devices * aps * antennas**2 / 2)


def level2_is_cheaper(*, groups: int, antennas: int, slots: int, rounds_per_block: float) -> bool:
    """Tell whether Level 2 signals less than Level 3: N > G and C < τu(N − G)/(NG)."""
    return antennas > groups and rounds_per_block * antennas * groups < slots * (antennas - groups)


class Fronthaul:
    """The links between the APs and the CPU, which count the complex scalars that they carry."""

    def __init__(self) -> None:
        self._counts: Counter[str] = Counter()

    def transfer(self, kind: str, values: AnyArray) -> AnyArray:
        """Pass `values` across. `kind` is a field of `FronthaulLoad`; two reals make a complex scalar."""
        self._counts[kind] += values.size * (2 if np.iscomplexobj(values) else 1)
        return values

    def transfer_hermitian(self, kind: str, matrices: ComplexArray) -> ComplexArray:
        """Pass Hermitian matrices as N² reals each: real parts below the diagonal, imaginary ones above."""
        packed = self.transfer(kind, np.tril(matrices.real) + np.triu(matrices.imag, 1))
        half = np.tril(packed, -1) + 1j * np.triu(packed, 1)
        rebuilt: ComplexArray = half + adjoint(half) + packed * np.eye(packed.shape[-1])
        return rebuilt

    @property
    def load(self) -> FronthaulLoad:
        """All that has crossed so far."""
        return FronthaulLoad(**{kind: reals / 2 for kind, reals in self._counts.items()})
