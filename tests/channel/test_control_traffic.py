"""Paid reports, no reports, reciprocity, feedback and error feedback, against counts and known answers."""

import math
from dataclasses import replace

import numpy as np
import pytest
from scipy.special import exp1

from flower_ota import AirComp, InputError, Network, Radio, preset
from flower_ota.channel.ledger import Status
from flower_ota.channel.models.rayleigh import rayleigh
from flower_ota.channel.privacy import mu_of
from tests.channel.links import white
from tests.properties.mixes import Mix, aggregates_of, play, scenario_of

ONE_ANTENNA = Network(aps=1, ap_antennas=1)
STRONG = Radio(max_power_dbm=0, pilot_power_dbm=0, noise_dbm=-60)


def mix_of(name, sizes=(3, 2), length=100, radio=None, model=rayleigh, absent=(), **keys):
    return Mix(0, preset(name, **keys), radio or Radio(), model, sizes, (length,) * len(sizes), absent)


def measures(mix, rounds=1, examples=None):
    """Return the first group's measures in each round."""
    updates = [mix.updates(number) for number in range(1, rounds + 1)]
    return [groups[0][1] for groups in play(mix, updates, examples)]


def on_awgn(scheme, vectors, snr_db=10):
    """Return the channel uses and the energy of each of two rounds, for three devices on one antenna."""
    air = AirComp(
        scheme, [3], channel="awgn", radio={"max_power_dbm": 0, "pilot_power_dbm": 0, "snr_db": snr_db}
    )
    results = [air.average([each]) for each in vectors]
    return np.array([(each.channel_uses[0], each.energy_joules[0]) for each in results]).T


VECTORS = np.random.default_rng(0).standard_normal((2, 3, 100))


def test_reports_take_their_bits_at_the_shannon_rate_and_unchanged_ones_are_not_sent_again():
    free = on_awgn(preset("level3-no-tco"), VECTORS)
    paid = on_awgn(preset("level3-no-tco", side_channel="digital"), VECTORS)
    # One antenna serves one device at a time: a pilot, and then three numbers, or later two.
    symbols = np.array([3 * (1 + math.ceil(16 * numbers / math.log2(11))) for numbers in (3, 2)])
    np.testing.assert_array_equal(paid[0] - free[0], symbols)
    np.testing.assert_allclose(paid[1] - free[1], symbols * 1e-3 / 20e6)


@pytest.mark.parametrize("name", ["level3-no-tco", "digital"])
def test_a_device_that_has_only_its_mean_to_send_pays_for_that_too(name):
    [symbols], _ = on_awgn(preset(name, side_channel="digital"), [np.ones((3, 100))])
    assert symbols == 3 * (1 + math.ceil(16 * 3 / math.log2(11)))


def test_reports_that_could_never_arrive_are_refused():
    with pytest.raises(InputError, match="side_channel: in round 1, device 0 has no rate at all"):
        measures(mix_of("level3", side_channel="digital", max_power_dbm=-150, pilot_power_dbm=-150))


def test_a_digital_uplink_carries_its_reports_in_the_same_packet():
    free = on_awgn(preset("digital", access="tdma", bits=2), VECTORS)
    paid = on_awgn(preset("digital", access="tdma", bits=2, side_channel="digital"), VECTORS)
    assert paid[0] - free[0] == pytest.approx(3 * 16 * np.array([3, 2]) / math.log2(11), abs=4)


@pytest.mark.parametrize(
    ("name", "keys"),
    [
        ("level3", {}),
        ("cellular", {"subgroups": 2}),
        ("one-bit", {"csi": "reciprocity"}),
        ("digital", {}),
        ("digital", {"at_once": 2, "sharing": "turns"}),
        ("level3-plus", {"participants": 2, "scheduler": "best-channel"}),
    ],
)
def test_paying_for_reports_changes_only_the_costs_and_by_the_side_channels_part(name, keys):
    free = mix_of(name, radio=Radio(block_symbols=30), absent=(1,), **keys)
    paid = replace(free, scheme=replace(free.scheme, side_channel="digital"))
    [free_groups] = play(free, [free.updates(1)])
    [paid_groups] = play(paid, [free.updates(1)])
    for (estimate, columns), (paid_estimate, paid_columns) in zip(free_groups, paid_groups, strict=True):
        np.testing.assert_array_equal(estimate, paid_estimate)
        assert paid_columns["channel_uses"] - columns["channel_uses"] == paid_columns["side_channel_uses"] > 0
        assert columns["side_channel_uses"] == 0 and paid_columns["energy_joules"] > columns["energy_joules"]


