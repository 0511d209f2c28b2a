"""Holds what the commands share: common options, the progress bar, warnings and the exit status."""

import contextlib
import logging
import signal
import sys
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Annotated

import typer
from rich.console import Console
from rich.progress import (
    BarColumn,
    MofNCompleteColumn,
    Progress,
    TextColumn,
    TimeElapsedColumn,
    TimeRemainingColumn,
)

from flower_ota.channel.checks import InputError
from flower_ota.errors import JobsFailedError, RunError

Config = Annotated[
    str,
    typer.Argument(
        metavar="CONFIG",
        help="The experiment to run: a YAML file, the folder of a Flower app, or the name of a built-in "
        "config from `flower-ota list`.",
    ),
]
Overrides = Annotated[
    list[str] | None,
    typer.Argument(metavar="[KEY=VALUE]...", help="Settings to change, such as radio.max_power_dbm=0."),
]
Out = Annotated[
    Path | None,
    typer.Option(metavar="DIR", help="Write the results here. The default is a new folder in results/."),
]
Resume = Annotated[bool, typer.Option("--resume", help="Continue the run in --out from its checkpoints.")]
TensorBoard = Annotated[
    bool, typer.Option("--tensorboard", help="Also log each round for TensorBoard, in DIR/tensorboard.")
]
Workers = Annotated[
    int | None,
    typer.Option(metavar="N", min=1, help="Run up to N jobs at a time. The default is one for each core."),
]

_LOG_LINE_SECONDS = 10


class _Warnings(logging.Handler):
    """Prints log messages to the current stderr, so that a progress bar can keep them above itself."""

    def emit(self, record: logging.LogRecord) -> None:
        print(record.getMessage(), file=sys.stderr)


@contextlib.contextmanager
def guarded() -> Iterator[None]:
    """Print an expected error as one message, and exit with status 2 for bad input or 1 for a failure."""
    logger, handler = logging.getLogger("flower_ota"), _Warnings()
    logger.addHandler(handler)
    level = logger.level
    logger.setLevel(logging.INFO)
    previous = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        yield
    except (InputError, RunError, OSError) as error:
        print(f"Error: {error}", file=sys.stderr)
        raise typer.Exit(2 if isinstance(error, InputError) else 1) from None
    except KeyboardInterrupt:
        print("The command was interrupted.", file=sys.stderr)
        raise typer.Exit(1) from None
    finally:
        signal.signal(signal.SIGTERM, previous)
        logger.removeHandler(handler)
        logger.setLevel(level)


@contextlib.contextmanager
def resumable(out: Path) -> Iterator[None]:
    """Tell the user how to continue the run if it stops early."""
    try:
        yield
    except (KeyboardInterrupt, OSError):
        if any(out.glob("config.yaml")) or any(out.glob("*/config.yaml")):
            print(f"To continue the run, repeat the command with: --resume --out '{out}'", file=sys.stderr)
        raise


@contextlib.contextmanager
def closing_table(out: Path) -> Iterator[None]:
    """Show a run's results at its end, even if some of its jobs failed."""
    from flower_ota.report.console import show_results

    try:
        yield
    except JobsFailedError:
        show_results(out)
        raise
    show_results(out)


@contextlib.contextmanager
def progress_bar(title: str) -> Iterator[Callable[[int, int], None]]:
    """Yield a function that shows progress, given the number of finished rounds and the total number.

    In a terminal it draws a bar. Elsewhere it prints a line every few seconds.
    """
    console, logged_at = Console(stderr=True), -float("inf")
    columns = BarColumn(), MofNCompleteColumn(), "rounds", TimeElapsedColumn(), TimeRemainingColumn()
    bar = Progress(TextColumn("{task.description}", markup=False), *columns, console=console)
    task = bar.add_task(title, total=None)

    def update(done: int, total: int) -> None:
        nonlocal logged_at
        if console.is_terminal:
            bar.start()
            bar.update(task, completed=done, total=total)
        elif done == total or time.monotonic() - logged_at > _LOG_LINE_SECONDS:
            logged_at = time.monotonic()
            print(f"{title}: {done}/{total} rounds", file=sys.stderr, flush=True)

    try:
        yield update
    finally:
        if bar.live.is_started:
            bar.stop()
