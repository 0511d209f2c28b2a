"""The strategies of all groups, and the step from their devices' uploads to the one exchange they share."""

from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np

from flower_ota.channel.arrays import IntArray
from flower_ota.channel.exchange import Exchange, Reports, Schedule, Upload
from flower_ota.channel.memory import JobMemory
from flower_ota.channel.schedule.messages import messages_for
from flower_ota.channel.uplink import Uplink
from flower_ota.channel.validation import link_warnings
from flower_ota.strategies.dependent_sums import DependentSums
from flower_ota.strategies.encodings.codec import Downlink
from flower_ota.strategies.layout import Arrays, Layout
from flower_ota.strategies.screening import screen
from flower_ota.strategies.strategy import OtAStrategy


class MultiTaskStrategy:
    """One `OtAStrategy` for each group, behind the uplink that they share.

    Attributes:
        uplink: The channel.
        layouts: The arrays that each group sends.
        memory: The job's memory, in which the strategies and the uplink keep what outlives a round.
        strategies: The groups' strategies.
    """

    def __init__(self, uplink: Uplink, layouts: Sequence[Layout], memory: JobMemory) -> None:
        self.uplink = uplink
        self.layouts = list(layouts)
        self.memory = memory
        sums = None if uplink.scenario.scheme.aggregator is None else DependentSums(uplink)
        self.strategies = [OtAStrategy(uplink, g, layout, memory, sums) for g, layout in enumerate(layouts)]
        self._lengths = tuple(strategy.codec.length for strategy in self.strategies)
        for warning in link_warnings(uplink.scenario, self._lengths):
            uplink.warn_once(warning, warning)

    def downlink(
        self, group: int, server_round: int, model: Arrays, stream_counter: int | None = None
    ) -> Downlink:
        """Return what is broadcast to a group with this model. The stream counter is the round by default."""
        counter = server_round if stream_counter is None else stream_counter
        broadcast = self.strategies[group].broadcast()
        messages = {}
        if "scheduler" in self.uplink.scenario.scheme.own_code:
            messages = messages_for(np.flatnonzero(self.uplink.scenario.group == group).tolist(), self.memory)
        lengths = self._simultaneous_lengths(group)
        return Downlink(server_round, counter, model, lengths, broadcast, messages=messages)

    def encode(self, device: int, trained: Arrays, examples: float, downlink: Downlink) -> Upload:
        """Return the upload of a device that does not encode by itself, from its group's codec."""
        group = self.uplink.scenario.group[device]
        strategy: OtAStrategy = self.strategies[group]
        return strategy.encode(device, trained, examples, downlink)

    def exchange(
        self,
        server_round: int,
        schedule: Schedule,
        uploads: Iterable[Upload],
        index: int = 0,
        stream_counter: int | None = None,
        staleness: IntArray | None = None,
    ) -> Exchange:
        """Return the exchange of these uploads, without those that are not scheduled or would spoil it.

        `staleness`, (K,), gives the age s of each update in rounds, which lowers its weight by (1 + s)^(−a).
        """
        group = self.uplink.scenario.group
        exponent = self.uplink.scenario.scheme.staleness_exponent
        discount = 1.0 if staleness is None else (1.0 + staleness) ** -exponent
        codecs = [strategy.codec for strategy in self.strategies]
        sketch_shapes = [codec.sketch_shape(self._simultaneous_lengths(g)) for g, codec in enumerate(codecs)]
        screened = screen(uploads, group, schedule.present, codecs, sketch_shapes)
        for device, fault in screened.faults:
            warning = f"Round {server_round}: an upload of device {device} is left out: {fault}."
            self.uplink.warn_once((device, fault), warning)

        accepted = screened.accepted
        exchange = Exchange(
            server_round=server_round,
            index=index,
            stream_counter=server_round if stream_counter is None else stream_counter,
            schedule=schedule,
            reports=Reports.of(accepted, group, discount),
            symbols={number: upload.symbols for number, upload in accepted.items()},
            lengths=self._lengths,
            downlink_scalars=np.array([strategy.downlink_scalars() for strategy in self.strategies]),
            diverged=screened.diverged_groups,
        )
        if not any(upload.reference for upload in accepted.values()):
            return exchange
        references = {number: upload.reference or upload for number, upload in accepted.items()}
        symbols = {number: upload.symbols for number, upload in references.items()}
        reports = Reports.of(references, group, discount)
        return replace(exchange, reference=replace(exchange, reports=reports, symbols=symbols))

    def _simultaneous_lengths(self, group: int) -> tuple[int, ...]:
        """Return the number of symbols of this group, and of each group that sends at the same time."""
        return (self._lengths[group],) if self.uplink.scenario.takes_turns else self._lengths
