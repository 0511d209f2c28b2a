"""The parts of the batched Monte Carlo: its vectors, its stacked designs, and what it covers."""

import itertools
from dataclasses import dataclass, fields, replace

import numpy as np
import pytest
from scipy import stats

from flower_ota import Network, Radio, Scheme, preset
from flower_ota.channel.design.choose import design, predicted_mse
from flower_ota.channel.design.pieces import SOLVERS
from flower_ota.channel.models.drift import Drifting
from flower_ota.channel.models.fading import Fading
from flower_ota.channel.models.rayleigh import rayleigh
from flower_ota.channel.models.textbook import awgn, iid
from flower_ota.channel.monte_carlo import coverage, designs
from flower_ota.channel.monte_carlo.coverage import reason_to_loop
from flower_ota.channel.monte_carlo.vectors import normal_coordinates
from flower_ota.channel.scenario import RadioGroup, Scenario

NETWORK = Network(aps=4, ap_antennas=2, bs_antennas=3, area_m=200)
ONE_ANTENNA = Network(aps=1, ap_antennas=1)
FULL_POWER = Scheme(solver="full-power")


@pytest.mark.parametrize(("vectors", "entries"), [(3, 1), (3, 2), (5, 4), (4, 5), (3, 30)])
def test_the_coordinates_have_the_inner_products_of_whole_vectors(vectors, entries):
    rng = np.random.default_rng(0)
    coordinates = normal_coordinates(rng, 20_000, vectors, entries)
    whole = rng.standard_normal((20_000, vectors, entries))
    weights = rng.standard_normal(vectors)

    def measures(rows, sums):
        gram = rows @ rows.swapaxes(1, 2)
        first_row = gram[:, 0].T
        last_row = gram[:, -1].T
        return [*first_row, *last_row, gram @ weights @ weights, sums[:, -1], gram[:, 0, 1] * sums[:, 0] ** 2]

    ours = measures(coordinates, coordinates[..., 0] * np.sqrt(entries))
    for sample, expected in zip(ours, measures(whole, whole.sum(axis=2)), strict=True):
        assert stats.ks_2samp(sample, expected).pvalue > 1e-4


def stack_of(scheme, sizes, network=NETWORK, model=rayleigh, radio=None, draws=12):
    """Return a stack of problems and its true channels. Device 1 has no channel in the first draw."""
    rng = np.random.default_rng(1)
    scenario = Scenario(network, radio or Radio(), scheme, [RadioGroup(size) for size in sizes], model=model)
    group = scenario.group
    statistics = scenario.statistics(np.arange(len(group)), slice(None), scenario.radio)
    h = np.array([scenario.fading.draw(rng, 1)[0] for _ in range(draws)])
    h_hat = h.copy()
    if not statistics.is_perfect:
        h_hat = np.array([statistics.estimate(statistics.observe_pilots(block, rng)) for block in h])
    if scheme.solver != "blind":
        h_hat[0, 1] = 0
    is_sending = group != 2  # The third group has ended, as in a later section of the frame.
    share = 1 / np.bincount(group)[group]
    stack = designs.ProblemStack(
        h_hat=h_hat,
        errors=statistics.error_covariance,
        group=group,
        target=share * rng.uniform(0.5, 2, h.shape[:2]) * is_sending,
        max_power=rng.uniform(0.5, 2, len(group)) * scenario.max_power * is_sending,
        weight=np.ones(len(sizes)),
        noise_power=statistics.noise_power,
        statistics=statistics,
        share=share,
    )
    return stack, h


def assert_same_designs(scheme, stack, h):
    """Compare what a phase that is common to b and v cannot change. Return b."""
    b, v = designs.design_stack(stack, scheme)
    gains = designs.effective_gains(h, b, v)
    mse = designs.predicted_mse(stack, b, v, scheme, h)
    b = np.broadcast_to(b, stack.target.shape)
    for draw, channels in enumerate(h):
        problem = stack.single(draw)
        expected = design(problem, scheme)
        expected_gains = np.einsum("gln,kln,k->gk", expected.v.conj(), channels, expected.b)
        np.testing.assert_allclose(abs(b[draw]), abs(expected.b), rtol=1e-9)
        np.testing.assert_allclose(abs(v[draw]), abs(expected.v), atol=1e-7 * abs(expected.v).max())
        np.testing.assert_allclose(gains[draw], expected_gains, atol=1e-7 * abs(expected_gains).max())
        np.testing.assert_allclose(mse[draw], predicted_mse(problem, expected, scheme, channels), rtol=1e-6)
    return b


RECEIVERS = [{}, {"receiver": "cellular"}, {"receiver": "level2", "cluster_size": 1}]
COMBINERS = [{}, {"real_part": True}, {"combiner": "maximum-ratio"}, {"combiner": "zero-forcing"}]


@pytest.mark.parametrize("solver", designs.POWER_CONTROLS)
@pytest.mark.parametrize("combiner", COMBINERS, ids=str)
def test_a_stack_gets_the_designs_of_its_single_problems(solver, combiner):
    for receiver, unbiased, sizes in itertools.product(RECEIVERS, (False, True), ([3, 2], [9, 10, 2])):
        scheme = Scheme(solver=solver, unbiased=unbiased, **receiver, **combiner)
        assert_same_designs(scheme, *stack_of(scheme, sizes, draws=3))


