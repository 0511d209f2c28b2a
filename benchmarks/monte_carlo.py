"""`AirComp.monte_carlo` against the loop of `average` that a user would otherwise write."""

from collections.abc import Iterator

import numpy as np

from benchmarks.setting import Row, median_seconds, speed_up
from flower_ota import AirComp

DEVICES = 20
DRAWS = 500


def _radio() -> AirComp:
    return AirComp("uniform-forcing", [DEVICES], radio={"snr_db": 10}, channel="iid")


def _row(entries: int) -> Row:
    batched = _radio()
    looped = _radio()
    # The loop's vectors are drawn beforehand, so that its time is that of `average` alone.
    vectors = np.random.default_rng(0).standard_normal((DRAWS, DEVICES, entries), np.float32)
    ours, loop = median_seconds(
        lambda: batched.monte_carlo(DRAWS, entries),
        lambda: [looped.average([rows]).mse_measured for rows in vectors],
        repeats=5,
    )
    what = f"{DRAWS} draws of uniform forcing with {DEVICES} devices and {entries:,} entries, against a loop"
    return speed_up(what, ours, loop, 30)


def monte_carlo() -> Iterator[Row]:
    for entries in (100, 1000):
        yield _row(entries)
