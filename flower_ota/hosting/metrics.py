"""An app's own metrics as columns, and the model that its server holds."""

import re
import sys
from collections import defaultdict
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
from flwr.common import parameters_to_ndarrays
from flwr.server import History, Server
from flwr.serverapp.strategy import Result

from flower_ota.strategies.layout import Arrays
from flower_ota.strategies.records import from_record, metrics_in
from flower_ota.tasks.calls import Reply

_LONGEST_LIST = 20
_PREFIXES = {"train": r"^train[_-]", "test": r"^(eval[_-])?(test_)?"}


def columns(metrics: Mapping[str, Any], kind: str) -> dict[str, float]:
    """Return the numbers as `train_NAME` or `test_NAME`; `eval_acc` becomes `test_accuracy`."""
    found: dict[str, float] = {}
    for key, value in metrics.items():
        name = re.sub(_PREFIXES[kind], "", key) or key
        name = "accuracy" if name == "acc" else name
        name = key if name != key and (name in metrics or f"{kind}_{name}" in found) else name
        if isinstance(value, list) and len(value) <= _LONGEST_LIST:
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
        self._read: dict[tuple[int, str], set[int]] = defaultdict(set)
        self._has_central = False

    def look(self) -> None:
        """Note each `Result`, `History` and `Server` that a caller in this thread holds."""
        frame = sys._getframe(1)
        while frame := frame.f_back:  # type: ignore[assignment]
            for value in list(frame.f_locals.values()) if frame.f_locals is not frame.f_globals else ():
                book = value.history if type(value).__name__ == "LegacyContext" else value
                if issubclass(type(book), Result | History | Server) and all(
                    book is not each for each in self._books
                ):
                    self._books.append(book)

    def model(self) -> Arrays:
        """Return the server's model after its own optimiser, or nothing if that is not known."""
        for book in reversed(self._books):
            if isinstance(book, Result) and book.arrays:
                return from_record(book.arrays)
            if isinstance(book, Server):
                return {str(k): each for k, each in enumerate(parameters_to_ndarrays(book.parameters))}
        return {}

    def _news(self, part: str) -> dict[str, Any]:
        """Return the latest entry of a part of the accounts, if it is unread and of a real round."""
        news: dict[str, Any] = {}
        for book in self._books:
            entries, read = _entries(book, part), self._read[id(book), part]
            self._has_central |= part == "central" and bool(entries)
            if rounds := entries.keys() - read - {0}:
                news |= entries[max(rounds)]
            read |= entries.keys()
        return news

    def columns(self, trained: Iterable[Reply], evaluated: Iterable[Reply]) -> dict[str, float]:
        """Return a round's columns: the strategy's own aggregates, and the means of what those leave out.

        The server's own evaluation is the test. The clients' is that too, unless there are both.
        """
        central = columns(self._news("central"), "test")
        clients = mean_columns(evaluated, "test") | columns(self._news("clients"), "test")
        if self._has_central:
            clients = {name.replace("test_", "test_clients_", 1): value for name, value in clients.items()}
        return mean_columns(trained, "train") | columns(self._news("train"), "train") | clients | central


def _entries(book: object, part: str) -> Mapping[int, Mapping[str, Any]]:
    """Return a part's metrics by round."""
    if isinstance(book, Result):
        parts = {"train": book.train_metrics_clientapp, "clients": book.evaluate_metrics_clientapp}
        return {k: dict(each) for k, each in parts.get(part, book.evaluate_metrics_serverapp).items()}
    if not isinstance(book, History):
        return {}
    by_part: dict[str, dict[str, Any]] = {
        "train": book.metrics_distributed_fit,
        "clients": book.metrics_distributed | {"loss": book.losses_distributed},
        "central": book.metrics_centralized | {"loss": book.losses_centralized},
    }
    entries: dict[int, dict[str, Any]] = defaultdict(dict)
    for name, values in by_part[part].items():
        for server_round, value in values[-1:]:
            entries[server_round][name] = value
    return entries
