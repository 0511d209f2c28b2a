"""A round of several sums that depend on each other, as a scheme's `aggregator` asks for them.

The groups share the air, so their aggregators advance together. The first yields of all groups are one
exchange, the second yields another, and so on. A group whose aggregator has returned is silent from then on.
Each later exchange has new fading, unless the channel has memory, and begins with a broadcast of the previous
average.
"""

import copy
import weakref
from collections.abc import Callable, Mapping
from dataclasses import replace

import numpy as np

from flower_ota.channel.arrays import AnyArray, Memory, Vector
from flower_ota.channel.exchange import Exchange, Reception, Reports
from flower_ota.channel.ledger import Ledger
from flower_ota.channel.memory import JobMemory
from flower_ota.channel.notes import Notes
from flower_ota.channel.randomness import counter_of_sum
from flower_ota.channel.uplink import Uplink
from flower_ota.strategies.aggregator import GroupAggregator
from flower_ota.strategies.encodings.uploads import Normaliser

# It sends one exchange, and returns the sum Σγν·s of each group of which anything has arrived.
Send = Callable[[Exchange], Mapping[int, AnyArray]]


class DependentSums:
    """Stands between the strategies and the uplink, and offers them the same two methods as the uplink does.

    The exchange that it is given holds the devices' updates, and is not sent itself. To the strategies, the
    step that an aggregator returns is the average of those updates.
    """

    def __init__(self, uplink: Uplink) -> None:
        self._uplink = uplink
        self._scenario = uplink.scenario
        self._receptions: weakref.WeakKeyDictionary[Exchange, Reception] = weakref.WeakKeyDictionary()
        self._exact_sums: weakref.WeakKeyDictionary[Exchange, dict[int, Vector]] = weakref.WeakKeyDictionary()

    def receive(self, exchange: Exchange, memory: JobMemory) -> Reception:
        """Run all groups' aggregators over the air, once, and return their steps with the whole ledger."""
        if exchange in self._receptions:
            return self._receptions[exchange]
        memory_before = copy.deepcopy(memory)
        shared_by_design: dict[int, Memory] = {}
        self._receptions[exchange] = self._over_the_air(exchange, memory, shared_by_design)

        # To measure the error, the aggregators run again with no channel, from the same state.
        if self._scenario.scheme.has_radio:
            self._without_a_channel(exchange, copy.deepcopy(memory_before), shared_by_design)
        if exchange.reference:
            self._without_a_channel(exchange.reference, memory_before, shared_by_design)
        return self._receptions[exchange]

    def error_free_sum(self, exchange: Exchange, group: int) -> Vector:
        """Return what `receive` would have given a group with no channel."""
        return self._exact_sums[exchange][group]

    def _without_a_channel(
        self, exchange: Exchange, memory: JobMemory, shared_by_design: Mapping[int, Memory]
    ) -> None:
        """No design is made here, so the aggregators see what its hooks have shared in the real sums."""

        def send(one_sum: Exchange) -> dict[int, AnyArray]:
            Notes.of(memory, []).shared.update(shared_by_design.get(one_sum.sum_number, {}))
            return {group: self._uplink.error_free_sum(one_sum, group) for group in one_sum.symbols}

        self._exact_sums[exchange] = self._run(exchange, memory, send, is_noisy=False)

    def _over_the_air(
        self, exchange: Exchange, memory: JobMemory, shared_by_design: dict[int, Memory]
    ) -> Reception:
        """Return the reception, and note for each sum what the design's hooks have put into `shared`."""
        receptions: list[Reception] = []
        shared = Notes.of(memory, []).shared

        def send(one_sum: Exchange) -> dict[int, AnyArray]:
            before = copy.deepcopy(shared)
            reception = self._uplink.receive(one_sum, memory)
            receptions.append(reception)
            changed = [
                name
                for name in shared
                if name not in before or not np.array_equal(shared[name], before[name])
            ]
            shared_by_design[one_sum.sum_number] = {name: shared[name].copy() for name in changed}
            has_arrived = np.bincount(self._scenario.group, reception.ledger.weight) > 0
            return {group: reception.sums[group] for group in np.flatnonzero(has_arrived).tolist()}

        steps = self._run(exchange, memory, send, is_noisy=self._scenario.scheme.has_radio)
        sums = [steps.get(group, silence) for group, silence in enumerate(Reception.silence(exchange).sums)]
        # An aggregator is not linear, so its error has no closed form.
        predicted_mse = np.full(len(sums), np.nan if self._scenario.scheme.has_radio else 0.0)
        reception = Reception.of_parts(receptions, sums, predicted_mse)
        # A group that has lost one of its sums has no step.
        ledger: Ledger = reception.ledger
        weight = ledger.weight * self._scenario.members_of(steps)
        return replace(reception, ledger=replace(ledger, weight=weight))

    def _run(self, exchange: Exchange, memory: JobMemory, send: Send, is_noisy: bool) -> dict[int, Vector]:
        """Return each group's step, less the mean Σγθ̄ that its strategy adds."""
        aggregators = {
            g: GroupAggregator(self._scenario, exchange, g, memory, is_noisy) for g in exchange.symbols
        }
        rows = {group: each.rows for group, each in aggregators.items() if each.rows is not None}
        one_sum = self._with_rows(exchange, rows)
        while True:
            sums = send(one_sum)
            averages = {g: sums[g] + one_sum.reports.group_mean(g) for g in rows if g in sums}
            for group in rows.keys() - averages.keys():
                del aggregators[group]
            for group, average in averages.items():
                aggregators[group].advance(average.astype(np.result_type(average, float)))
            rows = {group: each.rows for group, each in aggregators.items() if each.rows is not None}
            if not rows:
                break
            one_sum = self._next_sum(exchange, one_sum, rows, averages)

        steps = {}
        for group, aggregator in aggregators.items():
            step = aggregator.step - exchange.reports.group_mean(group)
            steps[group] = step.astype(exchange.symbols[group].dtype)
        return steps

    def _next_sum(
        self,
        exchange: Exchange,
        previous: Exchange,
        rows: Mapping[int, AnyArray],
        averages: Mapping[int, AnyArray],
    ) -> Exchange:
        scheme = self._scenario.scheme
        broadcast = np.zeros(len(exchange.lengths), np.int64)
        for group in rows:
            broadcast[group] = averages[group].view(np.float32).size + scheme.control_numbers
        number = previous.sum_number + 1
        following = replace(
            exchange,
            sum_number=number,
            stream_counter=counter_of_sum(exchange.stream_counter, number),
            schedule=exchange.schedule.for_later_exchange().among(self._scenario.members_of(rows)),
            downlink_scalars=broadcast,
        )
        return self._with_rows(following, rows)

    def _with_rows(self, exchange: Exchange, rows: Mapping[int, AnyArray]) -> Exchange:
        """Return the exchange in which the devices send these rows in place of their updates.

        The reports of the first sum also carry the models' buffers.
        """
        scenario = self._scenario
        reports = exchange.reports
        has_buffers = exchange.sum_number == 0
        lengths = tuple(
            rows[g].shape[1] if g in rows else length for g, length in enumerate(exchange.lengths)
        )
        uploads = {}
        for group, group_rows in rows.items():
            devices = reports.devices_of(group)
            together = (lengths[group],) if scenario.takes_turns else lengths
            normaliser = Normaliser(scenario.scheme, scenario.streams, exchange.stream_counter, together)
            upload = normaliser.upload(group_rows, devices, reports.examples[devices])
            uploads[group] = replace(upload, buffers=reports.buffers[group] if has_buffers else {})
        return replace(
            exchange,
            reports=Reports.of(uploads, scenario.group, reports.discount),
            symbols={group: upload.symbols for group, upload in uploads.items()},
            lengths=lengths,
            reference=None,
        )
