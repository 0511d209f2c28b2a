"""Rotation, group pilots, statistical power control, and more devices than antennas."""

from dataclasses import replace

import numpy as np
import pytest

from flower_ota import AirComp, Radio, preset
from flower_ota.channel import arrays
from flower_ota.channel.design import blocks, mmse
from flower_ota.channel.design.choose import design
from flower_ota.channel.models.rayleigh import rayleigh
from flower_ota.channel.models.rician import rician
from flower_ota.channel.scheme import Scheme
from flower_ota.channel.sound import estimation, pilots
from tests.channel.links import air_for, send, white
from tests.channel.problems import gaussian, random_problem
from tests.properties.mixes import draw_mix, play

NETWORK = {"aps": 9, "ap_antennas": 2, "area_m": 200}


@pytest.mark.parametrize("keys", [{}, {"real_part": True}, {"receiver": "cellular", "real_part": True}])
@pytest.mark.parametrize("solver", ["alternating", "quasi-newton", "full-power"])
def test_the_antennas_system_gives_the_design_of_the_devices_system(keys, solver, monkeypatch):
    problem, scheme = random_problem(sizes=(20, 15)), Scheme(solver=solver, max_iterations=3, **keys)
    h = gaussian(np.random.default_rng(0), 2, *problem.h_hat.shape)
    expected = design(problem, scheme), blocks.design_blocks(problem, scheme, h, h, None)
    for module in (mmse, blocks):
        monkeypatch.setattr(module, "CROWD", 0)
    found = design(problem, scheme), blocks.design_blocks(problem, scheme, h, h, None)
    for ours, theirs in zip(found, expected, strict=True):
        np.testing.assert_allclose(ours.b, theirs.b, atol=1e-7)
        np.testing.assert_allclose(ours.v, theirs.v, atol=1e-7)
    np.testing.assert_allclose(found[1].mse, expected[1].mse)


def test_each_group_reuses_its_own_pilots_in_turn():
    air = air_for(Scheme(pilots="group"), [5, 1, 3], pilots_per_group=2)
    assert air.whole.statistics.pilot.tolist() == [0, 1, 0, 1, 0, 2, 3, 4, 3]


def test_the_symbols_of_a_round_do_not_grow_with_the_devices():
    uses = [
        AirComp("level3-crowd", [n] * 3, NETWORK).average([np.eye(n, 500)] * 3).channel_uses
        for n in (1, 10, 100)
    ]
    assert np.ravel(uses).tolist() == [503] * 9


def test_statistical_power_control_follows_its_formula_for_pilots_and_data():
    gains, std = np.array([1.0, 4, 4, 100]) * 1e-9, np.array([3, 1, 2, 1.0])
    vectors = np.tile([1.0, -1.0], (4, 50)) * std[:, None]
    result = AirComp(
        preset("level3-crowd", rotate=False), [4], NETWORK, channel=_correlations(gains)
    ).average([vectors])
    shares = np.minimum(1, np.quantile(gains, 0.02) / gains)
    power = 100 * np.minimum(1, shares * std**2 / np.mean(std**2))
    np.testing.assert_allclose(abs(result.b) ** 2, power, rtol=1e-5)
    assert result.energy_joules[0] == pytest.approx(
        (100 * power.sum() + 100 * shares.sum()) / 1e3 / 20e6, rel=1e-5
    )


def _correlations(gains):
    return lambda scene, rng: gains[:, None, None, None] * np.broadcast_to(np.eye(2), (4, 9, 2, 2))


def test_estimates_from_controlled_pilots_have_the_known_error():
    gains = np.array([1.0, 4, 16])
    scheme = Scheme(solver="statistical", pilots="group")
    air = air_for(scheme, [3], model=white(1, gains), pilot_power_dbm=0, noise_dbm=0)
    sounding = air.whole
    arriving = np.minimum(gains, np.quantile(gains, 0.02))
    known = gains * (1 - arriving / (arriving.sum() + 1))
    drawn = air.draw(1, 20_000)
    np.testing.assert_allclose(sounding.statistics.error_covariance.matrices.ravel(), known)
    errors = abs(drawn.h - drawn.estimate(sounding.statistics)) ** 2
    np.testing.assert_allclose(errors.mean(axis=0).ravel(), known, rtol=0.03)


@pytest.mark.parametrize("length", [4000, 4771])
def test_rotation_is_undone_and_ends_the_loud_blocks(length):
    vector = np.random.default_rng(0).standard_normal(length) * np.where(np.arange(length) < 199, 30, 1)
    radio = Radio(block_symbols=200, noise_dbm=-150)
    mix = replace(draw_mix(0), sizes=(1,), lengths=(length,), absent=(), radio=radio)
    peaks = []
    for rotate in (False, True):
        scheme = Scheme(solver="full-power", payload="update", csi="perfect", rotate=rotate)
        [[(estimate, measures)]] = play(replace(mix, scheme=scheme), [[vector]])
        np.testing.assert_allclose(estimate, vector, atol=0.01)
        peaks.append(measures["peak_block_power_db"])
    loudest = np.mean((vector[:199] - vector.mean()) ** 2) / vector.var()
    assert peaks[0] == pytest.approx(10 * np.log10(loudest), abs=1e-3) and 0 < peaks[1] < 2


@pytest.mark.parametrize(
    ("keys", "radio", "model"),
    [
        ({}, {}, rayleigh),
        ({}, {}, rician),
        ({"real_part": True}, {"pilots_per_group": 7}, rayleigh),
        ({"receiver": "cellular"}, {}, rayleigh),
        ({"sharing": "turns"}, {}, rayleigh),
        ({"scheduler": "random", "participants": 300}, {}, rayleigh),
        ({}, {"speed_kmh": 30, "jammer_dbm": 0}, rayleigh),
        ({}, {"block_symbols": 22}, rayleigh),
        ({}, {"transmission": "per-antenna"}, rayleigh),
        ({"pilots": "shared"}, {}, rayleigh),
    ],
)
def test_a_crowds_shortcuts_give_the_sums_of_the_plain_computation(keys, radio, model, monkeypatch):
    sizes = (430, 310)

    def reception():
        air = air_for(preset("level3-crowd", **keys), sizes, 60, model, **radio)
        return send(air, 1, sizes, 60)[0]

    monkeypatch.setattr(arrays, "_BATCH_ENTRIES", 1)
    ours = reception()
    for module in (arrays, estimation, blocks, mmse):
        monkeypatch.setattr(module, "CROWD", 1000)
    plain = reception()
    np.testing.assert_allclose(ours.sums, plain.sums, atol=1e-4 * np.std(plain.sums))
    np.testing.assert_allclose(ours.predicted_mse, plain.predicted_mse, rtol=1e-4)


def test_greedy_pilots_follow_their_definition():
    rng = np.random.default_rng(0)
    gain = rng.random((90, 5)) * (rng.random((90, 1)) < 0.7)
    expected = np.zeros(0, int)
    for site in gain.argmax(axis=1):
        contamination = np.bincount(expected, gain[: len(expected), site], 40)
        expected = np.append(expected, np.lexsort((np.bincount(expected, minlength=40), contamination))[0])
    assert pilots.greedy((30, 40, 20), 1, gain).tolist() == expected.tolist()
