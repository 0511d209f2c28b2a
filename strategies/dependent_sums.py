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

from flower_ota.channel.arrays import AnyArray, Vector
from flower_ota.channel.exchange import Exchange, Reception, Reports
from flower_ota.channel.ledger import Ledger
from flower_ota.channel.memory import JobMemory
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
        if exchange not in self._receptions:
            # To measure the error, the aggregators also run with no channel, on a copy of their state.
            to_measure = [exchange] if self._scenario.scheme.has_radio else []
            for exact in [*to_measure, exchange.reference] if exchange.reference else to_measure:
                self._exact_sums[exact] = self._run(exact, copy.deepcopy(memory), self._without_a_channel)
            self._receptions[exchange] = self._over_the_air(exchange, memory)
        return self._receptions[exchange]

    def error_free_sum(self, exchange: Exchange, group: int) -> Vector:
        """Return what `receive` would have given a group with no channel."""
        return self._exact_sums[exchange][group]

    def _without_a_channel(self, exchange: Exchange) -> dict[int, AnyArray]:
        return {group: self._uplink.error_free_sum(exchange, group) for group in exchange.symbols}

    def _over_the_air(self, exchange: Exchange, memory: JobMemory) -> Reception:
        receptions: list[Reception] = []

        def send(one_sum: Exchange) -> dict[int, AnyArray]:
            reception = self._uplink.receive(one_sum, memory)
            receptions.append(reception)
            has_arrived = np.bincount(self._scenario.group, reception.ledger.weight) > 0
            return {group: reception.sums[group] for group in np.flatnonzero(has_arrived).tolist()}

        steps = self._run(exchange, memory, send)
        sums = [steps.get(group, silence) for group, silence in enumerate(Reception.silence(exchange).sums)]
        # An aggregator is not linear, so its error has no closed form.
        predicted_mse = np.full(len(sums), np.nan if self._scenario.scheme.has_radio else 0.0)
        reception = Reception.of_parts(receptions, sums, predicted_mse)
        # A group that has lost one of its sums has no step.
        ledger: Ledger = reception.ledger
        weight = ledger.weight * self._scenario.members_of(steps)
        return replace(reception, ledger=replace(ledger, weight=weight))

    def _run(self, exchange: Exchange, memory: JobMemory, send: Send) -> dict[int, Vector]:
        """Return each group's step, less the mean Σγθ̄ that its strategy adds."""
        aggregators = {g: GroupAggregator(self._scenario, exchange, g, memory) for g in exchange.symbols}
        rows = {group: each.rows for group, each in aggregators.items() if each.rows is not None}
        one_sum = self._first_sum(exchange, rows)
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

    def _first_sum(self, exchange: Exchange, rows: Mapping[int, AnyArray]) -> Exchange:
        """The first sum has the round's broadcast and probes, and its reports carry the models' buffers."""
        return self._with_rows(exchange, exchange, rows, has_buffers=True)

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
        return self._with_rows(exchange, following, rows, has_buffers=False)

    def _with_rows(
        self, updates: Exchange, exchange: Exchange, rows: Mapping[int, AnyArray], has_buffers: bool
    ) -> Exchange:
        """Return the `exchange` in which the devices that have `updates` send these rows."""
        scenario = self._scenario
        reports = updates.reports
        lengths = tuple(rows[g].shape[1] if g in rows else length for g, length in enumerate(updates.lengths))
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
