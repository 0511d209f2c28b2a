"""Running an experiment under Flower on this machine, with simulated nodes or SuperNode processes.

A SuperLink is started for the run, and is ended with it.
"""

import logging
import math
import tempfile
from collections.abc import Sequence
from pathlib import Path

from flower_ota.config.jobs import Job, plan_jobs
from flower_ota.config.schema import Experiment
from flower_ota.engines.submission import submit_experiment
from flower_ota.engines.superlink import own_superlink
from flower_ota.experiment.driver import OnProgress
from flower_ota.experiment.event_files import require_tensorboard
from flower_ota.experiment.kept_warnings import kept_warnings
from flower_ota.experiment.preflight import check_run
from flower_ota.experiment.resources import gpu_share
from flower_ota.machine import usable_cores
from flower_ota.results.folder import ResultsFolder, wait_until_free
from flower_ota.training.workspace import Workspace

logger = logging.getLogger("flower_ota")

_SAVING_SECONDS = 30


def _run(
    experiment: Experiment,
    out: Path,
    resume: bool,
    on_progress: OnProgress | None,
    tensorboard: bool,
    node_configs: Sequence[str] = (),
    federation: str = "",
    report: bool = True,
) -> None:
    """Check the experiment, start a SuperLink, and run the experiment on it.

    One SuperNode is started for each of `node_configs`. With none, Flower simulates the nodes that
    `federation` describes.
    """
    if tensorboard:
        require_tensorboard()
    folder = ResultsFolder(out, experiment)
    # Find bad input before anything is started. The warnings are dropped, since the ServerApp gives them
    # again.
    with kept_warnings():
        checked = check_run(folder, resume, Workspace(), "flower")
    for line in (*checked.channels, *checked.plans):
        logger.info("%s", line)
    with (
        tempfile.TemporaryDirectory(prefix="flower-ota-") as scratch,
        own_superlink(node_configs) as superlink,
    ):
        stop_file = Path(scratch) / "stop"

        def stop() -> None:
            stop_file.touch()
            wait_until_free(folder.path, _SAVING_SECONDS)

        run_config = {
            "out": str(folder.path),
            "resume": resume,
            "tensorboard": tensorboard,
            "report": report,
            "stop-file": str(stop_file),
        }
        submit_experiment(
            experiment, superlink, run_config, federation=federation, on_progress=on_progress, stop=stop
        )


def simulated_federation(jobs: Sequence[Job], nodes: int | None) -> str:
    """Return the `--federation-config` for a simulation with `nodes` nodes, which share any GPUs.

    By default there are as many nodes as the cores allow with the jobs' `threads`, but at most four.
    """
    threads = min(max(job.settings.threads for job in jobs), usable_cores())
    nodes = nodes or min(4, usable_cores() // threads)
    federation = f"num-supernodes={nodes} client-resources-num-cpus={threads}"
    # Ray hides the GPUs from a node that does not ask for any.
    if any(job.settings.device != "cpu" for job in jobs):
        import torch

        if gpus := torch.cuda.device_count():
            federation += f" client-resources-num-gpus={gpu_share(math.ceil(nodes / gpus))}"
    return federation


def run_in_simulation(
    experiment: Experiment,
    out: Path,
    nodes: int | None,
    resume: bool,
    on_progress: OnProgress | None,
    tensorboard: bool = False,
    report: bool = True,
) -> None:
    """Run an experiment in Flower's simulation with `nodes` nodes. See `run_experiment` for the rest."""
    federation = simulated_federation(plan_jobs(experiment), nodes)
    _run(experiment, out, resume, on_progress, tensorboard, federation=federation, report=report)


def run_on_processes(
    experiment: Experiment,
    out: Path,
    nodes: int,
    resume: bool,
    on_progress: OnProgress | None,
    tensorboard: bool = False,
) -> None:
    """Run an experiment on a SuperLink and `nodes` SuperNode processes, all on this machine."""
    node_configs = [f"partition-id={index} num-partitions={nodes}" for index in range(nodes)]
    _run(experiment, out, resume, on_progress, tensorboard, node_configs)
