"""The one record of a round: who sends, with what weight, and at what cost."""

from collections.abc import Iterable
from dataclasses import KW_ONLY, dataclass

import numpy as np

from flower_ota.channel.arrays import AnyArray, BoolArray, FloatArray, IntArray, Vector
from flower_ota.channel.transmit.transmission import superpose


@dataclass(frozen=True)
class Signal:
    """A device's normalised symbols. Their mean and ν, its examples and its sketch take the side channel."""

    device: int
    symbols: Vector
    mean: float
    std: float
    examples: float
    _: KW_ONLY
    sketch: FloatArray | None = None


class Senders:
    """The devices of one round. Each array has an entry for every device, which is 0 for one that is absent.

    Attributes:
        signals: What the devices that are present have to send, by device.
        group: Each device's group.
        share: γ, its weight among the present devices of its group.
        target: γν, the gain with which its symbols should arrive.
        std: ν.
        mean: The mean that it took out of its symbols.
        length: Its entries for the air. A device whose entries are all equal has none.
        sent: Whether anything of it was used. The link marks that.
        peak: The mean power of its loudest block, over its limit. The link marks that too.
        radiated: For each group, Σ|x|² of its devices' pilots and data, in mW times symbols.
    """

    def __init__(self, group: IntArray, signals: Iterable[Signal], present: BoolArray) -> None:
        self.group = group
        self.signals = {signal.device: signal for signal in signals if present[signal.device]}
        reports = np.zeros((len(group), 4))
        for device, signal in self.signals.items():
            reports[device] = signal.examples, signal.std, signal.mean, len(signal.symbols)
        examples, self.std, self.mean, length = reports.T
        totals = np.bincount(group, examples)[group]
        self.share = examples / np.where(totals > 0, totals, 1)
        self.target = self.share * self.std
        self.length = np.where(self.target > 0, length, 0).astype(np.int64)
        self.sent = (self.share > 0) & (self.target == 0)
        self.peak = np.zeros(len(group))
        self.radiated = np.zeros(group[-1] + 1)

    def charge(self, devices: IntArray, energies: FloatArray) -> None:
        """Add what these devices have radiated."""
        np.add.at(self.radiated, self.group[devices], energies)

    def of_group(self, group: int) -> IntArray:
        """Return the group's devices that are present, in order."""
        return np.flatnonzero((self.group == group) & (self.share > 0))

    def group_mean(self, group: int) -> np.float32:
        """Return Σγ·m, which the side channel tells."""
        devices = self.of_group(group)
        return np.float32(self.share[devices] @ self.mean[devices])

    def exact_sum(self, group: int) -> Vector:
        """Return Σγν·s, which only a simulation can know. The group must have a device that is present."""
        devices = self.of_group(group)
        exact: Vector = superpose(
            self.target[None, devices], [self.signals[k].symbols for k in devices.tolist()]
        )[0]
        return exact

    def mean_shift(self, group: int, silent: AnyArray) -> AnyArray:
        """Return how far the mean Σγ·m moves when the devices `silent` (..., K) leave their weight."""
        members = self.of_group(group)
        share = self.share[members] * ~silent[..., members]
        total = share.sum(axis=-1)
        among_senders = share @ self.mean[members] / np.where(total > 0, total, 1)
        return np.asarray(among_senders - self.share[members] @ self.mean[members])


def weight_factor(share: FloatArray, members: BoolArray, silent: BoolArray) -> FloatArray:
    """Return 1 ÷ Σγ over the senders of each group, or 1 if it has none. `members` is (G, K)."""
    whole, left = members @ share, members @ (share * ~silent)
    return np.asarray(np.where(left > 0, whole, 1) / np.where(left > 0, left, 1))
