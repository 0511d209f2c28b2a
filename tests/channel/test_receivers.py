from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from flower_ota.channel.checks import InputError
from flower_ota.channel.covariance import ErrorCovariance
from flower_ota.channel.design.choose import design, predicted_mse
from flower_ota.channel.design.mse import closed_form_mse
from flower_ota.channel.scheme import Scheme
from tests.channel.dense import Dense
from tests.channel.problems import gaussian, monte_carlo_mse, problems, random_problem

RECEIVERS = st.sampled_from(["level3", "cellular"])
SOLVERS = st.sampled_from(["alternating", "quasi-newton"])


def sites_of(problem, receiver):
    return [[g] for g in range(len(problem.weight))] if receiver == "cellular" else None


@given(problems(), RECEIVERS, st.integers(0, 6))
def test_alternating_equals_the_dense_equations(problem, receiver, iterations):
    dense = Dense(problem, sites_of(problem, receiver))
    b, v = dense.alternate(iterations)
    chosen = design(problem, Scheme(receiver, max_iterations=iterations, tolerance=0))
    np.testing.assert_allclose(chosen.b, b, rtol=1e-7)
    np.testing.assert_allclose(chosen.v, dense.padded(v), atol=1e-8)
    np.testing.assert_allclose(closed_form_mse(problem, chosen.b, chosen.v), dense.mse(b, v), rtol=1e-7)
    assert chosen.trace[-1] == pytest.approx(problem.weight @ dense.mse(b, v))
    assert len(chosen.trace) == iterations + 1


@given(problems())
def test_level1_averages_each_aps_own_dense_combiner(problem):
    b, sites = np.sqrt(problem.max_power), problem.h_hat.shape[1]
    local = [Dense(problem, [[site]] * len(problem.weight)).combiners(b) for site in range(sites)]
    chosen = design(problem, Scheme("level1"))
    np.testing.assert_allclose(chosen.b, b)
    np.testing.assert_allclose(chosen.v, np.swapaxes(local, 0, 1) / sites, atol=1e-10)


def test_level1_is_evaluated_on_the_true_channel():
    problem = random_problem()
    h = problem.h_hat + 0.3 * gaussian(np.random.default_rng(0), *problem.h_hat.shape)
    chosen = design(problem, Scheme("level1"))
    known = Dense(replace(problem, h_hat=h, errors=ErrorCovariance(0 * problem.error_cov)))
    expected = known.mse(chosen.b, chosen.v.reshape(3, -1))
    np.testing.assert_allclose(predicted_mse(problem, chosen, Scheme("level1"), h), expected)


@given(st.booleans().flatmap(problems), RECEIVERS, SOLVERS, st.booleans())
def test_power_stays_within_limits_and_the_objective_never_rises(problem, receiver, solver, real_part):
    chosen = design(problem, Scheme(receiver, solver, real_part=real_part, max_iterations=20, tolerance=0))
    assert (np.abs(chosen.b) ** 2 <= problem.max_power * (1 + 1e-12)).all()
    assert (np.diff(chosen.trace) <= 1e-10 * chosen.trace[0]).all()
    achieved = problem.weight @ closed_form_mse(problem, chosen.b, chosen.v, real_part)
    assert chosen.trace[-1] == pytest.approx(achieved, rel=1e-7)


@given(problems(), SOLVERS)
def test_level2_has_the_design_of_level3(problem, solver):
    second, third = (
        design(problem, Scheme(level, solver, max_iterations=5)) for level in ("level2", "level3")
    )
    np.testing.assert_array_equal(second.b, third.b)
    np.testing.assert_array_equal(second.v, third.v)


@pytest.mark.parametrize("receiver", ["level1", "level3", "cellular"])
def test_the_papers_closed_form_matches_monte_carlo(receiver):
    problem = random_problem()
    chosen = design(problem, Scheme(receiver))
    expected = monte_carlo_mse(problem, chosen.b, chosen.v)
    np.testing.assert_allclose(closed_form_mse(problem, chosen.b, chosen.v), expected, rtol=0.03)


