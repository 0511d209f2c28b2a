"""Keeping track of which nodes are available, and of the devices that each of them hosts.

The server sends a query to every node that connects, and the node is *ready* once it has answered. A node
that misses a round *drops out*: it gets a new query, and no round waits for it until it has answered that.
"""

import logging
import time
from collections import Counter
from collections.abc import Callable, Iterable

from flwr.app import Error, Message, MessageType
from flwr.serverapp import Grid

from flower_ota.apps.messages import Answer, Request
from flower_ota.apps.node_config import hosted_devices, spell
from flower_ota.channel.checks import InputError
from flower_ota.config.jobs import Job
from flower_ota.errors import RunError
from flower_ota.strategies.flower_private import ErrorCode

logger = logging.getLogger("flower_ota")

# Flower's error codes for a message or a node that is gone. Every other code means that the app failed.
_ABSENT = (ErrorCode.MESSAGE_UNAVAILABLE, ErrorCode.REPLY_MESSAGE_UNAVAILABLE, ErrorCode.NODE_UNAVAILABLE)
_POLL_SECONDS = 0.1
# Once every device has a node, the server waits this long for the other connected nodes to answer, since they
# may claim the same devices.
_GRACE_SECONDS = 15


def describe(error: Error) -> str:
    """Return what an error reply means, as a clause about the node that it concerns."""
    if error.code in _ABSENT:
        return str(error.reason).rstrip(".")
    if error.code == ErrorCode.CLIENT_APP_RAISED_EXCEPTION:
        return f"its ClientApp failed: {error.reason}"
    what = "did not load" if error.code == ErrorCode.LOAD_CLIENT_APP_EXCEPTION else "crashed"
    return f"its ClientApp {what} (Flower's code {error.code}: {error.reason}). The node's log says more"


