"""What every way of carrying a round shares: its senders, what it hands back, and its set-up."""

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from flower_ota.channel.arrays import ComplexArray, FloatArray, Memory, Vector, from_db
from flower_ota.channel.checks import InputError
from flower_ota.channel.design.problem import Design, DesignProblem
from flower_ota.channel.models.fading import ChannelModel, Scene
from flower_ota.channel.models.network import Network
from flower_ota.channel.models.rayleigh import rayleigh
from flower_ota.channel.radio import Radio
from flower_ota.channel.randomness import Streams
from flower_ota.channel.receive.fronthaul import Fronthaul, FronthaulLoad, fronthaul_load
from flower_ota.channel.scheme import ONE_TASK, Scheme
from flower_ota.channel.sound.sounding import Sounding
from flower_ota.channel.sound.statistics import StatisticsCache


@dataclass(frozen=True)
class Senders:
    """One group as the radio sees it. `length` is D; `max_power_dbm` may list one limit a device."""

    devices: int
    length: int
    weight: float = 1.0
    max_power_dbm: float | Sequence[float] | None = None


@dataclass(frozen=True)
class Signal:
    """One device's symbols, and its side-channel report: the gain γν that they need, and their sketch."""

    symbols: Vector
    target: float
    sketch: FloatArray | None = None


@dataclass
class Reception:
    """A round, by group: the estimate of Σγν·s, its predicted MSE, and its costs.

    `channel_uses` are the symbols until the group is done, and `radiated` its devices' Σ|b·s|² in mW times
    symbols; both count the pilots. `fronthaul_scalars` counts all groups' pilots, signals and combiners.
    `designs` are those of the first block.
    """

    sums: list[Vector]
    mse: FloatArray
    channel_uses: FloatArray
    radiated: FloatArray
    fronthaul_scalars: float = 0
    designs: list[Design] = field(default_factory=list)

    @classmethod
    def empty(cls, lengths: Sequence[int]) -> "Reception":
        """Return that of a round in which nothing is sent."""
        return cls([np.zeros(length, np.float32) for length in lengths], *np.zeros((3, len(lengths))))


def check_link(network: Network | None, radio: Radio, scheme: Scheme, sizes: Sequence[int]) -> None:
    """Require that groups of these sizes can use this radio and scheme, and the network if it counts."""
    if network is not None:
        network.check_groups(sizes, scheme.receiver == "cellular")
    if scheme.symbols == "correlated" and scheme.sketch_size <= max(sizes):
        raise InputError(
            f"sketch_size: {scheme.sketch_size} numbers cannot give the correlation of {max(sizes)} devices. "
            f"Give more than {max(sizes)}; ten times as many keep the predicted MSE close."
        )
    together = scheme.sharing == "together"
    if scheme.baseline and together and len(sizes) > 1:
        raise InputError(f"sharing: {scheme.solver} {ONE_TASK} Set sharing to turns.")
    pilots = sum(sizes) if radio.pilots == "orthogonal" and together else max(sizes)
    if (
        scheme.receiver != "error-free"
        and scheme.access != "tdma"
        and (radio.block_symbols or math.inf) <= pilots
    ):
        raise InputError(
            f"radio.block_symbols: {radio.block_symbols} symbols leave no room for data beside {pilots} "
            "pilots. Give more, or fewer devices."
        )


class Medium(ABC):
    """The channel of all groups, or of one in its `turn`. Its devices are numbered group by group, from 0.

    With `per-antenna` transmission, `fronthaul` counts all that passes between the APs and the CPU.
    `memory` holds, by owner, all that lasts from one round to the next.
    """

    def __init__(
        self,
        network: Network,
        radio: Radio,
        scheme: Scheme,
        groups: Sequence[Senders],
        streams: Streams,
        cache: StatisticsCache | None = None,
        model: ChannelModel = rayleigh,
        turn: int | None = None,
    ) -> None:
        scene = Scene(network, tuple(each.devices for each in groups), streams, scheme.receiver == "cellular")
        check_link(None, radio, scheme, scene.sizes)
        self.radio, self.scheme, self.fronthaul = radio, scheme, Fronthaul()
        self.memory: dict[str, Memory] = {}
        is_metered = radio.transmission == "per-antenna" and scheme.receiver in ("level2", "level3")
        self.sounding = Sounding(
            scene,
            self._pilot_radio(sum(scene.sizes) if turn is None else scene.sizes[turn]),
            model,
            cache or StatisticsCache(),
            perfect=scheme.csi == "perfect",
            turn=turn,
            fronthaul=self.fronthaul if is_metered else None,
        )
        groups, self._owner = (groups, "") if turn is None else ([groups[turn]], f" {turn}")
        sizes = [group.devices for group in groups]
        self._lengths = [group.length for group in groups]
        self._group = np.repeat(np.arange(len(groups)), sizes)
        self._weight = np.array([float(group.weight) for group in groups])
        common = radio.max_power_dbm if scheme.max_power_dbm is None else scheme.max_power_dbm
        limits = [common if each.max_power_dbm is None else each.max_power_dbm for each in groups]
        self._max_power = from_db(np.concatenate([*map(np.broadcast_to, limits, sizes)]))

    def _pilot_radio(self, devices: int) -> Radio:
        """Return the radio as it is for the pilots."""
        return self.radio

    @abstractmethod
    def send(self, server_round: int, signals: Mapping[int, Signal]) -> Reception:
        """Carry one round."""

    def estimate(self, server_round: int) -> tuple[ComplexArray, DesignProblem]:
        """Draw a block's true channels, and return them with what the receiver knows before any report."""
        h, h_hat = self.sounding.observe(server_round, 0, 1)
        return h[0], self._problem(h_hat[0])

    def _memory_of(self, owner: str) -> Memory:
        return self.memory.setdefault(owner + self._owner, {})

    def _problem(self, h_hat: ComplexArray) -> DesignProblem:
        return DesignProblem(
            h_hat=h_hat,
            errors=self.sounding.errors,
            group=self._group,
            target=np.zeros(len(h_hat)),
            max_power=self._max_power,
            weight=self._weight,
            noise_power=self.sounding.statistics.noise_power,
            statistics=self.sounding.statistics,
            memory=self._memory_of("design"),
        )

    def _foreseen(self, problem: DesignProblem) -> DesignProblem:
        for impairment in self.sounding.impairments:
            problem = impairment.foreseen(problem, self.scheme.receiver)
        return problem

    def _fronthaul_load(self, groups: int, slots: int, pilots: int) -> FronthaulLoad:
        devices, aps, antennas = self.sounding.statistics.correlation.shape[:3]
        sizes = {"devices": devices, "groups": groups, "aps": aps, "antennas": antennas}
        load = fronthaul_load(self.scheme.receiver, **sizes, pilot_length=pilots, slots=slots)
        if self.scheme.receiver != "level1":
            return load
        # Level 1's CPU knows no channel, so each AP reports its part of the gains, as real numbers.
        return replace(
            load,
            combiners=aps / 2 * (devices if self.scheme.gain_feedback else groups * self.scheme.unbiased),
        )
