"""Reading a hosted app's metrics, as columns of metrics.csv, and the model that its server holds.

A *log* here is an object in which Flower collects a run's results: a `Result`, or a `History` in the older
API.
"""

import re
import weakref
from collections import defaultdict
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
from flwr.common import parameters_to_ndarrays
from flwr.server import History, Server
from flwr.serverapp.strategy import Result

from flower_ota.strategies.apps import patches
from flower_ota.strategies.apps.contents import metrics_in
from flower_ota.strategies.layout import Arrays
from flower_ota.strategies.records import from_record
from flower_ota.tasks.calls import Reply

_LONGEST_LIST = 20
_PREFIXES = {"train": r"^train[_-]", "test": r"^(eval[_-])?(test_)?"}
# A log has the metrics of the training, of the clients' evaluation, and of the server's own evaluation.
_PARTS = ("train", "clients", "central")


def columns(metrics: Mapping[str, Any], kind: str) -> dict[str, float]:
    """Return an app's metrics as columns named `train_NAME` or `test_NAME`, as `kind` says.

    Common prefixes and abbreviations are normalised, so that `eval_acc` becomes `test_accuracy`. A mapping or
    a short list gives a column for each of its entries. Values that are not numbers are left out.
    """
    row: dict[str, float] = {}
    for key, value in metrics.items():
        name = re.sub(_PREFIXES[kind], "", key) or key
        if name == "acc":
            name = "accuracy"
        if name in metrics or f"{kind}_{name}" in row:  # The short name is taken.
            name = key
        if isinstance(value, Mapping):
            row |= columns({f"{name}_{part}": entry for part, entry in value.items()}, kind)
        elif isinstance(value, list) and len(value) <= _LONGEST_LIST:
            row |= {f"{kind}_{name}_{index}": float(entry) for index, entry in enumerate(value)}
        elif isinstance(value, int | float | np.number):
            row[f"{kind}_{name}"] = float(value)
    return row


def mean_columns(replies: Iterable[Reply], kind: str) -> dict[str, float]:
    """Return each metric's mean, weighted by the replies' examples. Replies with 0 examples are ignored."""
    values = defaultdict(list)
    weights = defaultdict(list)
    for reply in replies:
        if reply.content is not None:
            metrics, examples = metrics_in(reply.content)
            for name, value in columns(metrics, kind).items() if examples != 0 else ():
                values[name].append(value)
                weights[name].append(examples or 1.0)
    return {name: float(np.average(values[name], weights=weights[name])) for name in values}


class _Log:
    """A `Result` or `History` of the app's, and how much of it has been read.

    Attributes:
        original: A weak reference to the log, which tells whether the app still holds it.
        twin: An object that shares the log's attributes, so that they can be read after the app drops it.
        loop: The identity of the Flower loop that keeps the log, or None if the app's own code does.
        rounds_read: For each of `_PARTS`, the rounds whose entries have been turned into columns.
    """

    def __init__(self, log: Result | History) -> None:
        self.original = weakref.ref(log)
        self.twin = object.__new__(type(log))
        self.twin.__dict__ = log.__dict__
        loop = patches.current_loop.get()
        self.loop = loop.identity if loop.server_round is None else None
        self.rounds_read: dict[str, set[int]] = {part: {0} for part in _PARTS}

    def entries(self, part: str) -> Mapping[int, Mapping[str, Any]]:
        """Return a part's metrics by round."""
        log = self.twin
        if isinstance(log, Result):
            parts = {"train": log.train_metrics_clientapp, "clients": log.evaluate_metrics_clientapp}
            return dict(parts.get(part, log.evaluate_metrics_serverapp))
        by_part: dict[str, dict[str, Any]] = {
            "train": log.metrics_distributed_fit,
            "clients": log.metrics_distributed | {"loss": log.losses_distributed},
            "central": log.metrics_centralized | {"loss": log.losses_centralized},
        }
        entries: dict[int, dict[str, Any]] = defaultdict(dict)
        for name, values in by_part[part].items():
            for server_round, value in values:
                entries[server_round][name] = value
        return entries


class ServerLogs:
    """The `Result` and `History` objects in which an app's server logs its metrics and its model.

    A log is read only if the server has created it and still holds it when it next sends a message. This is
    so whether the rounds are run by one of Flower's loops, such as `Strategy.start`, or by the app's own
    code.
    """

    def __init__(self) -> None:
        self._new: list[_Log] = []
        self._logs: list[_Log] = []
        self._in_use: list[_Log] = []  # These belong to the loop that has sent the last message.
        self._server: Server | None = None
        self._has_central = False

    def add(self, log: Result | History) -> None:
        """Take note of a log that the server has just made."""
        self._new.append(_Log(log))

    def note_those_in_use(self) -> None:
        """Find the logs of the loop that is sending a message. Those of an earlier loop are out of date."""
        self._logs += [log for log in self._new if log.original()]
        self._new = []
        alive = [log for log in reversed(self._logs) if log.original()]
        loop = patches.current_loop.get().identity
        self._in_use = [log for log in alive if log.loop is loop] or [
            log for log in alive if log.loop is None
        ]
        self._server = next((caller for caller in patches.callers.get() if isinstance(caller, Server)), None)

    def last_round(self) -> int:
        """Return the last round for which the logs in use have an entry."""
        return max(
            (number for log in self._in_use for part in _PARTS for number in log.entries(part)), default=0
        )

    def model(self) -> Arrays:
        """Return the server's model after its own optimiser, or nothing if that is not known."""
        for log in self._in_use:
            if isinstance(log.twin, Result) and log.twin.arrays:
                return from_record(log.twin.arrays)
        layers = parameters_to_ndarrays(self._server.parameters) if self._server else []
        return {str(position): layer for position, layer in enumerate(layers)}

    def _latest_unread(self, part: str, until: int | None) -> dict[str, Any]:
        """Return the latest entry of a part up to the round `until`, unless it has been read before."""
        latest: dict[str, Any] = {}
        for log in self._logs:
            entries = log.entries(part)
            self._has_central |= part == "central" and bool(entries)
            due = {number for number in entries if until is None or number <= until}
            if unread := due - log.rounds_read[part]:
                latest |= entries[max(unread)]
            log.rounds_read[part] |= due
        return latest

    def columns(
        self, trained: Iterable[Reply], evaluated: Iterable[Reply], until: int | None
    ) -> dict[str, float]:
        """Return a round's columns: the logged aggregates, and the replies' means for any other metrics.

        The server's own evaluation gives the columns `test_NAME`. So does the clients' evaluation, unless
        there are both, in which case the clients' columns are named `test_clients_NAME`.

        Args:
            trained: The round's training replies.
            evaluated: The round's evaluation replies.
            until: The last round of the logs to read, or None for all. Later entries are left for later rows.
        """
        train = mean_columns(trained, "train") | columns(self._latest_unread("train", until), "train")
        clients = mean_columns(evaluated, "test") | columns(self._latest_unread("clients", until), "test")
        central = columns(self._latest_unread("central", until), "test")
        if self._has_central:
            clients = {name.replace("test_", "test_clients_", 1): value for name, value in clients.items()}
        return train | clients | central
