"""The radio by itself, and the task that learns nothing."""

import subprocess
import sys

import numpy as np
import pytest

from flower_ota import AirComp, InputError, preset, read_metrics, run_experiment
from flower_ota.strategies.layout import Layout
from flower_ota.strategies.multi_task import MultiTaskStrategy

NETWORK = {"aps": 9, "ap_antennas": 2, "area_m": 100}
VECTORS = [np.random.default_rng(0).normal(1, 2, shape) for shape in ((3, 500), (2, 500))]


def test_it_imports_neither_torch_nor_flower():
    code = (
        "import sys, numpy, flower_ota; flower_ota.AirComp(groups=[2]).average([numpy.eye(2, 9)]);"
        "print({'torch', 'flwr', 'ray'} & sys.modules.keys())"
    )
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout == "set()\n"


def test_the_result_follows_from_its_own_b_and_v():
    weights = [[1, 2, 5], [1, 1]]
    result = AirComp(preset("level3", csi="perfect"), [3, 2], NETWORK, {"noise_dbm": -150}).average(
        VECTORS, weights
    )
    rows = np.concatenate(VECTORS)
    symbols = (rows - rows.mean(axis=1, keepdims=True)) / rows.std(axis=1, keepdims=True)
    sums = np.einsum("gln,kln,k->gk", result.v.conj(), result.problem.h_hat, result.b).real @ symbols
    for group, (vectors, own) in enumerate(zip(VECTORS, weights, strict=True)):
        exact = np.average(vectors, 0, own)
        np.testing.assert_allclose(result.exact[group], exact)
        np.testing.assert_allclose(result.estimates[group], sums[group] + exact.mean(), atol=1e-3)
    radiated = np.bincount([0, 0, 0, 1, 1], 500 * abs(result.b) ** 2 + 3 * 100)
    np.testing.assert_allclose(result.energy_joules, radiated / 1e3 / 20e6, rtol=1e-5)
    assert result.channel_uses.tolist() == [503, 503]


def test_each_call_is_a_new_round_of_a_seeded_run():
    air, again = (AirComp("level3-balanced", [3, 2], NETWORK, {"max_power_dbm": -30}, seed=4) for _ in "ab")
    first, second = air.average(VECTORS), air.average(VECTORS)
    errors = np.mean((np.array(first.estimates) - first.exact) ** 2, axis=1)
    np.testing.assert_allclose(first.mse_measured, errors, rtol=1e-3)
    np.testing.assert_array_equal(again.average(VECTORS).estimates, first.estimates)
    assert not np.allclose(first.b, second.b)


@pytest.mark.parametrize(
    ("vectors", "weights", "message"),
    [
        (VECTORS[:1], None, "1 for 2 groups"),
        (VECTORS[::-1], None, r"vectors\[0\]: its shape is \(2, 500\)"),
        ([VECTORS[0], 1j * VECTORS[1]], None, "complex"),
        ([VECTORS[0], np.nan * VECTORS[1]], None, "NaN"),
        (VECTORS, [[1, 1, -1], [1, 1]], "negative"),
    ],
)
def test_bad_vectors_are_refused(vectors, weights, message):
    with pytest.raises(InputError, match=message):
        AirComp("level3", [3, 2], NETWORK).average(vectors, weights)


def test_thousands_of_designs_a_round_get_a_warning_with_the_way_out(caplog):
    for solver, warnings in (("full-power", 0), ("quasi-newton", 1)):
        air = AirComp(preset("level3", solver=solver), [10], NETWORK, {"block_symbols": 11})
        MultiTaskStrategy(air._uplink, [Layout.of({"w": np.zeros(4510)})], memory={})
        assert caplog.text.count("4,510 designs") == warnings
    assert "solver to full-power" in caplog.text


def test_the_task_gaussian_sweeps_the_mse_and_learns_nothing(tmp_path):
    config = {
        "rounds": 30,
        "network": NETWORK,
        "schemes": ["level3-no-tco"],
        "groups": {"g": {"task": "gaussian", "entries": 2000, "devices": 4}},
        "sweep": {"radio.max_power_dbm": [-40, -20]},
    }
    metrics = read_metrics(run_experiment(config, tmp_path, workers=1))
    means = metrics.groupby("radio.max_power_dbm")[["mse_predicted", "mse_measured"]].mean()
    assert means["mse_measured"].is_monotonic_decreasing and metrics["test_loss"].isna().all()
    assert metrics["signal_power"].mean() == pytest.approx(1 / 4, rel=0.02)
    assert (means["mse_measured"] / means["mse_predicted"]).min() > 0.4 and (
        tmp_path / "report.html"
    ).exists()
