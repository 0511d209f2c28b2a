"""Reading a results folder, finished or not."""

import io
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any, BinaryIO

import pandas as pd

from flower_ota.channel.checks import InputError
from flower_ota.config.jobs import Job
from flower_ota.config.schema import Experiment, Group
from flower_ota.results.accuracy import as_fractions, has_percentages
from flower_ota.results.devices import heading_of
from flower_ota.results.folder import ResultsFolder, read_status
from flower_ota.results.pairing import UNPAIRED
from flower_ota.results.swept import SweptKey, swept_keys
from flower_ota.results.table import LATER_MEASURES, OWN_PREFIXES, ROUND_MEASURES, from_cell
from flower_ota.strategies.columns import DEVICE_COLUMNS

_NAMES = ("scheme", "group")


@dataclass(frozen=True)
class Results:
    """A folder's experiment, jobs, run.json and metrics."""

    path: Path
    experiment: Experiment
    jobs: list[Job]
    status: dict[str, Any]
    metrics: pd.DataFrame

    @property
    def swept(self) -> list[str]:
        """The swept keys, which are columns of `metrics`."""
        return list(self.experiment.sweep)

    @property
    def unpaired_groups(self) -> list[str]:
        """The groups whose app has not trained alike in all jobs of a trial."""
        return list(self.status.get(UNPAIRED, ()))

    @cached_property
    def swept_keys(self) -> dict[str, SweptKey]:
        """The values of each swept key."""
        return swept_keys(self.jobs)

    def point_of(self, job: Job) -> tuple[Any, ...]:
        """Return the values that a job's rows have in the swept columns."""
        return tuple(self.swept_keys[key].in_table(job.point[key]) for key in self.swept)

    def as_text(self, frame: pd.DataFrame) -> pd.DataFrame:
        """Return a table with its swept values as the config spells them, to be shown."""
        return frame.assign(**{key: frame[key].map(self.swept_keys[key].text) for key in self.swept})

    def group_setting(self, setting: Callable[[Group], Any], default: Any) -> pd.Series:
        """Return a setting of each row's group, as it is at the row's sweep point."""
        settings = {
            (*self.point_of(job), name): setting(group)
            for job in self.jobs
            if job.trial == 0
            for name, group in job.settings.groups.items()
        }
        rows = self.metrics[[*self.swept, "group"]].itertuples(index=False, name=None)
        return pd.Series([settings.get(row, default) for row in rows], index=self.metrics.index)


def _stored_or_current(table: Path, status: Mapping[str, Any], write: Callable[[BinaryIO], None]) -> BinaryIO:
    """Open a table. That of a run that is still going, or was killed, is written from its checkpoints."""
    if table.is_file() and status.get("status") != "running":
        return table.open("rb")
    text = io.BytesIO()
    write(text)
    text.seek(0)
    return text


def _read_table(file: BinaryIO, keys: Mapping[str, SweptKey]) -> pd.DataFrame:
    """Read CSV without guessing at its names: `NA` is a name there, and so are `007` and the empty text."""
    header = pd.read_csv(file, nrows=0).columns
    file.seek(0)
    text_columns = [*_NAMES, *keys, "status"]
    missing = {column: ["", "nan"] for column in header if column not in text_columns}
    table = pd.read_csv(
        file, dtype=dict.fromkeys(text_columns, str), keep_default_na=False, na_values=missing
    )
    for column in _NAMES:
        table[column] = table[column].map(from_cell)
    for column, key in keys.items():
        table[column] = key.read(table[column])
    return table


def _damaged(table: Path, error: Exception) -> InputError:
    return InputError(f"{table}: it is damaged ({error}). Delete it; the checkpoints hold its rows.")


def _read_as_stored(path: str | Path) -> Results:
    folder = ResultsFolder.open(Path(path).expanduser())
    status = read_status(folder.path)
    table = folder.path / "metrics.csv"
    with _stored_or_current(table, status, folder.metrics_to) as file:
        try:
            metrics = _read_table(file, swept_keys(folder.jobs))
            metrics = metrics.assign(**{name: float("nan") for name in LATER_MEASURES if name not in metrics})
            own = [name for name in metrics if name.startswith(OWN_PREFIXES)]
            metrics[["trial", "round", "test_loss", "test_accuracy", *ROUND_MEASURES, *own]].astype(float)
        except (ValueError, KeyError) as error:
            raise _damaged(table, error) from None
    return Results(folder.path, folder.experiment, folder.jobs, status, metrics)


def read_results(path: str | Path) -> Results:
    """Read a folder, finished or not, to show or compare its results. Every accuracy in it is a fraction."""
    results = _read_as_stored(path)
    if not has_percentages(results.metrics):
        return results
    sources = results.group_setting(lambda group: repr((group.task, group.app, group.client_app)), default="")
    return replace(results, metrics=as_fractions(results.metrics, sources))


def read_metrics(path: str | Path) -> pd.DataFrame:
    """Return a results folder's metrics.csv, with names as the config spells them.

    Args:
        path: The folder. The rows of an unfinished run come from its checkpoints.

    Returns:
        One row for each scheme, sweep point, trial, round and group. Accuracy is a fraction, unless an app
            reports it in percent. An MSE is linear and for one entry. Other units stand in the columns'
            names, as in `energy_joules`. A swept key's column holds numbers if its values are all different
            numbers, booleans if they are all booleans, and otherwise their text.
    """
    return _read_as_stored(path).metrics


def read_devices(path: str | Path) -> pd.DataFrame:
    """Return the devices.csv of a run with `record_devices: true`, with names as `read_metrics` gives them.

    Args:
        path: The results folder. The rows of an unfinished run come from its checkpoints.

    Returns:
        One row for each scheme, sweep point, trial, round and device. Devices count from 0 within their
            `group`. Each has its `status`, its `weight` in the server's average, its transmit power
            `power_mw`, the `energy_joules` that it radiated, and its privacy loss `epsilon` so far. With a
            clock it also has its `compute_seconds`, `compute_joules` and `staleness`. A value that a device
            does not have is NaN.

    Raises:
        InputError: If the run did not record its devices.
    """
    folder = ResultsFolder.open(Path(path).expanduser())
    if not folder.records_devices:
        raise InputError(
            f"record_devices: {folder.path} was run without it, and so has no devices.csv. Run the "
            "experiment into a new folder with record_devices=true."
        )
    keys = {heading_of(name): key for name, key in swept_keys(folder.jobs).items()}
    counts = dict.fromkeys(("trial", "round", "device"), int)
    measures = {column: float for column in DEVICE_COLUMNS if column != "status"}
    table = folder.path / "devices.csv"
    with _stored_or_current(table, read_status(folder.path), folder.devices_to) as file:
        try:
            return _read_table(file, keys).astype(counts | measures)
        except (ValueError, KeyError) as error:
            raise _damaged(table, error) from None
