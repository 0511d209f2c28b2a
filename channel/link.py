"""One trial's radio link, which takes every round from fading to the groups' recovered sums."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from flower_ota.channel.arrays import ComplexArray, FloatArray, Memory, Vector, from_db
from flower_ota.channel.checks import InputError
from flower_ota.channel.covariance import ErrorCovariance
from flower_ota.channel.design.bias import GainFeedback, device_gains
from flower_ota.channel.design.problem import Design, DesignProblem
from flower_ota.channel.design.receivers import design, predicted_mse
from flower_ota.channel.estimation import ChannelStatistics
from flower_ota.channel.fronthaul import Fronthaul, fronthaul_load
from flower_ota.channel.models.network import Network
from flower_ota.channel.radio import Radio
from flower_ota.channel.randomness import Streams
from flower_ota.channel.scheme import Scheme
from flower_ota.channel.sketch import estimate_correlation, stretches
from flower_ota.channel.statistics import StatisticsCache
from flower_ota.channel.transmission import Burst, transmit_fast, transmit_per_antenna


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
    """Each group's estimate of Σγν·s and its predicted MSE, and each stretch's design.

    `fronthaul_scalars` counts the round's pilots, signals and combiners; a round is one coherence block.
    """

    sums: list[Vector]
    mse: FloatArray
    fronthaul_scalars: float = 0
    designs: list[Design] = field(default_factory=list)


def check_link(network: Network, scheme: Scheme, sizes: Sequence[int]) -> None:
    """Require that groups of these sizes can use this network and scheme."""
    network.check_groups(sizes, scheme.receiver == "cellular")
    if scheme.symbols == "correlated" and scheme.sketch_size <= max(sizes):
        raise InputError(
            f"sketch_size: {scheme.sketch_size} numbers cannot give the correlation of {max(sizes)} devices. "
            f"Give more than {max(sizes)}; ten times as many keep the predicted MSE close."
        )


class Link:
    """The channel that all groups share. Devices are numbered group by group, from 0.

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
    ) -> None:
        sizes = [group.devices for group in groups]
        check_link(network, scheme, sizes)
        self.radio, self.scheme, self.streams = radio, scheme, streams
        self.fronthaul = Fronthaul()
        self.memory: dict[str, Memory] = {}
        self._lengths = np.array([group.length for group in groups])
        self._group = np.repeat(np.arange(len(groups)), sizes)
        self._weight = np.array([float(group.weight) for group in groups])
        common = radio.max_power_dbm if scheme.max_power_dbm is None else scheme.max_power_dbm
        limits = [common if each.max_power_dbm is None else each.max_power_dbm for each in groups]
        self._max_power = from_db(np.concatenate([*map(np.broadcast_to, limits, sizes)]))
        self._actual = self._known = (cache or StatisticsCache()).get(
            network, radio, sizes, streams, scheme.receiver == "cellular"
        )
        self._metered = radio.transmission == "per-antenna" and scheme.receiver in ("level2", "level3")
        if self._metered:
            actual = self._actual
            correlation = self.fronthaul.carry_hermitian("statistics", actual.correlation)
            self._known = ChannelStatistics(correlation, actual.pilot, actual.pilot_power, actual.noise_power)
        perfect = scheme.csi == "perfect"
        self._errors = (
            ErrorCovariance(0 * self._known.correlation) if perfect else self._known.error_covariance
        )

    def estimate(self, server_round: int) -> tuple[ComplexArray, DesignProblem]:
        """Draw a round's true channels, and return them with what the receiver knows before any report."""
        h = self._actual.draw_channel(self.streams.get("fading", server_round))
        observations = self._actual.observe_pilots(h, self.streams.get("pilot noise", server_round))
        if self._metered:
            observations = self.fronthaul.carry("pilots", observations)
        h_hat = h if self.scheme.csi == "perfect" else self._known.estimate(observations)
        return h, DesignProblem(
            h_hat=h_hat,
            errors=self._errors,
            group=self._group,
            target=np.zeros(len(h)),
            max_power=self._max_power,
            weight=self._weight,
            noise_power=self._known.noise_power,
            statistics=self._known,
            memory=self.memory.setdefault("design", {}),
        )

    def send(self, server_round: int, signals: Mapping[int, Signal]) -> Reception:
        """Carry one round. Each stretch of slots is designed for the devices that still send in it."""
        h, known = self.estimate(server_round)
        reception = Reception(
            [np.zeros(length, np.float32) for length in self._lengths], np.zeros(len(self._lengths))
        )
        turn = self.streams.get("phase errors", server_round).standard_normal(len(h))
        turn = np.exp(1j * np.deg2rad(self.radio.phase_error_deg) * turn)
        rate, gains, heard = self.scheme.gain_feedback, np.zeros(len(h)), np.zeros(len(h))
        feedback = GainFeedback(rate, self._group, self.memory.setdefault("gains", {})) if rate else None
        for index, slots in enumerate(stretches(self._lengths.tolist())):
            sending = {
                k: s for k, s in sorted(signals.items()) if len(s.symbols) >= slots.stop and s.target > 0
            }
            if not sending:
                continue
            problem, rms = self._with_reports(known, sending, index)
            chosen = design(problem, self.scheme, feedback.emphasis if feedback else None)
            if feedback:
                used = (slots.stop - slots.start) * (problem.target > 0) * problem.h_hat.any(axis=(1, 2))
                gains, heard = gains + used * device_gains(problem, chosen.b, chosen.v), heard + used
            devices, groups = list(sending), np.unique(self._group[list(sending)])
            symbols = [signal.symbols[slots] for signal in sending.values()]
            rng = self.streams.get("noise", server_round, index)
            burst = Burst(
                h=h[devices],
                b=(chosen.b * turn / rms)[devices],
                v=chosen.v[groups],
                symbols=symbols,
                noise_power=known.noise_power,
            )
            if self.radio.transmission == "fast":
                received = transmit_fast(burst, rng)
            else:
                received = transmit_per_antenna(burst, rng, self.scheme.receiver, self.fronthaul)
            for group, row in zip(groups, received, strict=True):
                reception.sums[group][slots] = row
            share = received.shape[1] / self._lengths[groups]
            reception.mse[groups] += share * predicted_mse(problem, chosen, self.scheme, h)[groups]
            reception.fronthaul_scalars += self._fronthaul_scalars(
                len(groups), len(symbols[0]), not reception.designs
            )
            reception.designs.append(chosen)
        if feedback:
            feedback.learn(gains / heard.clip(min=1), heard > 0)
        return reception

    def _with_reports(
        self, known: DesignProblem, sending: Mapping[int, Signal], stretch: int
    ) -> tuple[DesignProblem, FloatArray]:
        """Add the side channel's reports. The design is for symbols divided by the returned RMS."""
        target, rms, correlation = np.zeros(len(self._group)), np.ones(len(self._group)), None
        target[list(sending)] = [signal.target for signal in sending.values()]
        if self.scheme.symbols == "correlated":
            sketches = np.zeros((len(target), self.scheme.sketch_size))
            for device, signal in sending.items():
                if signal.sketch is None:
                    raise ValueError(f"device {device} sent no sketch, which correlated symbols need")
                sketches[device] = signal.sketch[stretch]
            correlation, rms = estimate_correlation(sketches, self._group)
        target *= rms
        max_power = self._max_power * rms**2 * (target > 0)
        problem = replace(known, target=target, max_power=max_power, symbol_correlation=correlation)
        return problem, np.where(rms > 0, rms, 1)

    def _fronthaul_scalars(self, groups: int, slots: int, pilots: bool) -> float:
        devices, aps, antennas = self._known.correlation.shape[:3]
        load = fronthaul_load(
            self.scheme.receiver,
            devices=devices,
            groups=groups,
            aps=aps,
            antennas=antennas,
            pilot_length=self._known.pilot_length,
            slots=slots,
        )
        # Level 1's CPU knows no channel, so each AP reports its part of the gains, as real numbers.
        each = devices if self.scheme.gain_feedback else groups * self.scheme.unbiased
        reports: float = each * aps / 2 * (self.scheme.receiver == "level1")
        return load.pilots * pilots + load.signals + load.combiners + reports
