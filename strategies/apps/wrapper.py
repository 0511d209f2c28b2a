"""`over_the_air`: any strategy that builds on a weighted average, with that average taken over the air.

The wrapped strategy is an object of a subclass. Its methods call the strategy's own, and tell a `_Channel`
what is sent and what comes back.
"""

import contextlib
import itertools
import logging
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from typing import Any, TypeVar

from flwr.app import ArrayRecord, ConfigRecord, Message, MetricRecord, RecordDict
from flwr.serverapp import Grid

from flower_ota.channel.checks import InputError
from flower_ota.strategies.apps import flower_internals as internals
from flower_ota.strategies.apps.contents import arrays_in, scalars_of
from flower_ota.strategies.apps.fedavg import OtAFedAvg, check_one_reply_each
from flower_ota.strategies.apps.refusals import check_strategy
from flower_ota.strategies.apps.replies import NO_ARRAYS, Replies
from flower_ota.strategies.apps.sealed import unsealed_record
from flower_ota.strategies.apps.summand import Weights
from flower_ota.strategies.layout import Arrays

logger = logging.getLogger("flower_ota")

AnyStrategy = TypeVar("AnyStrategy")


class _Channel:
    """A wrapped strategy's channel. A node becomes the next free device when it is first heard.

    Attributes:
        job: The job of one group, which holds the uplink, the plan and all memories.
        metrics: The radio's metrics of the last exchange.
    """

    def __init__(self, job: OtAFedAvg, devices: int | None) -> None:
        self.job = job
        self.metrics: dict[str, float] = {}
        self._devices = devices or 0
        self._device_of_node: dict[object, int] = {}
        self._connected_nodes = 0
        self._awaited_round: int | None = None  # Its replies have not come to the aggregation yet.

    def begin_round(
        self, server_round: int, sent: RecordDict, sampled_nodes: Sequence[object], connected_nodes: int
    ) -> list[bool]:
        """Note what a round starts from, and tell which of the sampled nodes are also scheduled."""
        self.job.note_broadcast(arrays_in(sent))
        self._connected_nodes = connected_nodes
        if self._awaited_round != server_round:
            self.check_aggregated()
        scheduled = [self.job.takes_part(server_round, self._device_of_node.get(n)) for n in sampled_nodes]
        if any(scheduled):
            self._awaited_round = server_round
        return scheduled

    def check_aggregated(self) -> None:
        """Refuse a server that has taken a round's replies past the air."""
        server_round = self._awaited_round
        self._awaited_round = None
        if server_round is not None:
            raise InputError(
                f"strategy: round {server_round} never reached the air, since its replies did not go to the "
                "wrapped strategy's aggregate_train or aggregate_fit. Call that method on the object that "
                "over_the_air returns, or on self. Or take over_the_air out, and use `flower-ota run`."
            )

    @contextlib.contextmanager
    def exchange(
        self,
        server_round: int,
        nodes: list[object],
        contents: dict[int, RecordDict],
        other_scalars: Sequence[int] = (),
    ) -> Iterator[dict[int, RecordDict]]:
        """Yield the replies as the strategy is to see them. A sender is a position in `nodes`."""

        def transmit(weights: Weights) -> Arrays:
            check_one_reply_each([nodes[sender] for sender in weights])
            # Node ids and the order of replies are random, so new nodes are ordered by what they have sent.
            sizes = {sender: replies.magnitudes(sender) for sender in weights}
            for sender in sorted(weights, key=lambda sender: (weights[sender], sizes[sender])):
                self._device_of_node.setdefault(nodes[sender], len(self._device_of_node))
            device_of = {sender: self._device_of_node[nodes[sender]] for sender in weights}
            self._make_room_for_new_nodes()
            average, self.metrics = self.job.send(server_round, replies, weights, device_of, self._devices)
            return average

        self.metrics = {}
        self._awaited_round = None
        replies = Replies(self.job.broadcast, self.job.plan, transmit)
        for sender, content in contents.items():
            replies.add(sender, content, other_scalars[sender] if other_scalars else None)
        if replies.lack_arrays:
            raise InputError(f"ClientApp: {NO_ARRAYS}")
        stated_weights = replies.stated_weights()
        average = transmit(stated_weights) if stated_weights else None
        with replies.explaining_errors():
            yield {sender: replies.for_strategy(sender, contents[sender], average) for sender in contents}
        replies.superposition.close()

    def _make_room_for_new_nodes(self) -> None:
        if len(self._device_of_node) <= self._devices:
            return
        if self._devices:
            logger.warning(
                "More nodes have joined than the %d that the simulated network was made for, so a new "
                "network is drawn. The gain feedback and the memories of your own scheduler, design and "
                "impairments are reset. Give over_the_air(devices=...) the full number of nodes to avoid "
                "this.",
                self._devices,
            )
        self._devices = max(self._connected_nodes, len(self._device_of_node))


