"""Running an experiment on a SuperLink of its own: with simulated nodes, or with real SuperNode processes."""

from pathlib import Path

from flower_ota.config.schema import Experiment
from flower_ota.engines.submission import submit_experiment
from flower_ota.engines.superlink import own_superlink
from flower_ota.experiment.driver import OnProgress
from flower_ota.experiment.preflight import preflight
from flower_ota.experiment.resources import usable_cores
from flower_ota.results.folder import ResultsFolder


def _check(experiment: Experiment, out: Path, resume: bool) -> ResultsFolder:
    """Find bad input here, before anything is started."""
    folder = ResultsFolder(out, experiment)
    folder.check_writable(resume)
    preflight(folder.jobs)
    return folder


def run_in_simulation(
    experiment: Experiment, out: Path, nodes: int | None, resume: bool, on_progress: OnProgress | None
) -> None:
    """Run through `flwr run` in Flower's simulation, by default with one node a core, up to four."""
    folder = _check(experiment, out, resume)
    threads = min(experiment.threads, usable_cores())
    nodes = nodes or min(4, usable_cores() // threads)
    federation = f"num-supernodes={nodes} client-resources-num-cpus={threads}"
    if experiment.device == "cuda":
        federation += f" client-resources-num-gpus={1 / nodes:.4f}"
    with own_superlink() as superlink:
        submit_experiment(
            experiment, superlink, str(folder.path), resume, federation=federation, on_progress=on_progress
        )


def run_on_processes(
    experiment: Experiment, out: Path, nodes: int, resume: bool, on_progress: OnProgress | None
) -> None:
    """Run on a SuperLink and `nodes` SuperNodes, all on this machine."""
    folder = _check(experiment, out, resume)
    with own_superlink(
        [f"partition-id={index} num-partitions={nodes}" for index in range(nodes)]
    ) as superlink:
        submit_experiment(experiment, superlink, str(folder.path), resume, on_progress=on_progress)
