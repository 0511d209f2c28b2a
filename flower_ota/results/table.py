"""Writing metrics.csv: the order of its columns, and the escaping of text for spreadsheets."""

import csv
import io
import json
import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any, BinaryIO

from flower_ota.channel.notes import OWN_PREFIX
from flower_ota.config.jobs import Job
from flower_ota.strategies.columns import COLUMNS, DEVICE_ROWS
from flower_ota.training.state import Row

_FIRST = (
    "mse_predicted",
    "mse_measured",
    "signal_power",
    "devices",
    "side_channel_scalars",
    "fronthaul_scalars",
)
COSTS = ("channel_uses", "air_seconds", "energy_joules")
# Each tuple holds the measures that one release added. Rows stored by an earlier release lack all of them.
_ADDED = (
    ("gain", "relative_error", *COSTS),
    ("downlink_scalars", "peak_block_power_db", "epsilon"),
    (
        *("side_channel_uses", "feedback_scalars"),
        *("round_seconds", "compute_seconds", "downlink_seconds", "compute_joules", "staleness"),
    ),
)
LATER_MEASURES = tuple(key for key in COLUMNS if key not in _FIRST)
ROUND_MEASURES = (*_FIRST, *LATER_MEASURES)
MEASURES = ("test_loss", "test_accuracy", *_FIRST, "status", *LATER_MEASURES)
# The columns of a task, an app or a hook begin with one of these.
OWN_PREFIXES = ("test_", "train_", OWN_PREFIX)
# A test loss has exploded when it is this many times that of the first model.
_EXPLOSION = 10

# A spreadsheet takes a cell that starts with one of these for a formula, unless an apostrophe comes first.
# The apostrophe itself is listed so that the escaping can be undone.
_RISKY_STARTS = ("=", "+", "-", "@", "\t", "\r", "\n", "'")


def as_cell(value: Any) -> Any:
    """Return a value as it stands in a CSV file. `from_cell` undoes it for text."""
    if isinstance(value, list | dict | bool):
        return json.dumps(value, ensure_ascii=False)
    return f"'{value}" if isinstance(value, str) and value.startswith(_RISKY_STARTS) else value


def from_cell(cell: Any) -> Any:
    """Remove the apostrophe that `as_cell` puts before risky text."""
    return cell.removeprefix("'") if isinstance(cell, str) else cell


def is_nan(value: Any) -> bool:
    """Tell whether a value is NaN, which a table leaves empty."""
    return isinstance(value, float) and math.isnan(value)


def job_columns(job: Job) -> Row:
    """Return the cells that identify a job in a table: its scheme, its swept values and its trial."""
    point = {key: "null" if value is None else value for key, value in job.point.items()}
    return {"scheme": job.scheme_name, **point, "trial": job.trial}


class Publisher:
    """Turns the rows in a job's checkpoint into rows of metrics.csv. It must be given them in order."""

    def __init__(self, job: Job) -> None:
        self._columns = job_columns(job)
        self._first: dict[str, float] = {}
        self._latest: dict[str, float] = {}

    def publish(self, stored: Row) -> Row:
        """Return a stored row with the job's scheme, swept values and trial, and with its final status.

        The status becomes `diverged` if the test loss is not finite, and `exploded` if the latest test loss
        is over ten times that of the initial model. If the initial loss is not known, the first measured one
        is used. Cells that are NaN and the values of single devices are left out.
        """
        row, group = dict(stored), stored["group"]
        row.pop(DEVICE_ROWS, None)
        if "initial_loss" in row:
            self._first[group] = row.pop("initial_loss")
        if not math.isfinite(row.get("test_loss", 0)):
            row = {key: value for key, value in row.items() if not key.startswith("test_")}
            row["status"] = "diverged"
        if "test_loss" in row:
            self._latest[group] = row["test_loss"]
            self._first.setdefault(group, row["test_loss"])
        limit = _EXPLOSION * abs(self._first.get(group, 0))
        if row["status"] == "ok" and self._latest.get(group, 0) > limit > 0:
            row["status"] = "exploded"
        return self._columns | {key: value for key, value in row.items() if not is_nan(value)}


def write_metrics(file: BinaryIO, jobs: Sequence[Job], rows_of: Callable[[Job], Iterable[Row]]) -> None:
    """Write all jobs' rows, holding only one job's in memory at a time."""
    found = {key for job in jobs for row in rows_of(job) for key in row}
    own = sorted(key for key in found - {*MEASURES} if key.startswith(OWN_PREFIXES))
    # Leave out the measures that did not exist when the rows were stored, so that an older folder's table
    # keeps its columns.
    lacking = {
        key for added in _ADDED if "mse_measured" in found and found.isdisjoint(added) for key in added
    }
    measures = [key for key in MEASURES if key not in lacking]
    text = io.TextIOWrapper(file, encoding="utf-8", newline="")
    writer = csv.DictWriter(text, ["scheme", *jobs[0].point, "trial", "round", "group", *measures, *own])
    writer.writeheader()
    for job in jobs:
        for row in map(Publisher(job).publish, rows_of(job)):
            writer.writerow({key: as_cell(value) for key, value in row.items()})
    text.detach()
