"""A name or a swept value is read back as it was written, and no two of them are ever pooled."""

import html
import json
import random
from unittest import mock

import pandas as pd
import pytest

from flower_ota import InputError, load_config, read_metrics, run_experiment
from flower_ota.config.effects import Effects
from flower_ota.config.jobs import plan_jobs
from flower_ota.config.sweep import check_sweep_names
from flower_ota.report.latex import escaped, latex_table
from flower_ota.report.page import write_report
from flower_ota.report.selection import at_points
from flower_ota.results.reading import read_results
from flower_ota.results.summary import weighted_sum_mse
from tests.flower_ota.made_up import (
    CONFIG,
    cells_in,
    closing_cells,
    latex_rows,
    made_up_folder,
    plotted,
    report_cells,
)

# The names in a family would be one value, or none, to a reader that guesses types.
NAME_FAMILIES = [
    ["1.1", "1.10", "1.100"],
    ["007", "7", "7.0", "+7"],
    ["1e3", "1000", "1E3", "1_000"],
    ["NA", "nan", "NaN", "None", "null"],
    ["true", "True", "TRUE", "false"],
    ["-3", "'-3", "-3.0", "=3"],
    ["inf", "Inf", "Infinity"],
    ["a", "A", "a,b", 'a"b'],
]
# Each has the key, and for each value its YAML, which is also how it must be shown.
SWEEPS = [
    ("scheme_overrides.participants", ["1", "1.0", "0.5", "2"]),
    ("scheme_overrides.participants", ["[1]", "[1.0]", "1", "null"]),
    ("radio.max_power_dbm", ["-30", "0", "2.5", "10.0"]),
    ("radio.noise_dbm", ["-90.0000001", "-90.0000002", "-90"]),
    ("group_overrides.learning_rate", ["0.12345678901234568", "0.12345678901234566", "1e-05"]),
    ("group_overrides.learning_rate", ["1/2", "0.25", "1/8"]),
    ("scheme_overrides.unbiased", ["true", "false"]),
    ("radio.snr_db", ["null", "-10", "-10.5"]),
    ("seed", ["1000", "9007199254740992", "9007199254740993"]),
]
KINDS = len(NAME_FAMILIES) + len(SWEEPS)


def drawn_config(seed):
    """Return a config's keys, its swept key, and the text of that key's values. Every kind has its turn."""
    rng = random.Random(seed)
    scheme, group = (rng.choice(rng.choice(NAME_FAMILIES)) for _ in range(2))
    keys = {"schemes": [{"name": scheme, "base": "level3"}], "groups": {group: {"task": "wine"}}}
    kind = seed % KINDS
    if kind < len(NAME_FAMILIES):
        texts = rng.sample(NAME_FAMILIES[kind], len(NAME_FAMILIES[kind]))
        cases = {name: {"radio": {"noise_dbm": -90 - number}} for number, name in enumerate(texts)}
        return keys | {"cases": cases}, "case", texts
    key, texts = SWEEPS[kind - len(NAME_FAMILIES)]
    texts = rng.sample(texts, len(texts))
    values = [text if "/" in text else json.loads(text) for text in texts]
    return keys | {"sweep": {key: values}}, key, texts


def loss_names_the_point(job, number, group):
    return {"test_loss": 1.0 + int(job.name.partition("-point")[2].partition("-")[0])}


def without_apostrophes(cells):
    return [cell.removeprefix("'") for cell in cells]


@pytest.mark.parametrize("seed", range(KINDS))
def test_names_and_swept_values_are_read_back_as_they_were_written(seed, tmp_path, monkeypatch):
    monkeypatch.setattr("matplotlib.figure.Figure.savefig", lambda *_, **__: None)
    keys, key, texts = drawn_config(seed)
    scheme = keys["schemes"][0]["name"]
    (group,) = keys["groups"]
    losses = [f"{number}.00" for number in range(1, len(texts) + 1)]
    folder = made_up_folder(tmp_path, loss_names_the_point, rounds=2, **keys)

    stored = read_metrics(folder)
    (folder / "metrics.csv").unlink()
    pd.testing.assert_frame_equal(read_metrics(folder), stored)
    metrics = stored.query("round == 2")
    assert set(metrics["scheme"]) == {scheme}
    assert set(metrics["group"]) == {group}
    assert metrics[key].is_unique
    assert metrics[key].tolist() in (texts, keys.get("sweep", {}).get(key))

    write_report([folder], folder)
    summary = folder / "summary.csv"
    assert without_apostrophes(cells_in(summary, key)) == texts
    assert set(without_apostrophes(cells_in(summary, "scheme"))) == {scheme}
    assert set(without_apostrophes(cells_in(summary, "group"))) == {group}
    assert closing_cells(folder, key) == report_cells(folder, "Final results", key) == texts
    assert report_cells(folder, "Final results", "Test loss") == losses
    page = html.unescape((folder / "report.html").read_text(encoding="utf-8"))
    assert all(f"Learning curves, at {key} = {text}." in page for text in texts)

    results = read_results(folder)
    rows = [[escaped(scheme), escaped(text), loss] for text, loss in zip(texts, losses, strict=True)]
    assert latex_rows(latex_table(results, columns=["test_loss"])) == rows
    assert latex_rows(latex_table(results, columns=["test_loss"], across=key)) == [[escaped(scheme), *losses]]

    for axes, text in zip(plotted(results, "test_loss", "round"), texts, strict=True):
        assert "".join(axes.get_title().split()).endswith(f":{text}")
    (axes,) = plotted(results, "test_loss", key)
    assert sorted(axes.lines[0].get_ydata()) == list(map(float, losses))
    if pd.api.types.is_string_dtype(metrics[key]) or pd.api.types.is_bool_dtype(metrics[key]):
        assert [label.get_text() for label in axes.get_xticklabels()] == texts
    for text, loss in zip(texts, losses, strict=True):
        chosen = at_points(results, [f"{key}={text}"])
        assert set(chosen.metrics["test_loss"]) == {float(loss)}
    assert [label.get_text() for label in plotted(chosen, "test_loss", key)[0].get_xticklabels()] == [text]


