from dataclasses import replace

import numpy as np
import pytest

from flower_ota.channel.checks import InputError
from flower_ota.channel.design.choose import design
from flower_ota.channel.design.level1 import lsfd_weights
from flower_ota.channel.design.mse import closed_form_mse, effective_gains
from flower_ota.channel.design.problem import DesignProblem
from flower_ota.channel.models.propagation import local_scattering
from flower_ota.channel.scheme import Scheme
from flower_ota.channel.sound.estimation import ChannelStatistics
from tests.channel.dense import Dense
from tests.channel.problems import random_problem


def test_zero_forcing_after_channel_inversion_aligns_every_device():
    problem = random_problem()
    chosen = design(problem, Scheme(combiner="zero-forcing", solver="channel-inversion"))
    np.testing.assert_allclose(
        effective_gains(problem.h_hat, chosen.b, chosen.v), problem.targets, atol=1e-10
    )
    arriving = np.abs(chosen.b) * np.linalg.norm(problem.h_hat, axis=(1, 2)) / problem.target
    for members in problem.members:
        assert np.ptp(arriving[members]) < 1e-10
        assert (np.abs(chosen.b) ** 2 / problem.max_power)[members].max() == pytest.approx(1)


def test_maximum_ratio_points_along_the_channels_with_the_best_scale():
    problem = random_problem(sizes=(1, 2))
    chosen = design(problem, Scheme(combiner="maximum-ratio"))
    np.testing.assert_allclose(np.abs(chosen.b) ** 2, problem.max_power)
    ratio = chosen.v[0] / problem.h_hat[0]
    np.testing.assert_allclose(ratio, ratio[0, 0])
    best = closed_form_mse(problem, chosen.b, chosen.v)
    for factor in (0.99, 1.01, np.exp(0.01j), np.exp(-0.01j)):
        assert (closed_form_mse(problem, chosen.b, factor * chosen.v) > best).all()


def test_a_cluster_is_the_dense_receiver_on_its_devices_strongest_sites():
    problem = random_problem(sizes=(2, 1), sites=7)
    gain = (np.abs(problem.h_hat) ** 2).sum(axis=2) + np.einsum("klnn->kl", problem.error_cov).real
    sites = [
        sorted({site for row in gain[members] for site in np.argsort(row)[-2:]})
        for members in problem.members
    ]
    dense = Dense(problem, sites)
    chosen = design(problem, Scheme(cluster_size=2, max_iterations=4, tolerance=0))
    np.testing.assert_allclose(chosen.v, dense.padded(dense.alternate(4)[1]), atol=1e-9)


def test_lsfd_weights_are_the_regression_of_the_sum_on_the_local_estimates():
    rng, group, pilot = np.random.default_rng(0), np.array([0, 0, 1]), np.array([0, 1, 0])
    correlation = local_scattering(rng.uniform(-1, 1, (3, 4)), 2, 0.3) * 10 ** rng.uniform(
        -1, 1, (3, 4, 1, 1)
    )
    statistics, b = ChannelStatistics(correlation, pilot, 1.0, 1.0), np.array([1, 2, 1.5]) + 0j
    problem = DesignProblem(
        None, statistics.error_covariance, group, np.ones(3), abs(b) ** 2, np.ones(2), 1.0, None, statistics
    )
    moments, wanted, draws = np.zeros((4, 4), complex), np.zeros(4, complex), 3000
    for _ in range(draws):  # the definition, with u and Z as in the paper
        h = statistics.draw_channel(rng)
        problem = replace(problem, h_hat=statistics.estimate(statistics.observe_pilots(h, rng)))
        v = 4 * design(problem, Scheme("level1")).v[0]
        u = np.einsum("ln,kln->lk", v.conj(), h) * b
        moments += (u @ u.conj().T + np.diag((np.abs(v) ** 2).sum(axis=1))) / draws
        wanted += u @ problem.targets[0] / draws

    def error(a):
        return (a.conj() @ moments @ a - 2 * a.conj() @ wanted).real + 2

    exact = np.linalg.solve(moments, wanted)
    assert error(lsfd_weights(problem, b)[0]) < 1.02 * error(exact) < 0.7 * error(np.full(4, 0.25))


def rule(body):
    names = {"np": np}
    exec(f"def rule(problem, b=None):\n    {body}", names)
    return names["rule"]


def test_own_power_control_gets_the_optimal_combiners():
    problem = random_problem()
    chosen = design(problem, Scheme(solver=rule("return np.sqrt(problem.max_power) / 2")))
    dense = Dense(problem)
    np.testing.assert_allclose(
        chosen.v, dense.padded(dense.combiners(np.sqrt(problem.max_power) / 2)), atol=1e-10
    )


@pytest.mark.parametrize(
    ("key", "body", "message"),
    [
        ("solver", "return 1.01 * np.sqrt(problem.max_power)", "above its limit"),
        ("solver", "return np.ones(2)", r"Return \(K,\)"),
        ("solver", "return np.full(9, np.nan)", "NaN"),
        ("solver", "return 'b'", "Return a NumPy array"),
        ("combiner", "return np.ones((3, 4, 3))", "does not serve it"),
    ],
)
def test_own_designs_are_checked(key, body, message):
    with pytest.raises(InputError, match=message):
        design(random_problem(), Scheme("cellular", **{key: rule(body)}))


def test_own_code_cannot_raise_its_limits():
    with pytest.raises(ValueError, match="read-only"):
        design(random_problem(), Scheme(solver=rule("problem.max_power[:] = 99")))
