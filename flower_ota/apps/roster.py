"""Which nodes are there, and which devices they host.

A node takes part once it has answered a query. One that misses a round is asked again, and no round
waits for it until it answers: that is how a node drops out and rejoins.
"""

import json
import logging
import time
from collections import Counter
from collections.abc import Callable

from flwr.app import ConfigRecord, Message, MessageType, RecordDict
from flwr.serverapp import Grid

from flower_ota.apps.hosting import hosted_devices, spell
from flower_ota.channel.checks import InputError
from flower_ota.config.jobs import Job
from flower_ota.errors import RunError

logger = logging.getLogger("flower_ota")

APP_RAISED = 2  # Flower's error code for an exception in a ClientApp
_POLL_SECONDS = 0.1
# How long a complete roster waits for other connected nodes, which may claim the same devices.
_GRACE_SECONDS = 15


class Roster:
    """The nodes that are ready. `job` is the one with the most devices; nodes check their data against it."""

    def __init__(self, grid: Grid, job: Job) -> None:
        self._grid, self._job = grid, job
        self._total = sum(job.settings.group_sizes)
        self._ready: dict[int, dict[str, object]] = {}
        self._asked: dict[str, tuple[int, float]] = {}
        self._refused: set[int] = set()
        self._started = False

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
            )
        return {
            node: [k for k in hosted_devices(hosting, total) if k < total]
            for node, hosting in self._ready.items()
        }

    def drop(self, node: int, cause: str) -> None:
        """Go on without a node until it answers again."""
        if (hosting := self._ready.pop(node, None)) is not None:
            logger.warning(
                "The node of devices %s drops out: %s.", spell(hosted_devices(hosting, self._total)), cause
            )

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
            time.sleep(_POLL_SECONDS)

    def _refresh(self) -> None:
        connected = set(self._grid.get_node_ids())
        for node in self._ready.keys() - connected:
            self.drop(node, "it is disconnected")
        for reply in self._grid.pull_messages(list(self._asked)) if self._asked else ():
            self._read(self._asked.pop(reply.metadata.reply_to_message_id)[0], reply)
        now, settings = time.monotonic(), self._job.settings
        self._asked = {
            key: asked for key, asked in self._asked.items() if asked[0] in connected and asked[1] > now
        }
        ttl = settings.round_timeout_seconds if self._started else settings.node_timeout_seconds
        for node in (
            connected - self._ready.keys() - self._refused - {node for node, _ in self._asked.values()}
        ):
            content = RecordDict({"order": ConfigRecord({"job": self._job.to_json()})})
            for key in self._grid.push_messages([Message(content, node, MessageType.QUERY, ttl=ttl)]):
                self._asked[key] = node, now + ttl

    def _read(self, node: int, reply: Message) -> None:
        if reply.has_error() and reply.error.code != APP_RAISED:
            return
        try:
            self._admit(node, reply)
        except (InputError, RunError) as error:
            if not self._started:
                raise
            logger.warning("A node is turned away. %s", error)
            self._refused.add(node)

    def _admit(self, node: int, reply: Message) -> None:
        if reply.has_error():
            raise RunError(f"The ClientApp of node {node} failed: {reply.error.reason}")
        answer = reply.content.config_records["answer"]
        if "bad-input" in answer:
            raise InputError(f"node {node}: {answer['bad-input']!s}")
        hosting = json.loads(str(answer["hosting"]))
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
