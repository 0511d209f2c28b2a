"""Coherence blocks and impairments, against known answers, Monte Carlo and the per-antenna path."""

from dataclasses import replace

import numpy as np
import pytest

from flower_ota import preset
from flower_ota.channel.checks import InputError
from flower_ota.channel.design.blocks import design_blocks
from flower_ota.channel.receive.quantiser import lloyd_max
from flower_ota.channel.scheme import Scheme
from flower_ota.channel.sound.estimation import ChannelStatistics
from tests.channel.links import Sent, air_for, errors, send, white
from tests.channel.problems import gaussian, random_problem

FULL = Scheme(solver="full-power", real_part=True)
CLEAR = {"model": white(4), "noise_dbm": -80, "max_power_dbm": 0}


@pytest.mark.parametrize("correlated", [False, True])
@pytest.mark.parametrize(
    "keys",
    [
        {},
        {"real_part": True, "unbiased": True},
        {"receiver": "cellular", "real_part": True},
        {"cluster_size": 1},
    ],
)
def test_blocks_designed_at_once_equal_those_designed_one_by_one(keys, correlated):
    problem, scheme = random_problem(correlated=correlated), Scheme(solver="full-power", **keys)
    problem = replace(problem, statistics=ChannelStatistics(problem.error_cov, np.arange(9), 1, 1))
    h, emphasis = gaussian(np.random.default_rng(0), 5, *problem.h_hat.shape), np.linspace(0.5, 2, 9)
    batched = design_blocks(problem, scheme, h, h, emphasis)
    single = [design_blocks(problem, scheme, one[None], one[None], emphasis) for one in h]
    assert all(each.designs for each in single) and not batched.designs
    for name in ("b", "v", "gains", "mse"):
        np.testing.assert_allclose(
            getattr(batched, name), [getattr(each, name)[0] for each in single], atol=1e-9
        )


def test_each_block_has_its_own_fading_and_pilots():
    air = air_for(
        Scheme(solver="full-power"),
        [1],
        1000,
        white(1),
        block_symbols=101,
        noise_dbm=0,
        pilot_power_dbm=0,
        max_power_dbm=0,
    )
    ones = {0: Sent(np.full(1000, 1e6, np.float32), 1)}
    reception = air.send(1, ones)
    gains = reception.sums[0].reshape(10, 100) / 1e6
    assert np.ptp(gains, axis=1).max() < 1e-4 < np.diff(np.sort(gains[:, 0])).min()
    assert reception.ledger.channel_uses.tolist() == [1010]


@pytest.mark.parametrize("symbol", [0, 1e6], ids=["noise", "fading"])
def test_no_batch_of_blocks_and_no_groups_turn_repeats_anothers_draws(symbol, monkeypatch):
    monkeypatch.setattr("flower_ota.channel.sound.sounding.ENTRIES_PER_DRAW", 2 * 400)  # 400 blocks a draw
    radio = {"block_symbols": 6, "noise_dbm": 0, "pilot_power_dbm": 0, "max_power_dbm": 0}
    air = air_for(
        Scheme(solver="full-power", sharing="turns", csi="perfect"), [1, 1], 4000, white(1), **radio
    )
    sums = air.send(1, dict.fromkeys([0, 1], Sent(np.full(4000, symbol, np.float32), 1))).sums
    correlation = np.corrcoef(np.reshape(sums, (4, 2000)))
    assert abs(correlation - np.eye(4)).max() < 0.2


def test_groups_that_take_turns_have_their_own_gain_feedback():
    air = air_for(preset("level3-balanced", sharing="turns"), max_power_dbm=-40)
    send(air, 1)
    assert sorted(len(each["w"]) for each in air.memory.values() if each) == [2, 3]


def test_a_block_must_have_room_for_data():
    with pytest.raises(InputError, match="3 symbols leave no room for data beside 3 pilots"):
        air_for(FULL, block_symbols=3)


def test_ageing_follows_jakes_model():
    speed = 3.6 * 200 * 299_792_458 / 2e9  # f_D·age = 0.2
    moving, still = air_for(FULL, speed_kmh=speed, **CLEAR), air_for(FULL, **CLEAR)
    sounding, fresh = moving.whole, still.whole
    old, new = moving.draw(1, 5000), still.draw(1, 5000)
    aged, estimate = old.h, old.estimate(sounding.statistics)
    h, fresh_estimate = new.h, new.estimate(fresh.statistics)
    assert np.mean(aged * h.conj()).real == pytest.approx(0.642512, abs=0.01)
    assert np.mean(abs(aged) ** 2) == pytest.approx(1, abs=0.01)
    np.testing.assert_allclose(estimate, 0.642512 * fresh_estimate, atol=1e-5)
    told = sounding.statistics.error_covariance.matrices[:, 0, 0, 0].real
    np.testing.assert_allclose(np.mean(abs(aged - estimate) ** 2, axis=(0, 2, 3)), told, rtol=0.03)


