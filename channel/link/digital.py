"""The digital link: each device sends bits, which are decoded without error at the Shannon rate.

The devices send at full power. They send all at once, or in sets that follow each other, and then each set
has orthogonal pilots. The server averages the devices that get through.
"""

import functools
import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from flower_ota.channel.arrays import BoolArray, FloatArray, Vector, from_db
from flower_ota.channel.design.blocks import with_known_impairments
from flower_ota.channel.design.choose import serving_sites
from flower_ota.channel.exchange import Exchange, Reception, shares
from flower_ota.channel.ledger import Ledger, Status
from flower_ota.channel.link.quantisers import EXACT_BITS, QUANTISERS
from flower_ota.channel.link.rates import NO_LINK, finishing_slots, mmse_rates
from flower_ota.channel.memory import JobMemory
from flower_ota.channel.sound.senders import SenderEstimates
from flower_ota.channel.sound.sounding import Sounding

# The rates of this many coherence blocks are computed. Later blocks are taken to have their mean.
_SAMPLED_BLOCKS = 16


def digital_link(exchange: Exchange, sounding: Sounding, memory: JobMemory) -> Reception:
    """Let the scheduled devices send their quantised symbols as bits, and return each group's Σγν·s."""
    rates = _Rates(exchange, sounding, memory)
    # Under TDMA there are as many sets as devices, so their ledgers are added up as they are made.
    sets = _sets(exchange, sounding)
    ledger = Ledger.total(_send_bits(served, exchange, sounding, rates) for served in sets)
    sums = Reception.silence(exchange).sums
    predicted_mse = np.zeros(len(sums))
    for group in sounding.groups:
        sums[group], predicted_mse[group] = _decode(group, exchange, sounding, ledger.status == Status.SENT)
    return Reception(sums, predicted_mse, ledger)


class _Rates:
    """The scheduled devices' rates in the coherence blocks of one exchange.

    Attributes:
        pilot_length: The pilot symbols at the start of a block.
        block_slots: The data slots that follow them.
        sampled_blocks: How many blocks are drawn.
    """

    def __init__(self, exchange: Exchange, sounding: Sounding, memory: JobMemory) -> None:
        self._scheme = sounding.scenario.scheme
        self._impairments = sounding.scenario.impairments
        set_size = sounding.scenario.scheme.set_size or len(sounding.devices)
        block_symbols = sounding.scenario.radio.block_symbols
        self.pilot_length = min(set_size, sounding.statistics.pilot_length)
        self.block_slots = math.inf if block_symbols is None else block_symbols - self.pilot_length
        self.sampled_blocks = 1 if block_symbols is None else _SAMPLED_BLOCKS
        self._channels = functools.cache(lambda block: sounding.draw(exchange, block, 1))
        statistics = sounding.statistics
        self._estimates = SenderEstimates(statistics)
        everyone = np.ones(len(sounding.devices), bool)
        h_hat = self._estimates.h_hat(0, self._channels(0), everyone)
        self._problem = sounding.problem(h_hat, statistics, exchange.reports, everyone, memory)
        self._serves = serving_sites(self._problem, self._scheme)

    def __call__(self, block: int, sending: BoolArray, sent_pilots: BoolArray) -> FloatArray:
        """Return each device's bits a symbol in a block, given who sends data and who has sent a pilot."""
        h_hat = self._estimates.h_hat(block, self._channels(block), sent_pilots)
        problem = replace(self._problem, h_hat=h_hat, errors=self._estimates.errors(sent_pilots))
        # Leaving the silent devices out copies the others' covariances, which pays only if those are few.
        kept = sending if 4 * sending.sum() < len(sending) else slice(None)
        problem = with_known_impairments(problem.of_devices(kept), self._scheme, self._impairments)
        rates = np.zeros(len(sending))
        rates[kept] = mmse_rates(problem, sending[kept], self._serves)
        return rates


