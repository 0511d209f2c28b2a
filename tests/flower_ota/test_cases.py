"""Named cases, adding a scheme, and what the report makes of costs."""

import pandas as pd
import pytest

from flower_ota import InputError, load_config, read_metrics, run_experiment
from flower_ota.config.effects import Effects
from flower_ota.config.jobs import plan_jobs
from flower_ota.report.curves import Panel, curve_figure
from flower_ota.report.style import house_style
from flower_ota.results.reading import read_results
from flower_ota.results.spending import target_costs
from flower_ota.results.summary import final_summary

CONFIG = {
    "rounds": 8,
    "evaluate_every": 1,
    "schemes": ["error-free", "level3", "blind"],
    "network": {"aps": 4, "area_m": 100},
    "groups": {"digits": {"task": "digits", "learning_rate": 0.5}, "wine": {"task": "wine", "devices": 2}},
    "cases": {
        "plain": {},
        "weak": {"radio.max_power_dbm": -20, "network": {"ap_antennas": 2}, "schemes": ["level3"]},
    },
}


def planned(*overrides):
    jobs = plan_jobs(load_config(CONFIG, overrides))
    return [(job.point, job.scheme_name, job.settings.radio.max_power_dbm) for job in jobs]


def test_cases_are_swept_unless_one_is_chosen():
    plain = [({"case": "plain"}, name, 20) for name in CONFIG["schemes"]]
    assert planned() == [*plain, ({"case": "weak"}, "level3", -20)]
    assert planned("case=weak") == [({}, "level3", -20)]
    network = plan_jobs(load_config(CONFIG, "case=weak"))[0].settings.network
    assert (network.aps, network.ap_antennas) == (4, 2)


def test_an_override_applies_to_what_another_makes_of_a_scheme():
    experiment = load_config(
        CONFIG, ["case=plain", "schemes=level3", "scheme_overrides={keep: 1/4, payload: update}"]
    )
    jobs = plan_jobs(experiment)
    assert jobs[0].scheme.keep == 0.25
    assert not [each for each in Effects(experiment, jobs, "local").warnings() if "keep" in each]


def test_one_override_adds_a_scheme():
    experiment = load_config(CONFIG, "schemes+={name: mine, base: level3-balanced, keep: 1/4}")
    assert (
        list(experiment.schemes) == [*CONFIG["schemes"], "mine"] and experiment.schemes["mine"].keep == 0.25
    )


@pytest.mark.parametrize(
    ("override", "message"),
    [
        ("case=week", "Did you mean 'weak'"),
        ("cases.weak.trials=3", "cases.weak.trials: it is the same for all cases"),
        ("cases.weak.network.apps=3", "cases.weak.network.apps: this key is not known"),
        ("schemes=[blind]", "cases.weak.schemes: none of them"),
        ("sweep.target_accuracy=[0.5, 0.6]", "changes no job"),
    ],
)
def test_a_faulty_case_is_refused(override, message):
    with pytest.raises(InputError, match=message):
        planned(override)


def test_settings_that_cases_overrule_or_that_are_idle_in_one_get_a_warning():
    experiment = load_config(CONFIG, ["case=weak", "radio.max_power_dbm=0", "cases.weak.radio.csi_age_ms=2"])
    assert list(Effects(experiment, plan_jobs(experiment), "local").warnings()) == [
        "radio.max_power_dbm: it has no effect, since each case sets it.",
        "cases.weak.radio.csi_age_ms: it has no effect, since radio.speed_kmh is 0.",
    ]


def test_a_logarithmic_axis_has_plain_numbers():
    curves = pd.DataFrame({"scheme": "a", "x": [0.001, 1], "mean": [1, 2]})
    with house_style():
        figure = curve_figure([Panel("", "", curves)], "", {"a": {"color": "k", "marker": ""}}, log_x=True)
        figure.draw_without_rendering()
    assert {"0.001", "0.1"} <= {label.get_text() for label in figure.axes[0].get_xticklabels()}


def test_final_scores_and_the_cost_of_a_target_follow_from_the_rows(tmp_path):
    out = run_experiment(load_config(CONFIG, "final_evaluations=3"), tmp_path / "out", workers=1)
    rows = read_metrics(out).query("case == 'plain'")
    final = rows.query("scheme == 'error-free' and group == 'digits'")["test_accuracy"][-3:].mean()
    assert final_summary(read_results(out))["test_accuracy"][0] == pytest.approx(final)
    blind = rows.query("scheme == 'blind'")
    reached = blind.query(f"group == 'digits' and test_accuracy >= {0.95 * final}")["round"].min()
    before = blind[blind["round"] <= reached]
    cost = pd.read_csv(out / "costs.csv").query("scheme == 'blind' and group == 'digits'").iloc[0]
    assert 1 < cost["round"] == reached
    assert cost["air_seconds"] == pytest.approx(
        before.query("group == 'wine'")["air_seconds"].sum(), rel=1e-5
    )
    assert cost["energy_joules"] == pytest.approx(
        before.query("group == 'digits'")["energy_joules"].sum(), rel=1e-5
    )

    run_experiment(load_config(CONFIG, "target_accuracy=1"), out, resume=True)
    assert target_costs(read_results(out))["round"].isna().all()