@pytest.mark.parametrize("transmission", ["fast", "per-antenna"])
def test_timing_errors_give_each_frequency_the_known_mean_gain(transmission):
    air = air_for(
        Scheme(solver="full-power"), [4], 64, timing_error_ns=20, transmission=transmission, **CLEAR
    )
    ones = dict.fromkeys(range(4), Sent(np.ones(64, np.float32), 0.25))
    gains = np.mean([air.send(number, ones).sums[0] for number in range(400)], axis=0)
    hertz = np.linspace(-10e6, 10e6, 129)[1::2]
    np.testing.assert_allclose(gains, np.exp(-((2 * np.pi * hertz * 20e-9) ** 2) / 2), atol=0.04)


@pytest.mark.parametrize(
    ("bits", "r"), [(1, 0.3634), (2, 0.1175), (3, 0.03454), (4, 0.009497), (5, 0.002499)]
)
def test_the_quantiser_is_lloyd_and_maxs_and_acts_so_on_any_signal(bits, r):
    assert lloyd_max(bits).distortion == pytest.approx(r, rel=3e-3)
    rng = np.random.default_rng(0)
    spiky = gaussian(rng, 4, 20_000) ** 3
    error = lloyd_max(bits).quantise_streams(spiky, rng) - spiky
    assert np.sum(abs(error) ** 2) / np.sum(abs(spiky) ** 2) == pytest.approx(r / (1 - r), rel=0.05)


@pytest.mark.parametrize("receiver", ["level1", "level2", "level3"])
@pytest.mark.parametrize(
    "radio", [{"fronthaul_bits": 2}, {"fronthaul_bits": 1, "timing_error_ns": 30, "block_symbols": 1003}]
)
def test_the_fast_path_agrees_with_the_real_quantiser(receiver, radio):
    def measured(**keys):
        return errors(air_for(Scheme(receiver, "full-power"), length=4000, **keys), 5, length=4000)[0]

    assert measured(**radio) == pytest.approx(measured(**radio, transmission="per-antenna"), rel=0.04)
    assert measured(**radio) > 1.08 * measured(**radio | {"fronthaul_bits": None})


@pytest.mark.parametrize("transmission", ["fast", "per-antenna"])
@pytest.mark.parametrize(
    ("scheme", "radio"),
    [
        (FULL, {"speed_kmh": 60}),
        (replace(FULL, csi="perfect"), {"speed_kmh": 60}),
        (FULL, {"pilots": "orthogonal"}),
        (FULL, {"pilots": "greedy"}),
        (FULL, {"fronthaul_bits": 3}),
        (replace(FULL, receiver="level2"), {"fronthaul_bits": 3}),
        (preset("level3-balanced"), {"fronthaul_bits": 4, "speed_kmh": 20}),
        (Scheme(solver="full-power", packing="complex"), {}),
        (Scheme("level1", packing="complex"), {"fronthaul_bits": 3}),
        (replace(FULL, sharing="turns"), {}),
    ],
)
def test_the_predicted_mse_is_met_wherever_the_statistics_are_known(scheme, radio, transmission):
    air = air_for(
        scheme,
        length=30_000,
        block_symbols=105,
        transmission=transmission,
        max_power_dbm=0,
        pilot_power_dbm=0,
        **radio,
    )
    measured, predicted = errors(air, 2, length=30_000)
    assert measured == pytest.approx(predicted, rel=0.1)


def test_orthogonal_pilots_give_the_single_user_estimate():
    statistics = air_for(
        FULL, model=white(2, [1, 2, 3, 4, 5]), pilots="orthogonal", pilot_power_dbm=0, noise_dbm=0
    ).whole.statistics
    gain = np.arange(1, 6)
    np.testing.assert_allclose(statistics.error_covariance.matrices[:, 0, 0, 0], gain / (1 + 5 * gain))


def test_greedy_pilots_pair_each_device_with_the_weakest_at_its_best_site():
    sounding = air_for(FULL, model=white(1, [9, 1, 4, 2, 5]), pilots="greedy").whole
    assert sounding.statistics.pilot.tolist() == [0, 1, 2, 1, 1]


def test_two_entries_a_symbol_halve_the_slots_and_arrive_in_their_places():
    air = air_for(Scheme(solver="full-power", packing="complex"), [3], 601, **CLEAR)
    reception, exact = send(air, 1, [3], 601)
    np.testing.assert_allclose(reception.sums[0], exact[0], atol=1e-3)
    assert reception.ledger.channel_uses.tolist() == [3 + 301]
