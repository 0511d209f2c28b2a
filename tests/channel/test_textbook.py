"""Textbook channels and what a real radio adds, against their known answers."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.special import erfc, exp1

from flower_ota import AirComp, InputError, Network, preset
from flower_ota.channel.models.drift import Drifting
from flower_ota.channel.models.rician import rician
from flower_ota.channel.models.textbook import awgn, iid
from flower_ota.channel.scheme import Scheme
from tests.channel.links import Sent, air_for, errors, radiated

ONE = Network(aps=1, ap_antennas=1)
FULL = Scheme(solver="full-power", packing="complex")


def test_uniform_forcing_on_awgn_has_the_known_mse():
    vectors = np.random.default_rng(0).standard_normal((5, 100_000))
    result = AirComp("uniform-forcing", [5], ONE, {"snr_db": 10}, "awgn").average([vectors])
    assert result.mse_measured[0] == pytest.approx(1 / (2 * 10 * 5**2), rel=0.03)


def test_the_snr_follows_the_power_even_from_a_cache():
    for dbm in (0, 20):
        assert air_for(
            FULL, model=iid, snr_db=10, max_power_dbm=dbm
        ).whole.statistics.noise_power == pytest.approx(10 ** (dbm / 10 - 1))


def test_the_correlation_after_n_rounds_is_a_to_the_n_whatever_the_order_of_asking():
    scenario = air_for(FULL, [50], model=Drifting(iid, 0.8), network=Network(aps=100)).scenario
    fourth, first, again = (scenario.channels.draw(number, 0, 1) for number in (4, 1, 4))
    assert np.mean(fourth * first.conj()).real == pytest.approx(0.8**3, abs=0.02)
    assert np.mean(abs(fourth) ** 2) == pytest.approx(1, abs=0.03)
    np.testing.assert_array_equal(fourth, again)


def test_a_static_channel_stays_for_the_scheduled_too_and_only_rayleigh_may_drift():
    air = air_for(replace(FULL, participants=1, scheduler="round-robin"), [2], model=Drifting(rician, 1))
    np.testing.assert_array_equal(air.estimate(1)[0], air.estimate(3)[0])
    with pytest.raises(InputError, match="not Rayleigh"):
        air_for(FULL, model=Drifting(rician, 0.5))


@pytest.mark.parametrize("csi", ["perfect", "estimated"])
def test_under_an_average_limit_the_mean_power_is_the_limit(csi):
    scheme = preset("truncated-inversion", power_limit="average", cutoff=0.3, csi=csi)
    radio = {"max_power_dbm": 0, "pilot_power_dbm": -10, "noise_dbm": 0, "block_symbols": 41}
    air = air_for(scheme, [40], 800, iid, ONE, **radio)
    reception = air.send(1, dict.fromkeys(range(40), Sent(np.ones(800, "f"), 1)))
    assert radiated(reception)[0] / 40 / 800 - 40 * 0.1 == pytest.approx(1, rel=0.03)
    arriving = abs(reception.first_block.problem.h_hat.ravel() * reception.first_block.b) ** 2
    assert csi != "perfect" or arriving.max() == pytest.approx(1 / exp1(0.3), rel=1e-5)
    with pytest.raises(InputError, match="Rayleigh"):
        air_for(scheme, [4], model=rician)


def test_without_fading_an_average_limit_is_the_peak_limit():
    links = [
        air_for(preset("truncated-inversion", power_limit=limit), [4], 50, awgn, ONE, snr_db=10)
        for limit in ("average", "peak")
    ]
    average, peak = (link.send(1, dict.fromkeys(range(4), Sent(np.ones(50, "f"), 1))) for link in links)
    np.testing.assert_array_equal(average.sums, peak.sums)
    np.testing.assert_array_equal(average.ledger.energy, peak.ledger.energy)


@pytest.mark.parametrize("backoff_db", [-3, 3])
def test_the_limiter_has_the_known_gain_and_energy_for_gaussian_symbols(backoff_db):
    symbols, y = np.random.default_rng(0).standard_normal(200_000, np.float32), 10 ** (backoff_db / 20)
    air = air_for(FULL, [1], len(symbols), awgn, ONE, amplifier_backoff_db=backoff_db)
    reception = air.send(1, {0: Sent(symbols, 1)})
    gain = reception.sums[0] @ symbols / (symbols @ symbols)
    assert gain == pytest.approx(1 - np.exp(-(y**2)) + np.sqrt(np.pi) / 2 * y * erfc(y), rel=0.01)
    assert radiated(reception)[0] / 100 / 100_000 == pytest.approx(1 - np.exp(-(y**2)), rel=0.01)


def test_a_frequency_error_has_the_known_mean_gain_from_each_blocks_pilots():
    scheme = Scheme(solver="full-power")
    air = air_for(scheme, [50], 200, awgn, ONE, frequency_error_hz=40e3, block_symbols=150)
    ones = dict.fromkeys(range(50), Sent(np.ones(200, "f"), 1 / 50))
    gains = np.mean([air.send(number, ones).sums[0] for number in range(60)], axis=0)
    seconds = np.tile(np.arange(1, 101), 2) / 20e6
    np.testing.assert_allclose(gains, np.exp(-((2 * np.pi * 40e3 * seconds) ** 2) / 2), atol=0.03)


@pytest.mark.parametrize(
    ("keys", "radio"),
    [
        ({}, {}),
        ({"receiver": "level1"}, {}),
        ({"receiver": "cellular", "sharing": "turns"}, {"transmission": "per-antenna"}),
        ({"solver": "quasi-newton", "max_iterations": 4}, {"fronthaul_bits": 3}),
    ],
)
def test_a_jammer_raises_the_error_to_what_is_predicted(keys, radio):
    def mse(dbm):
        air = air_for(replace(FULL, **keys), length=10_000, block_symbols=23, jammer_dbm=dbm, **radio)
        return errors(air, 2, length=10_000)

    measured, predicted = mse(45)
    assert measured == pytest.approx(predicted, rel=0.1) and measured > 1.3 * mse(None)[0]


def test_a_jammer_slows_a_digital_link():
    def uses(dbm):
        air = AirComp("digital-rotated", [3], {"aps": 4, "area_m": 100}, {"jammer_dbm": dbm})
        return air.average([np.eye(3, 5000)]).channel_uses[0]

    assert uses(50) > 1.1 * uses(None)


@pytest.mark.parametrize(
    ("channel", "keys"),
    [
        ("awgn", {}),
        ("iid", {}),
        ("iid", {"pilots": "group"}),
        ("iid", {"pilots": "group", "csi": "perfect"}),
        ("rayleigh", {"pilots": "group"}),
    ],
)
def test_each_blind_device_arrives_with_its_share(channel, keys):
    network = Network(aps=1, ap_antennas=64) if channel != "rayleigh" else Network(aps=16, area_m=50)
    air = AirComp(preset("blind", **keys), [4], network, channel=channel)
    vectors = np.kron(np.eye(4), [1.0, -1.0])
    estimate = np.mean([air.average([vectors]).estimates[0] for _ in range(400)], axis=0)
    np.testing.assert_allclose(estimate, vectors.mean(axis=0), rtol=0.1)
