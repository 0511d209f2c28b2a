"""Keeps a finished run safe when its report or its table cannot be made, and explains the failure."""

import contextlib
import logging
import traceback
from collections.abc import Iterator
from pathlib import Path

from flower_ota.channel.checks import InputError
from flower_ota.errors import RunError
from flower_ota.results.files import write_text

logger = logging.getLogger("flower_ota")

TRACEBACK_FILE = "report-error.txt"
_REPORT_FILES = ("report.html", "summary.csv", "costs.csv", "ranking.csv", "uplink-map.csv", TRACEBACK_FILE)


@contextlib.contextmanager
def explained_failure(what: str, out: Path) -> Iterator[None]:
    """Turn an unforeseen failure to make `what` into one message, and keep its traceback in `out`."""
    try:
        yield
    except (InputError, RunError, OSError):
        raise
    except Exception as error:
        cause = " ".join(f"{type(error).__name__}: {error}".split())
        message = f"{what} could not be made ({cause:.200})."
        with contextlib.suppress(OSError):
            write_text(out / TRACEBACK_FILE, traceback.format_exc())
            message += f" The traceback is in {out / TRACEBACK_FILE}."
        raise RunError(message) from error


def report_after_run(folder: Path, is_wanted: bool = True) -> None:
    """Delete a run's earlier report, and write a new one if it `is_wanted`.

    A failure only gives a warning, since the training is done and its results are still good.
    """
    try:
        for name in _REPORT_FILES:  # After a resume, the earlier files would show too few rounds.
            (folder / name).unlink(missing_ok=True)
        if not is_wanted:
            return
        with explained_failure("The report", folder):
            # Matplotlib is slow to import, and workers never need it.
            from flower_ota.report.page import write_report

            write_report([folder], folder)
    except (InputError, RunError, OSError) as error:
        cause = error if isinstance(error, RunError) else f"The report could not be made ({error})."
        logger.warning(
            "%s The results are in metrics.csv. To try again, run: flower-ota report '%s'",
            cause,
            folder,
        )
