"""A results folder: where its files are, and the lock and the checks that protect them."""

import contextlib
import json
import logging
import platform
import secrets
import shutil
from collections.abc import Iterator, Sequence
from dataclasses import replace
from datetime import datetime
from importlib import metadata
from pathlib import Path
from typing import Any, BinaryIO

from filelock import FileLock, Timeout

from flower_ota import __version__
from flower_ota.channel.checks import InputError
from flower_ota.config.apps import PROJECT
from flower_ota.config.jobs import Job, file_stem, plan_jobs
from flower_ota.config.loader import load_stored, to_yaml
from flower_ota.config.schema import Experiment
from flower_ota.results.checkpoint import Checkpoint, save_arrays
from flower_ota.results.devices import write_devices
from flower_ota.results.files import PARTIAL, atomic, write_text
from flower_ota.results.settings import check_same
from flower_ota.results.table import write_metrics
from flower_ota.training.state import CHANNEL, FINGERPRINTS, JobState, Row

FORMAT_VERSION = 2

logger = logging.getLogger("flower_ota")

_LOCK = ".lock"
_PACKAGES = ("flwr", "ray", "torch", "numpy", "scipy", "scikit-learn")


def new_folder_name(config: str | Path, parent: Path) -> Path:
    """Return a new path under `parent`, named after the config and the time, with a random suffix."""
    path = Path(config)
    name = path.resolve().parent.name if path.name == PROJECT else path.stem
    return parent / f"{file_stem(name)}-{datetime.now():%Y%m%d-%H%M%S}-{secrets.token_hex(2)}"


@contextlib.contextmanager
def locked(path: Path) -> Iterator[None]:
    """Create a folder if need be, and lock it against other runs. A killed process releases the lock too."""
    lock = FileLock(path / _LOCK, timeout=0)
    try:
        path.mkdir(parents=True, exist_ok=True)
        lock.acquire()
    except Timeout:
        raise InputError(
            f"{path}: another run is writing to this folder. Wait for it to end, or give --out another "
            "folder."
        ) from None
    except OSError as error:
        raise InputError(f"{path}: it cannot be written ({error.strerror}). Use another --out.") from None
    try:
        yield
    finally:
        lock.release()


def wait_until_free(path: Path, seconds: float) -> None:
    """Wait, for at most `seconds`, until no run is writing the folder."""
    if path.is_dir():
        with contextlib.suppress(Timeout), FileLock(path / _LOCK, timeout=seconds):
            pass


