"""Figures and tables for a paper, and the commands' help."""

import shutil
import subprocess
from dataclasses import replace
from typing import get_args, get_type_hints

import numpy as np
import pytest

from flower_ota import InputError, Scheme, preset, run_experiment
from flower_ota.cli import app
from flower_ota.config.schemes import presets
from flower_ota.report.column_plot import column_figure
from flower_ota.report.latex import latex_table
from flower_ota.report.selection import at_points
from flower_ota.report.style import house_style, scheme_styles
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
    assert axes.get_title() == ""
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


def test_panels_name_their_sweep_point_in_full_and_within_their_width(results):
    with house_style():
        figure = column_figure(results, "gain", "round", (), (), one_column=False)
        figure.draw_without_rendering()
    titles = [axes.title for axes in figure.axes]
    assert "wine Antennas at each access point: 32" in [" ".join(each.get_text().split()) for each in titles]
    boxes = [each.get_window_extent() for each in titles]
    assert all(box.count_overlaps(boxes) == 1 and box.x1 <= figure.bbox.x1 for box in boxes)


def test_trials_and_results_on_the_x_axis_are_points_at_their_own_places(results):
    some = at_points(results, ["network.ap_antennas=1", "network.ap_antennas=32"])
    final = some.metrics.query("scheme == 'mine' and group == 'wine' and round == 4")
    for axes, antennas in zip(figure_of(some, "test_loss", "trial", ["mine"]).axes, (1, 32), strict=True):
        expected = final.loc[final["network.ap_antennas"] == antennas, ["trial", "test_loss"]]
        np.testing.assert_allclose(axes.lines[0].get_xydata(), expected)
    assert figure_of(some, "test_loss", "gain", ["mine"]).axes[0].lines[0].get_linestyle() == "None"


@pytest.mark.parametrize("column", [[-30, 0], ["-30", "null"]], ids=["numbers", "mixed"])
def test_a_negative_sweep_point_can_be_chosen(results, column):
    key = "network.ap_antennas"
    swept = replace(results, metrics=results.metrics.head(2).assign(**{key: column}))
    assert at_points(swept, [f"{key}=-30.0"]).metrics[key].tolist() == column[:1]


def test_no_two_presets_share_their_colour_and_dashes():
    styles = scheme_styles({name: preset(name) for name in presets()})
    assert len({(each["color"], each["linestyle"]) for each in styles.values()}) == len(presets())


def test_no_two_of_many_schemes_look_alike():
    schemes = {"level3": Scheme()} | {str(size): Scheme(cluster_size=size) for size in range(1, 30)}
    looks = [tuple(style.values()) for style in scheme_styles(schemes).values()]
    assert len(set(looks)) == 30 and len({look[0] for look in looks[:6]}) == 6


def test_the_commands_write_their_files_and_name_what_is_wrong(cli, results, tmp_path):
    words = ["plot", results.path, "--schemes=mine", NASTY, "--where", "network.ap_antennas=4"]
    assert cli(*words, "--y", "mse_measured", "--column", "--out", "a.pdf").exit_code == 0
    assert (tmp_path / "a.pdf").read_bytes().startswith(b"%PDF")
    for wrong, message in (
        (["--y", "accuracy", "--out", "b.pdf"], "Did you mean 'test_accuracy'"),
        (["--y", "gain", "--groups", "whine", "--out", "b.pdf"], "Did you mean 'wine'"),
        (["--y", "gain", "--out", "b.doc"], "no picture format"),
        (["--y", "network.ap_antennas", "--out", "b.pdf"], "Give it as --x"),
    ):
        result = cli(*words, *wrong)
        assert result.exit_code == 2 and message in result.stderr


def test_a_scheme_can_be_given_its_look(results):
    def lines(*looks):
        with house_style():
            return column_figure(results, "test_loss", None, ["mine"], ["wine"], True, looks).axes[0].lines

    line = lines("mine=#123456,s,-.")[0]
    assert (line.get_color(), line.get_marker(), line.get_linestyle()) == ("#123456", "s", "-.")
    for wrong, message in (("mine=red", "NAME=COLOUR"), ("mein=red,s,-", "'mine'"), ("mine=rot,s,-", "rot")):
        with pytest.raises(InputError, match=message):
            lines(wrong)


def test_a_latex_table_lays_a_sweep_across(cli, results, tmp_path):
    words = ["table", results.path, "--groups", "wine", "--schemes", "mine", "--out", "table.tex"]
    cli(*words, "--columns", "test_loss")
    down = [line.split(" & ")[-1].removesuffix(r" \\") for line in _body(tmp_path / "table.tex")]
    cli(*words, "--columns", "test_loss", "--across", "network.ap_antennas")
    assert len(set(down)) == 3
    assert _body(tmp_path / "table.tex") == [" & ".join([r"$\ell_1$ \& co", *down]) + r" \\"]
    assert r"Scheme & 1 & 4 & 32 \\" in (tmp_path / "table.tex").read_text()
    assert "neither group nor swept" in cli(*words, "--across", "trial").stderr
    assert "one result" in cli(*words, "--across", "group", "--columns", "gain", "test_loss").stderr


