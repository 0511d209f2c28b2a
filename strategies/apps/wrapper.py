"""Any strategy that builds on a weighted average, with that average taken over the air."""

import contextlib
import itertools
import logging
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from typing import Any, TypeVar

from flwr.app import ArrayRecord, ConfigRecord, Message, MetricRecord, RecordDict
from flwr.serverapp import Grid

from flower_ota.channel.checks import InputError
from flower_ota.strategies import flower_private as private
from flower_ota.strategies.apps.contents import arrays_in, scalars_of
from flower_ota.strategies.apps.fedavg import OtAFedAvg
from flower_ota.strategies.apps.refusals import check_callers, check_strategy
from flower_ota.strategies.apps.replies import NO_ARRAYS, Replies
from flower_ota.strategies.apps.sealed import unsealed_record
from flower_ota.strategies.apps.summand import Weights
from flower_ota.strategies.layout import Arrays

logger = logging.getLogger("flower_ota")

AnyStrategy = TypeVar("AnyStrategy")


class _Channel:
    """A wrapped strategy's channel. A node becomes the next free device when it is first heard."""

    def __init__(self, sender: OtAFedAvg, devices: int | None) -> None:
        self._sender, self._devices = sender, devices or 0
        self._device_of: dict[object, int] = {}
        self._sent: Arrays = {}
        self._connected = 0
        self._awaited: int | None = None  # the round whose replies have not come to the aggregation yet
        self.metrics: dict[str, float] = {}

    def begin(self, server_round: int, sent: RecordDict, connected: int) -> None:
        """Note what a round starts from."""
        check_callers()
        self._sent, self._connected = arrays_in(sent), connected
        self._sender.plan.expects_models = private.calling_loop().is_flowers_own
        self._sender.plan.note_next(self._sent)
        if self._awaited != server_round:
            self.check_aggregated()

    def scheduled(self, server_round: int, nodes: Sequence[object]) -> list[bool]:
        """Tell which of the nodes that the strategy has sampled are also scheduled."""
        chosen = [self._sender.takes_part(server_round, self._device_of.get(node)) for node in nodes]
        self._awaited = server_round if any(chosen) else self._awaited
        return chosen

    def check_aggregated(self) -> None:
        """Refuse a server that has taken a round's replies past the air."""
        server_round, self._awaited = self._awaited, None
        if server_round is not None:
            raise InputError(
                f"strategy: round {server_round} never reached the air, since its replies did not go to the "
                "wrapped strategy's aggregate_train or aggregate_fit. Call that method on the object that "
                "over_the_air returns, or on self. Or take over_the_air out, and use `flower-ota run`."
            )

    def check_client_evaluation(self) -> None:
        """Refuse an evaluation on the nodes, if their exact scores would undermine an ε."""
        self._sender.check_exact_replies("its clients' evaluations")

    @contextlib.contextmanager
    def exchange(
        self,
        server_round: int,
        nodes: list[object],
        contents: dict[int, RecordDict],
        counts: Sequence[int] = (),
    ) -> Iterator[dict[int, RecordDict]]:
        """Yield the replies as the strategy is to see them. Senders are numbered as in `nodes`."""

        def transmit(weights: Weights) -> Arrays:
            # Node ids and the order of replies are random, so newcomers are ordered by what they sent.
            sizes = {k: [abs(each).sum() for each in held.arrays[k].values()] for k in weights}
            for sender in sorted(weights, key=lambda sender: (weights[sender], sizes[sender])):
                self._device_of.setdefault(nodes[sender], len(self._device_of))
            device_of = {sender: self._device_of[nodes[sender]] for sender in weights}
            average, self.metrics = self._sender.send(server_round, held, weights, device_of, self._count())
            return average

        held = Replies(self._sent, self._sender.plan, transmit)
        self.metrics, self._awaited = {}, None
        for sender, content in contents.items():
            held.hold(sender, content, counts[sender] if counts else None)
        if held.lack_arrays:
            raise InputError(f"ClientApp: {NO_ARRAYS}")
        average = transmit(weights) if (weights := held.stated_weights()) else None
        with held.explained():
            yield {sender: held.shown(sender, content, average) for sender, content in contents.items()}
        held.close()

    def _count(self) -> int:
        if self._devices and len(self._device_of) > self._devices:
            logger.warning(
                "More nodes have come than the %d that the network was made for, so it is drawn anew. "
                "The gain feedback and the memories of your own scheduler, design and impairments "
                "start again. Give over_the_air(devices=...) to fix its size.",
                self._devices,
            )
        if len(self._device_of) > self._devices:
            self._devices = max(self._connected, len(self._device_of))
        return self._devices


