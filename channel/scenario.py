"""All that is fixed for one trial's radio: its settings, its groups, and where its channels come from."""

import gc
import math
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial

import numpy as np

from flower_ota.channel.arrays import CROWD, BoolArray, FloatArray, IntArray, from_db
from flower_ota.channel.design.statistical import power_shares
from flower_ota.channel.grid.grid import Grid
from flower_ota.channel.impairments import IMPAIRMENTS
from flower_ota.channel.impairments.base import Impairment
from flower_ota.channel.impairments.own import OwnImpairment
from flower_ota.channel.models.fading import ChannelModel, Fading, Scene
from flower_ota.channel.models.network import Network
from flower_ota.channel.models.process import FadingProcess
from flower_ota.channel.models.rayleigh import rayleigh
from flower_ota.channel.models.shadowing import ShadowingCache
from flower_ota.channel.observer import Observer
from flower_ota.channel.radio import Radio
from flower_ota.channel.randomness import Streams
from flower_ota.channel.schedule.schedulers import participants_of
from flower_ota.channel.scheme import Scheme
from flower_ota.channel.sound.estimation import ChannelStatistics, mean_gain
from flower_ota.channel.sound.pilots import ASSIGNMENTS
from flower_ota.channel.sound.stated_error import StatedErrorStatistics

# The solvers with which a group's devices arrive equally strong in each block, whatever their fading.
_INVERTING_SOLVERS = ("truncated-inversion", "uniform-forcing", "channel-inversion")


@dataclass(frozen=True)
class RadioGroup:
    """One group as the radio sees it.

    Attributes:
        devices: Its number of devices.
        weight: Its priority ω in the weighted sum of the groups' errors.
        max_power_dbm: Its own power limit, or one limit for each device, in place of the radio's.
    """

    devices: int
    weight: float = 1.0
    max_power_dbm: float | Sequence[float] | None = None


@dataclass
class ChannelCache:
    """The latest channels and statistics, each with the settings that gave them.

    A trial's jobs follow each other, and so can reuse them. The key tells whether they are cellular.
    """

    fading: dict[bool, tuple[object, Fading]] = field(default_factory=dict)
    statistics: dict[bool, tuple[object, ChannelStatistics]] = field(default_factory=dict)
    shadowing: ShadowingCache = field(default_factory=ShadowingCache)

    def forget(self, cellular: bool, keep_fading: bool = False) -> None:
        """Free the channels and their statistics, so that two sets are never in memory together."""
        dropped = [
            self.statistics.pop(cellular, None),
            None if keep_fading else self.fading.pop(cellular, None),
        ]
        was_crowd = any(entry and len(entry[1].correlation) > CROWD for entry in dropped)
        del dropped
        if was_crowd:  # The parts of a finished job refer to each other, and would keep these arrays alive.
            gc.collect()


