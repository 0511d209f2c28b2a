"""Writing devices.csv, which has one row for each scheme, sweep point, trial, round and device."""

import csv
import io
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, BinaryIO

from flower_ota.config.jobs import Job
from flower_ota.results.table import as_cell, is_nan, job_columns
from flower_ota.strategies.columns import DEVICE_CLOCK_COLUMNS, DEVICE_COLUMNS, DEVICE_ROWS
from flower_ota.training.state import Row


def heading_of(key: str) -> str:
    """Return a swept key's column name. The key `device` is renamed, since the device's number has that."""
    return "sweep.device" if key == "device" else key


def write_devices(file: BinaryIO, jobs: Sequence[Job], rows_of: Callable[[Job], Iterable[Row]]) -> None:
    """Write the devices' rows of the jobs that record them, holding only one job's in memory at a time."""
    text = io.TextIOWrapper(file, encoding="utf-8", newline="")
    writer = csv.writer(text)
    has_clock = any(job.settings.has_clock for job in jobs)
    names = (*DEVICE_COLUMNS, *DEVICE_CLOCK_COLUMNS) if has_clock else DEVICE_COLUMNS
    writer.writerow([*map(heading_of, job_columns(jobs[0])), "round", "group", "device", *names])
    for job in jobs:
        if job.settings.record_devices:
            writer.writerows(_device_cells(job, rows_of(job), names))
    text.detach()


def _device_cells(job: Job, rows: Iterable[Row], names: Sequence[str]) -> Iterator[list[Any]]:
    """Yield the cells of a job's part of the table, one device and round at a time."""
    of_job = [as_cell(value) for value in job_columns(job).values()]
    for row in rows:
        if DEVICE_ROWS not in row:
            continue
        of_group = [*of_job, row["round"], as_cell(row["group"])]
        empty = [None] * len(row[DEVICE_ROWS]["status"])
        columns = [row[DEVICE_ROWS].get(column, empty) for column in names]
        for device, values in enumerate(zip(*columns, strict=True)):
            yield [*of_group, device, *(None if is_nan(value) else value for value in values)]