class Nodes:
    """The nodes of a run, and the devices of those that are ready.

    Args:
        grid: Flower's connection to the nodes.
        job: The job with the most devices. The nodes check their data against it.
        sources: The copies of the user's files, from `Sources.to_bytes`.
        pause: Sleeps for a number of seconds. All waiting goes through it, so it can raise to end the run.
    """

    def __init__(
        self, grid: Grid, job: Job, sources: bytes, pause: Callable[[float], None] = time.sleep
    ) -> None:
        self.grid, self.sources, self.pause, self._job = grid, sources, pause, job
        self.causes: dict[int, str] = {}  # This holds the reason for each device that has dropped out.
        self._warned: set[str] = set()
        self._total = sum(job.settings.group_sizes)
        self._ready: dict[int, dict[str, object]] = {}
        self._asked: dict[str, tuple[int, float]] = {}
        self._refused: set[int] = set()
        self._started, self._turned_away = False, ""

    def wait_for_all(self) -> None:
        """Wait until every device has a node. Raise an error that names any devices with none or with two."""
        timeout = self._job.settings.node_timeout_seconds
        if not self._wait(lambda: not self._missing(), timeout):
            raise RunError(
                f"No node came for the devices {spell(self._missing())} within node_timeout_seconds, "
                f"{timeout:g} s; {len(self._ready)} nodes answered. Start the missing nodes, or add these "
                "devices to a node config."
            )
        self._wait(lambda: not self._asked, min(timeout, _GRACE_SECONDS))
        self._started = True

    def assignment(self, total: int) -> dict[int, list[int]]:
        """Return the devices of each ready node, in a job with `total` devices. Wait if no node is ready."""
        timeout = self._job.settings.node_timeout_seconds
        if not self._wait(lambda: bool(self._ready), timeout):
            raise RunError(
                f"Every node is gone, and none came back within node_timeout_seconds, {timeout:g} s."
                + self._turned_away
            )
        return {
            node: [k for k in hosted_devices(hosting, total) if k < total]
            for node, hosting in self._ready.items()
        }

    @property
    def is_empty(self) -> bool:
        """Whether every node has dropped out."""
        return not self._ready

    def drop(self, node: int, cause: str) -> None:
        """Go on without a node until it answers again."""
        if (hosting := self._ready.pop(node, None)) is not None:
            devices = hosted_devices(hosting, self._total)
            self.causes |= dict.fromkeys(devices, cause)
            logger.warning("The node of devices %s drops out: %s.", spell(devices), cause)

    def warn_once(self, warnings: Iterable[str]) -> None:
        """Log the nodes' warnings, each only once, since many of their processes may give the same one."""
        for warning in warnings:
            if warning not in self._warned:
                self._warned.add(warning)
                logger.warning("%s", warning)

    def _hosted(self) -> list[int]:
        return [device for hosting in self._ready.values() for device in hosted_devices(hosting, self._total)]

    def _missing(self) -> set[int]:
        return set(range(self._total)) - set(self._hosted())

    def _wait(self, condition: Callable[[], bool], seconds: float) -> bool:
        deadline = time.monotonic() + seconds
        while True:
            self._refresh()
            if condition() or time.monotonic() > deadline:
                return condition()
            self.pause(_POLL_SECONDS)

    def _refresh(self) -> None:
        """Drop the nodes that have disconnected, read the answers to queries, and query the other nodes."""
        connected = set(self.grid.get_node_ids())
        for node in self._ready.keys() - connected:
            self.drop(node, "it is disconnected")
        for reply in self.grid.pull_messages(list(self._asked)) if self._asked else ():
            self._read(self._asked.pop(reply.metadata.reply_to_message_id)[0], reply)
        now, settings = time.monotonic(), self._job.settings
        self._asked = {
            key: asked for key, asked in self._asked.items() if asked[0] in connected and asked[1] > now
        }
        ttl = settings.round_timeout_seconds if self._started else settings.node_timeout_seconds
        for node in (
            connected - self._ready.keys() - self._refused - {node for node, _ in self._asked.values()}
        ):
            query = Message(
                Request(self._job.to_json(), self.sources).to_content(), node, MessageType.QUERY, ttl=ttl
            )
            for key in filter(None, self.grid.push_messages([query])):
                self._asked[key] = node, now + ttl

    def _read(self, node: int, reply: Message) -> None:
        if reply.has_error() and reply.error.code in _ABSENT:
            return
        try:
            self._admit(node, reply)
        except (InputError, RunError) as error:
            if not self._started:
                raise
            self.warn_once([f"A node is not allowed to join the run. {error}"])
            self._turned_away = f" The last node that answered was not allowed to join. {error}"
            if not (reply.has_error() and reply.error.code == ErrorCode.CLIENT_APP_CRASHED):
                # A node that crashed is asked again, since a crash may be temporary. Other faults would only
                # recur.
                self._refused.add(node)

    def _admit(self, node: int, reply: Message) -> None:
        """Mark a node as ready after its answer to the query, or raise the reason why it cannot take part."""
        if reply.has_error():
            raise RunError(f"Node {node} is there, but {describe(reply.error)}.")
        answer = Answer.of(reply.content)
        self.warn_once(answer.warnings)
        if answer.bad_input:
            raise InputError(f"node {node}: {answer.bad_input}")
        hosting = answer.hosting
        devices = hosted_devices(hosting, self._total)
        if beyond := [device for device in devices if device >= self._total]:
            raise InputError(
                f"node config: the devices {spell(beyond)} are out of range. "
                f"The experiment has 0-{self._total - 1}."
            )
        twice = [device for device, count in Counter(devices + self._hosted()).items() if count > 1]
        # This is probably a restarted node whose old connection has not timed out yet.
        if twice and self._started:
            return
        if twice:
            raise InputError(
                f"node config: the devices {spell(twice)} are on two nodes. Give each device one node."
            )
        self._ready[node] = hosting
        if self._started:
            logger.warning("The node of devices %s is back.", spell(devices))
