"""Our patches of Flower, which tell us what its Grid and its strategies are not told.

`patch_flower` installs them when an app is hosted or a strategy is put over the air. They then stay for the
life of the process, and leave the results of all other Flower code in it as they were.
"""

import contextlib
import functools
import math
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any, NamedTuple

from flwr.app import Message
from flwr.common import Code
from flwr.compat.common import parameter, recorddict_compat
from flwr.server import History, Server
from flwr.server import server as older_server
from flwr.server import strategy as older_strategies
from flwr.server.compat import app as older_app
from flwr.server.compat import app_utils
from flwr.server.workflow import DefaultWorkflow
from flwr.serverapp import strategy as strategies
from flwr.serverapp.strategy import Result, fedavg, fedxgb_cyclic, strategy_utils

from flower_ota.strategies.apps.sealed import summand_in

SERVER_SIDE_CLIPPING = (
    "DifferentialPrivacyServerSideFixedClipping",
    "DifferentialPrivacyServerSideAdaptiveClipping",
)
_ROUND_METHODS = ("configure_train", "aggregate_train", "configure_fit", "aggregate_fit", "fit_round")


@dataclass(frozen=True)
class Loop:
    """Where one of Flower's loops over rounds stands. The defaults describe a loop of the app's own.

    Attributes:
        identity: An object that is the same throughout one run of the loop.
        server_round: Its round, or None before the first.
        is_flowers_own: Whether its strategy too configures and aggregates as Flower wrote it.
    """

    identity: object = None
    server_round: int | None = None
    is_flowers_own: bool = False


class Host(NamedTuple):
    """What the patches call while a hosted app's server has its turn.

    Attributes:
        note_log: Gets each log of results that the server makes.
        check_wait: Gets the number of nodes for which it is about to wait, and its timeout in seconds.
    """

    note_log: Callable[[Result | History], None]
    check_wait: Callable[[int, float], None]


# The innermost of Flower's loops in this thread.
current_loop: ContextVar[Loop] = ContextVar("current_loop", default=Loop())  # noqa: B039  # It is frozen.
# The servers, strategies and workflows whose patched methods are running in this thread.
callers: ContextVar[tuple[object, ...]] = ContextVar("callers", default=())
# It holds the host whose app has its turn. That goes for all threads, since an app may start its own.
_hosts: list[Host] = []


@contextlib.contextmanager
def reporting_to(host: Host) -> Iterator[None]:
    """Tell `host` of the logs that Flower makes, and of its waits for nodes."""
    _hosts.append(host)
    try:
        yield
    finally:
        _hosts.remove(host)


@functools.cache
def patch_flower() -> None:
    """Install the patches, once. Do it before an app is imported, since it may import functions by name."""
    _patch(strategies.Strategy, "start", _follow_rounds, "configure_train")
    _patch(Server, "fit", _follow_rounds, "fit_round")
    _patch(DefaultWorkflow, "__call__", _follow_rounds, "fit_workflow")

    _patch(older_app, "run_fl", _note_caller)
    for name in SERVER_SIDE_CLIPPING:
        _patch(getattr(strategies, name), "configure_train", _note_caller)
        _patch(getattr(older_strategies, name), "configure_fit", _note_caller)

    _patch(Result, "__init__", _note_log)
    _patch(History, "__init__", _note_log)
    _patch(app_utils, "_update_client_manager", _watch_client_manager)
    for module in (strategy_utils, fedavg, fedxgb_cyclic):
        _patch(module, "sample_nodes", _sample_nodes)

    _patch(older_server, "fit_clients", _send_as_one_batch, "train")
    _patch(older_server, "evaluate_clients", _send_as_one_batch, "evaluate")
    _patch(parameter, "bytes_to_ndarray", _bytes_to_ndarray)


def _patch(owner: object, name: str, replacement: Callable[..., Any], *settings: str) -> None:
    """Replace a function. The replacement gets the original first, then `settings`, then the arguments."""
    original = getattr(owner, name)

    @functools.wraps(original)
    def patched(*arguments: Any, **options: Any) -> Any:
        return replacement(original, *settings, *arguments, **options)

    setattr(owner, name, patched)


@contextlib.contextmanager
def _setting(variable: ContextVar[Any], value: object) -> Iterator[None]:
    token = variable.set(value)
    try:
        yield
    finally:
        variable.reset(token)


