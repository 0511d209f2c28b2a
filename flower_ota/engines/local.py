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
) -> Path:
    """Run every job with the local engine, write the results and their report, and return the folder.

    Args:
        experiment: A loaded config, or anything that `load_config` takes. Functions may stand where a file
            has `file.py:name`.
        out: The results folder.
        workers: The most jobs to run at a time; by default one for each core.
        ray_address: The Ray cluster on which to run the jobs.
        resume: Go on from the checkpoints in `out`.
        reuse: Folders from which to copy the jobs that they have finished with equal settings and code.
        on_progress: Is called with the rounds that are done, and the rounds in all.
        on_rows: Is called in this process with each round of each job: a list with a dict for each group,
            which holds the cells of metrics.csv that are not empty. A job's rounds come in order, about a
            second's worth at a time. Those that `resume` or `reuse` take over are left out. An exception
            in it stops the run, which can then be resumed.
        tensorboard: Write event files for all rounds, stored ones too, into `out`/tensorboard.

    Raises:
        InputError: For bad input, before any training.
        JobsFailedError: If some jobs failed, once all have been tried.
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
        run_jobs(folder, runners, "local", on_progress, on_rows=on_rows, tensorboard=tensorboard)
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
