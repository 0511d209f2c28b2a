"""Cutting an analogue round into runs: slots in which the same devices send, under the same pilots."""

import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

from flower_ota.channel.arrays import AnyArray, BoolArray, IntArray
from flower_ota.channel.sketch import sections
from flower_ota.channel.sound.estimation import ChannelStatistics
from flower_ota.channel.sound.sounding import Blocks, Sounding


class Run(NamedTuple):
    """Some slots of one section, with the channels and estimates (B, K, L, N) of the blocks that they touch.

    Runs with the same `stream` number draw their noise from one stream.
    """

    section: int
    stream: int
    slots: slice
    sending: BoolArray
    statistics: ChannelStatistics
    h: AnyArray
    h_hat: AnyArray


def runs(
    sounding: Sounding,
    draw: Callable[[int, int], Blocks],
    slots: IntArray,
    lengths: Sequence[int],
    width: int,
) -> Iterator[Run]:
    """Go through a round, drawing its blocks a batch at a time.

    Each device sends in its first `slots` (K), and sends a pilot in each block that those touch. `lengths`
    are the groups' slots, and `width` those of a block.
    """
    parts, end, batch = sections(lengths), int(slots.max()), sounding.batch

    def statistics_at(slot: int) -> ChannelStatistics:
        return sounding.statistics.among(slots > slot // width * width)

    for number, first in enumerate(range(0, end, batch * width)):
        blocks = draw(number, min(batch, blocks_for(end - first, width)))
        for index, part in enumerate(parts):
            edges = [max(part.start, first), min(part.stop, first + batch * width, end)]
            if edges[0] >= edges[1]:
                continue
            # A group that ended inside the section's first block has sent its pilots in that block alone.
            next_block = blocks_for(edges[0], width) * width
            if next_block < edges[1] and statistics_at(next_block) is not statistics_at(edges[0]):
                edges.insert(1, next_block)
            for start, stop in itertools.pairwise(edges):
                touched = blocks.part(slice((start - first) // width, blocks_for(stop - first, width)))
                statistics = statistics_at(start)
                yield Run(
                    section=index,
                    stream=number * len(parts) + index,
                    slots=slice(start, stop),
                    sending=slots >= part.stop,
                    statistics=statistics,
                    h=touched.h,
                    h_hat=touched.estimate(statistics),
                )


def blocks_for(slots: int, width: int) -> int:
    """Return how many blocks so many slots take."""
    return -(-slots // width)
