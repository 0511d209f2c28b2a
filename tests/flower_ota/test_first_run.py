"""What a user sees when a run ends: the printed table, the report's answer, and its choice of figures."""

import contextlib
import json
import math
from pathlib import Path

import pytest

from flower_ota import load_config, run_experiment
from flower_ota.config.jobs import plan_jobs
from flower_ota.config.schemes import presets
from flower_ota.report.answer import answer
from flower_ota.report.closing import closing_lines
from flower_ota.report.page import write_report
from flower_ota.results.ranking import ranking, trial_costs
from flower_ota.results.reading import read_results
from tests.flower_ota.made_up import CONFIG, made_up_folder

NO_RADIO = {"air_seconds": math.nan, "energy_joules": math.nan, "relative_error": 0.0}
TWO_GROUPS = {"a": {"task": "wine", "devices": 2}, "b": {"task": "wine", "devices": 2}}


def run_with(path, accuracies, **keys):
    """Make up a run from each scheme's accuracy in each trial. None stands for a trial that diverges."""

    def cells(job, number, group):
        accuracy = accuracies[job.scheme_name][job.trial]
        scores = {"test_loss": math.inf} if accuracy is None else {"test_accuracy": accuracy}
        return scores if job.scheme.has_radio else scores | NO_RADIO

    # Schemes with equal settings would share one job.
    schemes = [
        name if name in presets() else {"name": name, "cluster_size": size}
        for size, name in enumerate(accuracies, 1)
    ]
    trials = len(next(iter(accuracies.values())))
    return read_results(made_up_folder(path, cells, schemes=schemes, trials=trials, **keys))


def answer_of(results):
    return answer(results, ranking(trial_costs(results), results.swept))


def words_of(lines):
    return [" ".join(line.split()) for line in lines]


def test_the_quickstarts_first_three_schemes_keep_their_jobs():
    before = plan_jobs(load_config("quickstart", "schemes=[error-free, level3, cellular]"))
    now = plan_jobs(load_config("quickstart"))
    kept = [job for job in now if job.scheme_name != "level3-balanced"]
    assert [(job.name, job.streams) for job in kept] == [(job.name, job.streams) for job in before]
    assert len(now) == len(kept) + 3


def test_the_table_has_the_accuracy_the_gap_the_total_air_time_and_one_error(tmp_path):
    lines = closing_lines(run_with(tmp_path, {"error-free": [0.9, 0.8], "mine": [0.8, 0.5]}), 80)
    assert lines[:6] == [
        "                                          Air  Relative",
        "                                    Gap  time     error",
        "Scheme      Test accuracy (%)  (points)  (ms)      (dB)",
        "-------------------------------------------------------",
        "error-free  85.0 [80.0, 90.0]",
        "mine        65.0 [50.0, 80.0]      20.0  3.00     -10.0",
    ]
    assert "means over 2 trials of 3 rounds, with [lowest, highest]" in " ".join(lines)


def test_a_sweep_is_one_table_of_80_columns_with_each_point_above_its_rows(tmp_path):
    sweep = {"radio.max_power_dbm": [-30, 0], "radio.phase_error_deg": [0, 5]}
    accuracies = {"error-free": [1.0, 1.0], "truncated-inversion": [0.91, 0.99]}
    lines = closing_lines(run_with(tmp_path, accuracies, sweep=sweep, groups=TWO_GROUPS), 80)
    assert max(map(len, lines)) <= 80
    assert sum(line.startswith("Scheme") for line in lines) == 1
    start = lines.index("At radio.max_power_dbm = -30, radio.phase_error_deg = 5:")
    assert words_of(lines[start + 1 : start + 6]) == [
        "error-free a 100.0 [100.0, 100.0]",
        "error-free b 100.0 [100.0, 100.0]",
        "truncated-inversion a 95.0 [91.0, 99.0] 5.0 3.00 -10.0",
        "truncated-inversion b 95.0 [91.0, 99.0] 5.0 3.00 -10.0",
        "",
    ]


