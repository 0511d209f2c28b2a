"""An app's own metrics as columns, and the model that its server holds."""

import re
from collections import defaultdict
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
from flwr.common import parameters_to_ndarrays
from flwr.server import History, LegacyContext, Server
from flwr.serverapp.strategy import Result

from flower_ota.strategies.apps.contents import metrics_in
from flower_ota.strategies.flower_private import Loop, callers_variables
from flower_ota.strategies.layout import Arrays
from flower_ota.strategies.records import from_record
from flower_ota.tasks.calls import Reply

_LONGEST_LIST = 20
_PREFIXES = {"train": r"^train[_-]", "test": r"^(eval[_-])?(test_)?"}


def columns(metrics: Mapping[str, Any], kind: str) -> dict[str, float]:
    """Return the numbers as `train_NAME` or `test_NAME`; `eval_acc` becomes `test_accuracy`.

    A list or a mapping gives a column for each of its entries.
    """
    found: dict[str, float] = {}
    for key, value in metrics.items():
        name = re.sub(_PREFIXES[kind], "", key) or key
        name = "accuracy" if name == "acc" else name
        name = key if name != key and (name in metrics or f"{kind}_{name}" in found) else name
        if isinstance(value, Mapping):
            inner = {f"{name}_{part}": each for part, each in value.items()}
            found |= columns(inner, kind)
        elif isinstance(value, list) and len(value) <= _LONGEST_LIST:
            found |= {f"{kind}_{name}_{index}": float(each) for index, each in enumerate(value)}
        elif isinstance(value, int | float | np.number):
            found[f"{kind}_{name}"] = float(value)
    return found


def mean_columns(replies: Iterable[Reply], kind: str) -> dict[str, float]:
    """Return each metric's mean by the number of examples. Replies with none do not count."""
    pairs = defaultdict(list)
    for reply in replies:
        if reply.content is not None:
            metrics, examples = metrics_in(reply.content)
            for name, value in columns(metrics, kind).items() if examples != 0 else ():
                pairs[name].append((value, examples or 1))
    return {
        name: float(np.average(each[:, 0], weights=each[:, 1]))
        for name, each in ((k, np.array(v)) for k, v in pairs.items())
    }


class Ledger:
    """Flower's own accounts of a run, which are found in the server's frames when it sends a message."""

    def __init__(self) -> None:
        self._books: list[Any] = []
        self._in_loop: list[Any] = []  # those of the loop that has sent the last message
        self._flowers: set[int] = set()  # the ids of those that Flower's own loops have kept
        self._read: dict[tuple[int, str], set[int]] = defaultdict(set)
        self._has_central = False

    def look(self, loop: Loop) -> None:
        """Note each `Result`, `History` and `Server` that a caller in this thread holds."""
        values = (value for variables in callers_variables() for value in variables.values())
        books = (value.history if type(value) is LegacyContext else value for value in values)
        held = [book for book in books if issubclass(type(book), Result | History | Server)]
        self._flowers |= {id(loop.identity)}
        # A loop of the app's own may hold the `Result` of one of Flower's, whose model is out of date.
        self._in_loop = [book for book in held if book is loop.identity or id(book) not in self._flowers]
        for book in held:
            if all(book is not each for each in self._books):
                self._books.append(book)

    def last_round(self) -> int:
        """Return the last round that the accounts in use know of."""
        parts = (_entries(book, part) for book in self._in_loop for part in ("train", "clients", "central"))
        return max((server_round for entries in parts for server_round in entries), default=0)

    def model(self) -> Arrays:
        """Return the server's model after its own optimiser, or nothing if that is not known."""
        for book in self._in_loop:
            if isinstance(book, Result) and book.arrays:
                return from_record(book.arrays)
            if isinstance(book, Server):
                return {str(k): each for k, each in enumerate(parameters_to_ndarrays(book.parameters))}
        return {}

    def _news(self, part: str, until: int | None) -> dict[str, Any]:
        """Return the latest entry of a part of the accounts, if it is unread and of a real round."""
        news: dict[str, Any] = {}
        for book in self._books:
            entries, read = _entries(book, part), self._read[id(book), part]
            self._has_central |= part == "central" and bool(entries)
            due = {number for number in entries if until is None or number <= until}
            if rounds := due - read - {0}:
                news |= entries[max(rounds)]
            read |= due
        return news

    def columns(
        self, trained: Iterable[Reply], evaluated: Iterable[Reply], until: int | None
    ) -> dict[str, float]:
        """Return a round's columns: the strategy's own aggregates, and the means of what those leave out.

        The server's own evaluation is the test. The clients' is that too, unless there are both. Entries
        after the round `until` wait for their own row.
        """
        central = columns(self._news("central", until), "test")
        clients = mean_columns(evaluated, "test") | columns(self._news("clients", until), "test")
        if self._has_central:
            clients = {name.replace("test_", "test_clients_", 1): value for name, value in clients.items()}
        return (
            mean_columns(trained, "train") | columns(self._news("train", until), "train") | clients | central
        )


def _entries(book: object, part: str) -> Mapping[int, Mapping[str, Any]]:
    """Return a part's metrics by round."""
    if isinstance(book, Result):
        parts = {"train": book.train_metrics_clientapp, "clients": book.evaluate_metrics_clientapp}
        return dict(parts.get(part, book.evaluate_metrics_serverapp))
    if not isinstance(book, History):
        return {}
    by_part: dict[str, dict[str, Any]] = {
        "train": book.metrics_distributed_fit,
        "clients": book.metrics_distributed | {"loss": book.losses_distributed},
        "central": book.metrics_centralized | {"loss": book.losses_centralized},
    }
    entries: dict[int, dict[str, Any]] = defaultdict(dict)
    for name, values in by_part[part].items():
        for server_round, value in values:
            entries[server_round][name] = value
    return entries
