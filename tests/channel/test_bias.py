from dataclasses import replace

import numpy as np
import pytest

from flower_ota import preset
from flower_ota.channel.design.bias import GainFeedback
from flower_ota.channel.design.choose import design, predicted_mse
from flower_ota.channel.models.network import Network
from flower_ota.channel.radio import Radio
from flower_ota.channel.randomness import Streams
from tests.channel.links import Group, Link, Sent
from tests.channel.problems import monte_carlo_mse, random_problem

NETWORK = Network(aps=9, ap_antennas=2, bs_antennas=16, area_m=200)


@pytest.mark.parametrize(
    "name",
    ["level1", "level2", "cellular-no-tco", "level3-plus", "maximum-ratio", "zero-forcing", "user-centric"],
)
def test_the_sum_arrives_with_gain_1_and_the_mse_is_that_of_the_final_combiner(name):
    scheme, problem = preset(name, unbiased=True), random_problem(correlated=name == "level3-plus")
    chosen, biased = design(problem, scheme), design(problem, preset(name))
    np.testing.assert_array_equal(chosen.b, biased.b)
    mixing = np.eye(9) if problem.symbol_correlation is None else problem.symbol_correlation
    symbols = np.random.default_rng(0).multivariate_normal(np.zeros(9), mixing, 200_000)
    arriving = np.einsum("gln,kln,k->gk", chosen.v.conj(), problem.h_hat, chosen.b).real
    got, wanted = symbols @ arriving.T, symbols @ problem.targets.T
    np.testing.assert_allclose((got * wanted).sum(0) / (wanted**2).sum(0), 1, atol=0.015)
    measured = monte_carlo_mse(problem, chosen.b, chosen.v, scheme.real_part)
    np.testing.assert_allclose(predicted_mse(problem, chosen, scheme, None), measured, rtol=0.03)


def test_a_relative_objective_serves_a_group_alike_whatever_the_size_of_its_numbers():
    problem = random_problem()
    larger = replace(problem, target=problem.target * np.where(problem.group == 0, 100, 1))
    for objective, is_alike in (("relative", True), ("absolute", False)):
        scheme = preset("level3", objective=objective, max_iterations=20, tolerance=0)
        assert np.allclose(design(problem, scheme).b, design(larger, scheme).b) == is_alike


def mean_gains(scheme, dropout=0.0, weakest=None):
    """Return each device's mean gain through the true channel, and the link. Device k sends a 1 in slot k."""
    power = -15 if scheme.receiver == "cellular" else -35  # a base station is further from its devices
    groups = [Group(5, 10, max_power_dbm=[weakest or power, *[power] * 4]), Group(5, 10)]
    link = Link(NETWORK, Radio(max_power_dbm=power), scheme, groups, Streams())
    rng, gains = np.random.default_rng(0), [[] for _ in range(10)]
    for number in range(1, 1201 if dropout else 401):
        present = np.flatnonzero(rng.random(10) >= dropout)
        # So large a symbol drowns the noise, which the design is not told of.
        reception = link.send(number, {k: Sent(1e4 * np.eye(10, dtype="f")[k], 0.1) for k in present})
        for k in present:
            gains[k].append(reception.sums[k // 5][k] / 1e3)
    return np.array([np.mean(each[40:]) for each in gains]), link


@pytest.mark.parametrize("dropout", [0, 0.3])
@pytest.mark.parametrize("receiver", ["level3", "cellular"])
def test_with_feedback_each_devices_gain_averages_1(receiver, dropout):
    scheme = preset(f"{receiver}-balanced", max_iterations=8)
    np.testing.assert_allclose(mean_gains(scheme, dropout)[0], 1, atol=0.03)
    assert np.abs(mean_gains(replace(scheme, gain_feedback=0), dropout)[0] - 1).max() > 0.15


def test_a_device_that_cannot_be_heard_leaves_its_share_to_the_others_and_does_not_wind_up():
    gains, link = mean_gains(preset("level3-balanced", max_iterations=8), weakest=-150)
    np.testing.assert_allclose(gains, [0, *[5 / 4] * 4, *[1] * 5], atol=0.03)
    assert link.memory["gains"]["w"].max() == 3


def test_an_absent_device_keeps_its_weight():
    memory = {"w": np.array([0.5, 0, -1, 2])}
    feedback = GainFeedback(0.3, np.array([0, 0, 0, 1]), memory)
    feedback.learn(np.array([0, 1, 9, 0]), np.array([False, True, True, False]))
    np.testing.assert_allclose(memory["w"], [0.5, 0, -1.9, 2])


def test_a_group_that_the_solver_gives_up_is_not_blown_up():
    problem = random_problem()
    biased, chosen = (design(problem, preset("cellular", unbiased=switch)) for switch in (False, True))
    assert np.abs(chosen.b[problem.group == 1]).max() < 1e-20
    np.testing.assert_array_equal(chosen.v[1], biased.v[1])
    assert np.linalg.norm(chosen.v[0]) > np.linalg.norm(biased.v[0])