@pytest.mark.parametrize(
    ("name", "keys", "scalars"),
    [
        ("error-free", {}, 0),
        ("level3-no-tco", {}, 0),
        ("level3", {}, 2 * 3 * 4),
        ("zero-forcing", {}, 3 * 4),
        ("blind", {}, 3),
        ("truncated-inversion", {}, 2 * 3 * 4),
        ("truncated-inversion", {"csi": "reciprocity"}, 1),
        ("level3-crowd", {}, 3 + 1),
        ("level3-crowd", {"gain_feedback": 0}, 1),
        ("level3-crowd", {"side_channel": "none"}, 0),
        ("level3-no-tco", {"participants": 2}, 0),
        ("level3-no-tco", {"participants": 2, "scheduler": "best-channel"}, 2),
    ],
)
def test_the_feedback_of_three_devices_in_four_blocks(name, keys, scalars):
    assert measures(mix_of(name, radio=Radio(block_symbols=30), **keys))[0]["feedback_scalars"] == scalars


def test_with_no_reports_the_coefficients_need_no_message():
    mix = mix_of("level3-crowd", side_channel="none", gain_feedback=0.5, absent=(0,))
    rounds = aggregates_of(mix, [mix.updates(number) for number in (1, 2, 3)])
    first, *later = (aggregates[0].reception.first_block for aggregates in rounds)
    for block in later:
        np.testing.assert_array_equal(block.b, first.b)


@pytest.mark.parametrize(("keys", "extra"), [({}, 4), ({"packing": "complex"}, 4), ({"clip": 20.0}, 2)])
def test_no_reports_cost_two_symbols_a_group_and_nothing_on_the_side_channel(keys, extra):
    [free] = measures(mix_of("level3-crowd", **keys))
    [none] = measures(mix_of("level3-crowd", side_channel="none", **keys))
    assert none["channel_uses"] - free["channel_uses"] == extra
    assert none["side_channel_scalars"] == 0 and "mse_predicted" not in none


def crowd(absent=(), **keys):
    """Return 40 devices on 256 antennas, whose every device arrives with nearly its mean gain."""
    mix = mix_of("level3-crowd", (40,), 200, STRONG, white(256), absent, side_channel="none", **keys)
    return replace(mix, network=Network(aps=1, ap_antennas=256))


@pytest.mark.parametrize("size", [1e-9, 1e-3, 1e4])
def test_the_scale_finds_updates_of_any_size(size):
    mix = crowd()
    updates = [size * np.array(mix.updates(number, shared=0.9)) for number in range(1, 31)]
    errors = [groups[0][1]["relative_error"] for groups in play(mix, updates, np.ones(40))]
    assert max(errors[-5:]) < 0.03


@pytest.mark.parametrize("absent", [(), tuple(range(0, 40, 3))], ids=["all", "dropouts"])
def test_unequal_examples_weigh_the_average_of_those_who_are_there(absent):
    # Device k sends ones in its own five entries, so each entry of the estimate shows one device's weight.
    vectors = 1e-3 * np.kron(np.eye(40), np.ones(5))
    examples = np.where(np.arange(40) < 20, 10, 15) * ~np.isin(np.arange(40), absent)
    rounds = play(crowd(absent), [vectors] * 60, examples)
    weights = np.mean([groups[0][0] for groups in rounds[10:]], axis=0).reshape(40, 5).mean(axis=1) / 1e-3
    for half in (slice(0, 20), slice(20, 40)):
        assert weights[half].sum() == pytest.approx(examples[half].sum() / examples.sum(), abs=0.02)
    assert np.abs(weights[list(absent)]).sum() < 0.005


def test_the_receiver_is_not_told_who_has_dropped_out():
    everyone = mix_of("level3-balanced", side_channel="none", csi="perfect")
    [[present, _]] = aggregates_of(everyone, [everyone.updates(1)])
    [[thinned, _]] = aggregates_of(replace(everyone, absent=(1,)), [everyone.updates(1)])
    np.testing.assert_array_equal(thinned.reception.first_block.v, present.reception.first_block.v)
    ledger = thinned.reception.ledger
    assert ledger.status[1] == Status.DROPPED and ledger.energy[1] == 0


