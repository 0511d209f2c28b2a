"""The digital side channel, on which the devices' reports take real air time (`side_channel: digital`).

Each reported number takes `side_channel_bits` bits, and a number that has not changed since the device last
reported it is not sent again. Before an analogue exchange, the reports go over the digital link with pilots
of their own. A device on a digital uplink puts them into the packet that it sends anyway.

The rounding to those bits is not simulated. A device can normalise with its rounded mean and standard
deviation, and the rounding then causes no error in the sum.
"""

import math
from dataclasses import replace

import numpy as np

from flower_ota.channel.arrays import BoolArray, FloatArray
from flower_ota.channel.checks import InputError
from flower_ota.channel.exchange import Exchange, Reports
from flower_ota.channel.ledger import Ledger, Status
from flower_ota.channel.link.packets import Packets, send_packets
from flower_ota.channel.memory import JobMemory
from flower_ota.channel.receive.fronthaul import Fronthaul
from flower_ota.channel.scenario import Scenario
from flower_ota.channel.scheme import Scheme
from flower_ota.channel.sound.sounding import Sounding
from flower_ota.channel.validation import check_channels


def count_new_numbers(reports: Reports, memory: JobMemory, with_statistics: bool = True) -> FloatArray:
    """Return how many of each device's numbers have changed since its last report, (K,), and keep them.

    The mean and the standard deviation are among them only `with_statistics`.
    """
    counts = np.zeros(len(reports.group))
    for group, buffers in reports.buffers.items():
        devices = reports.devices_of(group)
        rows = reports.row[devices]
        parts = [reports.examples[devices]]
        if with_statistics:
            parts += [reports.mean[devices], reports.std[devices]]
        parts += [array[rows] for array in buffers.values()]
        if group in reports.sketches:
            parts.append(reports.sketches[group][rows])
        numbers = np.concatenate([part.reshape(len(devices), -1) for part in parts], axis=1, dtype=float)

        members = np.flatnonzero(reports.group == group)
        shape = (len(members), numbers.shape[1])
        kept = memory.setdefault(f"last reports {group}", {})
        if "numbers" not in kept or kept["numbers"].shape != shape:
            kept["numbers"] = np.full(shape, np.nan)
        counts[devices] = (numbers != kept["numbers"][devices - members[0]]).sum(axis=1)
        kept["numbers"][devices - members[0]] = numbers
    return counts


class DigitalSideChannel:
    """A digital link of its own for the reports, on the scheme's receiver and at the scheme's power."""

    def __init__(self, scenario: Scenario) -> None:
        self._scheme = scenario.scheme
        self._radio = scenario.radio
        self._data_slots = (scenario.radio.symbols_in_block or math.inf) - scenario.pilot_length
        self._scenario = replace(scenario, scheme=_report_scheme(scenario))
        check_channels(self._scenario)
        self._sounding: Sounding | None = None

    def send_reports(self, exchange: Exchange, memory: JobMemory) -> Ledger:
        """Return the cost of the reports that no packet of data carries."""
        senders = exchange.reports.weight > 0
        if self._scheme.access:
            senders = senders & (exchange.entries == 0)
        bits = self._radio.side_channel_bits * exchange.reports.scalars
        if self._scheme.csi == "reciprocity":
            # Only the device knows in which blocks it has stayed silent. It reports that with one bit each.
            bits = bits + self._blocks(exchange)
        return self._send(senders, bits, exchange, memory)

    def send_app_scalars(self, scalars: FloatArray, exchange: Exchange, memory: JobMemory) -> Ledger:
        """Return the cost of the numbers, (G,), that each group's Flower app has sent beside its uploads.

        They are divided evenly among the group's devices that have an upload, or else among all with a link.
        """
        group = self._scenario.group
        has_upload = exchange.reports.weight > 0
        group_has_upload = np.bincount(group, has_upload)[group] > 0
        senders = np.where(group_has_upload, has_upload, self._scenario.has_link) & (scalars[group] > 0)
        numbers = scalars[group] / np.bincount(group, senders).clip(min=1)[group]
        return self._send(senders, self._radio.side_channel_bits * numbers, exchange, memory)

    def _blocks(self, exchange: Exchange) -> FloatArray:
        """Return the coherence blocks that each device's data takes."""
        slots = np.ceil(exchange.entries / self._scheme.entries_per_slot)
        return np.asarray(np.maximum(np.ceil(slots / self._data_slots), slots > 0))

    def _send(self, senders: BoolArray, bits: FloatArray, exchange: Exchange, memory: JobMemory) -> Ledger:
        """Send these bits, (K,). A sender with no bits still sends its pilot, to show that it is there."""
        nothing = Ledger.empty(self._scenario.group)
        if not senders.any():
            return nothing
        devices = np.flatnonzero(exchange.schedule.chosen | senders)
        if self._sounding is None or not np.array_equal(self._sounding.devices, devices):
            self._sounding = Sounding(self._scenario, devices, Fronthaul())
        packets = Packets(senders[devices], (bits * senders)[devices], are_short=True)
        # The link gives power to the devices that have a target, and here those are the senders.
        ones = senders.astype(float)
        reporting = replace(exchange, reports=replace(exchange.reports, examples=ones, std=ones))
        sent = send_packets(packets, reporting, self._sounding, memory)
        for device in np.flatnonzero(senders & (sent.status != Status.SENT)):
            raise InputError(
                f"side_channel: in round {exchange.server_round}, device {device} has no rate at all, so its "
                "reports would never arrive. Raise the power, or leave it out with strongest_share."
            )

        # All groups wait until the last report is through.
        symbols = np.full(len(self._scenario.groups), sent.channel_uses.max())
        return replace(
            nothing,
            report_energy=sent.energy,
            channel_uses=symbols,
            side_channel_uses=symbols,
            feedback_scalars=sent.feedback_scalars,
            fronthaul_scalars=sent.fronthaul_scalars,
        )


def _report_scheme(scenario: Scenario) -> Scheme:
    """Return the digital scheme of the reports.

    It serves half as many devices at a time as there are antennas, so that those can tell them well apart,
    and fills at most half of a coherence block with their pilots.
    """
    scheme = scenario.scheme
    sites, antennas = scenario.fading.correlation.shape[1:3]
    listening = antennas if scheme.level.is_cellular else sites * antennas
    at_once = min(listening, scenario.radio.symbols_in_block or listening) // 2
    return Scheme(
        receiver=scheme.receiver,
        access="mmse",
        at_once=max(1, at_once),
        cluster_size=scheme.cluster_size,
        csi="perfect" if scheme.csi == "perfect" else "estimated",
        max_power_dbm=scheme.max_power_dbm,
        pilot_power_dbm=scheme.pilot_power_dbm,
    )
