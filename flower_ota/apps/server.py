"""The ServerApp, which runs a whole experiment with the devices on the nodes of a Flower federation."""

import functools
import logging
import os
import sys
import time
from collections.abc import Callable, Mapping
from pathlib import Path

from flwr.app import Context
from flwr.serverapp import Grid, ServerApp

from flower_ota.apps import log_lines
from flower_ota.apps.bundle import ROOT, enter_bundle
from flower_ota.apps.grid_fleet import GridFleet
from flower_ota.apps.nodes import Nodes
from flower_ota.apps.shared_rounds import SharedRounds, sharing_jobs
from flower_ota.apps.stopping import stoppable
from flower_ota.channel.checks import InputError
from flower_ota.config.loader import from_dict, load_config
from flower_ota.config.overrides import parse_overrides, split_words
from flower_ota.config.reader import read_mapping
from flower_ota.config.schema import Experiment
from flower_ota.errors import RunError
from flower_ota.experiment.driver import run_jobs
from flower_ota.experiment.event_files import require_tensorboard
from flower_ota.experiment.preflight import check_run
from flower_ota.experiment.runners import InlineRunner
from flower_ota.experiment.stored_jobs import folder_for_this_code
from flower_ota.report.console import show_results
from flower_ota.results.folder import ResultsFolder, new_folder_name
from flower_ota.training.workspace import Workspace

_PROGRESS_SECONDS = 2

enter_bundle()
app = ServerApp()


class _LogLine(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        return (log_lines.WARNING if record.levelno >= logging.WARNING else "") + record.getMessage()


@app.main()
def main(grid: Grid, context: Context) -> None:
    """Run the experiment that the run config names."""
    handler = logging.StreamHandler(sys.stdout)
    handler.setFormatter(_LogLine())
    logger = logging.getLogger("flower_ota")
    logger.handlers, logger.propagate = [handler], False
    logger.setLevel(logging.INFO)
    try:
        with stoppable(str(context.run_config.get("stop-file", ""))) as pause:
            _run(grid, context.run_config, pause)
    except KeyboardInterrupt:
        raise RunError("It was interrupted.") from None
    except (InputError, RunError, OSError) as error:
        starts = (start for kind, start in log_lines.FAILURES.items() if isinstance(error, kind))
        print(f"{next(starts, log_lines.FAILURES[RunError])}{error}", flush=True)
        # Flower records the run as failed only if the ServerApp raises an exception.
        raise type(error)(str(error)) from None


def _run(grid: Grid, run_config: Mapping[str, object], pause: Callable[[float], None]) -> None:
    folder, workspace = (
        ResultsFolder(_results_path(run_config), _experiment(run_config)),
        Workspace(trains=False),
    )
    resume = _switch(run_config, "resume")
    report = _switch(run_config, "report", default=True)
    if tensorboard := _switch(run_config, "tensorboard"):
        require_tensorboard()
    if run_config.get("out-may-change"):
        folder = folder_for_this_code(folder, workspace)
    checked = check_run(folder, resume, workspace, "flower", training=False)
    largest = max(folder.jobs, key=lambda job: sum(job.settings.group_sizes))
    nodes = Nodes(grid, largest, workspace.sources.to_bytes(), pause)
    nodes.wait_for_all()
    printed_at = -float("inf")

    def print_progress(done: int, total: int) -> None:
        nonlocal printed_at
        if done == total or time.monotonic() - printed_at > _PROGRESS_SECONDS:
            printed_at = time.monotonic()
            print(f"{log_lines.PROGRESS}{done}/{total}", flush=True)

    with folder.writing(resume):
        pause(0)
        print(f"Writing to {folder.path}", flush=True)
        if (count := sharing_jobs(folder.distinct_jobs, workspace, checked.job_bytes)) > 1:
            shared = SharedRounds(nodes, workspace, count)
            run_jobs(
                folder,
                shared.runners,
                "flower",
                print_progress,
                shared.run,
                tensorboard=tensorboard,
                report=report,
            )
        else:
            runner = InlineRunner(workspace, functools.partial(GridFleet, nodes))
            run_jobs(folder, [runner], "flower", print_progress, tensorboard=tensorboard, report=report)
    show_results(folder.path)


def _switch(run_config: Mapping[str, object], key: str, default: bool = False) -> bool:
    value = run_config.get(key, default)
    if not isinstance(value, bool):
        raise InputError(f"{key}: {value!r} is not true or false. Write {key}=true, without quotes.")
    return value


def _experiment(run_config: Mapping[str, object]) -> Experiment:
    """Return the experiment, either from the YAML text in `experiment` or from `config` and `overrides`."""
    if "experiment" in run_config:
        return from_dict(read_mapping(str(run_config["experiment"]), "experiment"))
    overrides = split_words(str(run_config["overrides"]))
    if not Path(str(parse_overrides(overrides).get("data_dir") or "/")).expanduser().is_absolute():
        raise InputError(
            "data_dir: `flwr run` does not pass on your working directory. Give an absolute path."
        )
    experiment = load_config(str(run_config["config"]), overrides, folder=ROOT)
    if experiment.data_dir and Path(experiment.data_dir).is_relative_to(ROOT) and Path.cwd() == ROOT:
        raise InputError(
            "data_dir: it lies inside the copy of the project that `flwr run` has made, which holds no "
            "data. Give an absolute path."
        )
    return experiment


def _results_path(run_config: Mapping[str, object]) -> Path:
    """Return the results folder that `out` names, or a new one if `out` is empty.

    A relative path is taken from FLOWER_OTA_RESULTS, or from ~/flower-ota-results if that is not set.
    """
    parent = Path(os.environ.get("FLOWER_OTA_RESULTS") or "~/flower-ota-results").expanduser()
    out = str(run_config["out"])
    if not out and run_config.get("resume"):
        raise InputError(
            "resume: no results folder is named, so there is no run to continue. Set out to that run's "
            "folder."
        )
    return parent / Path(out).expanduser() if out else new_folder_name(str(run_config["config"]), parent)