def _follow_rounds(run_loop: Any, first_step: str, owner: Any, /, *arguments: Any, **options: Any) -> Any:
    """Run one of Flower's loops, and keep `current_loop` up to date.

    Each round begins with the method `first_step` of the loop's `owner`. To count those calls and leave the
    owner untouched, the loop is given a proxy as its `self`, which passes everything on.
    """

    def get_attribute(_: object, name: str) -> Any:
        if name == first_step:
            loop = current_loop.get()
            current_loop.set(Loop(loop.identity, (loop.server_round or 0) + 1, _is_flowers_own(owner)))
        return getattr(owner, name)

    def set_attribute(_: object, name: str, value: object) -> None:
        setattr(owner, name, value)

    # Flower logs the name of the class.
    proxy_class = type(type(owner).__name__, (), {"__getattr__": get_attribute, "__setattr__": set_attribute})
    with _setting(current_loop, Loop(object())), _setting(callers, (*callers.get(), owner)):
        return run_loop(proxy_class(), *arguments, **options)


def _is_flowers_own(owner: object) -> bool:
    """Tell whether a server or strategy, and each strategy within it, takes its methods from Flower."""
    modules: list[str] = []
    while owner is not None:
        modules += [base.__module__ for base in type(owner).__mro__ if vars(base).keys() & _ROUND_METHODS]
        owner = vars(owner).get("strategy")
    return bool(modules) and all(module.startswith(("flwr.", "flower_ota.")) for module in modules)


def _note_caller(original: Any, /, *arguments: Any, **options: Any) -> Any:
    caller = arguments[0] if arguments else options["server"]
    with _setting(callers, (*callers.get(), caller)):
        return original(*arguments, **options)


def _note_log(original: Any, log: Result | History, /, *arguments: Any, **options: Any) -> None:
    original(log, *arguments, **options)
    for host in _hosts:
        host.note_log(log)


def _watch_client_manager(original: Any, grid: object, manager: object, *events: object) -> None:
    """Patch the client manager of a hosted app as Flower connects it, since the app may bring its own."""
    if _hosts:
        _patch(manager, "wait_for", _wait_for)
    original(grid, manager, *events)


def _wait_for(original: Any, /, *arguments: Any, **options: Any) -> Any:
    named = dict(zip(("num_clients", "timeout"), arguments, strict=False)) | options
    timeout = named.get("timeout")
    for host in _hosts:
        host.check_wait(named.get("num_clients", 0), math.inf if timeout is None else timeout)
    return original(*arguments, **options)


def _sample_nodes(original: Any, grid: object, min_available_nodes: int, sample_size: int) -> Any:
    for host in _hosts:
        host.check_wait(max(min_available_nodes, sample_size), math.inf)
    return original(grid, min_available_nodes, sample_size)


def _bytes_to_ndarray(original: Any, tensor: bytes) -> Any:
    """Let the older API read sealed bytes as their placeholder."""
    summand = summand_in(tensor)
    return original(tensor) if summand is None else summand


def _send_as_one_batch(
    original: Any, kind: str, client_instructions: Any, max_workers: Any, timeout: Any, group_id: int
) -> Any:
    """Send a round of the older API as one batch on a hosted app's Grid, and keep the clients' order.

    Flower's own Server sends each message from a thread of its own, and takes the results in any order.
    """
    grid: Any = getattr(client_instructions[0][0], "grid", None) if client_instructions else None
    if not getattr(grid, "takes_batches", False):
        return original(client_instructions, max_workers, timeout, group_id)
    to_content: Any = recorddict_compat.evaluateins_to_recorddict
    to_result: Any = recorddict_compat.recorddict_to_evaluateres
    if kind == "train":
        to_content = recorddict_compat.fitins_to_recorddict
        to_result = functools.partial(recorddict_compat.recorddict_to_fitres, keep_input=True)

    messages = [
        Message(to_content(instruction, True), client.node_id, kind, group_id=str(group_id))
        for client, instruction in client_instructions
    ]
    replies = {
        reply.metadata.src_node_id: reply for reply in grid.send_and_receive(messages, timeout=timeout)
    }
    results = []
    failures: list[Any] = []
    for client, _ in client_instructions:
        reply = replies.get(client.node_id)
        if reply is None:
            failures.append(ValueError("The client has not replied within the round's timeout."))
        elif reply.has_error():
            failures.append(ValueError(f"Message contains an Error (reason: {reply.error.reason})."))
        elif (result := to_result(reply.content)).status.code == Code.OK:
            results.append((client, result))
        else:
            failures.append((client, result))
    return results, failures
