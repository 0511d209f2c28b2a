"""Small links, and their measured errors."""

from collections import Counter, defaultdict, namedtuple

import numpy as np

from flower_ota.channel.exchange import Exchange, Reports, Upload
from flower_ota.channel.models.fading import Fading
from flower_ota.channel.models.network import Network
from flower_ota.channel.models.rayleigh import rayleigh
from flower_ota.channel.radio import Radio
from flower_ota.channel.randomness import Streams
from flower_ota.channel.scenario import ChannelCache, RadioGroup, Scenario
from flower_ota.channel.sound.sounding import Sounding
from flower_ota.channel.uplink import Uplink

NETWORK = Network(aps=4, ap_antennas=2, bs_antennas=8, area_m=100)
TARGET = 0.1

Group = namedtuple("Group", ["devices", "length", "weight", "max_power_dbm"], defaults=[1.0, None])
Sent = namedtuple("Sent", ["symbols", "target", "sketch"], defaults=[None])


class Link:
    """Groups of fixed lengths, whose devices hold equal data and say with what gain they should arrive."""

    def __init__(self, network, radio, scheme, groups, streams=None, cache=None, model=rayleigh):
        sizes = [RadioGroup(group.devices, group.weight, group.max_power_dbm) for group in groups]
        self.scenario = Scenario(
            network, radio, scheme, sizes, streams or Streams(), model, cache or ChannelCache()
        )
        self.uplink = Uplink(self.scenario)
        self.fronthaul = self.uplink.fronthaul
        self.lengths = tuple(group.length for group in groups)
        self.memory = {}

    def exchange(self, server_round, sent):
        group = self.scenario.group
        counts = Counter(group[list(sent)])
        schedule = self.uplink.schedule(server_round, server_round, self.memory)
        parts = defaultdict(list)
        for k, each in sorted(sent.items()):
            if schedule.present[k]:
                std = np.array([each.target * counts[group[k]]])
                sketch = None if each.sketch is None else each.sketch[None]
                row = np.asarray(each.symbols)[None]
                parts[int(group[k])].append(
                    Upload(np.array([k]), row, np.zeros(1), std, np.ones(1), sketch=sketch)
                )
        uploads = {number: Upload.joined(rows) for number, rows in parts.items()}
        symbols = {number: upload.symbols for number, upload in uploads.items()}
        reports = Reports.of(uploads, group)
        return Exchange(
            server_round, 0, server_round, schedule, reports, symbols, self.lengths, np.array(self.lengths)
        )

    def send(self, server_round, sent):
        return self.uplink.receive(self.exchange(server_round, sent), self.memory)

    @property
    def whole(self):
        """The sounding of all devices."""
        return Sounding(self.scenario, np.arange(len(self.scenario.group)), self.fronthaul)

    def draw(self, server_round, blocks):
        """Return all devices' true channels in a round's first blocks."""
        return self.whole.draw(self.exchange(server_round, {}), 0, blocks)

    def estimate(self, server_round):
        """Return a round's first true channels, and what the receiver knows of them if all devices send."""
        sounding, everyone = self.whole, np.ones(len(self.scenario.group), bool)
        reports = self.exchange(server_round, dict.fromkeys(range(len(everyone)), Sent(None, TARGET))).reports
        channels = self.draw(server_round, 1)
        h_hat = channels.estimate(sounding.statistics)[0]
        return channels.h[0], sounding.problem(h_hat, sounding.statistics, reports, everyone, {})


def radiated(reception):
    """Return each group's energy, in mW times symbols."""
    return np.bincount(reception.ledger.group, reception.ledger.energy)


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
    return measured, np.mean([got.predicted_mse for got, _ in sent])
