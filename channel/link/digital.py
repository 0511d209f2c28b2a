"""A digital uplink: each device sends bits, which are decoded without error at the Shannon rate.

Devices send at full power: all at once, or in sets one after another, each set with orthogonal pilots.
"""

import functools
import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from flower_ota.channel.arrays import BoolArray, FloatArray, Vector
from flower_ota.channel.design.blocks import with_known_impairments
from flower_ota.channel.design.choose import serving_sites
from flower_ota.channel.design.problem import DesignProblem
from flower_ota.channel.link.base import Link
from flower_ota.channel.link.quantisers import EXACT_BITS, QUANTISERS
from flower_ota.channel.link.rates import NO_LINK, finishing_slots, mmse_rates
from flower_ota.channel.radio import Radio
from flower_ota.channel.scenario import Scenario
from flower_ota.channel.schedule.senders import weight_factor
from flower_ota.channel.sound.estimation import ChannelStatistics
from flower_ota.channel.sound.sounding import Blocks

_SAMPLED_BLOCKS = 16


def pilot_radio(scenario: Scenario, devices: int) -> Radio:
    """Return the radio as it is for the pilots of so many devices."""
    radio, size = scenario.pilot_radio, scenario.scheme.set_size
    if size is None:
        return radio
    # K orthogonal pilots at n/K of the power give the estimates of n pilots for each set.
    power = max(-150, radio.pilot_power_dbm - 10 * math.log10(devices / min(size, devices)))
    return replace(radio, pilots="orthogonal", pilot_power_dbm=power)


class DigitalLink(Link):
    """The server averages the devices that get through."""

    def send(self) -> FloatArray:
        """See `Link`."""
        symbols = self.radio.block_symbols
        self._pilots = min(self.scheme.set_size or len(self.devices), self.sounding.statistics.pilot_length)
        self._width = math.inf if symbols is None else symbols - self._pilots
        self._samples = 1 if symbols is None else _SAMPLED_BLOCKS
        self._block = functools.cache(self._draw_block)
        self._problem = functools.lru_cache(self._samples)(self._block_problem)
        done, clock = np.zeros(len(self.devices)), 0.0
        for served in self._sets():
            taken = self._serve(served)
            done += np.where(taken > 0, clock + taken, 0)
            clock += taken.max()
        for group in self.sounding.groups:
            self._decode(group)
        return done

    def _sets(self) -> Iterator[BoolArray]:
        """Mark the devices that are served together. A set waits for its slowest, so like goes with like."""
        waiting = np.flatnonzero(self.senders.length[self.devices])
        if self.scheme.at_once:
            strength = self.scenario.gain[self.devices[waiting]].sum(axis=1)
            waiting = waiting[np.argsort(-strength, kind="stable")]
        size = self.scheme.set_size or len(waiting)
        for first in range(0, len(waiting), size):
            yield np.isin(np.arange(len(self.devices)), waiting[first : first + size])

    def _draw_block(self, block: int) -> Blocks:
        return self.draw(block, 1)

    def _block_problem(self, block: int, statistics: ChannelStatistics) -> tuple[DesignProblem, BoolArray]:
        h_hat = self._block(block).estimate(statistics)[0]
        problem = self.problem(h_hat, statistics, self.senders.target[self.devices])
        return with_known_impairments(problem, self.scheme, self.scenario.impairments), serving_sites(
            problem, self.scheme
        )

    def _rates(self, block: int, sending: BoolArray, piloted: BoolArray) -> FloatArray:
        problem, serves = self._problem(block, self.sounding.statistics.among(piloted))
        return mmse_rates(problem, sending, serves)

    def _serve(self, served: BoolArray) -> FloatArray:
        """Let some devices send at once, charge them, and return the symbols that each takes."""
        heard = np.zeros(len(served), bool)
        for block in range(self._samples):
            if (served & ~heard).any():
                heard |= self._rates(block, served, served) > NO_LINK
        numbers = QUANTISERS[self.scheme.quantiser].numbers if self.scheme.bits < EXACT_BITS else 0
        bits = (self.scheme.bits * self.senders.length[self.devices] + numbers * EXACT_BITS) * heard
        slots = finishing_slots(bits.astype(float), self._rates, self._width, self._samples)
        blocks = np.maximum(np.ceil(slots / self._width), served)
        pilots = self._pilots * blocks
        pilot_power = 10 ** (self.scenario.pilot_radio.pilot_power_dbm / 10)
        self.senders.charge(
            self.devices, slots * self.scenario.max_power[self.devices] + pilots * pilot_power
        )
        self.senders.sent[self.devices] |= heard
        self.senders.peak[self.devices[heard]] = 1
        # At Level 2 an AP forwards a stream for each device, for as long as that sends.
        load = self.fronthaul_load(1, 1, int(pilots.max()))
        streams = np.sum if self.scheme.level.combines_at_aps else np.max
        self.reception.fronthaul_scalars += float(
            load.pilots + load.signals * streams(slots) + load.combiners * streams(blocks)
        )
        return np.asarray(slots + pilots)

    def _quantised(self, device: int) -> tuple[Vector, float]:
        symbols = self.senders.signals[device].symbols
        if self.scheme.bits >= EXACT_BITS:
            return symbols, 0.0
        rng = self.sounding.rng("quantising", self.server_round, device - int(self.sounding.members[0]))
        return QUANTISERS[self.scheme.quantiser].apply(symbols, self.scheme.bits, rng)

    def _decode(self, group: int) -> None:
        senders, reception = self.senders, self.reception
        silent = ~senders.sent & (senders.share > 0)
        factor = weight_factor(senders.share, (senders.group == group)[None], silent)[0]
        for device in senders.of_group(group).tolist():
            target = float(senders.target[device])
            if silent[device]:
                reception.mse[group] += target**2
            elif target > 0:
                symbols, variance = self._quantised(device)
                gain = float(factor * target)
                reception.sums[group] += gain * symbols
                reception.mse[group] += gain**2 * variance + (gain - target) ** 2
        if silent[senders.group == group].any():
            shift = float(senders.mean_shift(group, silent))
            reception.sums[group] += shift
            reception.mse[group] += shift**2
