"""Several dependent sums in a round, through the scheme's key `aggregator`."""

import numpy as np
import pytest

from flower_ota import AirComp, InputError, load_config, read_metrics, run_experiment
from tests.helpers import ROOT, assert_same_metrics, small, train

pytestmark = pytest.mark.usefixtures("no_report")

NETWORK = {"aps": 9, "ap_antennas": 4, "area_m": 100}
RNG = np.random.default_rng(0)
VECTORS = [RNG.normal(1, 1, (4, 300)), RNG.normal(0, 3, (3, 200))]
WEIGHTS = [np.array([1, 2, 3, 4]), np.array([1, 1, 2])]
MEDIAN = f"aggregator: '{ROOT}/examples/own_aggregator/median.py:geometric_median'"


def air(aggregator, radio=None, channel=None, **keys):
    scheme = {"base": "level3-no-tco", "payload": "update", "aggregator": aggregator} | keys
    if keys.get("receiver") == "error-free":
        del scheme["base"]
    return AirComp(scheme, [4, 3], NETWORK, {"pilots": "orthogonal"} | (radio or {}), channel)


def plain(context):
    return (yield context.updates)


def deviation(context):
    mean = yield context.updates
    variance = yield (context.updates - mean) ** 2
    return np.sqrt(np.abs(variance))


def test_one_yield_of_the_updates_is_the_usual_round():
    usual, programmed = (air(aggregator).average(VECTORS, WEIGHTS) for aggregator in (None, plain))
    for group in range(2):
        np.testing.assert_allclose(programmed.estimates[group], usual.estimates[group], atol=1e-4)
    np.testing.assert_allclose(programmed.mse_measured, usual.mse_measured, rtol=1e-2)
    np.testing.assert_array_equal(programmed.channel_uses, usual.channel_uses)
    np.testing.assert_allclose(programmed.energy_joules, usual.energy_joules, rtol=1e-5)


@pytest.mark.parametrize(
    "keys",
    [
        {"receiver": "error-free"},
        {},
        {"sharing": "turns", "side_channel": "digital"},
        {"access": "mmse", "bits": 12},
        {"symbols": "correlated", "real_part": True},
        {"modulation": "qam", "levels": 256, "unbiased": True},
    ],
    ids=str,
)
def test_a_later_sum_can_depend_on_an_earlier_one(keys):
    result = air(deviation, {"noise_dbm": -125}, **keys).average(VECTORS, WEIGHTS)
    for rows, weights, estimate, mse in zip(
        VECTORS, WEIGHTS, result.estimates, result.mse_measured, strict=True
    ):
        mean = np.average(rows, axis=0, weights=weights)
        expected = np.sqrt(np.average((rows - mean) ** 2, axis=0, weights=weights))
        assert np.mean((estimate - expected) ** 2) == pytest.approx(mse, rel=0.05, abs=1e-10)
        assert mse < 1e-2 * np.mean(expected**2)


def test_the_groups_advance_together_and_every_sum_and_broadcast_is_charged():
    def uneven(context):
        for length in [(40, 10, 70), (20, 30)][context.group]:
            yield np.tile(context.updates, 2)[:, :length]
        return context.updates[0]

    config = {
        "rounds": 1,
        "network": NETWORK,
        "radio": {"pilots": "orthogonal", "downlink_mbps": 1},
        "schemes": [{"name": "x", "base": "level3-no-tco", "payload": "update", "aggregator": uneven}],
        "groups": {
            name: {"task": "gaussian", "devices": n, "entries": 50} for name, n in (("a", 4), ("b", 3))
        },
    }
    first, second = train(load_config(config)).rows
    # Two sums have seven pilots, and the third only the first group's four.
    assert first["channel_uses"] == (7 + 40) + (7 + 30) + (4 + 70)
    assert second["channel_uses"] == (7 + 40) + (7 + 30)
    assert (first["downlink_scalars"], second["downlink_scalars"]) == (50 + 40 + 10, 50 + 20)
    assert (first["side_channel_scalars"], second["side_channel_scalars"]) == (3 * 4 * 3, 2 * 3 * 3)
    assert first["energy_joules"] == pytest.approx(4 * (120 + 18) * 0.1 / 20e6, rel=1e-4)
    assert first["round_seconds"] == pytest.approx(170 * 32e-6 + 158 / 20e6)


@pytest.mark.parametrize(("correlation", "is_same"), [(0, False), (0.5, True)])
def test_each_sum_has_new_noise_and_new_fading_unless_the_channel_has_memory(correlation, is_same):
    channels, averages = [], []

    def looking(problem):
        channels.append(problem.h_hat.copy())
        return np.sqrt(problem.max_power)

    def twice(context):
        for _ in range(2):
            averages.append((yield context.updates[:, :50]))
        return context.updates[0]

    radio = air(twice, channel={"round_correlation": correlation}, solver=looking, csi="perfect")
    radio.average(VECTORS)
    radio.average(VECTORS)
    assert len(channels) == 4 and not np.allclose(channels[1], channels[2], atol=0)
    assert np.array_equal(channels[0], channels[1]) == is_same
    assert not np.array_equal(averages[0], averages[2])


def test_the_run_that_measures_the_error_leaves_no_trace():
    def counting(context):
        context.memory["calls"] = context.memory.get("calls", 0) + 1
        context.shared["calls"] = context.shared.get("calls", 0) + 1
        average = yield context.updates
        context.record("calls", context.memory["calls"])
        context.record("all_calls", context.shared["calls"])
        context.record("first", average[0])
        return average

    radio = air(counting)
    results = [radio.average(VECTORS) for _ in range(2)]
    recorded = results[1].recorded[1]
    assert (recorded["own_calls"], recorded["own_all_calls"]) == (2, 4)
    assert recorded["own_first"] == pytest.approx(results[1].estimates[1][0], rel=1e-5)