def test_a_long_name_wraps_and_every_number_stays_whole(tmp_path):
    name = "x" * 60
    lines = closing_lines(run_with(tmp_path, {"error-free": [1.0, 1.0], name: [0.91, 0.99]}), 80)
    assert max(map(len, lines)) <= 80
    first, second = (line.split() for line in lines if line.startswith("x"))
    assert first[0] + second[0] == name
    assert first[1:] == ["95.0", "5.0", "3.00", "-10.0"]
    assert "lowest" not in " ".join(lines)


def test_a_task_without_an_accuracy_is_shown_and_ranked_by_its_loss(tmp_path):
    def cells(job, number, group):
        return {"test_accuracy": math.nan, "test_loss": {"level3": 2.0, "level1": 1.5}[job.scheme_name]}

    results = read_results(made_up_folder(tmp_path, cells, schemes=["level3", "level1"]))
    assert "level1 1.50 3.00 -10.0" in words_of(closing_lines(results, 80))
    assert answer_of(results)[0][0].startswith("level1 has the lowest final test loss, 1.5.")


def test_a_run_without_scores_names_no_best_scheme(tmp_path):
    def cells(job, number, group):
        return {"test_accuracy": math.nan, "test_loss": math.nan, "status": "ok"}

    results = read_results(made_up_folder(tmp_path, cells))
    assert "level3 3.00 -10.0" in words_of(closing_lines(results, 80))
    assert answer_of(results)[0][0].startswith("No scheme can be called the best")


def test_a_clear_winner_is_named_with_its_gap_and_its_costs(tmp_path):
    accuracies = {"error-free": [0.9] * 3, "poor": [0.5, 0.52, 0.48], "good": [0.88] * 3}
    (lead, target, *_), tables = answer_of(run_with(tmp_path, accuracies, groups=TWO_GROUPS))
    assert lead == (
        "good has the highest final test accuracy, 88.0%, which is 2.0 points worse than with an error-free "
        "uplink. Its whole run costs 3.00 ms of air time and 12.0 mJ of radiated energy. poor is 38.0 points "
        "behind (± 5.0 points)."
    )
    assert target.startswith("good needs the least air time, 1.00 ms, to reach 95% of the error-free")
    assert target.endswith("poor misses that target in 3 of 3 trials.")
    assert not tables


@pytest.mark.parametrize(
    ("one", "other", "words"),
    [
        ([0.9, 0.8], [0.9, 0.8], "one and other tie for the highest"),
        ([0.9, 0.8], [0.7, 0.85], "other is 7.5 points behind (± 158.8 points), which may be chance"),
        ([0.9, 0.9], [0.5, 0.8], "behind in every trial, but more trials are needed"),
        ([0.9], [0.8], "one trial cannot show whether that is chance"),
        ([0.9001], [0.9], "other is 0.01 points behind"),
        ([0.6, 0.6], [0.9, None], "other is not ranked, since it diverged in more trials"),
        ([None], [None], "No scheme can be called the best"),
    ],
)
def test_the_answer_claims_no_more_than_the_trials_show(tmp_path, one, other, words):
    paragraphs, _ = answer_of(run_with(tmp_path, {"one": one, "other": other}))
    assert words in paragraphs[0]


def test_a_diverged_trial_is_counted_in_the_table_and_in_the_answer(tmp_path):
    results = run_with(tmp_path, {"mine": [0.9, None]})
    assert "  The model diverged in 1 of 2 trials, which the score leaves out." in closing_lines(results, 80)
    assert "The model of mine diverged in 1 of 2 trials." in answer_of(results)[0]


