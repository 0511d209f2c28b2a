"""Writing the metrics as TensorBoard event files, for `--tensorboard`. Each job is one TensorBoard run."""

import re
import time
from importlib.util import find_spec
from numbers import Real

from flower_ota.channel.checks import InputError
from flower_ota.config.jobs import Job
from flower_ota.results.files import named_errors
from flower_ota.results.folder import ResultsFolder
from flower_ota.results.table import job_columns
from flower_ota.training.state import Row

_PREFIX, _SUFFIX = "events.out.tfevents", "flower-ota"
_LONGEST_NAME = 200


def require_tensorboard() -> None:
    """Raise `InputError` if the optional package tensorboard is not installed."""
    if find_spec("tensorboard") is None:
        raise InputError(
            "--tensorboard: the package tensorboard is not installed. Install it, or install flower-ota "
            "with its extra `tensorboard`."
        )


def _run_name(job: Job) -> str:
    """Return the job's name with its swept values, as a file name."""
    point = (f"{key.rpartition('.')[2]}={value}" for key, value in job.point.items())
    return re.sub(r"[^A-Za-z0-9=,.+_-]+", "_", ",".join([job.name, *point]))[:_LONGEST_NAME]


class EventFiles:
    """An `on_rows` listener that logs each number in a row as `COLUMN/GROUP`, with the round as its step.

    Creating it deletes the event files of an earlier run in the folder, since they may hold rounds that never
    reached a checkpoint and will be run again.
    """

    def __init__(self, folder: ResultsFolder) -> None:
        root = folder.path / "tensorboard"
        for earlier in root.glob(f"*/{_PREFIX}.*.{_SUFFIX}"):
            earlier.unlink()
        # A TensorBoard that is already running reads a new file only if its name sorts after the old one's.
        name = f"{_PREFIX}.{time.time():.6f}.{_SUFFIX}"
        self._job_keys = list(job_columns(folder.jobs[0]))
        self._files = {self._job_of(job_columns(job)): root / _run_name(job) / name for job in folder.jobs}

    def _job_of(self, row: Row) -> str:
        return repr([row[key] for key in self._job_keys])

    def __call__(self, rows: list[Row]) -> None:
        """Append one round of one job. The file is closed again, since a sweep may have thousands of jobs."""
        from tensorboard.compat.proto.event_pb2 import Event
        from tensorboard.summary.writer.record_writer import RecordWriter

        event = Event(wall_time=time.time(), step=rows[0]["round"])
        for row in rows:
            for column, value in row.items():
                if isinstance(value, Real) and column not in (*self._job_keys, "round"):
                    event.summary.value.add(tag=f"{column}/{row['group']}", simple_value=float(value))
        path = self._files[self._job_of(rows[0])]
        with named_errors(path):
            path.parent.mkdir(parents=True, exist_ok=True)
            with path.open("ab") as file:
                writer = RecordWriter(file)
                if file.tell() == 0:
                    header = Event(wall_time=event.wall_time, file_version="brain.Event:2")
                    writer.write(header.SerializeToString())
                writer.write(event.SerializeToString())
