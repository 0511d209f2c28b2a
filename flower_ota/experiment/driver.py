"""The driver, which hands an experiment's jobs to the runners and stores their results.

A runner returns a job in segments of a few rounds. After each segment the driver reports the progress, saves
a checkpoint if one is due, and submits the next segment. Runners never write to the results folder.
"""

import contextlib
import itertools
import logging
import time
from collections import deque
from collections.abc import Callable, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, wait
from dataclasses import dataclass, field, replace
from datetime import UTC, datetime

from flower_ota.channel.arrays import CROWD
from flower_ota.config.jobs import Job
from flower_ota.errors import JobsFailedError, RunError
from flower_ota.experiment.event_files import EventFiles
from flower_ota.experiment.row_feed import OnRows, RowFeed
from flower_ota.experiment.runners import JobRunner
from flower_ota.experiment.worker import Segment
from flower_ota.report.failures import report_after_run
from flower_ota.results.folder import ResultsFolder, package_versions, read_status
from flower_ota.results.pairing import UNPAIRED, PairingCheck
from flower_ota.training.state import JobState

logger = logging.getLogger("flower_ota")

OnProgress = Callable[[int, int], None]

_SEGMENT_SECONDS = 1.0


@dataclass
class _Running:
    """A job that a runner is working on. `state.rows` holds the result rows that are not saved yet."""

    job: Job
    runner: JobRunner
    state: JobState
    saved_at: float = field(default_factory=time.monotonic)