def test_with_a_clock_the_answer_compares_the_elapsed_time(tmp_path):
    def cells(job, number, group):
        return {"round_seconds": {"level3": 4.0, "level1": 2.0}[job.scheme_name]}

    made_up_folder(tmp_path, cells, schemes=["level3", "level1"], trials=2, target_accuracy=0.4)
    _, elapsed, air, _ = answer_of(read_results(tmp_path))[0]
    assert air.endswith("1.00 times as long (1.00 to 1.00), so these trials cannot tell which is faster.")
    assert elapsed.startswith("level1 needs the least elapsed time, 2.00 s, to reach an accuracy of 40%")
    assert elapsed.endswith("level3 needs 2.00 times as long (2.00 to 2.00).")

    lines = words_of(closing_lines(read_results(tmp_path), 80))
    assert "level3 50.0 [50.0, 50.0] 3.00 12.0 -10.0" in lines
    assert "level1 50.0 [50.0, 50.0] 3.00 6.00 -10.0" in lines


@pytest.fixture
def no_pictures(monkeypatch):
    monkeypatch.setattr("matplotlib.figure.Figure.savefig", lambda *_, **__: None)


def figures_in(folder):
    return {path.stem for path in folder.glob("figures/*.png")}


def test_a_sweeps_report_opens_with_the_winners_and_has_one_figure_for_each_point(tmp_path, no_pictures):
    def cells(job, number, group):
        return {"test_accuracy": 0.5 if job.scheme_name == "level1" else job.point["seed"] / 10}

    made_up_folder(tmp_path, cells, schemes=["level3", "level1"], trials=2, sweep={"seed": [4, 5, 6]})
    (lead, *_), (table,) = answer_of(read_results(tmp_path))
    assert "level3 has the highest final test accuracy at 1 of the 3 sweep points." in lead
    assert "At 1 of the 3 sweep points no scheme is clearly the best" in lead
    assert [row[:4] for row in table.rows] == [
        ["4", "level1", "50.0", ""],
        ["5", "level3", "50.0", "level1"],
        ["6", "level3", "60.0", ""],
    ]
    page = write_report([tmp_path], tmp_path).read_text()
    assert page.index(lead) < page.index(table.title) < page.index("<figure")
    curves = {f"learning-curves-{number}" for number in range(3)}
    assert figures_in(tmp_path) == {"sweep-final", "sweep-gain", "sweep-mse", "network", *curves}


def test_a_channel_without_geometry_gets_no_map(tmp_path, no_pictures):
    config = CONFIG | {"channel": {"model": "awgn"}, "network": {}, "radio": {"snr_db": 10}}
    page = (run_experiment(config, tmp_path, workers=1) / "report.html").read_text()
    assert figures_in(tmp_path) == {"learning-curves", "gain", "mse", "air", "energy"}
    assert "The noise is 10 dB below" in page
    assert "base station" not in page


def test_a_run_without_a_radio_gets_only_its_learning_curves(tmp_path, no_pictures):
    run_experiment(CONFIG | {"schemes": ["error-free"]}, tmp_path, workers=1)
    assert figures_in(tmp_path) == {"learning-curves"}


def test_no_report_prints_the_table_and_leaves_no_stale_report(cli, no_pictures):
    Path("config.yaml").write_text(json.dumps(CONFIG))
    words = ["run", "config.yaml", "--workers", 1, "--out", "out", "--no-report"]
    shown = cli(*words).stdout
    assert "one trial of 3 rounds" in shown
    assert "Report:" not in shown
    assert Path("out/metrics.csv").exists()
    assert not Path("out/figures").exists()
    cli("report", "out")
    assert Path("out/report.html").exists()
    cli(*words, "rounds=4", "--resume")
    assert not Path("out/report.html").exists()
    assert not Path("out/summary.csv").exists()


def test_no_report_reaches_the_server_of_the_flower_engine(cli, monkeypatch):
    sent = []

    def submit(experiment, superlink, run_config, **_):
        sent.append(run_config["report"])
        raise KeyboardInterrupt

    monkeypatch.setattr("flower_ota.engines.flower.own_superlink", contextlib.nullcontext)
    monkeypatch.setattr("flower_ota.engines.flower.submit_experiment", submit)
    Path("config.yaml").write_text(json.dumps(CONFIG))
    cli("run", "config.yaml", "--engine", "flower", "--no-report")
    cli("run", "config.yaml", "--engine", "flower")
    assert sent == [False, True]
