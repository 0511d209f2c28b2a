"""The analogue link, which takes every round from fading to the groups' recovered sums."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from flower_ota.channel.arrays import AnyArray, FloatArray, Vector
from flower_ota.channel.design.bias import GainFeedback
from flower_ota.channel.design.blocks import Plan, design_blocks
from flower_ota.channel.design.problem import DesignProblem
from flower_ota.channel.link.base import Medium, Reception, Signal
from flower_ota.channel.sketch import estimate_correlation, stretches
from flower_ota.channel.transmit.burst import Burst, transmit_fast, transmit_per_antenna


class _Run(NamedTuple):
    """Slots in which the same devices send, with the channels (B, K, L, N) of the blocks that they touch."""

    stretch: int
    slots: slice
    sending: dict[int, Signal]
    h: AnyArray
    h_hat: AnyArray
    noise: np.random.Generator


def _packed(entries: Vector) -> AnyArray:
    """Return two entries a symbol, at the same power."""
    return (np.append(entries, np.zeros(len(entries) % 2, np.float32)) * math.sqrt(0.5)).view(np.complex64)


class Link(Medium):
    """All devices send at once. Each block of each stretch is designed for those that send in it."""

    def send(self, server_round: int, signals: Mapping[int, Signal]) -> Reception:
        """See `Medium`."""
        signals = {k: signal for k, signal in sorted(signals.items()) if signal.target > 0}
        reception, is_packed = Reception.empty(self._lengths), self.scheme.packing == "complex"
        if is_packed:
            signals = {k: replace(each, symbols=_packed(each.symbols)) for k, each in signals.items()}
            reception.sums = [_packed(each) for each in reception.sums]
        lengths, rate = np.array([len(each) for each in reception.sums]), self.scheme.gain_feedback
        feedback = GainFeedback(rate, self._group, self._memory_of("gains")) if rate else None
        gains, heard = np.zeros((2, len(self._group)))
        for run in self._runs(server_round, signals, lengths.tolist()):
            problem, rms = self._with_reports(run)
            emphasis = feedback.emphasis if feedback else None
            plan = design_blocks(problem, self.scheme, run.h_hat, run.h, emphasis, self._foreseen)
            counts = self._carry(server_round, run, replace(plan, b=plan.b / rms), reception)
            groups = np.unique(self._group[list(run.sending)])
            reception.mse[groups] += (counts / lengths[groups, None] * plan.mse.T[groups]).sum(axis=1)
            reception.designs += plan.designs[:1] if run.slots.start < self._width else []
            if feedback:
                used = (problem.target > 0) * (self.sounding.statistics.gain.any(axis=1))
                gains, heard = gains + used * (counts @ plan.gains), heard + used * counts.sum()
        if feedback:
            feedback.learn(gains / heard.clip(min=1), heard > 0)
        self._add_pilots(reception, list(signals), lengths)
        if is_packed:
            pairs = zip(reception.sums, self._lengths, strict=True)
            reception.sums = [each.view(np.float32)[:length] * math.sqrt(2) for each, length in pairs]
        return reception

    @property
    def _width(self) -> int:
        """The data slots of a block."""
        symbols = self.radio.block_symbols
        return max(self._lengths) if symbols is None else symbols - self.sounding.statistics.pilot_length

    def _runs(self, server_round: int, signals: dict[int, Signal], lengths: list[int]) -> Iterator[_Run]:
        """Go through the round, drawing its blocks a batch at a time."""
        width, batch, parts = self._width, self.sounding.batch, stretches(lengths)
        end = max((len(signal.symbols) for signal in signals.values()), default=0)
        for number, first in enumerate(range(0, end, batch * width)):
            h, h_hat = self.sounding.observe(server_round, number, min(batch, -((first - end) // width)))
            for index, part in enumerate(parts):
                start, stop = max(part.start, first), min(part.stop, first + batch * width, end)
                if start < stop:
                    sending = {k: each for k, each in signals.items() if len(each.symbols) >= part.stop}
                    blocks = slice((start - first) // width, -((first - stop) // width))
                    noise = self.sounding.rng("noise", server_round, number * len(parts) + index)
                    yield _Run(index, slice(start, stop), sending, h[blocks], h_hat[blocks], noise)

    def _with_reports(self, run: _Run) -> tuple[DesignProblem, FloatArray]:
        """Add the side channel's reports. The design is for symbols divided by the returned RMS."""
        target, rms, correlation = np.zeros(len(self._group)), np.ones(len(self._group)), None
        target[list(run.sending)] = [signal.target for signal in run.sending.values()]
        if self.scheme.symbols == "correlated":
            sketches = np.zeros((len(target), self.scheme.sketch_size))
            for device, signal in run.sending.items():
                if signal.sketch is None:
                    raise ValueError(f"device {device} sent no sketch, which correlated symbols need")
                sketches[device] = signal.sketch[run.stretch]
            correlation, rms = estimate_correlation(sketches, self._group)
        target *= rms
        max_power = self._max_power * rms**2 * (target > 0)
        known = self._problem(run.h_hat[0])
        problem = replace(known, target=target, max_power=max_power, symbol_correlation=correlation)
        return problem, np.where(rms > 0, rms, 1)

    def _carry(self, server_round: int, run: _Run, plan: Plan, reception: Reception) -> FloatArray:
        """Send a run, add its sums and costs to the reception, and return each block's number of slots."""
        devices = list(run.sending)
        groups = np.unique(self._group[devices])
        burst = Burst(
            h=run.h if len(devices) == len(self._group) else run.h[:, devices],
            b=plan.b[:, devices],
            v=plan.v[:, groups],
            symbols=[signal.symbols[run.slots] for signal in run.sending.values()],
            noise_power=self.sounding.statistics.noise_power,
            receiver=self.scheme.receiver,
            is_complex=self.scheme.packing == "complex",
            first_slot=run.slots.start,
            width=self._width,
        )
        edges = burst.edges
        for device, b, own in zip(devices, burst.b.T, burst.symbols, strict=True):
            energies = [np.vdot(own, own).real] if len(b) == 1 else np.add.reduceat(abs(own) ** 2, edges[:-1])
            reception.radiated[self._group[device]] += np.abs(b) ** 2 @ energies
        for each in self.sounding.impairments:
            normal = self.sounding.rng(each.stream, server_round).standard_normal(len(self._group))
            burst = each.distort(burst, normal[devices])
        if self.radio.transmission == "fast":
            received = transmit_fast(burst, run.noise)
        else:
            received = transmit_per_antenna(burst, run.noise, self.fronthaul)
        for group, row in zip(groups, received, strict=True):
            reception.sums[group][run.slots] = row
        load = self._fronthaul_load(len(groups), edges[-1], 0)
        reception.fronthaul_scalars += load.signals + len(run.h) * load.combiners
        return np.diff(edges).astype(float)

    def _add_pilots(self, reception: Reception, devices: list[int], lengths: AnyArray) -> None:
        statistics = self.sounding.statistics
        senders = np.bincount(self._group[devices], minlength=len(lengths))
        pilots = statistics.pilot_length * -(-lengths // self._width) * (senders > 0)
        reception.channel_uses += pilots + lengths * (senders > 0)
        reception.radiated += senders * pilots * statistics.pilot_power
        reception.fronthaul_scalars += self._fronthaul_load(0, 0, int(pilots.max())).pilots
