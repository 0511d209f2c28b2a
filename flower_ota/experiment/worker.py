"""A worker runs a job in short segments and hands each one back, so it never needs the results folder."""

import contextlib
import traceback
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path

from threadpoolctl import threadpool_limits

from flower_ota.config.jobs import Job
from flower_ota.errors import RunError
from flower_ota.tasks.calls import Call
from flower_ota.training.devices import Fleet, LocalDevices
from flower_ota.training.server import Server
from flower_ota.training.setup import Setup
from flower_ota.training.state import JobState
from flower_ota.training.workspace import Workspace


@dataclass
class Segment:
    """The state with only the new rows, or else the traceback of a failure; and any warnings."""

    state: JobState | None = None
    failure: str = ""
    warnings: list[str] = field(default_factory=list)


class Worker:
    """Keeps the current job's server from one segment to the next."""

    def __init__(
        self,
        workspace: Workspace,
        fleet_for: Callable[[Setup], Fleet] = LocalDevices,
        scratch: Path | None = None,
    ) -> None:
        self._workspace, self._fleet_for, self._scratch = workspace, fleet_for, scratch
        self._current: tuple[Job, Server] | None = None

    def _server(self, job: Job) -> Server:
        if self._current is None or self._current[0] != job:
            self.close()
            setup = Setup(job, self._workspace, self._scratch)
            self._current = job, Server(setup, self._fleet_for(setup))
        return self._current[1]

    def next_calls(self, job: Job, state: JobState) -> dict[int, Call]:
        """See `Server`. A job that cannot be set up has none, and `advance` reports why."""
        with contextlib.suppress(Exception), threadpool_limits(job.settings.threads):
            return self._server(job).next_calls(state)
        return {}

    def advance(self, job: Job, state: JobState, seconds: float) -> Segment:
        """Go on with a job for about `seconds`."""
        try:
            with threadpool_limits(job.settings.threads):
                return Segment(self._server(job).advance(state, seconds))
        except RunError:
            raise
        except (Exception, SystemExit) as error:
            if isinstance(error, SystemExit) and not _is_from_users_code(error):
                raise
            failure = traceback.format_exc()
            self.close()
            return Segment(failure=failure)

    def close(self) -> None:
        """End the current job's server."""
        if self._current is not None:
            self._current[1].close()
        self._current = None


def _is_from_users_code(error: SystemExit) -> bool:
    """Flower ends a ServerApp by exiting from a signal handler, wherever the code then is."""
    *_, (frame, _) = traceback.walk_tb(error.__traceback__)
    return not str(frame.f_globals.get("__name__")).startswith("flwr.")
