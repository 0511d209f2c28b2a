"""Small links, and their measured errors."""

from collections import Counter, namedtuple

import numpy as np

from flower_ota.channel.air import Air
from flower_ota.channel.models.fading import Fading
from flower_ota.channel.models.network import Network
from flower_ota.channel.models.rayleigh import rayleigh
from flower_ota.channel.radio import Radio
from flower_ota.channel.randomness import Streams
from flower_ota.channel.scenario import ChannelCache, RadioGroup, Scenario
from flower_ota.channel.schedule.senders import Signal

NETWORK = Network(aps=4, ap_antennas=2, bs_antennas=8, area_m=100)
TARGET = 0.1

Group = namedtuple("Group", ["devices", "length", "weight", "max_power_dbm"], defaults=[1.0, None])
Sent = namedtuple("Sent", ["symbols", "target", "sketch"], defaults=[None])


class Link(Air):
    """Groups of fixed lengths, whose devices hold equal data and say with what gain they should arrive."""

    def __init__(self, network, radio, scheme, groups, streams=None, cache=None, model=rayleigh):
        own = [RadioGroup(each.devices, each.weight, each.max_power_dbm) for each in groups]
        super().__init__(
            Scenario(network, radio, scheme, own, streams or Streams(), model, cache or ChannelCache())
        )
        self.lengths = [each.length for each in groups]

    def send(self, server_round, sent):
        group = self.scenario.group
        counts = Counter(group[list(sent)])
        signals = [
            Signal(k, each.symbols, 0, each.target * counts[group[k]], 1, sketch=each.sketch)
            for k, each in sent.items()
        ]
        return super().send(server_round, signals, self.lengths)

    @property
    def whole(self):
        """The sounding of all devices."""
        return self.sounding(np.arange(len(self.scenario.group)))


def air_for(scheme, sizes=(3, 2), length=600, model=rayleigh, network=NETWORK, **radio):
    return Link(network, Radio(**radio), scheme, [Group(size, length) for size in sizes], model=model)


def white(antennas, gains=1.0, sites=1):
    """Return a model of uncorrelated Rayleigh fading."""

    def model(scene):
        gain = np.broadcast_to(np.asarray(gains, complex).reshape(-1, 1), (sum(scene.sizes), sites))
        return Fading.gaussian(gain[..., None, None] * np.eye(antennas))

    return model


def send(air, server_round, sizes=(3, 2), length=600):
    """Send independent symbols, and return the reception and each group's exact sum."""
    symbols = np.random.default_rng(server_round).standard_normal((sum(sizes), length), np.float32)
    reception = air.send(server_round, {k: Sent(row, TARGET) for k, row in enumerate(symbols)})
    return reception, [TARGET * part.sum(axis=0) for part in np.split(symbols, np.cumsum(sizes)[:-1])]


def errors(air, rounds, sizes=(3, 2), length=600):
    """Return the measured and the predicted MSE, as means over rounds and groups."""
    sent = [send(air, number, sizes, length) for number in range(1, rounds + 1)]
    measured = np.mean([(np.array(got.sums) - exact) ** 2 for got, exact in sent])
    return measured, np.mean([got.mse for got, _ in sent])
