"""The air time and the energy that packets of bits take, on a digital uplink or a digital side channel.

The devices send at full power. They send all at once, or in sets that follow each other, and then each set
has orthogonal pilots.
"""

import functools
import math
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from flower_ota.channel.arrays import BoolArray, FloatArray, from_db
from flower_ota.channel.covariance import ErrorCovariance
from flower_ota.channel.design.blocks import with_known_impairments
from flower_ota.channel.design.choose import serving_sites
from flower_ota.channel.exchange import Exchange
from flower_ota.channel.grid.blocks import DigitalBlocks
from flower_ota.channel.ledger import Ledger, Status
from flower_ota.channel.link.rates import NO_LINK, finishing_slots, mmse_rates
from flower_ota.channel.memory import JobMemory
from flower_ota.channel.sound.senders import SenderEstimates
from flower_ota.channel.sound.sounding import Sounding

# The rates of this many coherence blocks are computed. Later blocks are taken to have their mean.
_SAMPLED_BLOCKS = 16


class Packets(NamedTuple):
    """What the K scheduled devices have to send.

    Attributes:
        senders: Marks the devices that have a packet, (K,). One with no bits in it sends only its pilot.
        bits: The bits of each packet, (K,).
        report_bits: The bits of reports that go into the same packet, and at the same mean rate, (K,).
        are_short: Whether a packet lasts only a few slots, so that the rates change from slot to slot.
    """

    senders: BoolArray
    bits: FloatArray
    report_bits: FloatArray | float = 0.0
    are_short: bool = False


def send_packets(packets: Packets, exchange: Exchange, sounding: Sounding, memory: JobMemory) -> Ledger:
    """Return the ledger of sending these packets. A device that has got through has the status `SENT`."""
    rates = _Rates(exchange, sounding, memory)
    # Under TDMA there are as many sets as devices, so their ledgers are added up as they are made.
    sets = _sets(packets.senders, sounding)
    return Ledger.total(_send_set(served, packets, sounding, rates) for served in sets)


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
        block_symbols = sounding.scenario.radio.symbols_in_block
        self.pilot_length = min(set_size, sounding.statistics.pilot_length)
        self.block_slots = math.inf if block_symbols is None else block_symbols - self.pilot_length
        self.sampled_blocks = 1 if block_symbols is None else _SAMPLED_BLOCKS
        grid = sounding.scenario.grid
        self._leak_covariance = None
        if grid is None:
            self._channels = functools.cache(lambda block: sounding.draw(exchange, block, 1, per_draw=1))
        else:
            blocks = DigitalBlocks(grid, exchange, sounding, _SAMPLED_BLOCKS)
            self._channels = functools.cache(blocks.draw)
            self._leak_covariance = blocks.leak_covariance
        statistics = sounding.statistics
        self._estimates = SenderEstimates(statistics)
        everyone = np.ones(len(sounding.devices), bool)
        h_hat = self._estimates.h_hat(0, self._channels(0), everyone)
        self._problem = sounding.problem(h_hat, statistics, exchange.reports, everyone, memory)
        self._serves = serving_sites(self._problem, self._scheme)

    def __call__(self, block: int, sending: BoolArray, sent_pilots: BoolArray) -> FloatArray:
        """Return each device's bits a symbol in a block, given who sends data and who has sent a pilot."""
        h_hat = self._estimates.h_hat(block, self._channels(block), sent_pilots)
        errors = self._estimates.errors(sent_pilots)
        if self._leak_covariance is not None:  # What leaks disturbs as an estimation error does.
            errors = ErrorCovariance(errors.matrices + self._leak_covariance, errors.interference)
        problem = replace(self._problem, h_hat=h_hat, errors=errors)
        # Leaving the silent devices out copies the others' covariances, which pays only if those are few.
        kept = sending if 4 * sending.sum() < len(sending) else slice(None)
        problem = with_known_impairments(problem.of_devices(kept), self._scheme, self._impairments)
        rates = np.zeros(len(sending))
        rates[kept] = mmse_rates(problem, sending[kept], self._serves)
        return rates


def _sets(senders: BoolArray, sounding: Sounding) -> Iterator[BoolArray]:
    """Yield a mask over the scheduled devices for each set that is served together."""
    scheme = sounding.scenario.scheme
    waiting = np.flatnonzero(senders)
    if scheme.at_once:
        # A set waits for its slowest device, so devices of similar strength go together.
        strength = sounding.scenario.gain[sounding.devices[waiting]].sum(axis=1)
        waiting = waiting[np.argsort(-strength, kind="stable")]
    size = scheme.set_size or len(waiting)
    for first in range(0, len(waiting), size):
        yield np.isin(np.arange(len(sounding.devices)), waiting[first : first + size])


def _send_set(served: BoolArray, packets: Packets, sounding: Sounding, rates: _Rates) -> Ledger:
    """Let one set of devices send at once until each is done, and return what that costs."""
    scenario = sounding.scenario

    # A device that has no rate in any block would never be done, and so sends only its first pilot.
    gets_through = np.zeros(len(served), bool)
    for block in range(rates.sampled_blocks):
        if (served & ~gets_through).any():
            gets_through |= rates(block, served, served) > NO_LINK

    bits = packets.bits * gets_through
    data_slots = finishing_slots(bits, rates, rates.block_slots, rates.sampled_blocks, packets.are_short)
    report_slots = np.ceil(data_slots * packets.report_bits / bits.clip(min=1))
    slots = data_slots + report_slots
    blocks = np.maximum(np.ceil(slots / rates.block_slots), served)
    pilot_symbols = rates.pilot_length * blocks
    channel_uses = sounding.latest_of_each_group(slots + pilot_symbols)

    data_blocks = np.maximum(np.ceil(data_slots / rates.block_slots), served)
    with_free_reports = sounding.latest_of_each_group(data_slots + rates.pilot_length * data_blocks)

    # At Level 2 an AP forwards one stream for each device, for as long as that device sends.
    load = sounding.fronthaul_load(1, slots=1, pilots=int(pilot_symbols.max()))
    over_devices = np.sum if scenario.scheme.level.combines_at_aps else np.max
    fronthaul_scalars = (
        load.pilots + load.signals * over_devices(slots) + load.combiners * over_devices(blocks)
    )

    return replace(
        Ledger.empty(scenario.group),
        status=sounding.for_all_devices(np.where(gets_through, Status.SENT, 0)),
        data_symbols=sounding.for_all_devices(data_slots),
        data_energy=sounding.for_all_devices(data_slots) * scenario.max_power,
        pilot_energy=sounding.for_all_devices(pilot_symbols * from_db(scenario.pilot_radio.pilot_power_dbm)),
        report_energy=sounding.for_all_devices(report_slots) * scenario.max_power,
        peak_power=sounding.for_all_devices(gets_through.astype(float)),
        channel_uses=channel_uses,
        side_channel_uses=channel_uses - with_free_reports,
        # The receiver tells a device its rate in each block.
        feedback_scalars=sounding.total_of_each_group(blocks * (bits > 0)),
        fronthaul_scalars=float(fronthaul_scalars),
    )