@pytest.mark.parametrize("name", ["level1", "level1-lsfd"])
@pytest.mark.parametrize("unbiased", [False, True])
def test_a_stack_gets_level_1s_designs(name, unbiased):
    scheme = preset(name, unbiased=unbiased)
    assert_same_designs(scheme, *stack_of(scheme, [3, 2, 2]))


@pytest.mark.parametrize("model", [rayleigh, awgn])
@pytest.mark.parametrize(
    "scheme",
    [
        preset("blind"),
        preset("blind", cluster_size=1, unbiased=True),
        preset("truncated-inversion"),
        preset("truncated-inversion", cutoff=2, power_limit="average"),
        preset("truncated-inversion", cutoff=100, unbiased=True),
    ],
)
def test_a_stack_gets_the_published_designs(scheme, model):
    assert_same_designs(scheme, *stack_of(scheme, [5], model=model))


@pytest.mark.parametrize(
    ("mse_target_db", "senders"), [(None, {7, 8}), (-12, {1, 2, 3, 4, 5, 6, 7, 8}), (-99, {1})]
)
def test_one_antenna_forcing_drops_the_devices_that_the_search_drops(mse_target_db, senders):
    scheme = preset("uniform-forcing", mse_target_db=mse_target_db)
    stack, h = stack_of(scheme, [8], ONE_ANTENNA, iid, Radio(snr_db=10), draws=200)
    counts = set(np.count_nonzero(assert_same_designs(scheme, stack, h), axis=1))
    assert counts <= senders
    assert len(counts) >= len(senders) / 2


def scenario_of(scheme=FULL_POWER, radio=None, network=NETWORK, **others):
    return Scenario(network, radio or Radio(), scheme, [RadioGroup(3)], **others)


@pytest.mark.parametrize(
    ("keys", "reason"),
    [
        ({"solver": "auto"}, "alternating"),
        ({"solver": "quasi-newton"}, "quasi-newton"),
        ({"solver": "uniform-forcing"}, "several antennas"),
        ({"solver": lambda problem: None}, "power control"),
        ({"combiner": lambda problem, b: None}, "combiner"),
        ({"detector": lambda problem, b, y: None}, "detector"),
        ({"receiver": "error-free"}, "error-free"),
        ({"gain_feedback": 0.1}, "gain_feedback"),
        ({"scheduler": "round-robin", "participants": 2}, "scheduler"),
        ({"participants": 2}, "participants"),
        ({"payload": "sign"}, "sign"),
        ({"payload": "update", "clip": 1.0}, "clip"),
        ({"payload": "update", "keep": 0.5}, "keep"),
        ({"rotate": True}, "rotate"),
        ({"packing": "complex"}, "packing"),
        ({"symbols": "correlated"}, "symbols"),
        ({"subgroups": 3}, "subgroups"),
        ({"access": "mmse"}, "access"),
    ],
)
def test_a_scheme_that_is_not_covered_takes_the_loop(keys, reason):
    assert reason in reason_to_loop(scenario_of(replace(FULL_POWER, **keys)))


@pytest.mark.parametrize(
    "key",
    ["block_symbols", "phase_error_deg", "speed_kmh", "timing_error_ns", "fronthaul_bits", "jammer_dbm"],
)
def test_a_radio_that_is_not_covered_takes_the_loop(key):
    assert key in reason_to_loop(scenario_of(radio=Radio(**{key: 8})))


def test_drift_and_dead_links_take_the_loop():
    def with_dead_link(scene):
        return Fading.gaussian(iid(scene).correlation * np.arange(3)[:, None, None, None])

    assert "round_correlation" in reason_to_loop(scenario_of(model=Drifting(iid, 0.5)))
    assert "no link" in reason_to_loop(scenario_of(model=with_dead_link))


@pytest.mark.parametrize(("place", "kind"), [("scheme", Scheme), ("radio", Radio), ("network", Network)])
def test_a_key_that_is_added_later_takes_the_loop_once_it_is_set(place, kind):
    @dataclass(frozen=True)
    class Extended(kind):
        new_key: float = 0.0

    keys = {"solver": "full-power"} if kind is Scheme else {}
    assert reason_to_loop(scenario_of(**{place: Extended(**keys)})) is None
    assert reason_to_loop(scenario_of(**{place: Extended(**keys, new_key=1.0)})) == "the key new_key"


def test_a_solver_that_is_added_later_takes_the_loop(monkeypatch):
    monkeypatch.setitem(SOLVERS, "new", SOLVERS["full-power"])
    assert "new" in reason_to_loop(scenario_of(Scheme(solver="new")))


def test_every_covered_key_exists():
    assert set(coverage._SCHEME_KEYS) - {key.name for key in fields(Scheme)} == {"power_control"}
    assert set(coverage._RADIO_KEYS) <= {key.name for key in fields(Radio)}
    assert set(coverage._NETWORK_KEYS) <= {key.name for key in fields(Network)}
