"""Submitting an experiment to a SuperLink, and following the run's log until it ends.

The ServerApp reports its progress, warnings and errors as log lines, whose prefixes apps/log_lines.py lists.
"""

import contextlib
import itertools
import logging
import re
import tempfile
from collections.abc import Callable, Mapping
from pathlib import Path

import tomli_w

from flower_ota.apps import log_lines
from flower_ota.config.jobs import plan_jobs
from flower_ota.config.loader import to_yaml
from flower_ota.config.schema import Experiment
from flower_ota.engines.control import SuperLink
from flower_ota.errors import RunError
from flower_ota.experiment.driver import OnProgress

logger = logging.getLogger("flower_ota")

_LOG_TAIL = 25
_COLOURS = re.compile(r"\x1b\[[0-9;]*m")


def _write_app(folder: Path, experiment: Experiment, run_config: Mapping[str, object]) -> None:
    """Write a Flower app whose run config holds the experiment.

    Its code only imports our ServerApp and ClientApp, since every machine has flower-ota installed.
    """
    components = {}
    for side in ("server", "client"):
        (folder / f"ota_{side}.py").write_text(
            f"from flower_ota.apps.{side} import app as _app\n\napp = _app\n"
        )
        components[f"{side}app"] = f"ota_{side}:app"
    config = {"experiment": to_yaml(experiment), **run_config}
    project = {
        "name": "flower-ota-experiment",
        "version": "1.0.0",
        "description": "An experiment",
        "license": "MIT",
    }
    app = {"publisher": "flower-ota", "components": components, "config": config}
    text = tomli_w.dumps({"project": project, "tool": {"flwr": {"app": app}}})
    (folder / "pyproject.toml").write_text(text, encoding="utf-8")


def submit_experiment(
    experiment: Experiment,
    superlink: SuperLink,
    run_config: Mapping[str, object],
    *,
    federation: str = "",
    on_progress: OnProgress | None = None,
    echo: bool = False,
    stop: Callable[[], None] | None = None,
) -> None:
    """Run an experiment on a SuperLink, wait for its end, and raise its error if it did not complete.

    Args:
        experiment: The experiment.
        superlink: The SuperLink to submit it to.
        run_config: Further entries of the ServerApp's run config, such as `out` and `resume`.
        federation: The `--federation-config` of `flwr run`, for a simulation.
        on_progress: Is called with the number of finished rounds and the total number.
        echo: Whether to print the whole log as it arrives. Otherwise only its warnings are passed on.
        stop: Is called on Ctrl-C to stop the run. By default, `flwr stop` is used.
    """
    plan_jobs(experiment)
    with tempfile.TemporaryDirectory(prefix="flower-ota-") as scratch:
        folder = Path(scratch) / "experiment"
        folder.mkdir()
        _write_app(folder, experiment, run_config)
        options = ["--federation-config", federation] if federation else []
        run_id = str(superlink.call("run", str(folder), *options)["run-id"])
    lines: list[str] = []
    status = ""
    try:
        # Ask for the status, since `flwr run` exits with 0 even when the run fails.
        while not status.startswith("finished"):
            for line in itertools.islice(superlink.log(run_id), len(lines), None):
                lines.append(_COLOURS.sub("", line))
                _follow(lines[-1], on_progress, echo)
            status = superlink.call("ls", "--run-id", run_id)["runs"][0]["status"]
    except KeyboardInterrupt:
        with contextlib.suppress(RunError):
            stop() if stop else superlink.call("stop", run_id)
        raise
    if status != "finished:completed":
        raise _failure(status, lines)


def _follow(line: str, on_progress: OnProgress | None, echo: bool) -> None:
    if echo:
        print(line, flush=True)
    elif line.startswith(log_lines.WARNING):
        logger.warning("%s", line.removeprefix(log_lines.WARNING))
    if on_progress and (found := re.fullmatch(rf"{log_lines.PROGRESS}(\d+)/(\d+)", line)):
        on_progress(int(found[1]), int(found[2]))


def _failure(status: str, lines: list[str]) -> Exception:
    """Return the error that the ServerApp has logged, or else a `RunError` with the end of the log."""
    for line in lines:
        for kind, start in log_lines.FAILURES.items():
            if line.startswith(start):
                return kind(line.removeprefix(start))
    return RunError("\n".join([f"The run ended as {status}. The end of its log:", *lines[-_LOG_TAIL:]]))
