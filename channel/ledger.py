"""The ledger: who sent, with what weight and at what cost. Every cost in the results is read from it."""

import enum
import functools
from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np

from flower_ota.channel.arrays import FloatArray, IntArray


class Status(enum.IntEnum):
    """How far a device has come on the way to sending. Over several exchanges, the furthest counts."""

    NO_LINK = 0
    NOT_SCHEDULED = 1
    DROPPED = 2  # It was scheduled, but no usable upload came.
    SILENCED = 3  # It had an upload, but the design gave it no power, or its digital link had no rate.
    SENT = 4


@dataclass(frozen=True)
class Ledger:
    """The costs of one exchange, or of several. Energies are Σ|x|², in mW times symbols.

    The rows of the devices have the shape (K,).

    Attributes:
        group: The device's group.
        status: Its `Status`.
        weight: Its share γ of the average that the server has formed.
        data_symbols: The data symbols in which it transmitted.
        data_energy: What it radiated in them.
        pilot_energy: What it radiated in pilots, and in probes for the scheduler.
        peak_power: The mean power of its loudest coherence block, over its power limit.
        reported_scalars: The real numbers that its uploads put on the side channel.
        privacy_loss: The μ² that it has spent since the start of the job, where privacy is accounted.

    The rows of the groups have the shape (G,), and hold what belongs to no single device.

    Attributes:
        channel_uses: The pilot and data symbols from the start until the group is done.
        app_scalars: The real numbers, such as metrics, that the group's Flower app sent beside its uploads.
        downlink_scalars: The real numbers that were broadcast to the group.
        fronthaul_scalars: The complex scalars that the fronthaul carried, as one number for all groups.
    """

    group: IntArray
    status: IntArray
    weight: FloatArray
    data_symbols: FloatArray
    data_energy: FloatArray
    pilot_energy: FloatArray
    peak_power: FloatArray
    reported_scalars: FloatArray
    privacy_loss: FloatArray
    channel_uses: FloatArray
    app_scalars: FloatArray
    downlink_scalars: FloatArray
    fronthaul_scalars: float

    @classmethod
    def empty(cls, group: IntArray) -> "Ledger":
        """Return the ledger in which nothing has happened. `group` gives each device's group."""
        no_device = np.zeros(len(group))
        no_group = np.zeros(group[-1] + 1)
        no_device.flags.writeable = no_group.flags.writeable = False
        return cls(
            group=group,
            status=np.zeros(len(group), np.int64),
            weight=no_device,
            data_symbols=no_device,
            data_energy=no_device,
            pilot_energy=no_device,
            peak_power=no_device,
            reported_scalars=no_device,
            privacy_loss=no_device,
            channel_uses=no_group,
            app_scalars=no_group,
            downlink_scalars=no_group,
            fronthaul_scalars=0.0,
        )

    @classmethod
    def total(cls, ledgers: Iterable["Ledger"]) -> "Ledger":
        """Return the ledger of several exchanges that follow each other."""
        return functools.reduce(cls.followed_by, ledgers)

    def followed_by(self, later: "Ledger") -> "Ledger":
        """Add the ledger of an exchange that starts once every group of this one is done."""
        start = self.channel_uses.max()
        has_later_average = np.bincount(self.group, later.weight)[self.group] > 0
        return Ledger(
            group=self.group,
            status=np.maximum(self.status, later.status),
            weight=np.where(has_later_average, later.weight, self.weight),
            data_symbols=self.data_symbols + later.data_symbols,
            data_energy=self.data_energy + later.data_energy,
            pilot_energy=self.pilot_energy + later.pilot_energy,
            peak_power=np.maximum(self.peak_power, later.peak_power),
            reported_scalars=self.reported_scalars + later.reported_scalars,
            privacy_loss=np.maximum(self.privacy_loss, later.privacy_loss),
            channel_uses=np.where(later.channel_uses > 0, start + later.channel_uses, self.channel_uses),
            app_scalars=self.app_scalars + later.app_scalars,
            downlink_scalars=self.downlink_scalars + later.downlink_scalars,
            fronthaul_scalars=self.fronthaul_scalars + later.fronthaul_scalars,
        )

    def with_app_scalars(self, group: int, scalars: int) -> "Ledger":
        """Return the ledger with more numbers that a group's Flower app sent on the side channel."""
        app_scalars = self.app_scalars.copy()
        app_scalars[group] += scalars
        return replace(self, app_scalars=app_scalars)

    @property
    def energy(self) -> FloatArray:
        """All that each device has radiated, (K,)."""
        return self.data_energy + self.pilot_energy