def test_a_dropout_sends_no_pilot_although_the_receiver_expects_one():
    mix = mix_of("blind", (5,), radio=Radio(pilots="orthogonal"), side_channel="none", absent=(1,))
    [[aggregate]] = aggregates_of(mix, [mix.updates(1)])
    power = (np.abs(aggregate.reception.first_block.problem.h_hat) ** 2).sum(axis=(1, 2))
    share = power / (3 * scenario_of(mix).gain.sum(axis=1))
    assert share[1] < 0.01 < share[[0, 2, 3, 4]].min()


def test_the_receiver_listens_even_if_everyone_has_dropped_out():
    [there] = measures(mix_of("level3-crowd", side_channel="none"))
    [gone] = measures(mix_of("level3-crowd", side_channel="none", absent=(0, 1, 2, 3, 4)))
    assert (gone["channel_uses"], gone["energy_joules"], gone["devices"]) == (there["channel_uses"], 0, 0)


@pytest.mark.parametrize("name", ["level3-crowd", "level3-no-tco"])
def test_an_update_far_above_the_scale_stays_within_the_power_limit(name):
    mix = mix_of(name, side_channel="none", payload="update")
    [aggregates] = aggregates_of(mix, [1e6 * np.array(mix.updates(1))])
    assert 0.9 < aggregates[0].reception.ledger.peak_power.max() <= 1


def test_with_clip_the_privacy_loss_is_that_of_the_gaussian_mechanism():
    mix = mix_of("level3-crowd", side_channel="none", clip=20.0, csi="perfect", absent=(1,))
    [[aggregate, _]] = aggregates_of(mix, [mix.updates(1)])
    problem, b, _ = aggregate.reception.first_block
    expected = 2 * 100 * np.abs(b) ** 2 * (np.abs(problem.h_hat) ** 2).sum(axis=(1, 2)) / problem.noise_power
    np.testing.assert_allclose(aggregate.reception.ledger.privacy_loss, expected * [1, 0, 1, 1, 1], rtol=1e-4)


def test_a_budget_holds_with_no_reports():
    mix = mix_of("level3-crowd", side_channel="none", clip=20.0, epsilon=5.0)
    *_, last = aggregates_of(mix, [mix.updates(number) for number in range(1, 21)])
    spent = last[0].reception.ledger.privacy_loss / mu_of(5.0, 1e-5) ** 2
    assert 0.8 < spent.max() <= 1 + 1e-9


def inverting(devices=200, pilot_snr_db=10, blocks=None, **keys):
    radio = Radio(max_power_dbm=40, pilot_power_dbm=pilot_snr_db, noise_dbm=0, block_symbols=blocks)
    mix = mix_of("truncated-inversion", (devices,), 400, radio, white(1), csi="reciprocity", **keys)
    return replace(mix, network=ONE_ANTENNA)


def test_reciprocity_takes_one_pilot_a_block_and_no_energy_of_the_devices():
    mix = inverting(blocks=101)
    [[aggregate]] = aggregates_of(mix, [mix.updates(1)])
    assert aggregate.reception.ledger.channel_uses.tolist() == [400 + 4]
    assert not aggregate.reception.ledger.pilot_energy.any()


@pytest.mark.parametrize("pilot_snr_db", [0, 10])
def test_a_devices_estimate_has_the_power_and_the_error_of_the_mmse_estimate(pilot_snr_db):
    mix = inverting(4000, pilot_snr_db)
    [[aggregate]] = aggregates_of(mix, [mix.updates(1)])
    h_hat = aggregate.reception.first_block.problem.h_hat.ravel()
    h = scenario_of(mix).channels.draw(1, 0, 1).ravel()
    share = 1 / (1 + 10 ** (-pilot_snr_db / 10))
    assert np.mean(np.abs(h_hat) ** 2) == pytest.approx(share, rel=0.05)
    assert np.mean(np.abs(h - h_hat) ** 2) == pytest.approx(1 - share, rel=0.05)
    assert (aggregate.reception.ledger.status == Status.SENT).mean() == pytest.approx(
        math.exp(-0.2 / share), abs=0.02
    )


def test_with_reciprocity_the_average_power_is_at_its_limit():
    mix = inverting(4000, power_limit="average")
    [[aggregate]] = aggregates_of(mix, [np.sign(mix.updates(1))], np.ones(4000))
    assert aggregate.reception.ledger.peak_power.mean() == pytest.approx(1, rel=0.06)
    assert aggregate.reception.ledger.peak_power.max() <= 1.01 * (10 / 11) / exp1(0.22) / 0.2


