"""The frame of an analogue exchange: which symbol goes into which slot of which coherence block.

A coherence block starts with τp pilot symbols, and its other symbols are data slots. All groups start in
slot 0. A group with a shorter model falls silent after its last slot, so the frame has a few sections in
each of which the same groups send. Every block of every section gets a design of its own.
"""

import functools
import itertools
import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from flower_ota.channel.arrays import AnyArray, IntArray, Vector
from flower_ota.channel.checks import InputError
from flower_ota.channel.exchange import Exchange
from flower_ota.channel.grid.blocks import GridBlocks
from flower_ota.channel.sketch import sections
from flower_ota.channel.sound.estimation import ChannelStatistics
from flower_ota.channel.sound.sounding import BlockChannels, Sounding


class BlockBatch(NamedTuple):
    """B consecutive coherence blocks, or parts of them, in which the same devices send data and pilots.

    Attributes:
        slots: The data slots of the frame that the batch covers.
        slot_counts: How many of them lie in each block, (B,).
        section: The number of the frame's section that holds them.
        senders: The devices that send, as positions among the scheduled devices.
        groups: Their groups, as positions among the sounding's groups.
        statistics: What the receiver knows of the channels, given who sends a pilot in these blocks.
        channels: The true channels, and the noise on the pilots.
        noise_rng: The random stream of the noise on the data.
    """

    slots: slice
    slot_counts: IntArray
    section: int
    senders: IntArray
    groups: IntArray
    statistics: ChannelStatistics
    channels: BlockChannels
    noise_rng: np.random.Generator


class Frame:
    """The scheduled devices' symbols, laid into data slots.

    Attributes:
        is_packed: Whether a slot holds two entries, as the real and the imaginary part of its symbol.
        is_complex: Whether any symbols are complex, because they are packed or were so to begin with.
        symbols: For each of the sounding's groups that sends, its senders' symbols, (senders, slots).
        device_slots: How many slots each scheduled device fills, (K,).
        group_slots: How many slots each of the sounding's groups fills.
        block_slots: The data slots of one coherence block. Without `block_symbols` there is just one block.
    """

    def __init__(self, exchange: Exchange, sounding: Sounding) -> None:
        self._exchange = exchange
        self._sounding = sounding
        self.scheme = sounding.scenario.scheme
        self.is_packed = self.scheme.packing == "complex" or exchange.is_packed
        entries_per_slot = 2 if self.is_packed else 1
        self.device_slots = ceil_divide(exchange.entries[sounding.devices], entries_per_slot)
        self.group_slots = ceil_divide(np.array(exchange.lengths)[sounding.groups], entries_per_slot).tolist()
        self.symbols: dict[int, AnyArray] = {}
        for position in np.unique(sounding.group[self.device_slots > 0]).tolist():
            entries = exchange.symbols_of(
                sounding.devices[(sounding.group == position) & (self.device_slots > 0)]
            )
            self.symbols[position] = pack(entries) if self.is_packed else entries
        self.is_complex = any(map(np.iscomplexobj, self.symbols.values()))
        if self.is_complex and self.scheme.real_part:
            raise InputError(
                "real_part: the design is for real symbols, and these are complex. Set it to false."
            )
        block_symbols = sounding.scenario.radio.symbols_in_block
        if block_symbols is None:
            self.block_slots: int = max(self.group_slots)
        else:
            self.block_slots = block_symbols - sounding.pilot_length

    @property
    def device_blocks(self) -> IntArray:
        """The number of coherence blocks in which each scheduled device sends, (K,)."""
        return ceil_divide(self.device_slots, self.block_slots)

    def coherence_blocks(self) -> Iterator[BlockBatch]:
        """Go through the frame. The fading is drawn a few blocks at a time, so that memory stays bounded."""
        sounding = self._sounding
        width = self.block_slots
        frame_sections = sections(self.group_slots)
        end = int(self.device_slots.max())
        slots_per_draw = sounding.blocks_per_draw * width
        draw_channels = self._source_of_channels()
        for draw, first in enumerate(range(0, end, slots_per_draw)):
            last = min(first + slots_per_draw, end)
            channels = draw_channels(draw, math.ceil((last - first) / width))
            for number, section in enumerate(frame_sections):
                drawn = range(max(section.start, first), min(section.stop, last))
                if not drawn:
                    continue
                senders = np.flatnonzero(self.device_slots >= section.stop)
                stream = draw * len(frame_sections) + number
                noise_rng = sounding.rng("noise", self._exchange.stream_counter, stream)
                for start, stop in self._split_where_pilots_change(drawn.start, drawn.stop):
                    block_starts = np.arange(start // width, math.ceil(stop / width) + 1) * width
                    blocks = slice((start - first) // width, math.ceil((stop - first) / width))
                    yield BlockBatch(
                        slots=slice(start, stop),
                        slot_counts=np.diff(block_starts.clip(start, stop)),
                        section=number,
                        senders=senders,
                        groups=np.unique(sounding.group[senders]),
                        statistics=self._statistics_at(start),
                        channels=channels.of_blocks(blocks),
                        noise_rng=noise_rng,
                    )

    def _source_of_channels(self) -> Callable[[int, int], BlockChannels]:
        """Return the function that gives the channels of a draw, from its number and its count of blocks."""
        grid = self._sounding.scenario.grid
        if grid is None:
            return functools.partial(self._sounding.draw, self._exchange)
        return GridBlocks(grid, self._exchange, self._sounding, self.device_blocks).draw

    def _statistics_at(self, slot: int) -> ChannelStatistics:
        """Return the statistics of a slot's block. A device sends its pilot if it has data in the block."""
        block_start = slot // self.block_slots * self.block_slots
        return self._sounding.statistics.among(self.device_slots > block_start)

    def _split_where_pilots_change(self, start: int, stop: int) -> Iterator[tuple[int, int]]:
        """Cut a section's slots after their first block, if a group that ended in it has its pilots there."""
        next_block = math.ceil(start / self.block_slots) * self.block_slots
        if next_block < stop and self._statistics_at(next_block) is not self._statistics_at(start):
            return itertools.pairwise([start, next_block, stop])
        return itertools.pairwise([start, stop])


def ceil_divide(counts: IntArray, size: int) -> IntArray:
    """Return how many pieces of this size each count needs."""
    return -(-counts // size)


def pack(entries: Vector) -> AnyArray:
    """Return complex symbols with two of the real entries (senders, D) in each, at the same mean power."""
    senders, length = entries.shape
    padded = np.zeros((senders, length + length % 2), np.float32)
    np.multiply(entries, math.sqrt(0.5), out=padded[:, :length])
    return padded.view(np.complex64)


def unpack(symbols: AnyArray, length: int) -> Vector:
    """Return the `length` real entries that `pack` has put into these symbols."""
    return symbols.view(np.float32)[:length] * math.sqrt(2)