class ResultsFolder:
    """The results folder of one experiment.

    Jobs that must give the same result, such as `error-free` at different transmit powers, are called
    *twins*. Only the first of them is run, and they share its checkpoint.

    Attributes:
        path: The folder, which need not exist yet.
        experiment: The experiment.
        jobs: All of its jobs.
        distinct_jobs: The jobs that are actually run, which are the first of each set of twins.
    """

    def __init__(self, path: Path, experiment: Experiment) -> None:
        self.path, self.experiment = path.expanduser().resolve(), experiment
        self.jobs, self._plans = plan_jobs(experiment), list[str]()
        by_outcome: dict[str, list[Job]] = {}
        for job in self.jobs:
            by_outcome.setdefault(job.outcome_key, []).append(job)
        self.distinct_jobs = [twins[0] for twins in by_outcome.values()]
        self._twins = {job.name: twins for twins in by_outcome.values() for job in twins}

    @classmethod
    def open(cls, path: Path) -> "ResultsFolder":
        """Return an existing folder, for reading."""
        if not (path / "config.yaml").is_file():
            raise InputError(f"{path}: it has no config.yaml. Name a folder that `flower-ota run` wrote.")
        read_status(path)
        return cls(path, load_stored(path / "config.yaml"))

    @property
    def is_empty(self) -> bool:
        """Whether the folder is missing, or holds nothing but a lock and half-written files."""
        return all(path.name == _LOCK or path.suffix == PARTIAL for path in self.path.glob("*"))

    @property
    def records_devices(self) -> bool:
        """Whether the folder gets a devices.csv, which it does if any job has `record_devices`."""
        return any(job.settings.record_devices for job in self.jobs)

    def check_writable(self, resume: bool) -> None:
        """Refuse to write over other results, or to resume them with other settings."""
        if self.path.exists() and not self.path.is_dir():
            raise InputError(f"{self.path}: it is a file. Give --out a new folder.")
        if not self.is_empty and not resume:
            raise InputError(f"{self.path}: it is not empty. Give --out a new folder, or add --resume.")
        if not self.is_empty:
            check_same(self.path, ResultsFolder.open(self.path).experiment, self.experiment)

    @contextlib.contextmanager
    def writing(self, resume: bool) -> Iterator[None]:
        """Lock the folder for one run, remove any half-written files, and write config.yaml."""
        self.check_writable(resume)
        with locked(self.path):
            self.check_writable(resume)
            for scratch in self.path.rglob(f"*{PARTIAL}"):
                scratch.unlink()
            write_text(self.path / "config.yaml", to_yaml(self.experiment))
            yield

    def twins(self, job: Job) -> list[Job]:
        """Return all the jobs that must give the same result as this one, itself included."""
        return self._twins[job.name]

    def checkpoint(self, job: Job) -> Checkpoint:
        """Return the checkpoint of a job and its twins."""
        return Checkpoint(self.path / "checkpoints" / f"{self._twins[job.name][0].name}.npz")

    def load(self, job: Job) -> JobState:
        """Return the state from which a job continues, which is a fresh one if it cannot be resumed."""
        state = self.checkpoint(job).load()
        if state.rounds_done in (0, job.settings.rounds):
            return state
        if job.has_app:
            logger.warning(
                "%s: the state of a Flower app's own server cannot be saved in a checkpoint, so the job "
                "starts again from round 1.",
                job.name,
            )
        return state if self.can_go_on(job) else JobState()

    def can_go_on(self, job: Job) -> bool:
        """Tell whether the job's checkpoint holds all that its next round needs."""
        return not job.has_app and bool(self.checkpoint(job).load().models)

    def rows(self, job: Job, goes_on: bool = False) -> list[Row]:
        """Return a job's stored rows.

        A run always evaluates its last round, even if `evaluate_every` would skip it. Once the run has been
        extended, those scores are removed, so that the rows equal those of a run that was never stopped. With
        `goes_on`, more rounds are about to follow, and the present last round is treated in that way too.
        """
        rows = self.checkpoint(job).rows()
        for row in rows:
            is_due = row["round"] % job.settings.evaluate_every == 0 or job.settings.groups[row["group"]].app
            if not is_due and (goes_on or row["round"] != rows[-1]["round"]):
                for key in [key for key in row if key.startswith("test_")]:
                    del row[key]
        return rows

    def save(self, job: Job, state: JobState) -> None:
        """Store a checkpoint. If the job has finished, first store its final models and its apps' files.

        Without `save_models`, a finished job keeps only what the report and the pairing check need.
        """
        if state.rounds_done == job.settings.rounds and job.settings.save_models:
            for twin in self._twins[job.name]:
                for number, (name, model) in enumerate(zip(job.settings.groups, state.models, strict=True)):
                    stem = self.path / "models" / twin.name / f"{number}-{file_stem(name)}"
                    if model:  # The final model of an app with its own loop may not be known.
                        save_arrays(stem.with_suffix(".npz"), model)
                    else:
                        stem.with_suffix(".npz").unlink(missing_ok=True)
                    # Remove the files that an earlier, shorter run of the app wrote.
                    shutil.rmtree(stem, ignore_errors=True)
                    for path, content in state.files.get(number, {}).items():
                        with atomic(stem / path) as file:
                            file.write(content)
        elif state.rounds_done == job.settings.rounds:
            shown = {owner: each for owner, each in state.server.items() if owner in (CHANNEL, FINGERPRINTS)}
            state = replace(state, models=[], server=shown, devices={})
        self.checkpoint(job).save(state)

    def app_files(self, job: Job) -> dict[int, dict[str, bytes]]:
        """Return what the apps wrote in a finished job, by group and path."""
        folders = (path for path in (self.path / "models" / job.name).glob("*") if path.is_dir())
        return {
            int(folder.name.partition("-")[0]): {
                file.relative_to(folder).as_posix(): file.read_bytes()
                for file in folder.rglob("*")
                if file.is_file()
            }
            for folder in folders
        }

    def rounds_done(self, job: Job) -> int:
        """Return the rounds that the job's checkpoint holds."""
        return self.checkpoint(job).load(with_arrays=False).rounds_done

    def metrics_to(self, file: BinaryIO) -> None:
        """Write the checkpoints' rows as CSV."""
        write_metrics(file, self.jobs, self.rows)

    def devices_to(self, file: BinaryIO) -> None:
        """Write the devices' rows in the checkpoints as CSV."""
        write_devices(file, self.jobs, self.rows)

    def write_tables(self) -> None:
        """Bring metrics.csv up to date, and devices.csv if the run records its devices."""
        with atomic(self.path / "metrics.csv") as file:
            self.metrics_to(file)
        if self.records_devices:
            with atomic(self.path / "devices.csv") as file:
                self.devices_to(file)

    def announce(self, plans: Sequence[str]) -> None:
        """Log the apps' plans that this run has not yet shown, and store them all in plan.txt.

        A plan is the text that describes what an app's devices send.
        """
        if new := [plan for plan in plans if plan not in self._plans]:
            self._plans += new
            write_text(self.path / "plan.txt", "".join(f"{plan}\n" for plan in self._plans))
            for plan in new:
                logger.info("%s", plan)

    def write_status(self, status: dict[str, Any]) -> None:
        """Write run.json."""
        write_text(
            self.path / "run.json",
            json.dumps({"format_version": FORMAT_VERSION, "folder": str(self.path), **status}, indent=2)
            + "\n",
        )


def package_versions() -> dict[str, str]:
    """Return the versions on which results depend."""
    versions = {"python": platform.python_version(), "flower-ota": __version__}
    for package in _PACKAGES:
        with contextlib.suppress(metadata.PackageNotFoundError):
            versions[package] = metadata.version(package)
    return versions


def read_status(path: Path) -> dict[str, Any]:
    """Return the contents of a folder's run.json. If there is none yet, the status is `running`."""
    file = path / "run.json"
    try:
        status = dict(json.loads(file.read_bytes()))
        version = int(status["format_version"])
    except FileNotFoundError:
        return {"status": "running"}
    except (ValueError, KeyError, TypeError):
        raise InputError(
            f"{file}: it is damaged. Delete it. No results are lost, since the checkpoints hold them."
        ) from None
    if version > FORMAT_VERSION:
        raise InputError(
            f"{file}: it has the format version {version}, but this release reads only versions up to "
            f"{FORMAT_VERSION}. Upgrade flower-ota."
        )
    return status
