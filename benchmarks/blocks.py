"""Coherence blocks: a whole round, the batch against a loop, and growth with their number."""

import tracemalloc
from collections.abc import Callable, Iterator

from benchmarks.rounds import local_round
from benchmarks.setting import LENGTH, Row, duration, median_seconds, sender, speed_up
from flower_ota import preset
from flower_ota.channel.models.network import Network
from flower_ota.channel.radio import Radio

BLOCKS, SLOTS = 252, 190


def _sender(length: int, block_symbols: int | None) -> Callable[[], object]:
    scheme = preset("level3-balanced", solver="full-power")
    return sender(Network(), Radio(block_symbols=block_symbols), scheme, 30, length, 1e-3)


def _working_bytes(send: Callable[[], object], length: int) -> int:
    """Return the peak of a round, less the three sums that it returns."""
    tracemalloc.start()
    send()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak - 3 * 4 * length


def blocks() -> Iterator[Row]:
    balanced = "schemes=level3-balanced"
    many, one = median_seconds(
        local_round(balanced, "scheme_overrides.solver=full-power", "radio.block_symbols=200"),
        local_round(balanced),
        repeats=15,
    )
    what, ratio = f"A whole round of {BLOCKS} blocks, against one block with quasi-Newton", many / one
    yield Row(what, duration(many), duration(one), f"{ratio:.2f}× its time", "at most 3.5×", ratio <= 3.5)

    batch, longer, single = _sender(LENGTH, 200), _sender(10 * LENGTH, 200), _sender(SLOTS, None)
    ours, tenfold, loop = median_seconds(batch, longer, lambda: [single() for _ in range(BLOCKS)], repeats=7)
    yield speed_up("The radio's share of it, against a loop over single blocks", ours, loop, 3)
    ratio = tenfold / ours
    yield Row(
        "Ten times the blocks",
        duration(tenfold),
        duration(ours),
        f"{ratio:.1f}× the time",
        "at most 11×",
        ratio <= 11,
    )
    small, large = _working_bytes(batch, LENGTH), _working_bytes(longer, 10 * LENGTH)
    sizes = (f"{each / 1e6:.1f} MB" for each in (large, small))
    yield Row(
        "Their working memory", *sizes, f"{large / small:.2f}× as much", "no more", large <= 1.01 * small
    )


def grid() -> Iterator[Row]:
    """A round of the paper's size on the OFDM grid, against one with as many flat blocks."""
    scheme = ("schemes=level3-balanced", "scheme_overrides.solver=full-power")
    phone = (
        "radio={ofdm: {}, timing_error_ns: 400, frequency_error_hz: 200, speed_kmh: 30}",
        "channel={delay_profile: tdl-c, delay_spread_ns: 300}",
    )
    on_grid, flat = median_seconds(
        local_round(*scheme, *phone), local_round(*scheme, "radio.block_symbols=168"), repeats=9
    )
    ratio = on_grid / flat
    what = "A whole round on the OFDM grid with a phone's impairments, against flat blocks of 168 symbols"
    yield Row(what, duration(on_grid), duration(flat), f"{ratio:.2f}× its time", "at most 5×", ratio <= 5)
