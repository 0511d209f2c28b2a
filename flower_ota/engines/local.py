"""The local engine, which calls the devices directly and runs jobs in parallel."""

import contextlib
import logging
from collections.abc import Iterable, Iterator
from pathlib import Path

from flower_ota.channel.checks import InputError, within
from flower_ota.config.schema import Experiment
from flower_ota.engines.processes import ProcessSlot
from flower_ota.experiment.driver import OnProgress, run_in_slots
from flower_ota.experiment.preflight import preflight
from flower_ota.experiment.resources import usable_bytes, usable_cores
from flower_ota.experiment.worker import InlineSlot, Slot, Worker
from flower_ota.results.folder import ResultsFolder

logger = logging.getLogger("flower_ota")


def run_experiment(
    experiment: Experiment,
    out: str | Path,
    *,
    workers: int | None = None,
    ray_address: str | None = None,
    resume: bool = False,
    reuse: Iterable[Path] = (),
    on_progress: OnProgress | None = None,
) -> Path:
    """Run every job with the local engine, write the results and their report, and return the folder.

    Jobs that a folder in `reuse` has finished with the same settings are copied from there.
    Workers are new processes, so a script must call this under `if __name__ == "__main__":`.
    """
    folder = ResultsFolder(Path(out), experiment)
    folder.check_writable(resume)
    if workers is not None:
        within("--workers", workers, 1)
    others = [ResultsFolder.open(Path(path)) for path in reuse]
    job_bytes = preflight(folder.jobs)
    with _slots(folder, workers, ray_address, job_bytes) as slots, folder.writing(resume):
        for other in others:
            folder.adopt(other)
        run_in_slots(folder, slots, "local", on_progress)
    return folder.path


@contextlib.contextmanager
def _slots(
    folder: ResultsFolder, workers: int | None, ray_address: str | None, job_bytes: float
) -> Iterator[list[Slot]]:
    threads = max(job.settings.threads for job in folder.jobs)
    most = min(len(folder.distinct_jobs), workers or len(folder.jobs))
    if ray_address is not None:
        from flower_ota.engines.ray_cluster import ray_slots

        with ray_slots(ray_address, threads, most) as slots:
            yield slots
        return
    if threads > usable_cores():
        raise InputError(f"threads: {threads} are more than this machine's {usable_cores()} cores. Lower it.")
    room = max(1, min(usable_cores() // threads, int(usable_bytes() // job_bytes)))
    if workers is not None and room < most:
        logger.warning("Using %d workers, not %d: there are cores and memory for no more.", room, workers)
    count = min(room, most)
    yield [ProcessSlot() for _ in range(count)] if count > 1 else [InlineSlot(Worker())]