@pytest.mark.parametrize(
    ("key", "values", "dtype"),
    [
        ("radio.max_power_dbm", [-10, 0], "int64"),
        ("radio.max_power_dbm", [-10, 0.5], "float64"),
        ("scheme_overrides.participants", [0.5, 1], "float64"),
        ("scheme_overrides.unbiased", [False, True], "bool"),
    ],
)
def test_a_plain_sweep_comes_back_as_numbers(tmp_path, key, values, dtype):
    metrics = read_metrics(made_up_folder(tmp_path, lambda *_: {}, rounds=1, sweep={key: values}))
    assert metrics[key].dtype == dtype
    assert metrics[key].tolist() == values


def test_one_device_and_all_devices_are_two_points_of_a_real_run(tmp_path):
    key = "scheme_overrides.participants"
    run_experiment(CONFIG | {"rounds": 1, "sweep": {key: [1.0, 1]}}, tmp_path, workers=1)
    assert cells_in(tmp_path / "summary.csv", key) == ["1.0", "1"]
    assert cells_in(tmp_path / "summary.csv", "devices") == ["2", "1"]


def test_the_costs_of_a_target_and_the_weights_belong_to_their_own_case(tmp_path, monkeypatch):
    monkeypatch.setattr("matplotlib.figure.Figure.savefig", lambda *_, **__: None)
    names = ["2.5", "2.50", "b", "B"]
    cases = {name: {"groups": {"wine": {"weight": weight}}} for weight, name in enumerate(names, 1)}
    write_report(
        [made_up_folder(tmp_path, lambda *_: {}, rounds=1, cases=cases, target_accuracy=0.4)], tmp_path
    )
    assert cells_in(tmp_path / "costs.csv", "case") == cells_in(tmp_path / "ranking.csv", "case") == names
    assert report_cells(tmp_path, "Ranking by air time", "case") == names
    assert report_cells(tmp_path, "The cost of reaching a target", "case") == names
    results = read_results(tmp_path)
    assert weighted_sum_mse(results)["mse_measured"].tolist() == pytest.approx([0.1, 0.2, 0.3, 0.4])
    with pytest.raises(InputError, match=r"never 2\.500\. Choose from: 2\.5, 2\.50, b, B"):
        at_points(results, ["case=2.500"])


def test_a_swept_case_that_looks_like_a_number_is_never_taken_for_another():
    def cases_run(names, listed):
        experiment = load_config(CONFIG | {"cases": {name: {} for name in names}}, f"sweep.case={listed}")
        check_sweep_names(experiment)
        return [job.point["case"] for job in plan_jobs(experiment)]

    assert cases_run(["2.5", "2", "2.0", "[x"], "[2.5, 2]") == [2.5, 2]
    assert cases_run(["2.5", "2.50"], '["2.50"]') == ["2.50"]
    for listed in ("[2.50]", "[2.5, 2.50]"):
        with pytest.raises(InputError, match=r"sweep\.case: .* quotes"):
            cases_run(["2.5", "2.50"], listed)


def test_two_values_that_a_table_would_spell_alike_are_refused_but_a_stored_folder_opens(tmp_path, no_report):
    config = CONFIG | {"sweep": {"groups.g.learning_rate": [1, "1"]}}
    config |= {"rounds": 1, "groups": {"g": {"task": "wine", "devices": 2}}, "schemes": ["error-free"]}
    with pytest.raises(InputError, match="lists a value twice"):
        run_experiment(config, tmp_path)
    with (
        mock.patch("flower_ota.experiment.preflight.check_sweep_names"),
        mock.patch.object(Effects, "check_sweep"),
    ):
        run_experiment(config, tmp_path)
    assert len(read_metrics(tmp_path)) == 2
