"""All that is fixed for one trial's radio: its settings, its groups, and where its channels come from."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from flower_ota.channel.arrays import AnyArray, FloatArray, IntArray, from_db
from flower_ota.channel.checks import InputError
from flower_ota.channel.design.published.base import ONE_TASK
from flower_ota.channel.design.statistical import power_shares
from flower_ota.channel.impairments import IMPAIRMENTS
from flower_ota.channel.impairments.base import Impairment
from flower_ota.channel.impairments.own import OwnImpairment
from flower_ota.channel.keys import Idle, because
from flower_ota.channel.models.drift import Drift
from flower_ota.channel.models.fading import ChannelModel, Fading, Scene
from flower_ota.channel.models.network import Network
from flower_ota.channel.models.rayleigh import rayleigh
from flower_ota.channel.privacy import check_privacy
from flower_ota.channel.radio import Radio
from flower_ota.channel.randomness import Streams
from flower_ota.channel.schedule.schedulers import participants_of
from flower_ota.channel.scheme import Scheme
from flower_ota.channel.sound.estimation import ChannelStatistics, mean_gain
from flower_ota.channel.sound.pilots import ASSIGNMENTS

_DIGITAL = "a digital uplink decodes each device by itself"


@dataclass(frozen=True)
class RadioGroup:
    """One group as the radio sees it. `weight` is ω, and `max_power_dbm` may list one limit a device."""

    devices: int
    weight: float = 1.0
    max_power_dbm: float | Sequence[float] | None = None


@dataclass
class ChannelCache:
    """Keeps the last channels and statistics of each architecture, since a trial's jobs follow each other."""

    fading: dict[bool, tuple[object, Fading]] = field(default_factory=dict)
    statistics: dict[bool, tuple[object, ChannelStatistics]] = field(default_factory=dict)


