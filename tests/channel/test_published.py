"""The field's baselines and the costs of a round, against known answers."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.optimize import minimize

from flower_ota import preset
from flower_ota.channel.checks import InputError
from flower_ota.channel.covariance import ErrorCovariance
from flower_ota.channel.design.choose import design
from flower_ota.channel.design.problem import DesignProblem
from flower_ota.channel.link.quantisers import after_rotation, over_range
from flower_ota.channel.scheme import Scheme
from tests.channel.links import TARGET, Sent, air_for, errors, radiated, send, white
from tests.channel.problems import gaussian

UNIT = {"max_power_dbm": 0, "pilot_power_dbm": 0, "noise_dbm": 0}


def known(h, target=1.0, power=1.0, noise=0.1):
    """Return one receiver's problem for the channels h (K, N), which it knows exactly."""
    h = np.asarray(h, complex)[:, None]
    each = np.ones(len(h))
    exact = ErrorCovariance(np.zeros((*h.shape, h.shape[2]), complex))
    return DesignProblem(h, exact, np.zeros(len(h), int), target * each, power * each, np.ones(1), noise)


def test_level3_finds_the_optimal_power_control_for_one_antenna():
    chosen = design(known([[0.2], [0.5], [1], [2]]), Scheme(tolerance=1e-14, max_iterations=5000))
    assert chosen.trace[-1] == pytest.approx(29 / 39, rel=1e-6)


@pytest.mark.parametrize("cutoff", [0.1, 1])
def test_truncated_inversion_silences_the_known_share_and_aligns_the_rest(cutoff):
    gains, scheme = np.linspace(0.5, 3, 20), preset("truncated-inversion", cutoff=cutoff, csi="perfect")
    link, silent = air_for(scheme, [20], model=white(1, gains), **UNIT), []
    for number in range(400):
        h, problem = link.estimate(number)
        chosen = design(replace(problem, target=np.ones(20)), scheme)
        sent = chosen.b != 0
        np.testing.assert_array_equal(sent, abs(h[:, 0, 0]) ** 2 >= cutoff * gains)
        np.testing.assert_allclose((h[:, 0, 0] * chosen.b)[sent], np.sqrt(0.5 * cutoff) * np.ones(sent.sum()))
        assert np.abs(chosen.b).max() <= 1
        assert np.vdot(chosen.v, h[:, 0, 0] @ chosen.b) == pytest.approx(20 * sent.any())
        silent.append(1 - sent.mean())
    assert np.mean(silent) == pytest.approx(1 - np.exp(-cutoff), abs=0.015)


@pytest.mark.parametrize("devices", [1, 3])
def test_uniform_forcing_on_orthogonal_channels_gives_the_sum_of_the_single_devices_errors(devices):
    norms, weights = np.array([0.5, 2, 1])[:devices], np.array([1, 3, 2])[:devices]
    h = norms[:, None] * np.linalg.qr(gaussian(np.random.default_rng(0), 5, devices))[0].T
    chosen = design(known(h, weights, power=2), preset("uniform-forcing"))
    assert chosen.trace[-1] == pytest.approx(np.sum(0.1 * weights**2 / (2 * norms**2)), rel=1e-6)
    np.testing.assert_allclose(h @ chosen.v[0, 0].conj() * chosen.b, weights)
    assert np.max(abs(chosen.b) ** 2) == pytest.approx(2)


def test_uniform_forcing_is_near_the_best_of_many_searches_by_a_general_solver():
    rng, ratios = np.random.default_rng(0), []
    for h in gaussian(rng, 8, 5, 4):
        reached = {"type": "ineq", "fun": lambda m, h=h: abs(h @ m.view(complex).conj()) ** 2 - 1}
        found = [minimize(lambda m: m @ m, start, constraints=reached) for start in rng.normal(size=(10, 8))]
        best = min(each.fun for each in found if each.success)
        ratios.append(design(known(h, noise=1), preset("uniform-forcing")).trace[-1] / best)
    assert min(ratios) > 0.999 and np.mean(ratios) < 1.15


