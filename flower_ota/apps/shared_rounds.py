"""Running several jobs side by side, so that one message to each node carries a round of all of them.

A real node starts a new process for every message, and jobs that share a message share that cost. Only jobs
without users' code can do so.
"""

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
# The jobs that run together may need this much memory in all. That also limits the size of a message, and the
# memory that a node needs.
_MOST_BYTES = 1e9


def sharing_jobs(jobs: Sequence[Job], workspace: Workspace, job_bytes: float) -> int:
    """Return how many jobs may share their messages, if each needs `job_bytes` of memory.

    The answer is 1 if any job has users' code, since such a job needs a process of its own.
    """
    if any(workspace.references(job) for job in jobs):
        return 1
    room = min(_MOST_BYTES, usable_bytes() / 2) // max(1, job_bytes - IDLE_PROCESS_BYTES)
    return max(1, min(len(jobs), MOST_SHARING, int(room)))


class SharedRunner:
    """A `JobRunner` that queues its job's next round, for `SharedRounds.run` to send with the others."""

    def __init__(self, nodes: Nodes, workspace: Workspace) -> None:
        self._nodes, self._worker = nodes, Worker(workspace, self._new_fleet)
        self.waiting: tuple[Job, JobState, Future[Segment]] | None = None

    def _new_fleet(self, setup: Setup) -> GridFleet:
        self.fleet = GridFleet(self._nodes, setup.job)
        return self.fleet

    def submit(self, job: Job, state: JobState, seconds: float) -> Future[Segment]:
        """Queue the job's next round. A segment is always one round here, whatever `seconds` is."""
        self.waiting = job, state, Future()
        return self.waiting[2]

    def requests(self) -> dict[int, RecordDict]:
        """Return the queued round's content for each node, or nothing if the job cannot be set up."""
        assert self.waiting is not None
        job, state, _ = self.waiting
        calls = self._worker.next_calls(job, state)
        return self.fleet.requests(state.rounds_done + 1, calls, state.devices) if calls else {}

    def finish(self, answers: dict[int, RecordDict] | None) -> None:
        """Complete the queued round with the nodes' answers. With None, the job asks the nodes itself."""
        assert self.waiting is not None
        (job, state, future), self.waiting = self.waiting, None
        if answers is not None:
            self.fleet.expect(answers)
        future.set_result(self._worker.advance(job, state, 0))

    def close(self) -> None:
        """Close the current job's server."""
        self._worker.close()


class SharedRounds:
    """A set of `count` runners whose jobs go through each round together, with one message for each node."""

    def __init__(self, nodes: Nodes, workspace: Workspace, count: int) -> None:
        self._nodes = nodes
        self.runners = [SharedRunner(nodes, workspace) for _ in range(count)]

    def run(self) -> None:
        """Run one round of every job that is queued."""
        runners = {str(number): runner for number, runner in enumerate(self.runners) if runner.waiting}
        requests = {name: own for name, runner in runners.items() if (own := runner.requests())}
        by_node: dict[int, dict[str, RecordDict]] = {}
        for name, own in requests.items():
            for node, content in own.items():
                by_node.setdefault(node, {})[name] = content
        timeout = sum(runners[name].fleet.timeout for name in requests)
        answers = None
        # After an error on a node, each job asks the nodes by itself, so that only the faulty job fails.
        with contextlib.suppress(NodeError):
            replies = exchange(self._nodes, {node: joined(parts) for node, parts in by_node.items()}, timeout)
            answers = {node: parts_of(content) for node, content in replies.items()}
        for name, runner in runners.items():
            if answers is None or name not in requests:
                runner.finish(None)
            else:
                runner.finish({node: parts[name] for node, parts in answers.items() if name in parts})
