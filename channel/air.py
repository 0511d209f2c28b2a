"""The way onto the air that a scheme asks for: analogue or digital, with the groups together or in turn."""

import itertools
from collections.abc import Mapping, Sequence

from flower_ota.channel.arrays import Memory
from flower_ota.channel.link.analogue import Link
from flower_ota.channel.link.base import Reception, Senders, Signal
from flower_ota.channel.link.digital import DigitalLink
from flower_ota.channel.models.fading import ChannelModel
from flower_ota.channel.models.network import Network
from flower_ota.channel.models.rayleigh import rayleigh
from flower_ota.channel.radio import Radio
from flower_ota.channel.randomness import Streams
from flower_ota.channel.scheme import Scheme
from flower_ota.channel.sound.statistics import StatisticsCache


class Air:
    """One trial's radio. `media` holds one for all groups, or one for each group's turn."""

    def __init__(
        self,
        network: Network,
        radio: Radio,
        scheme: Scheme,
        groups: Sequence[Senders],
        streams: Streams,
        cache: StatisticsCache | None = None,
        model: ChannelModel = rayleigh,
    ) -> None:
        self._groups, kind, cache = groups, DigitalLink if scheme.access else Link, cache or StatisticsCache()
        turns = range(len(groups)) if scheme.sharing == "turns" and len(groups) > 1 else [None]
        self.media = [kind(network, radio, scheme, groups, streams, cache, model, turn) for turn in turns]

    def remember_in(self, memory: dict[str, Memory]) -> None:
        """Keep all that lasts from round to round there, by owner."""
        for medium in self.media:
            medium.memory = memory

    def send(self, server_round: int, signals: Mapping[int, Signal]) -> Reception:
        """Carry one round. A group that takes turns also waits for those before it."""
        if len(self.media) == 1:
            return self.media[0].send(server_round, signals)
        whole, clock = Reception.empty([group.length for group in self._groups]), 0.0
        firsts = itertools.accumulate((group.devices for group in self._groups), initial=0)
        for group, (first, stop) in enumerate(itertools.pairwise(firsts)):
            if own := {k - first: signal for k, signal in signals.items() if first <= k < stop}:
                part = self.media[group].send(server_round, own)
                whole.channel_uses[group] = clock = clock + part.channel_uses[0]
                whole.sums[group], whole.mse[group], whole.radiated[group] = (
                    part.sums[0],
                    part.mse[0],
                    part.radiated[0],
                )
                whole.fronthaul_scalars += part.fronthaul_scalars
                whole.designs += part.designs
        return whole
