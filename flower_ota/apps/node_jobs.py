"""The work that a node does for a job: checking its groups, and running its devices.

A real SuperNode starts a new process for every message. A simulated node keeps its process, so there each job
with users' code gets a separate process, in which it cannot leave state behind for the next job.
"""

import contextlib
import functools
import sys
import tempfile
from collections.abc import Collection
from pathlib import Path

from threadpoolctl import threadpool_limits

from flower_ota.apps.messages import Answer, Request
from flower_ota.channel.arrays import Memory
from flower_ota.config.jobs import Job
from flower_ota.experiment.job_process import JobProcess, imported_libraries
from flower_ota.experiment.kept_warnings import kept_warnings
from flower_ota.tasks.calls import Call, Reply
from flower_ota.training.devices import LocalDevices
from flower_ota.training.setup import Setup
from flower_ota.training.workspace import Workspace
from flower_ota.usercode.sources import Sources

Answered = tuple[dict[int, Reply], dict[int, Memory], Answer]

# For each of the server's runners, this holds the current job with its temporary folder and its code, and
# either that job's devices or the process in which they run.
_current: dict[str, tuple[tuple[Job, str, bytes], LocalDevices | JobProcess]] = {}


@functools.lru_cache(maxsize=1)
def _workspace(sources: bytes) -> Workspace:
    return Workspace(Sources.from_bytes(sources))


def _own_process(job: Job, sources: bytes) -> JobProcess | None:
    """Start a separate process if this is a simulated node and the job needs one. Otherwise return None."""
    workspace, ray = _workspace(sources), sys.modules.get("ray")
    if not (ray and ray.is_initialized() and workspace.needs_own_process(job)):
        return None
    for reference in workspace.references(job):
        reference.read_ahead(workspace.sources)
    return JobProcess(workspace.sources.libraries)


def check(job: Job, sources: bytes, groups: Collection[int]) -> list[str]:
    """Raise `InputError` unless these groups can train here, and return the warnings."""
    if (process := _own_process(job, sources)) is None:
        return _check_here(job, sources, groups)[0]
    try:
        warnings, libraries = process.call(_check_here, job, sources, groups)
    finally:
        process.end()
    _workspace(sources).sources.libraries |= libraries
    return warnings


def _check_here(job: Job, sources: bytes, groups: Collection[int]) -> tuple[list[str], set[str]]:
    with kept_warnings() as warnings, contextlib.closing(Setup(job, _workspace(sources))) as setup:
        setup.check_training(groups)
    return warnings, imported_libraries()


def answer(
    job: Job, request: Request, calls: dict[int, Call], memory: dict[int, Memory], runner: str = ""
) -> Answered:
    """Run the calls on the node's devices, and return their replies, their new memories and an `Answer`.

    When several jobs share a message, `runner` names the server's runner that this job belongs to. The
    devices of each runner are kept until it sends another job.
    """
    key = job, request.scratch, request.sources
    if runner in _current and _current[runner][0] != key:
        last = _current.pop(runner)[1]
        last.end() if isinstance(last, JobProcess) else last.setup.close()
    if runner not in _current:
        _current[runner] = key, _own_process(job, request.sources) or _devices(job, request)
    devices = _current[runner][1]
    if isinstance(devices, JobProcess):
        return devices.call(answer, job, request, calls, memory)
    with kept_warnings() as warnings, threadpool_limits(job.settings.threads):
        replies = devices.collect(request.server_round, calls, memory)
    return replies, memory, Answer(warnings=warnings, code=devices.imported())


def _devices(job: Job, request: Request) -> LocalDevices:
    """Set up a job's devices on this node.

    On the server's machine they work in the server's temporary folder. On another machine they make a folder
    of the same name.
    """
    scratch = Path(tempfile.gettempdir(), Path(request.scratch).name) if request.scratch else None
    return LocalDevices(Setup(job, _workspace(request.sources), scratch))