def _message_methods(base: Any, channel: _Channel) -> dict[str, Any]:
    def configure_train(
        self: Any, server_round: int, arrays: ArrayRecord, config: ConfigRecord, grid: Grid
    ) -> list[Message]:
        messages = list(base.configure_train(self, server_round, arrays, config, grid))
        sent = messages[0].content if messages else RecordDict({"model": arrays})
        channel.begin(server_round, sent, len(list(grid.get_node_ids())))
        chosen = channel.scheduled(server_round, [each.metadata.dst_node_id for each in messages])
        return list(itertools.compress(messages, chosen))

    def aggregate_train(self: Any, server_round: int, replies: Iterable[Message]) -> Any:
        messages = list(replies)
        nodes: list[object] = [each.metadata.src_node_id for each in messages]
        contents = {sender: each.content for sender, each in enumerate(messages) if not each.has_error()}
        with channel.exchange(server_round, nodes, contents) as shown:
            for sender, content in shown.items():
                messages[sender] = private.with_content(messages[sender], content)
            arrays, metrics = base.aggregate_train(self, server_round, messages)
            arrays = arrays and unsealed_record(arrays)
        return arrays, MetricRecord({**(metrics or {}), **channel.metrics}) if channel.metrics else metrics

    def start(self: Any, *arguments: Any, **options: Any) -> Any:
        result = base.start(self, *arguments, **options)
        channel.check_aggregated()
        return result

    return {"configure_train": configure_train, "aggregate_train": aggregate_train, "start": start}


def _older_methods(base: Any, channel: _Channel) -> dict[str, Any]:
    def content_of(parameters: Any, examples: int = 0) -> RecordDict:
        record = private.parameters_to_arrayrecord(parameters, keep_input=True)
        return RecordDict({"model": record, "count": MetricRecord({"num-examples": examples})})

    def configure_fit(self: Any, server_round: int, parameters: Any, client_manager: Any) -> Any:
        instructions = list(base.configure_fit(self, server_round, parameters, client_manager))
        sent = content_of(instructions[0][1].parameters if instructions else parameters)
        channel.begin(server_round, sent, client_manager.num_available())
        chosen = channel.scheduled(server_round, [client.cid for client, _ in instructions])
        return list(itertools.compress(instructions, chosen))

    def aggregate_fit(self: Any, server_round: int, results: Any, failures: Any) -> Any:
        nodes, fits = [client.cid for client, _ in results], [fit for _, fit in results]
        contents = {sender: content_of(fit.parameters, fit.num_examples) for sender, fit in enumerate(fits)}
        counts = [sum(map(scalars_of, fit.metrics.values())) for fit in fits]
        with channel.exchange(server_round, nodes, contents, counts) as shown:
            sealed = []
            for (client, fit), content in zip(results, shown.values(), strict=True):
                parameters = private.arrayrecord_to_parameters(
                    content.array_records["model"], keep_input=True
                )
                sealed.append((client, replace(fit, parameters=parameters)))
            result, metrics = base.aggregate_fit(self, server_round, sealed, failures)
            result = result and replace(result, tensors=[*map(bytes, result.tensors)])
        return result, {**metrics, **channel.metrics}

    return {"configure_fit": configure_fit, "aggregate_fit": aggregate_fit}


def _after_aggregation(name: str, method: Any, channel: _Channel) -> Any:
    def checked(self: Any, *arguments: Any, **options: Any) -> Any:
        channel.check_aggregated()
        result = method(self, *arguments, **options)
        if name == "configure_evaluate" and (result := list(result or ())):
            channel.check_client_evaluation()
        return result

    return checked


def _wrapped(base: type, channel: _Channel) -> Any:
    """Return an object, as yet without attributes, of a subclass that aggregates through the channel."""
    methods = (_older_methods if hasattr(base, "configure_fit") else _message_methods)(base, channel)
    for name in ("evaluate", "configure_evaluate"):
        if hasattr(base, name):
            methods[name] = _after_aggregation(name, getattr(base, name), channel)
    methods["__reduce_ex__"] = lambda self, protocol: (_wrapped, (base, channel), self.__getstate__())
    return object.__new__(type(base.__name__, (base,), methods | {"__module__": __name__}))


def wrap(strategy: AnyStrategy, sender: OtAFedAvg, devices: int | None = None) -> AnyStrategy:
    """Return the strategy with its average taken through `sender`'s channel.

    The result is of a subclass and shares the strategy's attributes, so its own `start` and all else work.
    """
    if isinstance(strategy, OtAFedAvg):
        raise InputError("strategy: OtAStrategy is over the air already. Wrap Flower's own FedAvg.")
    is_strategy = hasattr(strategy, "configure_fit") or hasattr(strategy, "configure_train")
    if isinstance(strategy, type) or not is_strategy:
        raise InputError(f"strategy: {strategy!r:.60} is not a Flower strategy. Give one such as FedAvg().")
    check_strategy(strategy)
    wrapped: AnyStrategy = _wrapped(type(strategy), _Channel(sender, devices))
    wrapped.__dict__ = strategy.__dict__
    return wrapped