@dataclass(frozen=True)
class Scenario:
    """One trial of one scheme. Its K devices are numbered group by group, from 0.

    `rounds` is the length of the run, where that is known.
    """

    network: Network
    radio: Radio
    scheme: Scheme
    groups: Sequence[RadioGroup]
    streams: Streams = field(default_factory=Streams)
    model: ChannelModel = rayleigh
    cache: ChannelCache = field(default_factory=ChannelCache)
    rounds: int | None = None
    privacy_delta: float = 1e-5

    @cached_property
    def sizes(self) -> tuple[int, ...]:
        """Each group's number of devices."""
        return tuple(group.devices for group in self.groups)

    @cached_property
    def group(self) -> IntArray:
        """Each device's group, (K)."""
        return np.repeat(np.arange(len(self.groups)), self.sizes)

    @cached_property
    def participants(self) -> list[int]:
        """The most devices of each group that a round schedules."""
        return participants_of(self.scheme.participants, self.sizes)

    @cached_property
    def max_power(self) -> FloatArray:
        """Each device's limit in mW, (K)."""
        common = self.radio.max_power_dbm if self.scheme.max_power_dbm is None else self.scheme.max_power_dbm
        limits = [common if each.max_power_dbm is None else each.max_power_dbm for each in self.groups]
        return from_db(np.concatenate([*map(np.broadcast_to, limits, self.sizes)]))

    @cached_property
    def pilot_radio(self) -> Radio:
        """The radio with the scheme's own pilots and pilot power in it."""
        own = {key: getattr(self.scheme, key) for key in ("pilots", "pilot_power_dbm")}
        return replace(self.radio, **{key: value for key, value in own.items() if value is not None})

    @property
    def pilot_length(self) -> int:
        """The most pilot symbols that a block can have."""
        counts = [-(-count // self.scheme.subgroups) for count in self.participants]
        counts = [max(counts)] if self.takes_turns else counts
        if self.scheme.set_size:
            return min(self.scheme.set_size, sum(counts))
        return ASSIGNMENTS[self.pilot_radio.pilots].length(counts, self.radio.pilots_per_group)

    @property
    def takes_turns(self) -> bool:
        """Whether several groups send one after another."""
        return self.scheme.sharing == "turns" and len(self.groups) > 1

    @cached_property
    def impairments(self) -> list[Impairment]:
        """The user's own, and then the built-in ones that are switched on."""
        own = [OwnImpairment(self.radio, number) for number in range(len(self.radio.impairments))]
        built_in = [kind(self.radio) for kind in IMPAIRMENTS]
        return [*own, *(each for each in built_in if each.is_on)]

    @cached_property
    def scene(self) -> Scene:
        """The places of the devices, and of the sites that this scheme uses."""
        return Scene(self.network, self.sizes, self.streams, self.scheme.level.is_cellular)

    @cached_property
    def fading(self) -> Fading:
        """The trial's channels."""
        kept, cellular, key = self.cache.fading, self.scene.cellular, (self.scene, self.model)
        if cellular not in kept or kept[cellular][0] != key:
            kept.pop(cellular, None)  # so that two sets are never in memory
            self.cache.statistics.pop(cellular, None)
            kept[cellular] = key, self.model(self.scene)
        return kept[cellular][1]

    @cached_property
    def _drift(self) -> Drift:
        return Drift(self.fading, self.streams)

    def draw(self, server_round: int, batch: int, count: int) -> AnyArray:
        """Return all devices' true channels in a batch of a round's blocks, (B, K, L, N)."""
        if self.fading.round_correlation:
            return np.repeat(self._drift.at(server_round)[None], count, axis=0)
        return self.fading.draw(self.streams.get("fading", server_round, batch), count)

    @cached_property
    def gain(self) -> FloatArray:
        """β at the sites that may serve each device, and 0 at the others, (K, L)."""
        gain = mean_gain(self.fading.correlation)
        return gain * np.eye(gain.shape[1])[self.group] if self.scene.cellular else gain

    def statistics(self, devices: IntArray, sites: slice, radio: Radio) -> ChannelStatistics:
        """Return what the receiver knows of the channels of some devices, whose pilots follow `radio`."""
        correlation, kept, cellular = self.fading.correlation, self.cache.statistics, self.scene.cellular
        is_perfect, is_whole = (
            self.scheme.csi == "perfect" or self.fading.is_known,
            len(devices) == len(correlation),
        )
        is_controlled = self.scheme.solver == "statistical"
        key = (
            self.scene,
            self.model,
            replace(radio, max_power_dbm=0, impairments=[]),
            radio.noise_power,
            is_perfect,
            is_controlled,
        )
        if is_whole and cellular in kept and kept[cellular][0] == key:
            return kept[cellular][1]
        correlation = correlation[:, sites] if is_whole else correlation[devices, sites]
        sizes = np.bincount(self.group[devices]).tolist()
        pilot = ASSIGNMENTS[radio.pilots].assign(sizes, radio.pilots_per_group, mean_gain(correlation))
        powers = float(from_db(radio.pilot_power_dbm)), radio.noise_power
        shares = power_shares(self.gain[devices].sum(axis=1)) if is_controlled else None
        statistics = ChannelStatistics(
            correlation,
            pilot,
            *powers,
            is_perfect=is_perfect,
            power_control=shares,
            is_fixed=self.fading.is_known,
        )
        for impairment in self.impairments:
            statistics = impairment.statistics(statistics, self, sites)
        if is_whole and not self.takes_turns:
            kept[cellular] = key, statistics
        return statistics

    def check(self) -> None:
        """Require that these groups can use this radio and scheme."""
        scheme, counts = self.scheme, self.participants
        if scheme.symbols == "correlated" and scheme.sketch_size <= max(counts):
            raise InputError(
                f"sketch_size: {scheme.sketch_size} numbers cannot give the correlation of {max(counts)} "
                f"devices. Give more than {max(counts)}; ten times as many keep the predicted MSE close."
            )
        if scheme.subgroups > min(counts):
            raise InputError(
                f"subgroups: {scheme.subgroups} parts are more than the {min(counts)} devices that a group "
                "has in a round. Give fewer."
            )
        check_privacy(self)
        if scheme.baseline and len(counts) > 1 and not self.takes_turns:
            raise InputError(f"sharing: {scheme.solver} {ONE_TASK} Set sharing to turns.")
        if scheme.has_radio and (self.radio.block_symbols or math.inf) <= self.pilot_length:
            raise InputError(
                f"radio.block_symbols: {self.radio.block_symbols} symbols leave no room for data beside "
                f"{self.pilot_length} pilots. Give more, or fewer participants, or set pilots to group."
            )

    def check_channels(self) -> None:
        """Require that the scheme can use the trial's channels."""
        if self.scheme.power_limit == "average" and not (self.fading.is_gaussian or self.fading.is_known):
            raise InputError(
                "power_limit: the average power is worked out for Rayleigh fading, which this channel is "
                "not. Use peak."
            )

    def idle_keys(self) -> Idle:
        """Return why each key of the radio that has no effect has none."""
        idle: Idle = {}
        if self.radio.snr_db is not None:
            idle["noise_dbm"] = "radio.snr_db wins over it"
        if self.pilot_radio.pilots != "group":
            idle["pilots_per_group"] = "pilots is not group"
            if len(self.groups) == 1 or self.takes_turns:
                idle["pilots"] = "no two groups share a pilot"
        if self.scheme.csi == "perfect" and not self.scheme.has_own_design:
            idle["pilot_power_dbm"] = "csi is perfect"
        for kind in IMPAIRMENTS:
            idle |= kind(self.radio).idle_keys()
            if kind.is_analogue and self.scheme.access:
                idle |= because(_DIGITAL, *(key.name for key in kind.keys))
        return idle

    def ignored_impairments(self) -> Iterator[str]:
        """Yield a warning for each impairment that analogue schemes suffer, and this digital one does not."""
        for impairment in self.impairments if self.scheme.access else ():
            if impairment.is_analogue:
                yield (
                    f"radio.{impairment.name}: it does not reach this scheme, since {_DIGITAL}. "
                    "A comparison with analogue schemes favours it."
                )