@pytest.mark.parametrize(("target_db", "expected"), [(10, [1, 1, 1]), (-9, [1, 0, 1]), (-40, [0, 0, 1])])
def test_uniform_forcing_schedules_the_most_devices_that_meet_the_target(target_db, expected):
    chosen = design(known(np.diag([1, 0.1, 2])), preset("uniform-forcing", mse_target_db=target_db))
    assert (chosen.b != 0).tolist() == expected


def test_blind_devices_give_the_known_mse_of_the_mean():
    devices, antennas, length = 4, 8, 20_000
    air = air_for(preset("blind", csi="perfect"), [devices], length, white(antennas), block_symbols=6, **UNIT)
    symbols = np.random.default_rng(0).choice(np.float32([-1, 1]), (devices, length))
    reception = air.send(1, {k: Sent(row, 1 / devices) for k, row in enumerate(symbols)})
    assert reception.predicted_mse[0] == pytest.approx((devices + 1) / (devices * antennas), rel=0.03)
    assert np.vdot(reception.sums[0], symbols.mean(axis=0)) / (length / devices) == pytest.approx(1, abs=0.03)


@pytest.mark.parametrize("name", ["truncated-inversion", "uniform-forcing", "blind"])
def test_a_baselines_predicted_mse_is_met_on_a_cell_free_network(name):
    air = air_for(preset(name, packing="complex"), length=20_000, block_symbols=43, pilot_power_dbm=0)
    measured, predicted = errors(air, 2, length=20_000)
    assert measured == pytest.approx(predicted, rel=0.1)


def test_a_baseline_for_one_task_refuses_groups_that_send_together():
    with pytest.raises(InputError, match="blind was published for one task"):
        air_for(preset("blind", sharing="together"))


def test_quantising_has_no_bias_and_the_variance_that_it_reports():
    symbols, rng = np.random.default_rng(0).standard_normal(50, np.float32), np.random.default_rng(1)
    draws = np.array([over_range(symbols, 2, rng)[0] for _ in range(4000)])
    assert len(np.unique(draws.round(4))) == 4
    np.testing.assert_allclose(draws.mean(axis=0), symbols, atol=0.05)
    assert np.mean((draws - symbols) ** 2) == pytest.approx(over_range(symbols, 2, rng)[1], rel=0.02)


def test_a_digital_uplink_of_32_bits_is_error_free():
    reception, exact = send(air_for(preset("digital", bits=32)), 1)
    np.testing.assert_allclose(reception.sums, exact, atol=1e-7)
    assert not reception.predicted_mse.any()


@pytest.mark.parametrize("access", ["mmse", "tdma"])
def test_a_digital_round_lasts_as_long_as_shannons_rates_say(access):
    air = air_for(preset("digital", access=access, bits=4), model=white(3, [1, 2, 3, 4, 5]), **UNIT)
    problem = air.estimate(1)[1]
    h, errors = problem.h_hat[:, 0], problem.error_cov[:, 0]

    def rate(k, sending):
        others = [j for j in sending if j != k and access == "mmse"]
        rest = np.eye(3) + errors[k] + sum(np.outer(h[j], h[j].conj()) + errors[j] for j in others)
        return np.log2(1 + np.vdot(h[k], np.linalg.solve(rest, h[k])).real)

    left, slots, clock = dict.fromkeys(range(5), 4 * 600 + 64), np.zeros(5), 0
    while left:  # a device that is done falls silent
        rates = {k: rate(k, left) for k in left}
        first = min(left, key=lambda k: left[k] / rates[k])
        step = left.pop(first) / rates[first]
        left, clock = {k: bits - step * rates[k] for k, bits in left.items()}, clock + step
        slots[first] = np.ceil(clock)
    reception, pilots = send(air, 1)[0], 3 if access == "mmse" else 1
    done = slots + pilots
    expected = [max(done[:3]), max(done[3:])] if access == "mmse" else [sum(done[:3]), sum(done)]
    assert reception.ledger.channel_uses.tolist() == expected
    np.testing.assert_allclose(radiated(reception), [sum(done[:3]), sum(done[3:])])
    if access == "tdma":  # one pilot symbol
        np.testing.assert_allclose(errors[:, 0, 0], np.arange(1, 6) / np.arange(2, 7))


