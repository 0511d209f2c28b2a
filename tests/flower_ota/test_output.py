"""Figures and tables for a paper, and tables for a terminal."""

import shutil
import subprocess

import numpy as np
import pytest

from flower_ota import Scheme, run_experiment
from flower_ota.report.console import show
from flower_ota.report.plot import column_figure
from flower_ota.report.style import house_style, scheme_styles
from flower_ota.report.tables import Table
from flower_ota.results.reading import read_results
from tests.helpers import ROOT

NASTY = "[50% a_b & c#] {~^\\}"


@pytest.fixture(scope="module")
def results(tmp_path_factory):
    config = {
        "rounds": 4,
        "trials": 2,
        "evaluate_every": 2,
        "network": {"aps": 4, "area_m": 100},
        "schemes": [
            "error-free",
            {"name": NASTY, "solver": "full-power"},
            {"name": "mine", "base": "level1", "label": r"$\ell_1$ & co"},
        ],
        "groups": {"wine": {"task": "wine", "devices": 2}, "digits": {"task": "digits", "devices": 2}},
        "sweep": {"network.ap_antennas": [1, 4, 32]},
    }
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("flower_ota.report.page.write_report", lambda folders, out: out)
        return read_results(run_experiment(config, tmp_path_factory.mktemp("out"), workers=1))


def figure_of(results, y, x=None, schemes=(), groups=("wine",)):
    with house_style():
        return column_figure(results, y, x, schemes, groups, one_column=True)


def test_a_sweeps_figure_has_words_a_logarithmic_axis_and_the_labels_mathematics(results):
    figure = figure_of(results, "test_accuracy", schemes=["mine,error-free"])
    (axes,), texts = figure.axes, figure.legends[0].get_texts()
    assert (axes.get_xlabel(), axes.get_ylabel()) == ("Antennas at each access point", "Test accuracy (%)")
    assert (axes.get_xscale(), axes.get_yscale(), figure.get_figwidth()) == ("log", "linear", 3.5)
    assert [(each.get_text(), each.get_parse_math()) for each in texts] == [
        (r"$\ell_1$ & co", True),
        ("error-free", False),
    ]
    final = results.metrics.query("scheme == 'mine' and group == 'wine' and round == 4")
    expected = 100 * final.groupby("network.ap_antennas")["test_accuracy"].mean()
    np.testing.assert_allclose(axes.lines[0].get_xydata(), expected.reset_index())


def test_a_cost_on_the_x_axis_is_all_that_has_been_spent(results):
    axes = figure_of(results, "test_loss", "air_seconds", ["mine"]).axes
    longest = results.metrics["air_seconds"].max()
    assert len(axes) == 3 and axes[0].lines[0].get_xdata() == pytest.approx([2 * longest, 4 * longest])


def test_no_two_of_many_schemes_look_alike():
    schemes = {"level3": Scheme()} | {str(size): Scheme(cluster_size=size) for size in range(1, 30)}
    looks = [tuple(style.values()) for style in scheme_styles(schemes).values()]
    assert len(set(looks)) == 30 and len({look[0] for look in looks[:6]}) == 6


def test_the_commands_write_their_files_and_name_what_is_wrong(cli, results, tmp_path):
    words = ["plot", results.path, "--schemes", "mine", NASTY, "--where", "network.ap_antennas=4"]
    assert cli(*words, "--y", "mse_measured", "--column", "--out", "a.pdf").exit_code == 0
    assert (tmp_path / "a.pdf").read_bytes().startswith(b"%PDF")
    for wrong, message in (
        (["--y", "accuracy", "--out", "b.pdf"], "Did you mean 'test_accuracy'"),
        (["--y", "gain", "--groups", "whine", "--out", "b.pdf"], "Did you mean 'wine'"),
        (["--y", "gain", "--out", "b.doc"], "no picture format"),
    ):
        result = cli(*words, *wrong)
        assert result.exit_code == 2 and message in result.stderr


def test_a_latex_table_escapes_names_and_keeps_mathematics(cli, results, tmp_path):
    cli("table", results.path, "--groups", "wine", "--out", "table.tex")
    lines = (tmp_path / "table.tex").read_text().splitlines()
    assert lines[6 + 2].startswith(
        r"{[}50\% a\_b \& c\#] \{\textasciitilde{}\textasciicircum{}\textbackslash{}\} & 1 & "
    )
    assert lines[-3].startswith(r"$\ell_1$ \& co & 32 & ") and lines[-2] == r"\bottomrule"


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="LaTeX is not installed")
def test_a_latex_table_compiles(cli, results, tmp_path):
    cli("table", results.path, "--out", "table.tex")
    document = r"\documentclass{article}\usepackage{booktabs}\begin{document}\input{table}\end{document}"
    (tmp_path / "paper.tex").write_text(document)
    subprocess.run(["pdflatex", "-halt-on-error", "paper.tex"], cwd=tmp_path, check=True, capture_output=True)
    assert (tmp_path / "paper.pdf").exists()


def test_a_wide_table_fits_80_columns_with_every_cell_whole(capsys, monkeypatch):
    monkeypatch.setenv("COLUMNS", "80")
    cells = [f"9{number}.5 [91.0, 99.0]" for number in range(7)]
    show(Table("", ["Scheme", *["Test accuracy (%)"] * 7], [["truncated-inversion", *cells]], names=1))
    text = capsys.readouterr().out
    assert max(map(len, text.splitlines())) <= 80
    assert all(cell in text for cell in cells) and text.count("truncated-inversion") == 3


def test_the_list_fits_80_columns_and_the_version_is_the_projects(cli, monkeypatch):
    monkeypatch.setenv("COLUMNS", "80")
    lines = cli("list").stdout.splitlines()
    assert max(map(len, lines)) <= 80 and any(
        line.startswith("  studies/balanced-cellular  ") for line in lines
    )
    assert f'version = "{cli("--version").stdout.split()[1]}"' in (ROOT / "pyproject.toml").read_text()
