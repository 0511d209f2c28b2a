"""3,000 devices of five samples each."""

from collections.abc import Callable, Iterator

from benchmarks.rounds import local_round
from benchmarks.setting import LENGTH, Row, at_most, median_seconds, sender
from flower_ota import Network, Radio, preset

CROWD = "group_overrides={devices: 1000, samples_per_device: 5}"


def _radio(devices: int) -> Callable[[], object]:
    return sender(Network(), Radio(), preset("level3-balanced", solver="full-power"), devices, LENGTH, 1e-3)


def crowd() -> Iterator[Row]:
    names = ("error-free", "level3-crowd", "level3-balanced")
    plain, ours, balanced = median_seconds(
        *(local_round(CROWD, f"schemes={name}") for name in names), repeats=3
    )
    yield at_most("3,000 devices: a `level3-crowd` round, against an error-free one", ours, plain, 2)
    yield at_most("A `level3-balanced` round, against the same", balanced, plain, 15)
    many, few = median_seconds(_radio(3000), _radio(300), repeats=5)
    yield at_most("The radio's share at full power, against that for 300 devices", many, few, 12)
