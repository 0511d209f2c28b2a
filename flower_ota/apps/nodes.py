"""Which nodes are there, and which devices they host.

A node takes part once it has answered a query. One that misses a round is asked again, and no round
waits for it until it answers: that is how a node drops out and rejoins.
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
# How long a complete set of nodes waits for other connected nodes, which may claim the same devices.
_GRACE_SECONDS = 15


def describe(error: Error) -> str:
    """Return what an error reply says of its node."""
    if error.code in _ABSENT:
        return str(error.reason).rstrip(".")
    if error.code == ErrorCode.CLIENT_APP_RAISED_EXCEPTION:
        return f"its ClientApp failed: {error.reason}"
    what = "did not load" if error.code == ErrorCode.LOAD_CLIENT_APP_EXCEPTION else "crashed"
    return f"its ClientApp {what} (Flower's code {error.code}: {error.reason}). The node's log says more"


class Nodes:
    """The nodes that are ready. `job` is the one with the most devices; nodes check their data against it.

    `sources` is the run's code, packed. All waiting is done by `pause`, which may raise to end the run.
    """

    def __init__(
        self, grid: Grid, job: Job, sources: bytes, pause: Callable[[float], None] = time.sleep
    ) -> None:
        self.grid, self.sources, self.pause, self._job = grid, sources, pause, job
        self.causes: dict[int, str] = {}  # why each device that has dropped out did so
        self._warned: set[str] = set()
        self._total = sum(job.settings.group_sizes)
        self._ready: dict[int, dict[str, object]] = {}
        self._asked: dict[str, tuple[int, float]] = {}
        self._refused: set[int] = set()
        self._started, self._turned_away = False, ""

    def wait_for_all(self) -> None:
        """Return once every device has exactly one node, or say which have none or two."""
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
        """Return the devices, out of `total`, of each node that is ready. It waits only if none is."""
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
        """Pass on what nodes say. Each of their processes may say the same."""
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
            self.warn_once([f"A node is turned away. {error}"])
            self._turned_away = f" The last node that answered was turned away. {error}"
            if not (reply.has_error() and reply.error.code == ErrorCode.CLIENT_APP_CRASHED):
                self._refused.add(node)  # a crash may pass, and other faults do not

    def _admit(self, node: int, reply: Message) -> None:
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
        if twice and self._started:  # probably a restarted node, whose old self has not timed out yet
            return
        if twice:
            raise InputError(
                f"node config: the devices {spell(twice)} are on two nodes. Give each device one node."
            )
        self._ready[node] = hosting
        if self._started:
            logger.warning("The node of devices %s is back.", spell(devices))
