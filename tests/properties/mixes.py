"""Seeded random mixes of scheme, radio, channel, model sizes and absent devices, and a way to play them."""

import contextlib
from dataclasses import dataclass, replace

import numpy as np

from flower_ota import Channel, InputError, Network, Ofdm, Radio, Scheme, preset
from flower_ota.channel import radio as radios
from flower_ota.channel import scheme as schemes
from flower_ota.channel.models.rayleigh import rayleigh
from flower_ota.channel.models.rician import rician
from flower_ota.channel.randomness import Streams
from flower_ota.channel.scenario import RadioGroup, Scenario
from flower_ota.channel.uplink import Uplink
from flower_ota.channel.validation import check_settings
from flower_ota.config.schemes import presets
from flower_ota.strategies.layout import Layout
from flower_ota.strategies.measures import exchange_columns
from flower_ota.strategies.multi_task import MultiTaskStrategy

NETWORK = Network(aps=4, ap_antennas=3, bs_antennas=8, area_m=120)


def half_power(problem, fraction=0.5):
    return np.sqrt(fraction * problem.max_power)


def every_other(context):
    return context.devices[(context.server_round + 1) % 2 :: 2][: context.participants]


def matched(y, problem, b):
    filters = problem.h_hat.reshape(len(b), -1) * b[:, None]
    energies = np.linalg.norm(filters, axis=1) ** 2 + problem.noise_power
    return problem.targets / energies @ filters.conj() @ y.reshape(-1, y.shape[2])


def in_two_halves(context):
    first = yield np.tile(context.updates[:, ::2], 2)
    second = yield np.tile(context.updates[:, 1::2], 2)
    step = np.empty(context.updates.shape[1])
    step[::2], step[1::2] = (average.reshape(2, -1).mean(axis=0) for average in (first, second))
    return step


class Reversed:
    def encode(self, vector, context):
        return vector[::-1]

    def decode(self, average, context):
        return average[::-1]


class Softer:
    def transmit(self, x, context):
        return 0.9 * x


# A key that a piece declares brings its own example. Every other key must be listed here.
SCHEME_VALUES = {key.name: [key.example] for key in schemes.KEYS.values()} | {
    "receiver": ["level1", "level2", "cellular"],
    "solver": ["full-power", "channel-inversion", "alternating", "statistical", half_power],
    "combiner": ["maximum-ratio", "zero-forcing", "lsfd"],
    "cluster_size": [2],
    "csi": ["perfect", "reciprocity"],
    "payload": ["model", "update", "sign"],
    "symbols": ["correlated"],
    "real_part": [True, False],
    "max_power_dbm": [10.0],
    "unbiased": [True],
    "gain_feedback": [0.2],
    "objective": ["relative"],
    "keep": [1 / 2, 1 / 3],
    "packing": ["complex"],
    "encoding": [Reversed],
    "sharing": ["turns"],
    "access": ["mmse", "tdma"],
    "scheduler": ["round-robin", "best-channel", every_other],
    "participants": [2, 0.7],
    "detector": [matched],
    "rotate": [True],
    "label": ["$x$"],
    "clip": [20.0],
    "epsilon": [300.0],
    "subgroups": [2],
    "robust": ["geometric-median"],
    "pilots": ["group", "orthogonal"],
    "pilot_power_dbm": [5.0],
    "quantiser": ["rotated"],
    "options": [{"fraction": 0.3}],
    "side_channel": ["digital", "none"],
    "error_feedback": [True],
    "strongest_share": [0.7],
    "modulation": ["qam", "fsk"],
    "aggregator": [in_two_halves],
    "normalise": [False],
}
RADIO_VALUES = {key.name: [key.example] for key in radios.KEYS.values()} | {
    "max_power_dbm": [0.0],
    "pilot_power_dbm": [0.0],
    "noise_dbm": [-85.0],
    "transmission": ["per-antenna"],
    "block_symbols": [40, 70],
    "bandwidth_mhz": [5.0],
    "pilots": ["orthogonal", "greedy", "group"],
    "pilots_per_group": [2],
    "snr_db": [110.0],
    "received_snr_db": [25.0],
    "csi_error": [0.02],
    "downlink_snr_db": [30.0],
    "impairments": [[Softer]],
    "side_channel_bits": [32],
    "ofdm": [Ofdm(subcarriers=12, block_subcarriers=6, block_length=7)],
}
# The impairments that the receiver does not know, and so cannot predict.
UNKNOWN = {key.name for kind in radios.IMPAIRMENTS if kind.is_analogue for key in kind.keys} | {"impairments"}


