"""Gathering the sums and the costs of an analogue exchange's blocks into one reception."""

import math
from dataclasses import replace

import numpy as np

from flower_ota.channel.arrays import AnyArray, BoolArray, FloatArray
from flower_ota.channel.design.choose import feedback_of
from flower_ota.channel.design.problem import Design
from flower_ota.channel.exchange import BlockDesign, Exchange, Reception
from flower_ota.channel.ledger import Ledger, Status
from flower_ota.channel.link.designer import BatchDesign
from flower_ota.channel.link.frame import BlockBatch, Frame, unpack
from flower_ota.channel.sound.sounding import Sounding
from flower_ota.channel.transmit.transmission import Transmission


class Tally:
    """What has arrived and what has been spent so far. Its arrays cover the K scheduled devices."""

    def __init__(self, exchange: Exchange, sounding: Sounding, frame: Frame) -> None:
        self._exchange = exchange
        self._sounding = sounding
        self._frame = frame
        self._sums: list[AnyArray] = []
        for position, slots in enumerate(frame.group_slots):
            is_complex = frame.is_packed or np.iscomplexobj(frame.symbols.get(position, 0.0))
            self._sums.append(np.zeros(slots, np.complex64 if is_complex else np.float32))
        self._predicted_mse = np.zeros(len(exchange.lengths))
        self._block_energy = np.zeros((len(sounding.devices), frame.device_blocks.max()))
        self._data_symbols = np.zeros(len(sounding.devices))
        self._summed_gains = np.zeros(len(sounding.devices))
        self._designed_blocks = np.zeros(len(sounding.devices))
        self._fronthaul_scalars = 0.0
        self._designs: list[Design] = []
        self._first_block: BlockDesign | None = None

    def add(self, blocks: BlockBatch, design: BatchDesign, tx: Transmission, sums: AnyArray) -> None:
        """Take the combiners' outputs `sums` for some blocks, and charge for the transmission `tx`."""
        for position, group_sum in zip(blocks.groups, sums, strict=True):
            self._add_sum(position, group_sum, blocks, design)

        block = blocks.slots.start // self._frame.block_slots
        self._block_energy[blocks.senders, block : block + len(tx.b)] += tx.block_energies()
        self._data_symbols += blocks.slot_counts @ ((design.b != 0) & (design.problem.target > 0))
        self._summed_gains += blocks.slot_counts @ design.solution.gains
        self._designed_blocks[blocks.senders] += len(tx.b)
        load = self._sounding.fronthaul_load(len(blocks.groups), slots=blocks.slot_counts.sum())
        self._fronthaul_scalars += load.signals + len(tx.b) * load.combiners

        if block == 0:
            self._designs += design.solution.designs[:1]
        if self._first_block is None:
            # This b belongs to the problem, which takes correlated symbols as having unit power.
            self._first_block = BlockDesign(design.problem, design.solution.b[0], design.v[0])

    def _add_sum(self, position: int, group_sum: AnyArray, blocks: BlockBatch, design: BatchDesign) -> None:
        """Put one group's sum into its slots, and add the blocks' part of its predicted MSE."""
        group = self._sounding.groups[position]
        shift = self._mean_shift(group, design)
        if shift.any():
            one_in_each_entry = (1 + 1j) * math.sqrt(0.5) if self._frame.is_packed else 1
            group_sum = group_sum + np.repeat(shift, blocks.slot_counts) * one_in_each_entry
        self._sums[position][blocks.slots] = (
            group_sum if np.iscomplexobj(self._sums[position]) else group_sum.real
        )
        share_of_slots = blocks.slot_counts / len(self._sums[position])
        self._predicted_mse[group] += share_of_slots @ (design.predicted_mse[:, position] + shift**2)

    def _mean_shift(self, group: int, design: BatchDesign) -> FloatArray:
        """Return what takes the means of each block's silenced devices out of the group's average, (B,)."""
        silenced = design.problem.silent(design.b)
        if not self._frame.scheme.averages_senders or not silenced.any():
            return np.zeros(len(design.b))
        return self._exchange.reports.mean_shift(group, self._sounding.for_all_devices(silenced))

    @property
    def has_sent(self) -> BoolArray:
        """Whether each device has had any power in any block."""
        return self._data_symbols > 0

    @property
    def device_gains(self) -> FloatArray:
        """The gain with which each device has arrived, over its target, as a mean over its slots."""
        return np.asarray(self._summed_gains / self._data_symbols.clip(min=1))

    def reception(self) -> Reception:
        """Return the sums of the whole frame, with their ledger."""
        sums = Reception.silence(self._exchange).sums
        for group, symbols in zip(self._sounding.groups, self._sums, strict=True):
            sums[group] = unpack(symbols, len(sums[group])) if self._frame.is_packed else symbols
        return Reception(sums, self._predicted_mse, self._ledger(), self._designs, self._first_block)

    def _ledger(self) -> Ledger:
        sounding = self._sounding
        frame = self._frame
        statistics = sounding.statistics
        # A device sends its pilot in each block in which it has data, even if the design then silences it.
        pilot_symbols = statistics.pilot_length * frame.device_blocks
        pilot_energy = frame.device_blocks * statistics.pilot_energy
        loudest_block = self._block_energy.max(axis=1) / frame.device_slots.clip(1, frame.block_slots)
        pilot_load = sounding.fronthaul_load(0, pilots=int(pilot_symbols.max())).pilots
        return replace(
            Ledger.empty(sounding.scenario.group),
            status=sounding.for_all_devices(np.where(self.has_sent, Status.SENT, 0)),
            data_symbols=sounding.for_all_devices(self._data_symbols),
            data_energy=sounding.for_all_devices(self._block_energy.sum(axis=1)),
            pilot_energy=sounding.for_all_devices(pilot_energy),
            peak_power=sounding.for_all_devices(loudest_block) / sounding.scenario.max_power,
            channel_uses=sounding.latest_of_each_group(pilot_symbols + frame.device_slots),
            feedback_scalars=self._feedback_scalars(),
            fronthaul_scalars=self._fronthaul_scalars + pilot_load,
        )

    def _feedback_scalars(self) -> FloatArray:
        """Return the real numbers that told each group's devices how to send."""
        feedback = feedback_of(self._frame.scheme)
        blocks = self._sounding.total_of_each_group(self._designed_blocks)
        devices = self._sounding.total_of_each_group(self._designed_blocks > 0)
        return (
            feedback.per_block * blocks + feedback.per_device * devices + feedback.per_group * (devices > 0)
        )
