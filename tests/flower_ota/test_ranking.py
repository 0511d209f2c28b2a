"""The ranking by air time, its figure, and the search that tunes the leaderboard."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from flower_ota import load_config, read_metrics, run_experiment
from flower_ota.channel.uplink import LINKS
from flower_ota.config.jobs import plan_jobs
from flower_ota.report.figures import few_at_a_time
from flower_ota.results.ranking import COSTS, TOTALS, cost_of_targets, ranking, trial_costs
from flower_ota.results.reading import read_results
from flower_ota.results.spending import accuracy_within
from tools.equal_air_time import accuracies
from tools.tune import Log, SampledDigitalLink, Search, trial_of

CONFIG = {
    "rounds": 12,
    "trials": 2,
    "evaluate_every": 2,
    "target_share": 0.8,
    "network": {"aps": 9, "area_m": 100},
    "schemes": ["error-free", "level3-crowd", "digital-rotated"],
    "groups": {"digits": {"task": "digits", "learning_rate": 0.3}},
}


def test_the_cost_is_interpolated_up_to_the_last_groups_crossing():
    rows = pd.DataFrame({"round": np.repeat([1, 2, 3, 4], 2), "group": ["a", "b"] * 4})
    rows["test_accuracy"] = [np.nan, np.nan, 0.9, 0.2, np.nan, np.nan, 0.1, 0.6]
    rows[list(COSTS)] = np.tile([[1.0], [3.0]], (4, len(COSTS)))
    costs = cost_of_targets(rows, pd.Series({"a": 0.5, "b": 0.5}))
    assert costs.tolist() == pytest.approx([3.5, 3.5 * 3, *[3.5 * 4] * 5, 3.5 * 3, 3.5 * 8])
    assert cost_of_targets(rows, pd.Series({"a": 0.5, "b": 0.7})).isna().all()


def test_a_ratio_is_paired_by_trial_and_a_scheme_that_misses_comes_last():
    fast, factors = np.array([1, 10, 100.0]), np.array([1.1, 1.2, 1.3])
    times = {"slow": fast * factors, "fast": fast, "lucky": [0.1, np.nan, np.nan]}
    costs = pd.DataFrame(
        {"scheme": name, "trial": trial, "round": time, **dict.fromkeys(TOTALS, time)}
        for name, own in times.items()
        for trial, time in enumerate(own)
    )
    table = ranking(costs, [])
    assert table["scheme"].tolist() == ["fast", "slow", "lucky"] and table["reached"].tolist() == [3, 3, 1]
    expected = np.exp(stats.ttest_1samp(np.log(factors), 0).confidence_interval())
    np.testing.assert_allclose(table.loc[1, ["ratio_low", "ratio_high"]].astype(float), expected)


def test_no_figure_gets_more_than_six_curves_and_each_has_the_reference():
    parts = [
        rows["scheme"].tolist() for _, rows in few_at_a_time(pd.DataFrame({"scheme": [*"abcdefgh"]}), "c")
    ]
    assert parts == [[*"abcdef"], [*"cgh"]]


def test_a_sweep_over_devices_is_ranked_and_drawn(tmp_path):
    out = run_experiment(load_config(CONFIG, "sweep.groups.digits.devices=[2, 6]"), tmp_path, workers=1)
    crowd = pd.read_csv(out / "ranking.csv").query("scheme == 'level3-crowd'")
    seconds = read_metrics(out).query("scheme == 'level3-crowd'")["air_seconds"].mean()
    np.testing.assert_allclose(crowd["air_seconds"], crowd["round"] * seconds, rtol=1e-4)
    assert len(crowd) == 2 and (out / "figures/air-time-by-devices.pdf").exists()


def test_the_search_keeps_the_best_of_no_more_than_its_runs_and_resumes_from_its_file(tmp_path):
    reference, _, digital = plan_jobs(load_config(CONFIG, "trials=1"))
    trials = [trial_of(reference, 0)]
    first = Search(digital, trials, runs=5, log=Log("case", "digital", tmp_path / "tried.csv"))
    first.run()
    assert len(first.log.scores) == 5 and first.best_score.shortfall == 0
    assert first.log.scores[first.written(first.best)] == min(first.log.scores.values())
    again = Search(digital, [], runs=5, log=Log("case", "digital", tmp_path / "tried.csv"))
    again.run()
    assert again.best == first.best


@pytest.mark.parametrize("is_sampled", [False, True])
def test_a_setting_is_scored_by_the_mean_air_time_of_its_trials(is_sampled, tmp_path, no_report, monkeypatch):
    experiment = load_config(CONFIG, "schemes=[error-free, digital-rotated]")
    run_experiment(experiment, tmp_path / "out", workers=1)
    expected = trial_costs(read_results(tmp_path / "out"))["air_seconds"].mean()
    if is_sampled:
        monkeypatch.setitem(LINKS, "mmse", SampledDigitalLink())
    jobs = plan_jobs(experiment)
    trials = [trial_of(job, job.trial) for job in jobs if not job.scheme.has_radio]
    search = Search(next(job for job in jobs if job.scheme.has_radio), trials, runs=1, patience=1)
    search.run()
    assert search.best_score.air_seconds == pytest.approx(expected, rel=0.1 if is_sampled else 1e-6)


def test_the_accuracy_within_an_air_time_is_interpolated_and_counts_a_diverged_model_as_zero():
    rows = pd.DataFrame({"round": np.repeat([1, 2, 3, 4], 2), "group": ["a", "b"] * 4, "status": "ok"})
    rows[list(COSTS)] = np.nan
    rows["air_seconds"] = [1.0, 0.5] * 4
    rows["test_accuracy"] = [np.nan, np.nan, 0.4, 0.6, np.nan, np.nan, 0.8, 1.0]
    assert np.isnan(accuracy_within(rows, 1.5))
    assert [accuracy_within(rows, seconds) for seconds in (2, 3, 9)] == pytest.approx([0.5, 0.7, 0.9])
    rows.loc[7, ["status", "test_accuracy"]] = ["diverged", np.nan]
    assert accuracy_within(rows, 4) == pytest.approx(0.4)


def test_a_search_within_an_air_time_scores_what_the_table_of_a_run_gives(tmp_path, no_report):
    experiment = load_config(CONFIG, "schemes=[error-free, level3-crowd]")
    results = read_results(run_experiment(experiment, tmp_path / "out", workers=1))
    crowd = results.metrics.query("scheme == 'level3-crowd'")
    six_rounds = 6 * crowd["air_seconds"].mean()
    expected = crowd.query("round == 6")["test_accuracy"].mean()
    table = accuracies(results, six_rounds).set_index("scheme")
    assert table.loc["level3-crowd", "accuracy"] == pytest.approx(100 * expected)

    jobs = plan_jobs(experiment)
    trials = [trial_of(job, job.trial) for job in jobs if not job.scheme.has_radio]
    search = Search(next(job for job in jobs if job.scheme.has_radio), trials, 1, air_seconds=six_rounds)
    search.run()
    assert search.best_score.shortfall == pytest.approx(1 - expected)


def test_a_scheme_without_pilots_can_be_tuned():
    reference, vote = plan_jobs(load_config(CONFIG, ["trials=1", "schemes=[error-free, fsk-vote]"]))
    search = Search(vote, [trial_of(reference, 0)], runs=2, air_seconds=1.0)
    search.run()
    assert len(search.log.scores) == 2
    assert "pilot" not in search.written(search.best)
