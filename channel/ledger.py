"""The ledger: who sent, with what weight and at what cost. Every cost in the results is read from it."""

import enum
import functools
from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np

from flower_ota.channel.arrays import FloatArray, IntArray
from flower_ota.channel.radio import Radio


class Status(enum.IntEnum):
    """How far a device has come on the way to sending. Over several exchanges, the furthest counts."""

    NO_LINK = 0
    NOT_SCHEDULED = 1
    DROPPED = 2  # It was scheduled, but no usable upload came.
    LATE = 3  # It was still training at the deadline.
    SILENCED = 4  # It had an upload, but the design gave it no power, or its digital link had no rate.
    SENT = 5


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
        report_energy: What it radiated to send its reports as bits.
        peak_power: The mean power of its loudest coherence block, over its power limit.
        reported_scalars: The real numbers that its uploads put on the side channel.
        privacy_loss: The μ² that it has spent since the start of the job, where privacy is accounted.
        compute_seconds: How long the training takes that it has begun.
        compute_joules: What it spends on that training.
        staleness: The rounds since it got the model from which its update started.

    The rows of the groups have the shape (G,), and hold what belongs to no single device.

    Attributes:
        channel_uses: The pilot and data symbols from the start until the group is done.
        side_channel_uses: How many fewer those would be if the reports were free.
        app_scalars: The real numbers, such as metrics, that the group's Flower app sent beside its uploads.
        downlink_scalars: The real numbers that were broadcast to the group.
        feedback_scalars: The real numbers that told its devices how to send, such as their coefficients.

    Three numbers belong to all groups together.

    Attributes:
        fronthaul_scalars: The complex scalars that the fronthaul carried.
        wait_seconds: How long the server has waited for the devices to train.
        idle_symbols: On the OFDM grid, the resource elements that go by unused while a transmission waits for
            the blocks of the one before it to end.
    """

    group: IntArray
    status: IntArray
    weight: FloatArray
    data_symbols: FloatArray
    data_energy: FloatArray
    pilot_energy: FloatArray
    report_energy: FloatArray
    peak_power: FloatArray
    reported_scalars: FloatArray
    privacy_loss: FloatArray
    compute_seconds: FloatArray
    compute_joules: FloatArray
    staleness: FloatArray
    channel_uses: FloatArray
    side_channel_uses: FloatArray
    app_scalars: FloatArray
    downlink_scalars: FloatArray
    feedback_scalars: FloatArray
    fronthaul_scalars: float
    wait_seconds: float
    idle_symbols: float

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
            report_energy=no_device,
            peak_power=no_device,
            reported_scalars=no_device,
            privacy_loss=no_device,
            compute_seconds=no_device,
            compute_joules=no_device,
            staleness=no_device,
            channel_uses=no_group,
            side_channel_uses=no_group,
            app_scalars=no_group,
            downlink_scalars=no_group,
            feedback_scalars=no_group,
            fronthaul_scalars=0.0,
            wait_seconds=0.0,
            idle_symbols=0.0,
        )

    @classmethod
    def total(cls, ledgers: Iterable["Ledger"]) -> "Ledger":
        """Return the ledger of several exchanges that follow each other."""
        return functools.reduce(cls.followed_by, ledgers)

    def followed_by(self, later: "Ledger") -> "Ledger":
        """Add the ledger of an exchange that starts once every group of this one is done."""
        goes_on = later.channel_uses > 0
        start = self.channel_uses.max()
        start_with_free_reports = (self.channel_uses - self.side_channel_uses).max()
        delay_by_reports = start - start_with_free_reports + later.side_channel_uses
        has_later_average = np.bincount(self.group, later.weight)[self.group] > 0
        return Ledger(
            group=self.group,
            status=np.maximum(self.status, later.status),
            weight=np.where(has_later_average, later.weight, self.weight),
            data_symbols=self.data_symbols + later.data_symbols,
            data_energy=self.data_energy + later.data_energy,
            pilot_energy=self.pilot_energy + later.pilot_energy,
            report_energy=self.report_energy + later.report_energy,
            peak_power=np.maximum(self.peak_power, later.peak_power),
            reported_scalars=self.reported_scalars + later.reported_scalars,
            privacy_loss=np.maximum(self.privacy_loss, later.privacy_loss),
            compute_seconds=self.compute_seconds + later.compute_seconds,
            compute_joules=self.compute_joules + later.compute_joules,
            staleness=np.maximum(self.staleness, later.staleness),
            channel_uses=np.where(goes_on, start + later.channel_uses, self.channel_uses),
            side_channel_uses=np.where(goes_on, delay_by_reports, self.side_channel_uses),
            app_scalars=self.app_scalars + later.app_scalars,
            downlink_scalars=self.downlink_scalars + later.downlink_scalars,
            feedback_scalars=self.feedback_scalars + later.feedback_scalars,
            fronthaul_scalars=self.fronthaul_scalars + later.fronthaul_scalars,
            wait_seconds=self.wait_seconds + later.wait_seconds,
            idle_symbols=self.idle_symbols + later.idle_symbols,
        )

    def waited_for(self, radio: Radio) -> "Ledger":
        """Return the ledger of a transmission that must have ended before the next one can begin."""
        if radio.ofdm is None:
            return self
        used = float(self.channel_uses.max())
        return replace(self, idle_symbols=radio.ofdm.in_whole_rows(used + self.idle_symbols) - used)

    @property
    def energy(self) -> FloatArray:
        """All that each device has radiated, (K,)."""
        return self.data_energy + self.pilot_energy + self.report_energy

    def downlink_seconds(self, radio: Radio) -> float:
        """Return the time of the broadcasts and the feedback. The groups are served one after another."""
        return radio.downlink_seconds(float(self.downlink_scalars.sum() + self.feedback_scalars.sum()))

    def seconds(self, radio: Radio) -> float:
        """Return the whole time: the downlink, the wait, and the uplink until the last group is done."""
        uplink_seconds = radio.air_seconds(float(self.channel_uses.max()) + self.idle_symbols)
        return self.downlink_seconds(radio) + self.wait_seconds + uplink_seconds