@pytest.mark.parametrize("receiver", ["level3", "cellular"])
def test_with_reciprocity_on_several_sites_the_predicted_error_is_the_measured_one(receiver):
    radio = Radio(pilot_power_dbm=-5, block_symbols=21)
    keys = {"csi": "reciprocity", "packing": "complex", "receiver": receiver}
    rounds = measures(mix_of("truncated-inversion", (8, 8), 2000, radio, **keys), 10)
    predicted = sum(each["mse_predicted"] for each in rounds)
    assert sum(each["mse_measured"] for each in rounds) == pytest.approx(predicted, rel=0.1)


def test_groups_that_invert_together_disturb_each_other_as_the_closed_form_says():
    radio = Radio(max_power_dbm=60, pilot_power_dbm=60, noise_dbm=0, block_symbols=22)
    mix = mix_of("level3-reciprocal", (100, 100), 2000, radio, white(2), cutoff=0.5, packing="complex")
    mix = replace(mix, network=Network(aps=1, ap_antennas=2))
    signs = np.random.default_rng(0).choice([-1.0, 1.0], (200, 2000))
    [[(_, columns), _]] = play(mix, [signs], np.ones(200))
    assert columns["channel_uses"] == 1000 + 2 * 50 and "mse_predicted" not in columns
    # The share exp(−g) of a group sends. Each device of the other group adds E₁(g) of a sender's power.
    share = math.exp(-0.5)
    truncation = (1 - share) / share
    leak = exp1(0.5) / share**2
    assert columns["mse_measured"] / columns["signal_power"] == pytest.approx(truncation + leak, rel=0.1)


def test_with_neither_pilots_nor_reports_the_weight_symbol_undoes_the_truncation():
    mix = inverting(side_channel="none", cutoff=0.7, absent=tuple(range(50)))
    updates = [1e-3 * np.array(mix.updates(number, shared=0.9)) for number in range(1, 21)]
    gains = [groups[0][1]["gain"] for groups in play(mix, updates, np.ones(200))]
    assert np.mean(gains[8:]) == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize(
    ("name", "keys"),
    [
        ("error-free", {"payload": "update", "keep": 1 / 4}),
        ("digital", {"bits": 1}),
        ("digital-rotated", {"bits": 1, "keep": 1 / 4, "rotate": True}),
    ],
)
def test_with_error_feedback_all_that_was_left_out_arrives_later(name, keys):
    air = AirComp(preset(name, error_feedback=True, **keys), [3], Network(aps=4))
    estimates = [air.average([VECTORS[0]]).estimates[0]]
    estimates += [air.average([np.zeros((3, 100))]).estimates[0] for _ in range(150)]
    assert np.abs(estimates[0] - VECTORS[0].mean(axis=0)).max() > 0.1
    np.testing.assert_allclose(np.sum(estimates, axis=0), VECTORS[0].mean(axis=0), atol=1e-3)


@pytest.mark.parametrize("keys", [{}, {"participants": 2}, {"participants": 2, "scheduler": "best-channel"}])
def test_only_the_strongest_share_takes_part(keys):
    mix = mix_of("level3-no-tco", (8,), strongest_share=0.5, **keys)
    strongest = np.argsort(-scenario_of(mix).gain.sum(axis=1))[:4]
    rounds = aggregates_of(mix, [mix.updates(1)] * 20)
    energy = sum(aggregates[0].reception.ledger.energy for aggregates in rounds)
    assert set(np.flatnonzero(energy)) == set(strongest)


@pytest.mark.parametrize(
    ("name", "keys", "message"),
    [
        ("level3", {"csi": "reciprocity"}, "csi: with reciprocity the receiver knows no channel"),
        ("one-bit", {"csi": "reciprocity", "unbiased": True}, "unbiased: True makes no sense here"),
        ("level3", {"side_channel": "none"}, "would wipe a whole model out"),
        ("level1", {"side_channel": "digital"}, "Level 1 cannot decode"),
        ("digital", {"side_channel": "none"}, "a digital uplink has no use for none"),
        ("level3-plus", {"side_channel": "none"}, "cannot send the sketches"),
        ("error-free", {"side_channel": "digital"}, "has no radio"),
        ("level3-balanced", {"error_feedback": True}, "neither keep nor a quantiser"),
        ("one-bit", {"error_feedback": True, "keep": 1 / 2}, "it needs the payload update"),
    ],
)
def test_what_lacks_the_knowledge_that_it_needs_is_refused(name, keys, message):
    with pytest.raises(InputError, match=message):
        preset(name, **keys)