def _body(path):
    lines = path.read_text().splitlines()
    return lines[lines.index(r"\midrule") + 1 : lines.index(r"\bottomrule")]


def test_a_latex_table_escapes_names_and_keeps_mathematics(cli, results, tmp_path):
    cli("table", results.path, "--groups", "wine", "--out", "table.tex")
    lines = (tmp_path / "table.tex").read_text().splitlines()
    assert lines[6 + 2].startswith(
        r"{[}50\% a\_b \& c\#] \{\textasciitilde{}\textasciicircum{}\textbackslash{}\} & 1 & "
    )
    assert lines[-3].startswith(r"$\ell_1$ \& co & 32 & ") and lines[-2] == r"\bottomrule"


def test_a_latex_table_has_the_chosen_columns_and_states_what_its_rows_share(cli, results, tmp_path):
    words = ["table", results.path, "--groups", "wine", "--where", "network.ap_antennas=4"]
    cli(*words, "--columns", "gain", "test_loss", "--out", "table.tex")
    lines = (tmp_path / "table.tex").read_text().splitlines()
    assert "Antennas at each access point: 4. Group: wine." in lines[0]
    assert lines[3] == r"Scheme & Gain & Test loss \\" and lines[5].startswith("error-free & 1.000 & ")
    assert "Did you mean 'gain'" in cli(*words, "--columns", "gian", "--out", "table.tex").stderr
    assert "End it with .tex" in cli(*words, "--out", results.path / "metrics.csv").stderr


def table_with(results, label):
    schemes = results.experiment.schemes | {"mine": Scheme(label=label)}
    return latex_table(replace(results, experiment=replace(results.experiment, schemes=schemes)))


@pytest.mark.parametrize(
    ("label", "written"),
    [("$5 & $6", r"\$5 \& \$6"), ("γ ≥ 1--2", r"$\gamma$ $\geq$ 1-{}-2"), ("$λx$", r"${\lambda}x$")],
)
def test_a_label_is_written_so_that_pdflatex_takes_it(results, caplog, label, written):
    assert f"\n{written} & " in table_with(results, label) and not caplog.text


def test_letters_that_pdflatex_lacks_are_named(results, caplog):
    assert "Björn 中文 & " in table_with(results, "Björn 中文") and "cannot print 中 文." in caplog.text


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="LaTeX is not installed")
def test_a_latex_table_compiles(results, tmp_path):
    label = 'αβγδεζηθικλμνξπρστυφχψωΓΔΘΛΞΠΣΥΦΨΩ ≤≥≠≈∞→√ ℓ₁ "ö" $λ_1$ $5 & $6'
    (tmp_path / "table.tex").write_text(table_with(results, label), encoding="utf-8")
    document = r"\documentclass{article}\usepackage{booktabs}\begin{document}\input{table}\end{document}"
    (tmp_path / "paper.tex").write_text(document)
    subprocess.run(["pdflatex", "-halt-on-error", "paper.tex"], cwd=tmp_path, check=True, capture_output=True)
    assert (tmp_path / "paper.pdf").exists()


def test_the_help_is_whole(cli):
    assert "  [required]" in cli("plot", "--help").stdout
    assert "...\n" not in cli("--help").stdout.partition("Commands:")[2]


@pytest.mark.parametrize("command", app.registered_commands, ids=lambda command: command.callback.__name__)
def test_every_argument_and_option_is_explained_in_the_help(cli, command):
    shown = "".join(cli(command.name or command.callback.__name__.replace("_", "-"), "--help").stdout.split())
    assert "Positionalarguments" not in shown
    for annotation in list(get_type_hints(command.callback, include_extras=True).values())[:-1]:
        assert "".join(get_args(annotation)[1].help.split()) in shown


def test_the_list_fits_80_columns_and_the_version_is_the_projects(cli, monkeypatch):
    monkeypatch.setenv("COLUMNS", "80")
    lines = cli("list").stdout.splitlines()
    assert max(map(len, lines)) <= 80 and any(
        line.startswith("  studies/balanced-cellular  ") for line in lines
    )
    version = cli("--version").stdout.split()[1]
    assert f'\nversion = "{version}"' in (ROOT / "pyproject.toml").read_text()
    assert f"\nversion: {version}\n" in (ROOT / "CITATION.cff").read_text()
