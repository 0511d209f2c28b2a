"""Any strategy that builds on a weighted average, with that average taken over the air."""

import logging
from collections.abc import Iterable
from dataclasses import replace
from typing import Any, TypeVar

from flwr.app import ArrayRecord, ConfigRecord, Message, MetricRecord, RecordDict
from flwr.compat.common.recorddict_compat import arrayrecord_to_parameters, parameters_to_arrayrecord
from flwr.serverapp import Grid

from flower_ota.channel.checks import InputError
from flower_ota.strategies.layout import Arrays
from flower_ota.strategies.records import arrays_in
from flower_ota.strategies.refusals import check_callers, check_strategy
from flower_ota.strategies.replies import Replies, unsealed, unsealed_record
from flower_ota.strategies.strategy import OtAStrategy
from flower_ota.strategies.summand import Weights

logger = logging.getLogger("flower_ota")

AnyStrategy = TypeVar("AnyStrategy")


class _Air:
    """A wrapped strategy's channel. A node becomes the next free device when it is first heard."""

    def __init__(self, sender: OtAStrategy, devices: int | None) -> None:
        self._sender, self._devices = sender, devices or 0
        self._device_of: dict[object, int] = {}
        self._sent: Arrays = {}
        self._connected = 0
        self.metrics: dict[str, float] = {}

    def begin(self, model: RecordDict, connected: int) -> None:
        """Note what a round starts from."""
        check_callers()
        self._sent, self._connected = arrays_in(model), connected

    def takes_part(self, server_round: int, node: object) -> bool:
        """Tell whether a node that the strategy has sampled is also scheduled."""
        return self._sender.takes_part(server_round, self._device_of.get(node))

    def hold(self, server_round: int, nodes: list[object]) -> Replies:
        """Return the place for a round's replies, whose senders are numbered as in `nodes`."""

        def transmit(weights: Weights) -> Arrays:
            # Node ids and the order of replies are random, so newcomers are ordered by what they sent.
            sizes = {k: [abs(each).sum() for each in replies.arrays[k].values()] for k in weights}
            for sender in sorted(weights, key=lambda sender: (weights[sender], sizes[sender])):
                self._device_of.setdefault(nodes[sender], len(self._device_of))
            device_of = {sender: self._device_of[nodes[sender]] for sender in weights}
            average, self.metrics = self._sender.send(
                server_round, replies, weights, device_of, self._count()
            )
            return average

        replies, self.metrics = Replies(self._sent, self._sender.layout, transmit), {}
        return replies

    def _count(self) -> int:
        if self._devices and len(self._device_of) > self._devices:
            logger.warning(
                "More nodes have come than the %d that the network was made for, so it is drawn anew. "
                "Give over_the_air(devices=...) to fix its size.",
                self._devices,
            )
        if len(self._device_of) > self._devices:
            self._devices = max(self._connected, len(self._device_of))
        return self._devices


def _message_methods(base: Any, air: _Air) -> dict[str, Any]:
    def configure_train(
        self: Any, server_round: int, arrays: ArrayRecord, config: ConfigRecord, grid: Grid
    ) -> list[Message]:
        messages = list(base.configure_train(self, server_round, arrays, config, grid))
        air.begin(RecordDict({"model": arrays}), len(list(grid.get_node_ids())))
        return [each for each in messages if air.takes_part(server_round, each.metadata.dst_node_id)]

    def aggregate_train(self: Any, server_round: int, replies: Iterable[Message]) -> Any:
        messages = list(replies)
        held = air.hold(server_round, [each.metadata.src_node_id for each in messages])
        for sender, message in enumerate(messages):
            if not message.has_error():
                content = held.seal(sender, message.content)
                messages[sender] = Message(content=content, metadata=message.metadata)  # type: ignore[call-overload]
        with held.explained():
            arrays, metrics = base.aggregate_train(self, server_round, messages)
            arrays = arrays and unsealed_record(arrays)
        held.close()
        return arrays, MetricRecord({**(metrics or {}), **air.metrics}) if air.metrics else metrics

    return {"configure_train": configure_train, "aggregate_train": aggregate_train}


def _older_methods(base: Any, air: _Air) -> dict[str, Any]:
    def content_of(parameters: Any) -> RecordDict:
        return RecordDict({"model": parameters_to_arrayrecord(parameters, keep_input=True)})

    def configure_fit(self: Any, server_round: int, parameters: Any, client_manager: Any) -> Any:
        instructions = base.configure_fit(self, server_round, parameters, client_manager)
        air.begin(content_of(parameters), client_manager.num_available())
        return [(client, ins) for client, ins in instructions if air.takes_part(server_round, client.cid)]

    def aggregate_fit(self: Any, server_round: int, results: Any, failures: Any) -> Any:
        held, sealed = air.hold(server_round, [client.cid for client, _ in results]), []
        for sender, (client, result) in enumerate(results):
            record = held.seal(sender, content_of(result.parameters)).array_records["model"]
            sealed.append((client, replace(result, parameters=arrayrecord_to_parameters(record, True))))
        with held.explained():
            parameters, metrics = base.aggregate_fit(self, server_round, sealed, failures)
            parameters = parameters and replace(parameters, tensors=[*map(unsealed, parameters.tensors)])
        held.close()
        return parameters, {**metrics, **air.metrics}

    return {"configure_fit": configure_fit, "aggregate_fit": aggregate_fit}


def wrap(strategy: AnyStrategy, sender: OtAStrategy, devices: int | None = None) -> AnyStrategy:
    """Return the strategy with its average taken through `sender`'s channel.

    The result is of a subclass and shares the strategy's attributes, so its own `start` and all else work.
    """
    base, is_older = type(strategy), hasattr(strategy, "configure_fit")
    if isinstance(strategy, OtAStrategy):
        raise InputError("strategy: OtAStrategy is over the air already. Wrap Flower's own FedAvg.")
    if isinstance(strategy, type) or not (is_older or hasattr(strategy, "configure_train")):
        raise InputError(f"strategy: {strategy!r:.60} is not a Flower strategy. Give one such as FedAvg().")
    check_strategy(strategy)
    methods = (_older_methods if is_older else _message_methods)(base, _Air(sender, devices))
    wrapped: AnyStrategy = object.__new__(type(base.__name__, (base,), methods))
    wrapped.__dict__ = strategy.__dict__
    return wrapped
