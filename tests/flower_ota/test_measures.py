"""The columns that show a model's health, against their definitions."""

import numpy as np
import pytest

from flower_ota import OtAStrategy, Radio, load_config, preset, read_metrics, run_experiment
from flower_ota.strategies.layout import Layout
from tests.helpers import SMALL, assert_same_metrics, local_metrics
from tests.own_code import APP, config, write

pytestmark = pytest.mark.usefixtures("no_report")


@pytest.mark.parametrize("name", ["error-free", "level3", "level3-balanced"])
def test_gain_and_relative_error_are_those_of_the_models(name):
    rng = np.random.default_rng(0)
    previous = {"w": rng.normal(0.3, 1, 500).astype("f")}
    trained, layout = previous["w"] + rng.normal(0.01, 0.1, (4, 500)).astype("f"), Layout.of(previous)
    strategy = OtAStrategy(preset(name), radio=Radio(max_power_dbm=-30))
    uplink = strategy.connect(layout, 4)
    downlink = uplink.downlink(0, 1, previous)
    uploads = [uplink.encode(k, {"w": each}, k + 1, downlink) for k, each in enumerate(trained)]
    recovered, measures = strategy.aggregate_fit(1, previous, uploads)

    desired = np.average(trained, axis=0, weights=[1, 2, 3, 4])
    error, step = recovered["w"] - desired, desired - previous["w"]
    assert measures["relative_error"] == pytest.approx((error @ error) / (step @ step), rel=1e-3, abs=1e-9)
    total = step if name == "level3-balanced" else desired
    total -= total.mean()  # the means take the side channel
    assert measures["gain"] == pytest.approx((total + error) @ total / (total @ total), rel=1e-4)


def test_a_loss_that_has_exploded_is_not_ok_even_at_the_first_evaluation(tmp_path):
    groups = {rate: {"task": "digits", "devices": 2, "learning_rate": float(rate)} for rate in ("0.1", "300")}
    metrics = read_metrics(run_experiment(config(rounds=5, evaluate_every=2, groups=groups), tmp_path))
    assert (metrics.query("group == '0.1'")["status"] == "ok").all()
    wild = metrics.query("group == '300'")
    assert wild["status"].tolist() == ["ok", *["exploded"] * 4] and wild["test_loss"].count() == 3


def test_an_apps_loss_is_judged_by_the_first_that_it_reports(tmp_path):
    write({"app.py": APP.format(top="", step="4")}, tmp_path)
    groups = {"g": {"client_app": f"{tmp_path}/app.py:app", "model": f"{tmp_path}/app.py:net", "devices": 1}}
    metrics = read_metrics(run_experiment(config(rounds=11, groups=groups), tmp_path / "out"))
    assert metrics["status"].tolist() == [*["ok"] * 10, "exploded"]


def test_the_gain_feedback_lasts_through_a_resume(tmp_path):
    words = [*SMALL, "schemes=level3-balanced", "radio.max_power_dbm=-40", "group_overrides.dropout=0.2"]
    whole = local_metrics(tmp_path / "whole", "quickstart", *words, "rounds=8")
    local_metrics(tmp_path / "parts", "quickstart", *words)
    resumed = run_experiment(load_config("quickstart", [*words, "rounds=8"]), tmp_path / "parts", resume=True)
    assert_same_metrics(read_metrics(resumed), whole)
    without = local_metrics(
        tmp_path / "none", "quickstart", *words, "rounds=8", "scheme_overrides.gain_feedback=0"
    )
    assert not np.allclose(without["mse_predicted"][-3:], whole["mse_predicted"][-3:], rtol=0.01, atol=0)