@dataclass(frozen=True)
class Mix:
    seed: int
    scheme: Scheme
    radio: Radio
    model: object
    sizes: tuple
    lengths: tuple
    absent: tuple = ()
    network: Network = NETWORK
    delay_profile: str = "flat"

    @property
    def group(self):
        return np.repeat(np.arange(len(self.sizes)), self.sizes)

    @property
    def channel(self):
        """The keys of the channel, for a mix whose model is a built-in one."""
        return {"model": self.model.__name__, "delay_profile": self.delay_profile}

    def updates(self, server_round, shared=0.0):
        """Return each device's vector, of which the fraction `shared` is common to its group."""
        rows = []
        for group, (size, length) in enumerate(zip(self.sizes, self.lengths, strict=True)):
            rng = np.random.default_rng([self.seed, server_round, group])
            common, own = rng.standard_normal(length), rng.standard_normal((size, length))
            unit = np.sqrt(shared) * common + np.sqrt(1 - shared) * own
            rows += list(unit * rng.uniform(0.5, 2, (size, 1)) + rng.normal(0, 0.05, (size, 1)))
        return rows

    def scaled(self, factors):
        """Return the mix with each device's channel times a factor."""

        def model(scene):
            amplitude = np.float32([*factors, 1])[: sum(scene.sizes), None, None]  # a jammer stays as it is
            fading = self.model(scene)
            return replace(
                fading,
                correlation=fading.correlation * amplitude[..., None] ** 2,
                draw=lambda rng, count: fading.draw(rng, count) * amplitude,
            )

        return replace(self, model=model)


def draw_mix(seed, scheme=None, radio=None, without=(), accept=lambda mix: True):
    """Return a valid mix with these keys fixed, and none of the keys `without` drawn."""
    rng = np.random.default_rng(seed)

    def some(values, chance):
        drawn = {
            key: options[rng.integers(len(options))]
            for key, options in values.items()
            if rng.random() < chance
        }
        return {key: value for key, value in drawn.items() if key not in without}

    while True:
        name = rng.choice(["digital", "digital-rotated"] if rng.random() < 0.15 else list(presets()))
        keys = {"max_iterations": 6} | (scheme or {})
        with contextlib.suppress(InputError):
            chosen = preset(name, **keys)
            for key, value in some(SCHEME_VALUES, 0.2).items():
                with contextlib.suppress(InputError):
                    chosen = chosen if key in keys else replace(chosen, **{key: value})
            sizes = tuple(rng.integers(2, 5, rng.integers(1, 4)).tolist())
            mix = Mix(
                seed,
                chosen,
                Radio(**some(RADIO_VALUES, 0.25) | (radio or {})),
                [rayleigh, rician][rng.integers(2)],
                sizes,
                tuple(rng.choice([60, 150, 151, 260], len(sizes)).tolist()),
                tuple(np.flatnonzero(rng.random(sum(sizes)) < 0.15).tolist()),
            )
            if chosen.power_limit == "average":  # It is worked out for Rayleigh fading alone.
                mix = replace(mix, model=rayleigh)
            if mix.radio.ofdm and (mix.radio.speed_kmh or mix.model is rayleigh):
                mix = replace(mix, model=rayleigh, delay_profile="tdl-c")
            if chosen.has_radio and accept(mix):
                check_settings(scenario_of(mix))
                return mix


def scenario_of(mix):
    groups = [RadioGroup(size) for size in mix.sizes]
    model = Channel(delay_profile=mix.delay_profile if mix.radio.ofdm else "flat").applied_to(mix.model)
    return Scenario(mix.network, mix.radio, mix.scheme, groups, Streams(mix.seed), model, rounds=20)


def aggregates_of(mix, rounds, examples=None, memory=None):
    """Send each round's vectors, and yield each round's aggregate of each group."""
    zeros = [{"w": np.zeros(length, np.float32)} for length in mix.lengths]
    uplink = Uplink(scenario_of(mix))
    strategies = MultiTaskStrategy(uplink, [Layout.of(model) for model in zeros], memory or {})
    examples = 1 + np.arange(len(mix.group)) % 3 if examples is None else examples
    for number, vectors in enumerate(rounds, 1):
        uploads = [
            strategies.encode(k, {"w": vectors[k]}, examples[k], strategies.downlink(g, number, zeros[g]))
            for k, g in enumerate(mix.group.tolist())
            if k not in mix.absent
        ]
        exchange = strategies.exchange(number, uplink.schedule(number, number, strategies.memory), uploads)
        yield [strategy.aggregate_fit(exchange, zeros[strategy.group]) for strategy in strategies.strategies]


def play(mix, rounds, examples=None):
    """Send each round's vectors, and return each round's (estimate, measures) of each group."""
    scenario = scenario_of(mix)
    return [
        [(each.model["w"], exchange_columns(each, scenario, group)) for group, each in enumerate(aggregates)]
        for aggregates in aggregates_of(mix, rounds, examples)
    ]
