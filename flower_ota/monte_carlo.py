"""The work behind `AirComp.monte_carlo`, which measures the MSE over many independent rounds.

Each round is called a draw. Where the settings allow it, channel/monte_carlo/ computes a batch of many draws
at once. Otherwise the rounds are simulated one by one.
"""

import logging
from collections.abc import Callable, Iterator, Sequence
from numbers import Integral
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from flower_ota.channel.arrays import FloatArray, Vector
from flower_ota.channel.checks import InputError
from flower_ota.channel.monte_carlo.coverage import reason_to_loop
from flower_ota.channel.monte_carlo.draws import batched_draws, numbers_per_draw
from flower_ota.channel.scenario import Scenario
from flower_ota.experiment.resources import require_memory
from flower_ota.strategies.encodings.uploads import FEWEST_ENTRIES

if TYPE_CHECKING:
    from flower_ota.aircomp import AirCompResult

logger = logging.getLogger("flower_ota")

Average = Callable[[list[Vector]], "AirCompResult"]

_LARGEST_COUNT = 10**12
# For the memory estimate, these are the bytes of one group's two results in a draw, and roughly the bytes for
# each number that a draw works on.
_RESULT_BYTES = 16
_WORKING_BYTES = 16


class MonteCarloResult(NamedTuple):
    """The MSEs of many rounds. It can be unpacked as a pair, or read by the names below.

    Each row is what `AirCompResult` holds under the same name for one round. An MSE that does not exist is
    NaN, as when truncated channel inversion has silenced all devices of a group.

    Attributes:
        mse_predicted: The value of `mse_measured` that the closed-form expression predicts, (draws, groups).
        mse_measured: The mean squared error that the channel causes in an entry, (draws, groups).
    """

    mse_predicted: FloatArray
    mse_measured: FloatArray


def run_monte_carlo(
    scenario: Scenario, average: Average, first_round: int, draws: int, entries: int | Sequence[int]
) -> MonteCarloResult:
    """Return the errors of `draws` rounds of standard normal vectors.

    Args:
        scenario: The network, the radio, the scheme and the groups.
        average: The function that simulates the next round. It is used if the draws cannot be batched.
        first_round: The number of that next round, which selects the random streams.
        draws: The number of rounds, which has not been checked yet.
        entries: The length of the vectors, or a length for each group, which has not been checked yet.
    """
    groups = len(scenario.groups)
    draws = _checked_count("draws", draws, fewest=1)
    lengths = _checked_entries(entries, groups, FEWEST_ENTRIES if scenario.scheme.normalise else 1)

    if reason := reason_to_loop(scenario):
        logger.info("monte_carlo loops over single rounds, since its batches do not cover %s.", reason)
        working_numbers = sum(size * length for size, length in zip(scenario.sizes, lengths, strict=True))
        batches = _single_rounds(scenario, average, first_round, draws, lengths)
    else:
        working_numbers = numbers_per_draw(scenario, lengths)
        batches = batched_draws(scenario, first_round, draws, lengths)
    require_memory({"draws": _RESULT_BYTES * draws * groups, "entries": _WORKING_BYTES * working_numbers})

    result = MonteCarloResult(np.empty((draws, groups)), np.empty((draws, groups)))
    done = 0
    for predicted, measured in batches:
        rows = slice(done, done + len(measured))
        result.mse_predicted[rows] = predicted
        result.mse_measured[rows] = measured
        done = rows.stop
    return result


def _single_rounds(
    scenario: Scenario, average: Average, first_round: int, draws: int, lengths: list[int]
) -> Iterator[tuple[FloatArray, FloatArray]]:
    """Yield the predicted and the measured MSE of each round, as a batch of one draw, (1, G)."""
    for server_round in range(first_round, first_round + draws):
        rng = scenario.streams.get("monte carlo entries", server_round)
        shapes = zip(scenario.sizes, lengths, strict=True)
        result = average([rng.standard_normal(shape, np.float32) for shape in shapes])
        yield result.mse_predicted[None], result.mse_measured[None]


def _checked_entries(entries: Any, groups: int, fewest: int) -> list[int]:
    """Return each group's number of entries, from one number or from one for each group."""
    if isinstance(entries, np.ndarray):
        entries = entries.tolist()
    if not isinstance(entries, Sequence) or isinstance(entries, str | bytes):
        return [_checked_count("entries", entries, fewest)] * groups
    if len(entries) != groups:
        raise InputError(
            f"entries: there are {len(entries)} for {groups} groups. Give one number, or one for each group."
        )
    return [_checked_count(f"entries[{g}]", length, fewest) for g, length in enumerate(entries)]


def _checked_count(key: str, value: Any, fewest: int) -> int:
    remedy = f"Give an integer from {fewest} to {_LARGEST_COUNT:.0e}, such as 1000."
    if isinstance(value, bool) or not isinstance(value, Integral):
        raise InputError(f"{key}: {value!r:.60} is not an integer. {remedy}")
    if not fewest <= int(value) <= _LARGEST_COUNT:
        raise InputError(f"{key}: {value} is out of range. {remedy}")
    return int(value)