def test_a_run_with_keep_dropouts_and_stale_updates_survives_a_resume(tmp_path):
    words = [
        f"schemes=[{{name: m, base: level3-crowd, side_channel: none, keep: 1/2, {MEDIAN}, "
        "deadline_seconds: 0.3, late: stale}]",
        "scheme_overrides={}",
        "group_overrides={dropout: 0.3, compute: {seconds_per_sample: 1e-3, spread: 1}}",
        "evaluate_every=1",
    ]
    whole = read_metrics(run_experiment(small(*words, "rounds=6"), tmp_path / "whole", workers=1))
    for rounds in (3, 6):
        run_experiment(small(*words, f"rounds={rounds}"), tmp_path / "parts", workers=1, resume=True)
    assert_same_metrics(whole, read_metrics(tmp_path / "parts"))
    assert whole["staleness"].max() > 0


def test_a_flower_app_can_have_an_aggregator(tmp_path):
    words = ["rounds=2", f"schemes=[level3-balanced, {{name: m, base: level3-balanced, {MEDIAN}}}]"]
    experiment = load_config(ROOT / "examples/flower_app", words)
    metrics = read_metrics(run_experiment(experiment, tmp_path, workers=1))
    uses = metrics.groupby("scheme")["channel_uses"].mean()
    assert uses["m"] == 4 * (uses["level3-balanced"] + 1)


def test_an_iteration_that_the_noise_breaks_counts_as_diverged():
    def breaking(context):
        average = yield context.updates
        is_exact = np.allclose(average, context.weights @ context.updates, atol=1e-5)
        yield context.updates * (np.nan if context.group and not is_exact else 1)
        return average

    result = air(breaking).average(VECTORS)
    assert result.estimates[0].any() and not result.estimates[1].any()


def test_an_aggregator_reads_what_the_solver_has_shared_also_when_its_error_is_measured():
    def solver(problem):
        problem.shared["factor"] = problem.shared.get("factor", 1) + 1
        return np.sqrt(problem.max_power)

    def scaled(context):
        average = yield context.updates[:, :100]
        return np.resize(average, context.updates.shape[1]) * context.shared["factor"]

    radio = air(scaled, {"noise_dbm": -135}, solver=solver)
    assert max(radio.average(VECTORS).mse_measured.max() for _ in range(2)) < 1e-4


@pytest.mark.parametrize(("side_channel", "rows"), [("free", 2), ("digital", 4)])
def test_on_the_grid_each_sum_waits_for_the_blocks_of_the_one_before(side_channel, rows):
    config = {
        "rounds": 1,
        "network": NETWORK,
        "radio": {"ofdm": {}, "downlink_mbps": 1},
        "schemes": [
            {"name": "x", "payload": "update", "aggregator": deviation, "side_channel": side_channel}
        ],
        "groups": {"g": {"task": "gaussian", "devices": 4, "entries": 50}},
    }
    [row] = train(load_config(config)).rows
    assert row["round_seconds"] - row["downlink_seconds"] == pytest.approx(rows * 14 * (1 / 15e3 + 4.7e-6))


def returns_nan(context):
    return (yield context.updates) * np.nan


def no_yield(context):
    return context.updates.mean(axis=0)


def skips_its_yield(context):
    if context.server_round > 1:
        yield context.updates
    return context.updates.mean(axis=0)


def yielding(rows):
    def aggregator(context):
        yield rows(context.updates)
        return context.updates[0]

    return aggregator


def returns_nothing(context):
    yield context.updates


def never_ends(context):
    while True:
        yield context.updates


@pytest.mark.parametrize(
    ("aggregator", "keys", "message"),
    [
        (no_yield, {}, "aggregator: no_yield returns without a yield"),
        (skips_its_yield, {}, "returns without a yield"),
        (returns_nothing, {}, "returns nothing. Return the step, with 300 numbers"),
        (returns_nan, {}, "returns_nan returns NaN"),
        (yielding(lambda rows: rows + np.random.rand()), {}, "draws from a global random"),  # noqa: NPY002
        (never_ends, {}, "yields more than 1000 times"),
        (yielding(lambda rows: rows[0]), {}, "with a row for each of 4 senders"),
        (yielding(lambda rows: rows[:, :1]), {}, "yields only 1 entries"),
        (yielding(lambda rows: 1j * rows), {}, "yields complex numbers"),
        (yielding(lambda rows: np.nan * rows), {}, "yields NaN"),
        (yielding(lambda rows: rows.oops), {}, "fails .AttributeError.*test_aggregators.py"),
        (plain, {"payload": "model"}, "Set payload to update"),
        (plain, {"clip": 1}, "its ε would not hold, since an aggregator"),
        (plain, {"access": "mmse", "error_feedback": True}, "error_feedback: a digital uplink rounds"),
    ],
)
def test_a_faulty_aggregator_is_refused_by_name(aggregator, keys, message):
    with pytest.raises(InputError, match=message):
        air(aggregator, **keys).average(VECTORS)


def test_a_faulty_aggregator_is_found_before_training(tmp_path):
    config = {
        "schemes": [{"name": "x", "payload": "update", "aggregator": no_yield}],
        "groups": {"w": {"task": "wine"}},
    }
    with pytest.raises(InputError, match=r"schemes.x.aggregator: no_yield returns without a yield"):
        run_experiment(config, tmp_path / "out")
    assert not (tmp_path / "out").exists()
