"""The worker, which computes a job in segments of a few rounds.

It is given the job's state and returns the new one, so it needs no access to the results folder and can run
in another process or on another machine.
"""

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
    """The outcome of a few consecutive rounds of a job.

    Attributes:
        state: The state after these rounds, with only their result rows, or None if the job has failed.
        failure: The traceback or the cause, if the job has failed.
        warnings: The warnings that were given in another process, for the driver to log.
    """

    state: JobState | None = None
    failure: str = ""
    warnings: list[str] = field(default_factory=list)


class Worker:
    """Computes segments, and keeps the current job's server from one segment to the next.

    Args:
        workspace: The user's files, and the caches that the jobs share.
        fleet_for: Returns the object through which a job's server reaches its devices.
        scratch: The folder in which Flower apps work. By default it is a temporary one.
    """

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
        """Return the calls that the job's next round will make to its devices.

        If the job cannot be set up, there are none, and `advance` then reports the error.
        """
        with contextlib.suppress(Exception), threadpool_limits(job.settings.threads):
            return self._server(job).next_calls(state)
        return {}

    def advance(self, job: Job, state: JobState, seconds: float) -> Segment:
        """Run a job from `state` for about `seconds`, and return the segment.

        An exception fails only this job, and is returned in the segment. A `RunError` or an exit that Flower
        asks for is raised, since it ends the whole run.
        """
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
    """Tell an exit in users' code from Flower's own, by the module that raised it.

    Flower ends a ServerApp by raising `SystemExit` in a signal handler, which can interrupt any code.
    """
    *_, (frame, _) = traceback.walk_tb(error.__traceback__)
    return not str(frame.f_globals.get("__name__")).startswith("flwr.")