def _sets(exchange: Exchange, sounding: Sounding) -> Iterator[BoolArray]:
    """Yield a mask over the scheduled devices for each set that is served together."""
    scheme = sounding.scenario.scheme
    waiting = np.flatnonzero(exchange.entries[sounding.devices])
    if scheme.at_once:
        # A set waits for its slowest device, so devices of similar strength go together.
        strength = sounding.scenario.gain[sounding.devices[waiting]].sum(axis=1)
        waiting = waiting[np.argsort(-strength, kind="stable")]
    size = scheme.set_size or len(waiting)
    for first in range(0, len(waiting), size):
        yield np.isin(np.arange(len(sounding.devices)), waiting[first : first + size])


def _send_bits(served: BoolArray, exchange: Exchange, sounding: Sounding, rates: _Rates) -> Ledger:
    """Let one set of devices send at once until each is done, and return what that costs."""
    scenario = sounding.scenario
    scheme = scenario.scheme

    # A device that has no rate in any block would never be done, and so sends only its first pilot.
    gets_through = np.zeros(len(served), bool)
    for block in range(rates.sampled_blocks):
        if (served & ~gets_through).any():
            gets_through |= rates(block, served, served) > NO_LINK

    scale_numbers = QUANTISERS[scheme.quantiser].numbers if scheme.bits < EXACT_BITS else 0
    bits = (scheme.bits * exchange.entries[sounding.devices] + scale_numbers * EXACT_BITS) * gets_through
    slots = finishing_slots(bits.astype(float), rates, rates.block_slots, rates.sampled_blocks)
    blocks = np.maximum(np.ceil(slots / rates.block_slots), served)
    pilot_symbols = rates.pilot_length * blocks

    # At Level 2 an AP forwards one stream for each device, for as long as that device sends.
    load = sounding.fronthaul_load(1, slots=1, pilots=int(pilot_symbols.max()))
    over_devices = np.sum if scheme.level.combines_at_aps else np.max
    fronthaul_scalars = (
        load.pilots + load.signals * over_devices(slots) + load.combiners * over_devices(blocks)
    )

    return replace(
        Ledger.empty(scenario.group),
        status=sounding.for_all_devices(np.where(gets_through, Status.SENT, 0)),
        data_symbols=sounding.for_all_devices(slots),
        data_energy=sounding.for_all_devices(slots) * scenario.max_power,
        pilot_energy=sounding.for_all_devices(pilot_symbols * from_db(scenario.pilot_radio.pilot_power_dbm)),
        peak_power=sounding.for_all_devices(gets_through.astype(float)),
        channel_uses=sounding.latest_of_each_group(slots + pilot_symbols),
        fronthaul_scalars=float(fronthaul_scalars),
    )


def _decode(group: int, exchange: Exchange, sounding: Sounding, has_sent: BoolArray) -> tuple[Vector, float]:
    """Return the weighted sum of the group's devices that got through, and its predicted MSE."""
    reports = exchange.reports
    is_lost = ~has_sent & (reports.target > 0)
    # The lost devices leave their weight to the others.
    gains = shares(reports.weight * ~is_lost, reports.group) * reports.std
    total = np.zeros(exchange.lengths[group], np.float32)
    mse = 0.0
    for device in reports.devices_of(group).tolist():
        gain = float(gains[device])
        mse += (gain - reports.target[device]) ** 2
        if gain > 0:
            symbols, rounding_variance = _quantised(device, exchange, sounding)
            total += gain * symbols
            mse += gain**2 * rounding_variance
    if is_lost[reports.group == group].any():
        shift = float(reports.mean_shift(group, is_lost))
        total += shift
        mse += shift**2
    return total, mse


def _quantised(device: int, exchange: Exchange, sounding: Sounding) -> tuple[Vector, float]:
    """Return a device's symbols as the server decodes them, and the variance of their rounding error."""
    scheme = sounding.scenario.scheme
    symbols = exchange.symbols_of(np.array([device]))[0]
    if scheme.bits >= EXACT_BITS:
        return symbols, 0.0
    rng = sounding.rng("quantising", exchange.stream_counter, device - int(sounding.members[0]))
    return QUANTISERS[scheme.quantiser].apply(symbols, scheme.bits, rng)
