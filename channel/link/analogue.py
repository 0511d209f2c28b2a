"""The analogue link, which takes a round from fading to the groups' recovered sums."""

import functools
import math
from dataclasses import replace

import numpy as np

from flower_ota.channel.arrays import AnyArray, FloatArray, Vector
from flower_ota.channel.design.bias import GainFeedback
from flower_ota.channel.design.blocks import BlockDesigns, design_blocks, with_known_impairments
from flower_ota.channel.design.problem import DesignProblem
from flower_ota.channel.impairments.base import ImpairmentContext
from flower_ota.channel.link.base import BlockDesign, Link
from flower_ota.channel.link.runs import Run, blocks_for, runs
from flower_ota.channel.receive.antennas import ReceiveHooks, transmit_per_antenna
from flower_ota.channel.receive.detector import detect
from flower_ota.channel.sketch import estimate_correlation
from flower_ota.channel.transmit.transmission import Transmission, transmit_fast


def _packed(entries: Vector) -> AnyArray:
    """Return two entries a symbol, at the same power."""
    return (np.append(entries, np.zeros(len(entries) % 2, np.float32)) * math.sqrt(0.5)).view(np.complex64)


class AnalogueLink(Link):
    """All devices send at once. Each block of each section is designed for those that send in it."""

    def send(self) -> FloatArray:
        """See `Link`."""
        self._lay_out()
        feedback, rate = None, self.scheme.gain_feedback
        members = self.sounding.members
        places = self.devices - members[0]
        if rate:
            feedback = GainFeedback(rate, self.scenario.group[members], self.memory_of("gains"))
        gains, heard = np.zeros((2, len(members)))
        lengths = [len(each) for each in self._sums]
        for run in runs(self.sounding, self.draw, self._slots, lengths, self._width):
            problem, rms = self._with_reports(run)
            emphasis = feedback.emphasis[places] if feedback else None
            plan = design_blocks(problem, self.scheme, run.h_hat, run.h, emphasis, self.scenario.impairments)
            if self.accountant:
                plan = replace(plan, b=self.accountant.spend(self.devices, run.h, plan.b))
            counts = self._carry(run, problem, plan, rms)
            gains[places] += counts @ plan.gains
            heard[places] += counts @ ((plan.b != 0) & (problem.target > 0))
        if feedback:
            feedback.learn(gains / heard.clip(min=1), heard > 0)
        if self._is_packed:
            for group, sums in zip(self.sounding.groups, self._sums, strict=True):
                length = len(self.reception.sums[group])
                self.reception.sums[group] = sums.view(np.float32)[:length] * math.sqrt(2)
        loudest = self._energies.max(axis=1) / self._slots.clip(1, self._width)
        self.senders.peak[self.devices] = loudest / self.scenario.max_power[self.devices]
        return self._add_pilots()

    def _lay_out(self) -> None:
        """Put the devices' entries into slots."""
        self._is_packed = self.scheme.packing == "complex"
        lengths = self.senders.length[self.devices]
        self._slots = (lengths + 1) // 2 if self._is_packed else lengths
        self._symbols = {
            place: self.senders.signals[self.devices[place]].symbols for place in np.flatnonzero(lengths)
        }
        self._sums = [self.reception.sums[group] for group in self.sounding.groups]
        if self._is_packed:
            self._symbols = {place: _packed(each) for place, each in self._symbols.items()}
            self._sums = [_packed(each) for each in self._sums]
        self._width = max(map(len, self._sums))
        if self.radio.block_symbols is not None:
            self._width = self.radio.block_symbols - self.sounding.statistics.pilot_length
        self._energies = np.zeros((len(lengths), blocks_for(int(self._slots.max()), self._width)))
        self._stream = functools.cache(lambda *name: self.sounding.rng(name[0], self.server_round, name[1]))

    def _with_reports(self, run: Run) -> tuple[DesignProblem, FloatArray]:
        """Add the side channel's reports. The design is for symbols divided by the returned RMS."""
        target = self.senders.target[self.devices] * run.sending
        if self.scheme.symbols != "correlated":
            return self.problem(run.h_hat[0], run.statistics, target), np.ones(len(target))
        sketches = np.zeros((len(target), self.scheme.sketch_size))
        for place in np.flatnonzero(run.sending):
            sketch = self.senders.signals[self.devices[place]].sketch
            if sketch is None:
                raise ValueError(
                    f"device {self.devices[place]} sent no sketch, which correlated symbols need"
                )
            sketches[place] = sketch[run.section]
        correlation, rms = estimate_correlation(sketches, self.scenario.group[self.devices])
        problem = self.problem(run.h_hat[0], run.statistics, target * rms)
        problem = replace(problem, max_power=problem.max_power * rms**2, symbol_correlation=correlation)
        return problem, np.where(rms > 0, rms, 1)

    def _carry(self, run: Run, problem: DesignProblem, plan: BlockDesigns, rms: FloatArray) -> FloatArray:
        """Send a run, add its sums and costs to the reception, and return each block's number of slots."""
        places, reception = np.flatnonzero(run.sending), self.reception
        listeners = np.unique(problem.group[places])
        transmission = Transmission(
            h=run.h if run.sending.all() else run.h[:, places],
            b=(plan.b / rms)[:, places],
            v=plan.v[:, listeners],
            symbols=[self._symbols[place][run.slots] for place in places],
            noise_power=run.statistics.noise_power,
            level=self.scheme.level,
            is_complex=self._is_packed,
            first_slot=run.slots.start,
            width=self._width,
        )
        self.senders.sent[self.devices[places]] |= transmission.b.any(axis=0)
        received = self._receive(self._radiate(transmission, places), run, problem, plan)
        counts = np.diff(transmission.edges)
        for listener, row in zip(listeners, received, strict=True):
            group = self.sounding.groups[listener]
            shift = self._mean_shift(group, problem, plan)
            if shift.any():
                row = row + np.repeat(shift, counts) * ((1 + 1j) * math.sqrt(0.5) if self._is_packed else 1)
            self._sums[listener][run.slots] = row
            mse = np.nan if self.scheme.detector else plan.mse[:, listener] + shift**2
            reception.mse[group] += (counts / len(self._sums[listener]) * mse).sum()
        if run.slots.start < self._width:
            reception.designs += plan.designs[:1]
        reception.first_block = reception.first_block or BlockDesign(problem, plan.b[0], plan.v[0])
        load = self.fronthaul_load(len(listeners), counts.sum(), 0)
        reception.fronthaul_scalars += load.signals + len(counts) * load.combiners
        return counts.astype(float)

    def _mean_shift(self, group: int, problem: DesignProblem, plan: BlockDesigns) -> FloatArray:
        """Return, for each block, what takes the means of the devices that it silences out of the average."""
        silenced = problem.silent(plan.b)
        if not self.scheme.averages_senders or not silenced.any():
            return np.zeros(len(plan.b))
        silent = np.zeros((len(plan.b), len(self.scenario.group)), bool)
        silent[:, self.devices] = silenced
        return self.senders.mean_shift(group, silent)

    def _impaired(self, method: str, places: AnyArray, signal: AnyArray, first_slot: int) -> AnyArray:
        """Return a signal after each impairment's `transmit`, or each one's `receive`."""
        devices = self.devices[places]
        for each in self.scenario.impairments:
            if each.has(method):
                purpose = f"{each.name} {method}"
                context = ImpairmentContext(
                    server_round=self.server_round,
                    first_slot=first_slot,
                    devices=devices.copy(),
                    max_power=self.scenario.max_power[devices],
                    rng=self._stream(purpose, 0),
                    memory=self.memory.setdefault(each.name, {}),
                    _device_stream=functools.partial(self.scenario.streams.get, each.name, self.server_round),
                )
                signal = getattr(each, method)(signal, context)
        return signal

    def _radiate(self, transmission: Transmission, places: AnyArray) -> Transmission:
        """Return the transmission after the senders' impairments, and charge them for what they radiate."""
        edges, devices = transmission.edges, self.devices[places]
        if any(each.has("transmit") for each in self.scenario.impairments):
            x = np.repeat(transmission.b.T.astype(np.complex64), np.diff(edges), axis=1)
            x *= np.array(transmission.symbols)
            x = self._impaired("transmit", places, x, transmission.first_slot)
            transmission = replace(transmission, b=np.ones(transmission.b.shape, complex), symbols=list(x))
        starts = np.array(edges[:-1])
        energies = np.zeros(transmission.b.shape[::-1])
        for row, own in zip(energies, transmission.symbols, strict=True):
            row[:] = np.vdot(own, own).real if len(row) == 1 else np.add.reduceat(abs(own) ** 2, starts)
        energies *= np.abs(transmission.b.T) ** 2
        self.senders.charge(devices, energies.sum(axis=1))
        first = transmission.first_slot // self._width
        self._energies[places, first : first + len(transmission.b)] += energies
        members = self.sounding.members
        for each in self.scenario.impairments:
            if each.has("distort"):
                normal = self.sounding.rng(each.stream, self.server_round).standard_normal(len(members))
                transmission = each.distort(transmission, normal[devices - members[0]])
        return transmission

    def _receive(
        self, transmission: Transmission, run: Run, problem: DesignProblem, plan: BlockDesigns
    ) -> AnyArray:
        """Return the estimates of the groups that send, by the fast path unless the antennas are needed."""
        places, noise = np.flatnonzero(run.sending), self._stream("noise", run.stream)

        for each in self.scenario.impairments:
            if each.has("interfere"):
                transmission = each.interfere(transmission, run.statistics, self._stream(each.name, 0))

        def detected(y: AnyArray, block: int) -> AnyArray:
            own = replace(problem, h_hat=run.h_hat[block].astype(complex))
            own = with_known_impairments(own, self.scheme, self.scenario.impairments)
            estimates = detect(self.scheme.hook("detector"), own, plan.b[block], y)
            return estimates[np.unique(problem.group[places])]

        is_impaired = any(each.has("receive") for each in self.scenario.impairments)
        hooks = ReceiveHooks(
            impair=functools.partial(self._impaired, "receive", places) if is_impaired else None,
            detect=detected if self.scheme.detector else None,
        )
        if self.radio.transmission == "fast" and hooks == ReceiveHooks():
            return transmit_fast(transmission, noise)
        return transmit_per_antenna(transmission, noise, self.fronthaul, hooks)

    def _add_pilots(self) -> FloatArray:
        """Charge each device for the pilots of the blocks in which it sends."""
        statistics = self.sounding.statistics
        pilots = statistics.pilot_length * -(-self._slots // self._width)
        groups = self.scenario.group[self.devices]
        self.senders.radiated += (
            np.bincount(groups, pilots * statistics.pilot_shares, len(self.scenario.groups))
            * statistics.pilot_power
        )
        self.reception.fronthaul_scalars += self.fronthaul_load(0, 0, int(pilots.max())).pilots
        return np.asarray(pilots + self._slots, float)