class Driver:
    """Runs the unfinished jobs of a results folder.

    Args:
        folder: The results folder, which the caller has opened for writing.
        engine: The engine's name, for run.json.
        on_progress: Is called with the number of finished rounds and the total number, both over all jobs.
        listeners: Each is called with the rows of metrics.csv for every new round of every job.

    Attributes:
        failures: The traceback or the cause of each job that has failed, by the job's name.
    """

    def __init__(
        self,
        folder: ResultsFolder,
        engine: str,
        on_progress: OnProgress | None = None,
        listeners: Sequence[OnRows] = (),
    ) -> None:
        self.failures: dict[str, str] = {}
        self._folder, self._on_progress = folder, on_progress
        self._feed = RowFeed(folder, listeners)
        self._done = {job.name: folder.rounds_done(job) for job in folder.distinct_jobs}
        self._total = sum(job.settings.rounds for job in folder.distinct_jobs)
        self._waiting = deque(
            job for job in folder.distinct_jobs if self._done[job.name] < job.settings.rounds
        )
        self._running: dict[JobRunner, _Running] = {}
        self._futures: dict[Future[Segment], JobRunner] = {}
        earlier, self._began = read_status(folder.path), time.monotonic()
        self._reported_at, self._earlier_seconds = self._began, earlier.get("seconds", 0)
        started = earlier.get("started", datetime.now(UTC).isoformat(timespec="seconds"))
        self._facts = {"engine": engine, "started": started, "versions": package_versions()}
        self._pairing = PairingCheck(earlier.get(UNPAIRED, ()))
        for job in folder.distinct_jobs if self._waiting else ():
            if self._done[job.name] and any(group.task is None for group in job.settings.groups.values()):
                self._pairing.note(job, folder.checkpoint(job).load())

    def run(self, runners: Sequence[JobRunner], send: Callable[[], None] | None = None) -> None:
        """Run until every job has finished or failed.

        If the run is interrupted, the rounds that have come back are saved, provided that the disk can still
        be written.

        Args:
            runners: The runners, each of which works on one job at a time.
            send: For runners that only queue a job in `submit`, the function that runs the queued jobs. It is
                called whenever all runners have been given their next segment.
        """
        try:
            self._write_status("running")
            for runner in runners:
                self._start_next(runner)
            while self._futures:
                if send:
                    send()
                for future in wait(self._futures, return_when=FIRST_COMPLETED).done:
                    self._receive(self._running[self._futures.pop(future)], future)
        except BaseException:
            with contextlib.suppress(OSError, RunError):
                for running in self._running.values():
                    self._save(running)
                self._folder.write_tables()
                self._write_status("interrupted")
            raise
        finally:
            for runner in runners:
                runner.close()
        self._folder.write_tables()
        self._write_status("failed" if self.failures else "complete")

    def _start_next(self, runner: JobRunner) -> None:
        finished = self._running.pop(runner, None)
        if self._waiting:
            job = self._take_job(finished.job if finished else None)
            self._running[runner] = _Running(job, runner, self._folder.load(job))
            self._done[job.name] = self._running[runner].state.rounds_done
            self._feed.begin(job, self._done[job.name])
            self._submit(self._running[runner])
        else:
            runner.close()

    def _take_job(self, finished: Job | None) -> Job:
        """Take a runner's next job from the queue. `finished` is the runner's previous job, if it had one.

        With many devices, a trial is slow to set up, and every runner that works on it repeats the setup. A
        runner therefore prefers a job of its present trial, then one of a trial that no other runner is
        working on, and only then any other job.
        """
        if sum(self._waiting[0].settings.group_sizes) <= CROWD:
            return self._waiting.popleft()
        others_trials = {running.job.trial for running in self._running.values()}
        of_its_trial = (job for job in self._waiting if finished and job.trial == finished.trial)
        of_a_free_trial = (job for job in self._waiting if job.trial not in others_trials)
        job = next(itertools.chain(of_its_trial, of_a_free_trial, self._waiting))
        self._waiting.remove(job)
        return job

    def _submit(self, running: _Running) -> None:
        job, state = running.job, running.state
        seconds = min(_SEGMENT_SECONDS, job.settings.checkpoint_seconds)
        self._futures[running.runner.submit(job, replace(state, rows=[]), seconds)] = running.runner

    def _receive(self, running: _Running, future: Future[Segment]) -> None:
        """Record a segment that has come back, and give its runner the next segment or the next job."""
        job = running.job
        if error := future.exception():
            running.runner.close()
            segment = Segment(failure=f"Its worker died: {error}")
        else:
            segment = future.result()
        for warning in segment.warnings:
            logger.warning("%s: %s", job.name, warning)
        if segment.state is None:
            self.failures[job.name] = segment.failure
            logger.error("The job %s failed: %s", job.name, segment.failure.strip().splitlines()[-1])
        else:
            new = segment.state
            self._folder.announce(new.plans)
            self._pairing.note(job, new)
            running.state = replace(new, rows=running.state.rows + new.rows)
            self._done[job.name] = new.rounds_done
            self._feed.send(job, new.rows)
        ended = segment.state is None or running.state.rounds_done == job.settings.rounds
        if ended or time.monotonic() - running.saved_at >= job.settings.checkpoint_seconds:
            self._save(running)
        if self._on_progress:
            self._on_progress(sum(self._done.values()), self._total)
        if time.monotonic() - self._reported_at >= min(_SEGMENT_SECONDS, job.settings.checkpoint_seconds):
            self._write_status("running")
        if ended:
            self._feed.end(job)
            self._start_next(running.runner)
        else:
            self._submit(running)

    def _save(self, running: _Running) -> None:
        if running.state.rows:
            self._folder.save(running.job, running.state)
            running.state = replace(running.state, rows=[])
        running.saved_at = time.monotonic()

    def _write_status(self, status: str) -> None:
        self._reported_at = time.monotonic()
        seconds = round(self._earlier_seconds + self._reported_at - self._began, 1)
        progress = {"rounds_done": sum(self._done.values()), "rounds_total": self._total, "seconds": seconds}
        problems: dict[str, object] = {"failed_jobs": self.failures}
        if self._pairing.unpaired:
            problems[UNPAIRED] = self._pairing.unpaired
        self._folder.write_status({"status": status, **self._facts, **progress, **problems})


def run_jobs(
    folder: ResultsFolder,
    runners: Sequence[JobRunner],
    engine: str,
    on_progress: OnProgress | None,
    send: Callable[[], None] | None = None,
    *,
    on_rows: OnRows | None = None,
    tensorboard: bool = False,
    report: bool = True,
) -> None:
    """Run the unfinished jobs of a folder that is open for writing, and then write its report.

    `on_rows` and `tensorboard` are those of `run_experiment`. `Driver` explains the other arguments.

    Raises:
        JobsFailedError: If some jobs failed, once all have been tried.
    """
    listeners: list[OnRows] = []
    if tensorboard:
        listeners.append(EventFiles(folder))
        RowFeed(folder, listeners).replay()
    if on_rows is not None:
        listeners.append(on_rows)
    driver = Driver(folder, engine, on_progress, listeners)
    driver.run(runners, send)
    report_after_run(folder.path, report)
    if driver.failures:
        raise JobsFailedError(
            f"{len(driver.failures)} of {len(folder.distinct_jobs)} jobs failed. The results of the others "
            f"are in {folder.path}, and run.json there has the tracebacks. Add --resume to try the failed "
            "jobs again."
        )
