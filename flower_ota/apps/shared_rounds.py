"""Jobs of built-in tasks that share a round's messages, since a real node starts a process for each."""

import contextlib
from collections.abc import Sequence
from concurrent.futures import Future

from flwr.app import RecordDict

from flower_ota.apps.grid_fleet import GridFleet, NodeError, exchange
from flower_ota.apps.joining import joined, parts_of
from flower_ota.apps.nodes import Nodes
from flower_ota.config.jobs import Job
from flower_ota.experiment.resources import IDLE_PROCESS_BYTES
from flower_ota.experiment.worker import Segment, Worker
from flower_ota.machine import usable_bytes
from flower_ota.training.setup import Setup
from flower_ota.training.state import JobState
from flower_ota.training.workspace import Workspace

MOST_SHARING = 16
# What the jobs may take together. It also bounds a message, and what a node needs.
_MOST_BYTES = 1e9


def sharing_jobs(jobs: Sequence[Job], workspace: Workspace, job_bytes: float) -> int:
    """Return how many jobs run together. Users' code needs a process for each job, and so runs alone."""
    if any(workspace.references(job) for job in jobs):
        return 1
    room = min(_MOST_BYTES, usable_bytes() / 2) // max(1, job_bytes - IDLE_PROCESS_BYTES)
    return max(1, min(len(jobs), MOST_SHARING, int(room)))


class SharedRunner:
    """Holds a job's next round back until `SharedRounds.run` sends it with the others."""

    def __init__(self, nodes: Nodes, workspace: Workspace) -> None:
        self._nodes, self._worker = nodes, Worker(workspace, self._new_fleet)
        self.waiting: tuple[Job, JobState, Future[Segment]] | None = None

    def _new_fleet(self, setup: Setup) -> GridFleet:
        self.fleet = GridFleet(self._nodes, setup.job)
        return self.fleet

    def submit(self, job: Job, state: JobState, seconds: float) -> Future[Segment]:
        """See `JobRunner`."""
        self.waiting = job, state, Future()
        return self.waiting[2]

    def requests(self) -> dict[int, RecordDict]:
        """Return what the round will ask of each node; or nothing, if the job is about to fail by itself."""
        assert self.waiting is not None
        job, state, _ = self.waiting
        calls = self._worker.next_calls(job, state)
        return self.fleet.requests(state.rounds_done + 1, calls, state.devices) if calls else {}

    def finish(self, answers: dict[int, RecordDict] | None) -> None:
        """Run the round on the nodes' answers. With None, it asks them by itself."""
        assert self.waiting is not None
        (job, state, future), self.waiting = self.waiting, None
        if answers is not None:
            self.fleet.expect(answers)
        future.set_result(self._worker.advance(job, state, 0))

    def close(self) -> None:
        """See `JobRunner`."""
        self._worker.close()


class SharedRounds:
    """Runners whose jobs take each round together, with one message a node."""

    def __init__(self, nodes: Nodes, workspace: Workspace, count: int) -> None:
        self._nodes = nodes
        self.runners = [SharedRunner(nodes, workspace) for _ in range(count)]

    def run(self) -> None:
        """Take every job that is waiting through one round."""
        runners = {str(number): runner for number, runner in enumerate(self.runners) if runner.waiting}
        requests = {name: own for name, runner in runners.items() if (own := runner.requests())}
        by_node: dict[int, dict[str, RecordDict]] = {}
        for name, own in requests.items():
            for node, content in own.items():
                by_node.setdefault(node, {})[name] = content
        timeout = sum(runners[name].fleet.timeout for name in requests)
        answers = None
        with contextlib.suppress(NodeError):  # each job then asks alone, and only the one at fault fails
            replies = exchange(self._nodes, {node: joined(parts) for node, parts in by_node.items()}, timeout)
            answers = {node: parts_of(content) for node, content in replies.items()}
        for name, runner in runners.items():
            if answers is None or name not in requests:
                runner.finish(None)
            else:
                runner.finish({node: parts[name] for node, parts in answers.items() if name in parts})
