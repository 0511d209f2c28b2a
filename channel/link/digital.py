"""The digital link: each device sends bits, which are decoded without error at the Shannon rate.

The server averages the devices that get through. `packets.py` works out how long the bits take.
"""

import numpy as np

from flower_ota.channel.arrays import BoolArray, Vector
from flower_ota.channel.exchange import Exchange, Reception, shares
from flower_ota.channel.ledger import Ledger, Status
from flower_ota.channel.link.packets import Packets, send_packets
from flower_ota.channel.link.quantisers import EXACT_BITS, QUANTISERS
from flower_ota.channel.memory import JobMemory
from flower_ota.channel.sound.sounding import Sounding


def digital_link(exchange: Exchange, sounding: Sounding, memory: JobMemory) -> Reception:
    """Let the scheduled devices send their quantised symbols as bits, and return each group's Σγν·s."""
    ledger = send_packets(_packets(exchange, sounding), exchange, sounding, memory)
    return decode_packets(exchange, sounding, ledger)


def decode_packets(exchange: Exchange, sounding: Sounding, ledger: Ledger) -> Reception:
    """Return the reception in which the devices that the ledger marks as `SENT` have got through."""
    sums = Reception.silence(exchange).sums
    predicted_mse = np.zeros(len(sums))
    for group in sounding.groups:
        sums[group], predicted_mse[group] = _decode(group, exchange, sounding, ledger.status == Status.SENT)
    return Reception(sums, predicted_mse, ledger)


def _packets(exchange: Exchange, sounding: Sounding) -> Packets:
    """Return what each scheduled device sends: its entries, its quantiser's scale, and any paid reports."""
    scenario = sounding.scenario
    scheme = scenario.scheme
    entries = exchange.entries[sounding.devices]
    scale_numbers = QUANTISERS[scheme.quantiser].numbers if scheme.bits < EXACT_BITS else 0
    bits_a_report = scenario.radio.side_channel_bits if scheme.side_channel == "digital" else 0
    return Packets(
        senders=entries > 0,
        bits=(scheme.bits * entries + scale_numbers * EXACT_BITS).astype(float),
        report_bits=bits_a_report * exchange.reports.scalars[sounding.devices],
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
    # With error feedback the device has quantised them already, since it must know the error.
    if scheme.bits >= EXACT_BITS or scheme.error_feedback:
        return symbols, 0.0
    rng = sounding.rng("quantising", exchange.stream_counter, device - int(sounding.members[0]))
    return QUANTISERS[scheme.quantiser].apply(symbols, scheme.bits, rng)
