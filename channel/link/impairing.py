"""Applying the radio's impairments, in their order, at each place of an analogue exchange."""

import functools
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from flower_ota.channel.arrays import AnyArray, IntArray
from flower_ota.channel.exchange import Exchange
from flower_ota.channel.impairments.base import Impairment, ImpairmentContext
from flower_ota.channel.memory import JobMemory
from flower_ota.channel.sound.estimation import ChannelStatistics
from flower_ota.channel.sound.sounding import Sounding
from flower_ota.channel.transmit.transmission import Transmission


class ImpairmentChain:
    """The impairments of one exchange. The paper's radio has none, and then nothing here changes a signal.

    `senders` are always positions among the scheduled devices.
    """

    def __init__(self, exchange: Exchange, sounding: Sounding, memory: JobMemory) -> None:
        self._exchange = exchange
        self._sounding = sounding
        self._memory = memory
        self._streams: dict[str, np.random.Generator] = {}

    def at_transmitters(self, tx: Transmission, senders: IntArray) -> Transmission:
        """Return what is radiated, after the amplifiers and the errors of phase, timing and frequency."""
        if self._acting_at("transmit"):
            signals = np.repeat(tx.b.T.astype(np.complex64), np.diff(tx.edges), axis=1)
            signals *= tx.stacked_symbols()
            signals = self._apply("transmit", senders, signals, tx.first_slot)
            tx = replace(tx, b=np.ones(tx.b.shape, complex), symbols=[signals])
        for impairment in self._acting_at("distort"):
            # A device's offset is drawn once for the exchange, whoever else is scheduled.
            rng = self._sounding.rng(impairment.stream, self._exchange.stream_counter)
            offsets = rng.standard_normal(len(self._sounding.members))
            tx = impairment.distort(tx, offsets[self._sounding.among_members[senders]])
        return tx

    def with_interference(self, tx: Transmission, statistics: ChannelStatistics) -> Transmission:
        """Add the senders from outside the network, such as a jammer."""
        for impairment in self._acting_at("interfere"):
            tx = impairment.interfere(tx, statistics, self._stream(impairment.name))
        return tx

    def at_antennas(self, senders: IntArray) -> Callable[[AnyArray, int], AnyArray] | None:
        """Return the function `impair(y, first_slot)`, or None if nothing acts on the antennas' signals."""
        return functools.partial(self._apply, "receive", senders) if self._acting_at("receive") else None

    def _acting_at(self, method: str) -> list[Impairment]:
        return [impairment for impairment in self._sounding.scenario.impairments if impairment.has(method)]

    def _stream(self, purpose: str) -> np.random.Generator:
        """Return a random stream that goes on from one batch of blocks to the next."""
        if purpose not in self._streams:
            self._streams[purpose] = self._sounding.rng(purpose, self._exchange.stream_counter)
        return self._streams[purpose]

    def _apply(self, method: str, senders: IntArray, signal: AnyArray, first_slot: int) -> AnyArray:
        """Pass a signal through every impairment's `transmit`, or through every one's `receive`."""
        scenario = self._sounding.scenario
        devices = self._sounding.devices[senders]
        for impairment in self._acting_at(method):
            device_stream = functools.partial(
                scenario.streams.get, impairment.name, self._exchange.stream_counter
            )
            context = ImpairmentContext(
                server_round=self._exchange.server_round,
                first_slot=first_slot,
                devices=devices.copy(),
                max_power=scenario.max_power[devices],
                rng=self._stream(f"{impairment.name} {method}"),
                memory=self._memory.setdefault(impairment.name, {}),
                _device_stream=device_stream,
            )
            signal = getattr(impairment, method)(signal, context)
        return signal