@pytest.mark.parametrize(("correlated", "real_part"), [(True, False), (False, True), (True, True)])
def test_the_improved_closed_forms_match_monte_carlo(correlated, real_part):
    problem = random_problem(correlated=correlated)
    chosen = design(problem, Scheme(solver="quasi-newton", real_part=real_part))
    expected = monte_carlo_mse(problem, chosen.b, chosen.v, real_part)
    np.testing.assert_allclose(closed_form_mse(problem, chosen.b, chosen.v, real_part), expected, rtol=0.03)


@pytest.mark.parametrize("solver", ["alternating", "quasi-newton"])
@pytest.mark.parametrize(("correlated", "real_part"), [(False, False), (True, False), (True, True)])
def test_no_small_feasible_change_improves_a_converged_design(solver, correlated, real_part):
    problem, rng = (
        random_problem(sizes=(2, 2), sites=2, antennas=2, correlated=correlated),
        np.random.default_rng(0),
    )
    chosen = design(problem, Scheme(solver=solver, real_part=real_part, tolerance=1e-13, max_iterations=5000))
    for _ in range(100):
        b = chosen.b + 1e-3 * gaussian(rng, 4)
        b /= np.maximum(1, np.abs(b) / np.sqrt(problem.max_power))
        v = chosen.v + 1e-4 * gaussian(rng, *chosen.v.shape)
        assert problem.weight @ closed_form_mse(problem, b, v, real_part) > chosen.trace[-1] * (1 - 1e-6)


def test_the_papers_threshold_is_absolute_and_quasi_newtons_is_relative():
    problem = random_problem()
    tiny = replace(problem, target=problem.target * 1e-7)
    assert len(design(tiny, Scheme()).trace) == 2 < len(design(problem, Scheme()).trace)
    large, small = (design(each, Scheme(solver="quasi-newton")).trace for each in (problem, tiny))
    np.testing.assert_allclose(small, large * 1e-14, rtol=1e-5)


def test_a_groups_weight_buys_it_a_lower_error():
    problem = replace(random_problem(), weight=np.ones(3))
    favoured = replace(problem, weight=np.array([20.0, 1, 1]))
    before, after = (
        predicted_mse(each, design(each, Scheme()), Scheme(), None) for each in (problem, favoured)
    )
    assert after[0] < before[0] and after[1:].sum() > before[1:].sum()


@pytest.mark.parametrize("solver", ["alternating", "quasi-newton", "channel-inversion"])
@pytest.mark.parametrize("silent", [[0], [0, 1, 2], list(range(9))])
def test_silent_devices_and_groups_send_nothing(solver, silent):
    problem = random_problem()
    problem.target[silent] = problem.max_power[silent] = 0
    chosen = design(problem, Scheme(solver=solver, max_iterations=10))
    assert not chosen.b[silent].any() and np.isfinite(chosen.v).all() and np.isfinite(chosen.trace).all()


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"receiver": "level1", "solver": "alternating"}, "CPU knows no channel"),
        ({"receiver": "level1", "real_part": True}, "real_part"),
        ({"receiver": "level1", "symbols": "correlated"}, "symbols"),
        ({"receiver": "level1", "combiner": "zero-forcing"}, "Level 1 has mmse and lsfd"),
        ({"receiver": "error-free", "payload": "update"}, "no radio"),
        ({"receiver": "cellular", "cluster_size": 2}, "one base station"),
        ({"combiner": "lsfd"}, "Set receiver to level1"),
        ({"combiner": "maximum-ratio", "solver": "quasi-newton"}, "optimises for the mmse"),
        ({"combiner": "zero-forcing", "real_part": True}, "does not minimise"),
        ({"solver": "newton"}, "Did you mean 'quasi-newton'"),
    ],
)
def test_senseless_schemes_are_refused(keys, message):
    with pytest.raises(InputError, match=message):
        Scheme(**keys)
