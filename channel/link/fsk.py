"""A majority vote by frequency-shift keying, with no channel knowledge (`modulation: fsk`).

It follows Şahin and others (arXiv:2209.09954). Each entry has two slots. A device sends a symbol with a
random phase in the first if its entry is positive, and in the second if it is negative. It is silent in both
if the entry is 0. The receiver adds up each slot's energy over all of its antennas, as E₊ and E₋.

Device k sends at the share p_k of its power limit P_k that makes the devices arrive equally strong on
average, which needs only the large-scale fading β. The random phases make the energies add up, so

    (E₊ − E₋) / Σ_k p_k·P_k·N·Σ_l β_kl

estimates the mean vote without bias. Its sign is the majority's.
"""

import math
from dataclasses import replace

import numpy as np

from flower_ota.channel.arrays import AnyArray, FloatArray, Vector, phasors
from flower_ota.channel.design.statistical import power_shares
from flower_ota.channel.exchange import Exchange, Reception
from flower_ota.channel.ledger import Ledger, Status
from flower_ota.channel.link.analogue import propagate_and_combine, transmit
from flower_ota.channel.link.frame import Frame
from flower_ota.channel.link.impairing import ImpairmentChain
from flower_ota.channel.memory import JobMemory
from flower_ota.channel.sound.sounding import Sounding

# An entry takes two slots, and each slot's symbol has a real and an imaginary part.
_NUMBERS_PER_VOTE = 4


def fsk_link(exchange: Exchange, sounding: Sounding, memory: JobMemory) -> Reception:
    """Let the scheduled devices of one group vote at once, and return the estimate of their mean vote."""
    scenario = sounding.scenario
    group = sounding.groups[0]
    if not exchange.entries[sounding.devices].any():
        return _without_votes(exchange, sounding)
    gain = sounding.statistics.gain.sum(axis=1)
    # A vote counts by its energy, so a stale one is sent with less.
    discount = np.broadcast_to(exchange.reports.discount, len(scenario.group))[sounding.devices]
    power = discount * power_shares(gain) * scenario.max_power[sounding.devices]
    antennas = sounding.statistics.correlation.shape[1:3]

    frame = Frame(_as_tones(exchange, sounding), sounding)
    impairments = ImpairmentChain(exchange, sounding, memory)
    energies = np.zeros(frame.group_slots[0])
    radiated = np.zeros((len(power), frame.device_blocks.max()))
    for blocks in frame.coherence_blocks():
        count = len(blocks.slot_counts)
        b = np.tile(np.sqrt(power), (count, 1))
        no_combiner = np.zeros((count, 1, *antennas), complex)
        transmission = transmit(frame, blocks, b, no_combiner, impairments)
        received = propagate_and_combine(transmission, blocks, _energy, impairments, sounding)
        energies[blocks.slots] = received[0].real
        first_block = blocks.slots.start // frame.block_slots
        radiated[blocks.senders, first_block : first_block + count] = transmission.block_energies()

    # With no reports, the receiver does not know who has dropped out.
    voters = (
        frame.device_slots > 0 if scenario.scheme.has_reports else exchange.schedule.present[sounding.devices]
    )
    expected_energy = antennas[1] * float(power[voters] @ gain[voters])
    sums = Reception.silence(exchange).sums
    sums[group] = ((energies[0::2] - energies[1::2]) / expected_energy).astype(np.float32)
    return Reception(sums, np.full(len(sums), np.nan), _ledger(sounding, frame, radiated))


def _without_votes(exchange: Exchange, sounding: Sounding) -> Reception:
    """Return the reception of a frame to which the receiver has listened in vain."""
    silence = Reception.silence(exchange)
    slots = 2 * exchange.lengths[sounding.groups[0]]
    channel_uses = sounding.latest_of_each_group(np.full(len(sounding.devices), slots))
    fronthaul_scalars = sounding.fronthaul_load(1, slots=slots).signals
    ledger = replace(silence.ledger, channel_uses=channel_uses, fronthaul_scalars=fronthaul_scalars)
    return replace(silence, ledger=ledger)


def _as_tones(exchange: Exchange, sounding: Sounding) -> Exchange:
    """Return the exchange whose symbols are the two slots of each vote, as real and imaginary parts.

    A frame takes real entries and packs each two into one symbol, so a vote becomes four entries.
    """
    group = sounding.groups[0]
    votes = exchange.symbols[group]
    tones = phasors(sounding.rng("phases of votes", exchange.stream_counter).random(votes.shape, np.float32))
    slots = np.stack([tones * (votes > 0), tones * (votes < 0)], axis=-1).reshape(len(votes), -1)
    # The frame divides a symbol's two parts by √2 when it packs them.
    parts: Vector = slots.view(np.float32) * np.float32(math.sqrt(2))
    lengths = tuple(_NUMBERS_PER_VOTE * length for length in exchange.lengths)
    return replace(exchange, symbols={group: parts}, lengths=lengths, is_packed=True)


def _energy(y: AnyArray, block: int) -> AnyArray:
    """Return each slot's energy over all antennas, (1, slots), from their signals y, (L, N, slots)."""
    return np.asarray((y.real**2 + y.imag**2).sum(axis=(0, 1)))[None]


def _ledger(sounding: Sounding, frame: Frame, block_energy: FloatArray) -> Ledger:
    """Return the costs, from what each scheduled device has radiated in each block, (K, blocks)."""
    loudest_block = block_energy.max(axis=1) / frame.device_slots.clip(1, frame.block_slots)
    return replace(
        Ledger.empty(sounding.scenario.group),
        status=sounding.for_all_devices(np.where(frame.device_slots > 0, Status.SENT, 0)),
        data_symbols=sounding.for_all_devices(frame.device_slots.astype(float)),
        data_energy=sounding.for_all_devices(block_energy.sum(axis=1)),
        peak_power=sounding.for_all_devices(loudest_block) / sounding.scenario.max_power,
        channel_uses=sounding.latest_of_each_group(frame.device_slots),
        fronthaul_scalars=sounding.fronthaul_load(1, slots=frame.group_slots[0]).signals,
    )