@dataclass(frozen=True)
class Scenario:
    """One trial of one scheme. Its K devices are numbered from 0, group by group.

    Attributes:
        network: Where the sites and the devices stand.
        radio: The powers and the impairments.
        scheme: How the devices send, and how the receiver combines.
        groups: The groups.
        streams: The trial's random streams.
        model: The channel model.
        cache: Channels that an earlier job of the same trial may have drawn.
        rounds: The length of the run, where that is known. A privacy budget is spread over it.
        privacy_delta: The probability δ at which ε is stated.
        has_clock: Whether the run counts simulated time.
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
    has_clock: bool = False

    @cached_property
    def sizes(self) -> tuple[int, ...]:
        """Each group's number of devices."""
        return tuple(group.devices for group in self.groups)

    @cached_property
    def group(self) -> IntArray:
        """Each device's group, (K,)."""
        return np.repeat(np.arange(len(self.groups)), self.sizes)

    def members_of(self, groups: Collection[int]) -> BoolArray:
        """Mark the devices of these groups, (K,)."""
        is_listed = np.zeros(len(self.groups), bool)
        is_listed[list(groups)] = True
        return is_listed[self.group]

    @cached_property
    def participants(self) -> list[int]:
        """The most devices of each group that a round schedules."""
        wanted = participants_of(self.scheme.participants, self.sizes)
        return list(map(min, wanted, participants_of(float(self.scheme.strongest_share), self.sizes)))

    @cached_property
    def is_strong_enough(self) -> BoolArray:
        """Whether a device is within the scheme's `strongest_share` of its group, (K,)."""
        is_strong = np.ones(len(self.group), bool)
        if self.scheme.strongest_share < 1:
            for group, count in enumerate(participants_of(self.scheme.strongest_share, self.sizes)):
                members = np.flatnonzero(self.group == group)
                by_strength = members[np.argsort(-self.gain[members].sum(axis=1), kind="stable")]
                is_strong[by_strength[count:]] = False
        return is_strong

    @cached_property
    def max_power(self) -> FloatArray:
        """Each device's power limit P in mW, (K,). A group's wins over the scheme's and the radio's."""
        common = self.radio.max_power_dbm if self.scheme.max_power_dbm is None else self.scheme.max_power_dbm
        limits = []
        for group in self.groups:
            limit_dbm = common if group.max_power_dbm is None else group.max_power_dbm
            limits.append(np.broadcast_to(limit_dbm, group.devices))
        return from_db(np.concatenate(limits))

    @cached_property
    def pilot_radio(self) -> Radio:
        """The radio's settings, with the scheme's own `pilots` and `pilot_power_dbm` where it has any."""
        radio = self.radio
        if self.scheme.pilots is not None:
            radio = replace(radio, pilots=self.scheme.pilots)
        if radio.csi_error is not None:  # No pilot is sent, so no device's estimate disturbs another's.
            radio = replace(radio, pilots="orthogonal")
        if self.scheme.pilot_power_dbm is not None:
            radio = replace(radio, pilot_power_dbm=self.scheme.pilot_power_dbm)
        return radio

    @property
    def pilot_length(self) -> int:
        """The most pilot symbols τp that a coherence block can have."""
        if not self.scheme.has_pilots or self.radio.csi_error is not None:
            return 0
        if self.scheme.csi == "reciprocity":
            return 1 if self.takes_turns else len(self.groups)
        counts = [math.ceil(count / self.scheme.subgroups) for count in self.participants]
        if self.takes_turns:
            counts = [max(counts)]
        if self.scheme.set_size:
            return min(self.scheme.set_size, sum(counts))
        return ASSIGNMENTS[self.pilot_radio.pilots].length(counts, self.radio.pilots_per_group)

    @property
    def takes_turns(self) -> bool:
        """Whether several groups send one after another."""
        return self.scheme.sharing == "turns" and len(self.groups) > 1

    @property
    def has_privacy(self) -> bool:
        """Whether updates are clipped and go through the noise, so that there is an ε."""
        return self.scheme.clip is not None and self.scheme.has_radio and not self.scheme.access

    @cached_property
    def impairments(self) -> list[Impairment]:
        """The user's own impairments, followed by the built-in ones that are switched on."""
        users = [OwnImpairment(self.radio, number) for number in range(len(self.radio.impairments))]
        built_in = [kind(self.radio) for kind in IMPAIRMENTS]
        return [*users, *(impairment for impairment in built_in if impairment.is_on)]

    @cached_property
    def scene(self) -> Scene:
        """The positions of the devices, and of the sites that this scheme uses."""
        return Scene(
            self.network,
            self.sizes,
            self.streams,
            self.scheme.level.is_cellular,
            shadowing_cache=self.cache.shadowing,
        )

    @cached_property
    def fading(self) -> Fading:
        """The distribution of the trial's channels."""
        cellular = self.scene.cellular
        settings = self.scene, self.model
        if cellular not in self.cache.fading or self.cache.fading[cellular][0] != settings:
            self.cache.forget(cellular)
            self.cache.fading[cellular] = settings, self.model(self.scene)
        return self.cache.fading[cellular][1]

    @cached_property
    def channels(self) -> FadingProcess:
        """The true channels of each exchange."""
        return FadingProcess(self.fading, self.streams)

    @cached_property
    def grid(self) -> Grid | None:
        """The OFDM grid, if the radio has one."""
        if self.radio.ofdm is None:
            return None
        return Grid(self.radio.ofdm, self.radio, self.scene, self.fading, self.group)

    @cached_property
    def observer(self) -> Observer:
        """The observer of the privacy account, who also listens at base stations that serve no group."""
        channels = self.channels
        may_have_idle_stations = self.fading.is_recorded or self.network.cells > len(self.groups)
        if self.scene.cellular and may_have_idle_stations:
            channels = FadingProcess(self.model(replace(self.scene, all_stations=True)), self.streams)
        return Observer(channels, self.group, self.scheme.solver in _INVERTING_SOLVERS, self.streams)

    @cached_property
    def gain(self) -> FloatArray:
        """The large-scale fading β at the sites that may serve each device, and 0 at the others, (K, L)."""
        gain = mean_gain(self.fading.correlation)
        return gain * np.eye(gain.shape[1])[self.group] if self.scene.cellular else gain

    @cached_property
    def noise_power(self) -> float:
        """The noise power δ² at one antenna, in mW. A cellular scheme gets the same as a cell-free one."""
        if self.radio.received_snr_db is None:
            return self.radio.noise_power
        fading = self.model(replace(self.scene, cellular=False)) if self.scene.cellular else self.fading
        return self.radio.noise_power_for(fading.overview["gain"])

    @cached_property
    def has_link(self) -> BoolArray:
        """Whether any site that may serve a device can hear it at all, (K,)."""
        if not self.scheme.has_radio:
            return np.ones(len(self.group), bool)
        return np.asarray(self.gain.any(axis=1))

    def statistics(self, devices: IntArray, sites: slice, radio: Radio) -> ChannelStatistics:
        """Return what the receiver knows of some devices' channels to some sites, with `radio`'s pilots."""
        cellular = self.scene.cellular
        is_perfect = self.scheme.csi == "perfect" or self.fading.is_known
        controls_pilot_power = self.scheme.solver == "statistical"
        is_everyone = len(devices) == len(self.group)

        # The statistics of all devices do not depend on the data power, so a sweep over that reuses them.
        without_data_power = replace(radio, max_power_dbm=0, impairments=[])
        settings = (
            self.scene,
            self.model,
            without_data_power,
            self.noise_power,
            is_perfect,
            controls_pilot_power,
        )
        if (
            is_everyone
            and cellular in self.cache.statistics
            and self.cache.statistics[cellular][0] == settings
        ):
            return self.cache.statistics[cellular][1]

        correlation = self.fading.correlation[slice(None) if is_everyone else devices, sites]
        sizes = np.bincount(self.group[devices]).tolist()
        kind: Callable[..., ChannelStatistics] = ChannelStatistics
        if radio.csi_error is not None:
            kind = partial(StatedErrorStatistics, error_share=0 if is_perfect else radio.csi_error)
        statistics = kind(
            correlation,
            pilot=ASSIGNMENTS[radio.pilots].assign(sizes, radio.pilots_per_group, mean_gain(correlation)),
            pilot_power=float(from_db(radio.pilot_power_dbm)),
            noise_power=self.noise_power,
            is_perfect=is_perfect,
            power_control=power_shares(self.gain[devices].sum(axis=1)) if controls_pilot_power else None,
            is_fixed=self.fading.is_known,
        )
        for impairment in self.impairments:
            statistics = impairment.statistics(statistics, self, sites)
        if is_everyone and not self.takes_turns:
            self.cache.forget(cellular, keep_fading=True)
            self.cache.statistics[cellular] = settings, statistics
        return statistics