def _message_api_methods(base: Any, channel: _Channel) -> dict[str, Any]:
    def configure_train(
        self: Any, server_round: int, arrays: ArrayRecord, config: ConfigRecord, grid: Grid
    ) -> list[Message]:
        messages = list(base.configure_train(self, server_round, arrays, config, grid))
        sent = messages[0].content if messages else RecordDict({"model": arrays})
        nodes = [message.metadata.dst_node_id for message in messages]
        scheduled = channel.begin_round(server_round, sent, nodes, len(list(grid.get_node_ids())))
        return list(itertools.compress(messages, scheduled))

    def aggregate_train(self: Any, server_round: int, replies: Iterable[Message]) -> Any:
        messages = list(replies)
        nodes: list[object] = [message.metadata.src_node_id for message in messages]
        contents = {sender: reply.content for sender, reply in enumerate(messages) if not reply.has_error()}
        with channel.exchange(server_round, nodes, contents) as sealed_contents:
            for sender, content in sealed_contents.items():
                messages[sender] = internals.with_content(messages[sender], content)
            arrays, metrics = base.aggregate_train(self, server_round, messages)
            arrays = arrays and unsealed_record(arrays)
        if channel.metrics:
            metrics = MetricRecord({**(metrics or {}), **channel.metrics})
        return arrays, metrics

    def start(self: Any, *arguments: Any, **options: Any) -> Any:
        result = base.start(self, *arguments, **options)
        channel.check_aggregated()
        return result

    return {"configure_train": configure_train, "aggregate_train": aggregate_train, "start": start}


def _older_api_methods(base: Any, channel: _Channel) -> dict[str, Any]:
    def content_of(parameters: Any, examples: int = 0) -> RecordDict:
        record = internals.parameters_to_arrayrecord(parameters, keep_input=True)
        return RecordDict({"model": record, "count": MetricRecord({"num-examples": examples})})

    def configure_fit(self: Any, server_round: int, parameters: Any, client_manager: Any) -> Any:
        instructions = list(base.configure_fit(self, server_round, parameters, client_manager))
        sent = content_of(instructions[0][1].parameters if instructions else parameters)
        nodes = [client.cid for client, _ in instructions]
        scheduled = channel.begin_round(server_round, sent, nodes, client_manager.num_available())
        return list(itertools.compress(instructions, scheduled))

    def aggregate_fit(self: Any, server_round: int, results: Any, failures: Any) -> Any:
        nodes = [client.cid for client, _ in results]
        contents = dict(enumerate(content_of(fit.parameters, fit.num_examples) for _, fit in results))
        other_scalars = [scalars_of(list(fit.metrics.values())) for _, fit in results]
        with channel.exchange(server_round, nodes, contents, other_scalars) as sealed_contents:
            sealed_results = []
            for (client, fit), content in zip(results, sealed_contents.values(), strict=True):
                sealed = internals.arrayrecord_to_parameters(content.array_records["model"], keep_input=True)
                sealed_results.append((client, replace(fit, parameters=sealed)))
            parameters, metrics = base.aggregate_fit(self, server_round, sealed_results, failures)
            parameters = parameters and replace(parameters, tensors=[*map(bytes, parameters.tensors)])
        return parameters, {**metrics, **channel.metrics}

    return {"configure_fit": configure_fit, "aggregate_fit": aggregate_fit}


def _evaluation_method(base: type, name: str, channel: _Channel) -> Any:
    """Return `evaluate` or `configure_evaluate`, which must not be reached past the air or leak past an ε."""

    def checked(self: Any, *arguments: Any, **options: Any) -> Any:
        channel.check_aggregated()
        result = getattr(base, name)(self, *arguments, **options)
        if name == "configure_evaluate" and (result := list(result or ())):
            channel.job.check_exact_replies("its clients' evaluations")
        return result

    return checked


def _new_wrapped(base: type, channel: _Channel) -> Any:
    """Return an object, as yet without attributes, of a subclass that aggregates through the channel."""
    api_methods = _older_api_methods if hasattr(base, "configure_fit") else _message_api_methods
    methods = api_methods(base, channel)
    for name in ("evaluate", "configure_evaluate"):
        if hasattr(base, name):
            methods[name] = _evaluation_method(base, name, channel)
    # Pickle cannot find the subclass by its name, so it is told to build it again.
    methods["__reduce_ex__"] = lambda self, protocol: (_new_wrapped, (base, channel), self.__getstate__())
    return object.__new__(type(base.__name__, (base,), methods | {"__module__": __name__}))


def check_can_be_wrapped(strategy: object) -> None:
    """Refuse what is no Flower strategy, is over the air already, or needs each upload by itself."""
    if isinstance(strategy, OtAFedAvg):
        raise InputError("strategy: OtAStrategy is over the air already. Wrap Flower's own FedAvg.")
    is_strategy = hasattr(strategy, "configure_fit") or hasattr(strategy, "configure_train")
    if isinstance(strategy, type) or not is_strategy:
        raise InputError(f"strategy: {strategy!r:.60} is not a Flower strategy. Give one such as FedAvg().")
    check_strategy(strategy)


def wrap(strategy: AnyStrategy, job: OtAFedAvg, devices: int | None = None) -> AnyStrategy:
    """Return the strategy with its average taken through the uplink of `job`.

    The result is of a subclass and shares the strategy's attributes, so its own `start` and all else work.
    """
    wrapped: AnyStrategy = _new_wrapped(type(strategy), _Channel(job, devices))
    wrapped.__dict__ = strategy.__dict__
    return wrapped