def test_a_digital_server_averages_the_devices_that_have_a_link():
    air = air_for(preset("digital", bits=32), [3], 4, white(2, [1, 0, 1]), **UNIT)
    reception = air.send(1, {k: Sent(np.full(4, 2.0**k, np.float32), 1 / 3) for k in range(3)})
    np.testing.assert_allclose(reception.sums[0], 2.5)
    assert reception.ledger.channel_uses[0] < 1e4


@pytest.mark.parametrize(
    ("sharing", "block", "uses", "pilots"),
    [
        ("together", None, [603, 603], [3, 3]),
        ("together", 103, [618, 618], [18, 18]),
        ("turns", 103, [618, 1230], [18, 12]),
    ],
)
def test_costs_count_every_pilot_and_symbol(sharing, block, uses, pilots):
    scheme = Scheme(solver="full-power", sharing=sharing)
    reception = send(air_for(scheme, block_symbols=block, max_power_dbm=10, pilot_power_dbm=20), 1)[0]
    symbols = np.random.default_rng(1).standard_normal((5, 600), np.float32)
    data = [10 * np.sum(symbols[:3] ** 2), 10 * np.sum(symbols[3:] ** 2)]
    assert reception.ledger.channel_uses.tolist() == uses
    np.testing.assert_allclose(radiated(reception), data + 100 * np.multiply([3, 2], pilots), rtol=1e-5)


def test_a_device_that_lowers_its_power_radiates_less():
    reception = air_for(Scheme(), [3], 4).send(1, dict.fromkeys(range(3), Sent(np.ones(4, "f"), TARGET)))
    power = abs(reception.designs[0].b) ** 2
    assert power.min() < 90
    assert radiated(reception)[0] == pytest.approx(4 * power.sum() + 3 * 3 * 100)


@pytest.mark.parametrize("real_part", [False, True])
@pytest.mark.parametrize("noise", [0.1, 1e-3])
def test_quasi_newton_finds_the_known_optimum_for_one_antenna(noise, real_part):
    for h in gaussian(np.random.default_rng(0), 10, 20):
        gains, power = np.sort(abs(h)), noise / (1 + real_part)
        level = min((power + gains[:k] @ gains[:k]) / gains[:k].sum() for k in range(1, 21))
        best = ((np.minimum(gains / level, 1) - 1) ** 2).sum() + power / level**2
        chosen = design(known(h[:, None], noise=noise), Scheme(solver="quasi-newton", real_part=real_part))
        assert chosen.trace[-1] == pytest.approx(best, rel=0.02)


@pytest.mark.parametrize(("bits", "known_error"), [(1, 0.571), (2, 0.133)])
def test_the_rotated_quantiser_has_the_known_error_and_no_bias_on_heavy_tails(bits, known_error):
    rng = np.random.default_rng(0)
    symbols = rng.standard_normal(2000, np.float32) ** 5
    draws, variances = zip(*(after_rotation(symbols, bits, rng) for _ in range(200)), strict=True)
    power = np.mean(symbols**2)
    assert np.mean((np.array(draws) - symbols) ** 2) / power == pytest.approx(known_error, rel=0.05)
    assert variances[0] / power == pytest.approx(known_error, rel=0.005)
    assert np.mean((np.mean(draws, axis=0) - symbols) ** 2) / power < 2 * known_error / 200


def test_sets_of_one_are_tdma_and_one_set_of_all_has_orthogonal_pilots():
    def uses(radio=None, **keys):
        return send(air_for(preset("digital-rotated", **keys), **radio or {}), 1)[0].ledger.channel_uses

    assert uses(at_once=1).max() == uses(access="tdma").max()
    assert uses(at_once=5).tolist() == uses({"pilots": "orthogonal"}).tolist()
    assert uses(at_once=5).max() < uses(at_once=2).max() < uses(at_once=1).max()
