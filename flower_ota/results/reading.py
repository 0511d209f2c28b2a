"""Reading a results folder into pandas tables, whether or not its run has finished."""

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
    """The contents of a results folder.

    Attributes:
        path: The folder.
        experiment: The experiment in its config.yaml.
        jobs: All of the experiment's jobs.
        status: The contents of run.json.
        metrics: The rows of metrics.csv.
    """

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
        """The groups whose app has trained differently in jobs of the same trial (see pairing.py)."""
        return list(self.status.get(UNPAIRED, ()))

    @cached_property
    def swept_keys(self) -> dict[str, SweptKey]:
        """The values of each swept key."""
        return swept_keys(self.jobs)

    def point_of(self, job: Job) -> tuple[Any, ...]:
        """Return the values that a job's rows have in the swept columns."""
        return tuple(self.swept_keys[key].in_table(job.point[key]) for key in self.swept)

    def as_text(self, frame: pd.DataFrame) -> pd.DataFrame:
        """Return a table for display, in which the swept values are text as the config spells them."""
        return frame.assign(**{key: frame[key].map(self.swept_keys[key].text) for key in self.swept})

    def group_setting(self, setting: Callable[[Group], Any], default: Any) -> pd.Series:
        """Return `setting(group)` for each row of the metrics, using the group at the row's sweep point."""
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
    """Read a CSV table and keep its names as text, even those such as `NA`, `007` or the empty one."""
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
    return InputError(
        f"{table}: it is damaged ({error}). Delete it, and its rows will be read from the checkpoints "
        "instead."
    )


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
    """Read a folder for showing or comparing its results, with every accuracy converted to a fraction."""
    results = _read_as_stored(path)
    if not has_percentages(results.metrics):
        return results
    sources = results.group_setting(lambda group: repr((group.task, group.app, group.client_app)), default="")
    return replace(results, metrics=as_fractions(results.metrics, sources))


def read_metrics(path: str | Path) -> pd.DataFrame:
    """Read the metrics.csv of a results folder as a pandas table.

    The run need not have finished. If it is still going or was killed, the rows come from its checkpoints.
    The names of schemes, groups and cases stay text, exactly as the config spells them.

    Args:
        path: The results folder, as written by `flower-ota run` or `run_experiment`.

    Returns:
        One row for each scheme, sweep point, trial, round and group. The columns `scheme`, each swept key,
            `trial`, `round` and `group` identify the row. Trials count from 0 and rounds from 1. The other
            columns are the measures that docs/results.md lists, such as `test_accuracy` and `mse_measured`. A
            value that was not measured in a round is NaN. Accuracy is a fraction, unless a Flower app reports
            it in percent. An MSE is for one entry of the model, and is not in dB. Other units are part of the
            column's name, as in `energy_joules`. A swept key's column holds numbers if its values are
            distinct numbers, booleans if they are all booleans, and text otherwise.

    Raises:
        InputError: If `path` is not a results folder, if a file in it is damaged, or if it has a newer format
            than this release can read.

    Examples:
        >>> metrics = read_metrics("results/mine")
        >>> metrics.groupby(["scheme", "group", "round"])["test_accuracy"].mean()
    """
    return _read_as_stored(path).metrics


def read_devices(path: str | Path) -> pd.DataFrame:
    """Read the devices.csv of a run with `record_devices: true` as a pandas table.

    The run need not have finished. If it is still going or was killed, the rows come from its checkpoints.
    Names and swept values are as `read_metrics` gives them, except that a swept key `device` has the column
    `sweep.device`.

    Args:
        path: The results folder, as written by `flower-ota run` or `run_experiment`.

    Returns:
        One row for each scheme, sweep point, trial, round and device. The columns `scheme`, each swept key,
            `trial`, `round`, `group` and `device` identify the row, and devices count from 0 within their
            group. `status` says what became of the device in the round, such as `sent`, `not-scheduled` or
            `late`. `weight` is its share of the server's average, `power_mw` its mean transmit power over its
            data symbols, `energy_joules` all that it radiated in the round, and `epsilon` its privacy loss so
            far. With a simulated clock, `compute_seconds` and `compute_joules` are the time and the energy of
            its training, and `staleness` is the number of rounds since it got the model that its update
            started from. A value that a device does not have is NaN.

    Raises:
        InputError: If the run did not record its devices, or for any of the reasons in `read_metrics`.

    Examples:
        >>> devices = read_devices("results/mine")
        >>> devices.groupby(["scheme", "trial", "group", "device"])["energy_joules"].sum()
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
