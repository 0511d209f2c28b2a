"""What is simulated is charged, and what is charged is simulated, for every mix of the radio's keys."""

import math
from collections import defaultdict
from dataclasses import replace

import numpy as np
import pytest

from flower_ota.channel.ledger import Status
from flower_ota.strategies.measures import exchange_columns
from tests.properties.mixes import aggregates_of, draw_mix, scenario_of

SEEDS = pytest.mark.parametrize("seed", range(40))


def pilot_symbols(mix, scheduled):
    """Count the pilots of one block from the manual's rules. `scheduled` has each group's devices."""
    if mix.scheme.modulation == "fsk" or mix.radio.csi_error is not None:
        return 0
    if mix.scheme.csi == "reciprocity":
        return len(scheduled)
    assignment = mix.scheme.pilots or mix.radio.pilots
    if assignment == "orthogonal":
        return sum(scheduled)
    if assignment == "group":
        return sum(min(count, mix.radio.pilots_per_group) for count in scheduled)
    return max(scheduled)


def eligible_counts(mix):
    return [max(1, round(mix.scheme.strongest_share * size)) for size in mix.sizes]


def scheduled_counts(mix):
    share = mix.scheme.participants or math.inf
    wanted = [max(1, round(share * size)) if share < 1 else share for size in mix.sizes]
    return np.minimum(wanted, eligible_counts(mix)).tolist()


def _has_whole_pilots(mix):
    return not mix.scheme.access and mix.scheme.solver != "statistical"


@SEEDS
def test_the_energy_and_the_air_time_are_those_of_the_signals_and_pilots_that_are_simulated(seed):
    scheme = [{}, {}, {"scheduler": "best-channel", "participants": 2}][seed % 3]
    without = ("scheduler", "amplifier_backoff_db", "subgroups", "clip", "aggregator")
    mix = draw_mix(seed, scheme, without=without, accept=_has_whole_pilots)
    radiated, slots = defaultdict(float), defaultdict(int)

    class Meter:
        def transmit(self, x, context):
            for device, signal in zip(context.devices, x, strict=True):
                radiated[device] += np.vdot(signal, signal).real
                slots[device] = context.first_slot + len(signal)
            return x

    metered = replace(mix, radio=replace(mix.radio, impairments=[*mix.radio.impairments, Meter]))
    [aggregates] = aggregates_of(metered, [mix.updates(1)])

    scheme_dbm = mix.scheme.pilot_power_dbm
    pilot_power = 10 ** ((mix.radio.pilot_power_dbm if scheme_dbm is None else scheme_dbm) / 10)
    uplink_pilot_power = 0 if mix.scheme.csi == "reciprocity" else pilot_power
    probes = bool(scheme) * scenario_of(mix).is_strong_enough
    # What the reports cost is tested by itself, in test_control_traffic.py.
    ledger = aggregates[0].reception.ledger
    start = bool(scheme) * sum(eligible_counts(mix)) + ledger.side_channel_uses.max()
    takes_turns = mix.scheme.sharing == "turns"
    for group, aggregate in enumerate(aggregates):
        measures = exchange_columns(aggregate, scenario_of(mix), group)
        counts = scheduled_counts(mix)
        in_a_block = pilot_symbols(mix, [counts[group]] if takes_turns else counts)
        data_in_a_block = (6 * 7 if mix.radio.ofdm else mix.radio.block_symbols or math.inf) - in_a_block
        energies, done = [], 0
        for device in np.flatnonzero(mix.group == group):
            pilots = in_a_block * max(1, math.ceil(slots[device] / data_in_a_block)) if slots[device] else 0
            # With no reports, the receiver keeps an absent device's slots, in which it radiates nothing.
            pilot_energy = pilots * uplink_pilot_power * (device not in mix.absent)
            pilot_energy += probes[device] * pilot_power
            energies.append(radiated[device] + pilot_energy + ledger.report_energy[device])
            done = max(done, pilots + slots[device])
        np.testing.assert_allclose(ledger.energy[mix.group == group], energies, rtol=1e-4)
        if done:
            assert measures["channel_uses"] == start + done
            seconds_a_symbol = (1 / 15e3 + 4.7e-6) / 12 if mix.radio.ofdm else 1e-6 / mix.radio.bandwidth_mhz
            joules = sum(energies) / 1e3 * seconds_a_symbol
            assert measures["energy_joules"] == pytest.approx(joules, rel=1e-4)
        start += done * takes_turns


@SEEDS
def test_only_those_who_send_radiate_data_and_the_weights_add_up_to_one(seed):
    mix = draw_mix(seed)
    dead = seed % len(mix.group)
    mix = mix.scaled(np.arange(len(mix.group)) != dead)
    for aggregates in aggregates_of(mix, [mix.updates(1), mix.updates(2)]):
        ledger = aggregates[0].reception.ledger
        has_sent = ledger.status == Status.SENT
        assert np.flatnonzero(ledger.status == Status.NO_LINK).tolist() == [dead] and not ledger.energy[dead]
        assert set(np.flatnonzero(ledger.status == Status.DROPPED)) <= set(mix.absent)
        assert not has_sent[list(mix.absent)].any()
        np.testing.assert_array_equal(ledger.data_energy > 0, has_sent)
        np.testing.assert_array_equal(ledger.data_symbols > 0, has_sent)
        for group in np.unique(mix.group[has_sent]):
            assert ledger.weight[mix.group == group].sum() == pytest.approx(1)
        assert not ledger.weight[ledger.status < Status.SILENCED].any()
