"""The local engine, which calls the devices directly and runs jobs in parallel."""

import contextlib
import logging
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

from flower_ota.channel.checks import InputError, within
from flower_ota.config.loader import load_config
from flower_ota.config.schema import Experiment
from flower_ota.experiment.driver import OnProgress, run_jobs
from flower_ota.experiment.event_files import require_tensorboard
from flower_ota.experiment.preflight import check_run
from flower_ota.experiment.row_feed import OnRows
from flower_ota.experiment.runners import InlineRunner, JobRunner, ParallelRunner
from flower_ota.experiment.stored_jobs import adopt
from flower_ota.machine import usable_bytes, usable_cores
from flower_ota.results.folder import ResultsFolder
from flower_ota.training.workspace import Workspace
from flower_ota.usercode.functions import name_functions
from flower_ota.usercode.sources import Sources

logger = logging.getLogger("flower_ota")


def run_experiment(
    experiment: Experiment | Mapping[str, Any] | str | Path,
    out: str | Path,
    *,
    workers: int | None = None,
    ray_address: str | None = None,
    resume: bool = False,
    reuse: str | Path | Iterable[str | Path] = (),
    on_progress: OnProgress | None = None,
    on_rows: OnRows | None = None,
    tensorboard: bool = False,
    report: bool = True,
) -> Path:
    """Run every job with the local engine, write the results and their report, and return the folder.

    Args:
        experiment: A loaded config, or anything that `load_config` takes. Where a file would name your code
            as `file.py:name`, a mapping may hold the function itself.
        out: The results folder.
        workers: The largest number of jobs to run at a time. The default is one for each core.
        ray_address: The address of a Ray cluster, on which the jobs then run.
        resume: Whether to continue from the checkpoints in `out`.
        reuse: Other results folders. A job that one of them has finished, with the same settings and code,
            is copied from there and not run again.
        on_progress: A function that is called with the number of finished rounds and the total number.
        on_rows: A function that is called in this process for each round of each job. It receives a list
            with one dict for each group, which holds the cells of metrics.csv that are not empty. A job's
            rounds arrive in order, in batches of about a second. Rounds that `resume` or `reuse` take over
            are left out. An exception in the function stops the run, which can then be resumed.
        tensorboard: Whether to write TensorBoard's event files into `out`/tensorboard. They cover all
            rounds, including those from before a resume.
        report: Whether to write report.html, its figures and the summary tables such as summary.csv.
            metrics.csv is always written, and `flower-ota report` can make the rest from it later.

    Raises:
        InputError: If the input is invalid. This is raised before any training.
        JobsFailedError: If some jobs failed. This is raised after all jobs have been tried.
    """
    for name, listener in (("on_progress", on_progress), ("on_rows", on_rows)):
        if listener is not None and not callable(listener):
            raise InputError(f"{name}: {listener!r:.60} cannot be called. Give a function.")
    if tensorboard:
        require_tensorboard()
    if workers is not None:
        within("--workers", workers, 1)
    loaded = experiment if isinstance(experiment, Experiment) else load_config(experiment)
    named, functions = name_functions(loaded)
    folder = ResultsFolder(Path(out), named)
    workspace = Workspace(Sources(functions), trains=ray_address is None)
    others = [
        ResultsFolder.open(Path(each)) for each in ([reuse] if isinstance(reuse, str | Path) else reuse)
    ]
    checked = check_run(folder, resume, workspace, "local")
    with (
        _runners(folder, workspace, workers, ray_address, checked.job_bytes) as runners,
        folder.writing(resume),
    ):
        folder.announce(checked.plans)
        for other in others:
            adopt(folder, other, workspace)
        run_jobs(
            folder, runners, "local", on_progress, on_rows=on_rows, tensorboard=tensorboard, report=report
        )
    return folder.path


@contextlib.contextmanager
def _runners(
    folder: ResultsFolder,
    workspace: Workspace,
    workers: int | None,
    ray_address: str | None,
    job_bytes: float,
) -> Iterator[list[JobRunner]]:
    sources, threads = workspace.sources, max(job.settings.threads for job in folder.jobs)
    most = min(len(folder.distinct_jobs), workers or len(folder.jobs))
    stuck = [name for name, function in sources.functions.items() if not function.is_copied]
    if ray_address is not None:
        from flower_ota.engines.ray_cluster import ray_runners

        if stuck:
            raise InputError(f"--ray-address: {stuck[0]} cannot be copied to a cluster. Move it to a file.")
        with ray_runners(ray_address, folder.jobs, most, sources) as runners:
            yield runners
        return
    if threads > usable_cores():
        raise InputError(f"threads: {threads} are more than this machine's {usable_cores()} cores. Lower it.")
    room = max(1, min(usable_cores() // threads, int(usable_bytes() // job_bytes)))
    if workers is not None and room < most:
        logger.warning("Using %d workers, not %d: there are cores and memory for no more.", room, workers)
    count = 1 if stuck else min(room, most)
    yield [ParallelRunner(workspace) for _ in range(count)] if count > 1 else [InlineRunner(workspace)]
