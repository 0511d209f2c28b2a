"""`flower_ota.plot` and the options that make a figure fit a paper, on made-up rows."""

import matplotlib as mpl
import numpy as np
import pytest
from scipy import stats

import flower_ota
from flower_ota import InputError, Scheme, preset
from flower_ota.config.schemes import presets
from flower_ota.report.axes import axis_label
from flower_ota.report.style import scheme_styles
from flower_ota.strategies.columns import DEVICE_ROWS
from tests.flower_ota.made_up import made_up_folder

SNR = "radio.received_snr_db"
LOSSES = np.array([1.0, 2.0, 6.0])


def cells(job, number, group):
    """The two devices' powers count from 1 to 18 over the rounds and trials, times 10 at the second point."""
    first = 6 * job.trial + 2 * number - 1
    scale = 10 if job.point[SNR] == 10 else 1
    devices = {
        "status": ["sent", "sent"],
        "power_mw": [scale * first, scale * (first + 1)],
        "energy_joules": [0.0, None],
        "epsilon": [number, 2 * number],
    }
    return {"test_loss": LOSSES[job.trial], "own_queue": number**2 + job.point[SNR], DEVICE_ROWS: devices}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    path = tmp_path_factory.mktemp("plot")
    return made_up_folder(path, cells, trials=3, sweep={SNR: [-10, 10]}, record_devices=True)


def test_the_function_returns_the_figure_and_writes_a_file_only_if_asked(folder, tmp_path):
    before = dict(mpl.rcParams)
    figure = flower_ota.plot(folder, y="test_loss", column=True, styles={"level3": "red,s,:"})
    (axes,) = figure.axes
    assert axes.lines[0].get_xydata().tolist() == [[-10, 3], [10, 3]]
    assert axes.lines[0].get_color() == "red"
    assert axes.get_xlabel() == "Received SNR (dB)"
    assert figure.get_figwidth() == 3.5
    assert figure._repr_png_().startswith(b"\x89PNG")
    assert dict(mpl.rcParams) == before
    flower_ota.plot(str(folder), "test_loss", out=tmp_path / "a.svg")
    assert "<svg" in (tmp_path / "a.svg").read_text()


@pytest.mark.parametrize(
    ("where", "panels"), [({SNR: 10}, 1), ({SNR: [-10, 10]}, 2), (f"{SNR}=-10", 1), ([f"{SNR}=10"], 1)]
)
def test_sweep_points_are_chosen_by_a_mapping_or_by_words(folder, where, panels):
    assert len(flower_ota.plot(folder, "test_loss", "round", where=where, schemes="level3").axes) == panels


def test_a_serif_figure_that_the_user_saves_has_only_that_font_and_no_type_3(folder, tmp_path):
    figure = flower_ota.plot(folder, "test_loss", font="serif", xlabel=r"$\rho$ (dB)")
    figure.savefig(tmp_path / "a.pdf")
    pdf = (tmp_path / "a.pdf").read_bytes()
    assert b"STIXGeneral-Italic" in pdf
    assert b"DejaVu" not in pdf
    assert b"/Type3" not in pdf


@pytest.mark.parametrize(
    ("band", "ends"),
    [
        (None, (1, 6)),
        ("range", (1, 6)),
        ("std", (3 - LOSSES.std(ddof=1), 3 + LOSSES.std(ddof=1))),
        ("ci", tuple(stats.ttest_1samp(LOSSES, 0).confidence_interval(0.95))),
    ],
)
def test_the_band_is_the_chosen_one(folder, band, ends):
    (drawn,) = flower_ota.plot(folder, "test_loss", band=band).axes[0].collections
    heights = drawn.get_paths()[0].vertices[:, 1]
    assert (heights.min(), heights.max()) == pytest.approx(ends)


def test_the_command_passes_on_every_option(cli, folder, monkeypatch):
    saved = []
    monkeypatch.setattr("matplotlib.figure.Figure.savefig", lambda figure, *_, **__: saved.append(figure))
    words = ["--y", "test_loss", "--x", "round", "--band", "none", "--font", "serif", "--xlabel", "Step"]
    words += ["--ylabel", "Loss", "--xlim", "-1", "4", "--ylim", "0.5", "20", "--xscale", "linear"]
    assert cli("plot", folder, "--groups", "wine", *words, "--yscale", "log", "--out", "a.pdf").exit_code == 0
    assert [axes.get_ylabel() for axes in saved[0].axes] == ["Loss", ""]
    for axes in saved[0].axes:
        assert (axes.get_xlabel(), axes.get_xlim(), axes.get_xscale()) == ("Step", (-1, 4), "linear")
        assert (axes.get_ylim(), axes.get_yscale()) == ((0.5, 20), "log")
        assert axes.xaxis.label.get_fontfamily()[0] == "STIXGeneral"
        assert not axes.collections
    assert cli("plot", folder, "--cdf", "power_mw", "--out", "b.pdf").exit_code == 0
    assert saved[1].axes[0].get_ylabel() == "CDF"


@pytest.mark.parametrize("xlim", [None, (1.5, 2.5)])
def test_rounds_have_whole_ticks(folder, xlim):
    axes = flower_ota.plot(folder, "test_loss", "round", where={SNR: 10}, xlim=xlim).axes[0]
    assert 2 in axes.get_xticks()
    assert not (axes.get_xticks() % 1).any()


def test_a_logarithmic_axis_counts_the_points_that_it_cannot_show(folder, caplog):
    axes = flower_ota.plot(folder, "own_queue", yscale="log").axes[0]
    assert len(axes.lines[0].get_xydata()) == 1
    assert "--yscale: 1 of the points are not positive" in caplog.text


def test_a_recorded_column_is_a_mean_over_the_rounds_against_a_swept_key(folder):
    (axes,) = flower_ota.plot(folder, "own_queue").axes
    np.testing.assert_allclose(axes.lines[0].get_ydata(), [14 / 3 - 10, 14 / 3 + 10])
    assert axes.get_ylabel() == "Queue"
    (axes,) = flower_ota.plot(folder, "own_queue", "round", where={SNR: 10}).axes
    assert axes.lines[0].get_ydata().tolist() == [11, 14, 19]


def test_a_cdf_pools_the_devices_rounds_and_trials_of_each_point(folder):
    panels = flower_ota.plot(folder, cdf="power_mw").axes
    for axes, scale in zip(panels, (1, 10), strict=True):
        expected = [[scale, 0], *([scale * rank, rank / 18] for rank in range(1, 19))]
        np.testing.assert_allclose(axes.lines[0].get_xydata(), expected)
        assert axes.lines[0].get_drawstyle() == "steps-post"
        assert axes.get_xlabel() == "Transmit power (mW)"


def test_a_cdf_takes_the_last_privacy_loss_and_skips_empty_cells(folder):
    (axes,) = flower_ota.plot(folder, cdf="epsilon", where={SNR: 10}).axes
    assert axes.lines[0].get_xdata().tolist() == [3, 3, 3, 3, 6, 6, 6]
    (axes,) = flower_ota.plot(folder, cdf="energy_joules", where={SNR: 10}).axes
    assert axes.lines[0].get_xdata().tolist() == [0] * 10


def test_a_cdf_of_many_values_is_thinned_but_keeps_its_ends(folder, monkeypatch):
    monkeypatch.setattr("flower_ota.report.distribution._MOST_STEPS", 2)
    (axes,) = flower_ota.plot(folder, cdf="power_mw", where={SNR: -10}).axes
    np.testing.assert_allclose(axes.lines[0].get_xydata(), [[1, 0], [1, 1 / 18], [18, 1]])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "--y: say what to draw"),
        ({"cdf": "power_mw", "y": "gain"}, "Leave out --x and --y"),
        ({"cdf": "power_mw", "band": "ci"}, "has no band"),
        ({"cdf": "power"}, "Did you mean 'power_mw'"),
        ({"cdf": "status"}, "no numbers in a column named 'status'"),
        ({"cdf": "energy_joules", "xscale": "log"}, "needs positive numbers"),
        ({"y": "gain", "band": "sd"}, "--band: .* Did you mean 'std'"),
        ({"y": "gain", "font": "times"}, "--font: .*serif"),
        ({"y": "gain", "yscale": "db"}, "--yscale: .*linear, log"),
        ({"y": "gain", "xlim": (1, 1)}, "--xlim: .* two different numbers"),
        ({"y": "gain", "xlim": 5}, "--xlim: .* two different numbers"),
        ({"y": "gain", "ylim": (0, np.nan)}, "--ylim: .* two different numbers"),
        ({"y": "gain", "ylim": (0, 1), "yscale": "log"}, "cannot reach 0"),
    ],
)
def test_bad_options_are_refused_with_a_remedy(folder, options, message):
    with pytest.raises(InputError, match=message):
        flower_ota.plot(folder, **options)


def test_a_run_without_devices_is_told_the_key_and_a_diverged_trial_is_named(tmp_path, caplog):
    made_up_folder(tmp_path, lambda job, *_: {"test_loss": np.inf if job.trial else 1.0}, trials=2)
    with pytest.raises(InputError, match="record_devices=true"):
        flower_ota.plot(tmp_path, cdf="power_mw")
    flower_ota.plot(tmp_path, "test_accuracy")
    assert "Some trials of level3 diverged" in caplog.text


def test_a_users_own_scheme_is_solid_thick_and_filled_and_no_preset_is():
    schemes = {name: preset(name) for name in ("error-free", "level3", "cellular", "level3-balanced")}
    *others, own = scheme_styles(schemes | {"mine": Scheme(cluster_size=3)}).values()
    assert own["linestyle"] == "-"
    assert own["linewidth"] > 1.5
    assert own["markerfacecolor"] == own["color"]
    assert own["color"] not in [style["color"] for style in others]
    every = scheme_styles({name: preset(name) for name in presets()})
    assert not any("linewidth" in style for style in every.values())


@pytest.mark.parametrize("name", ["sumcomp", "fsk-vote", "level3-reciprocal"])
def test_a_preset_looks_the_same_alone_and_among_all_others(name):
    every = scheme_styles({each: preset(each) for each in presets()})
    assert scheme_styles({name: preset(name)})[name] == every[name]


@pytest.mark.parametrize(
    ("key", "label"),
    [
        ("radio.csi_error", "Normalised channel estimation error"),
        ("radio.speed_kmh", "Device speed (km/h)"),
        ("channel.delay_spread_ns", "RMS delay spread (ns)"),
        ("own_mean_wait_seconds", "Mean wait (s)"),
        ("own_keep", "Keep"),
    ],
)
def test_keys_and_recorded_columns_have_readable_labels(key, label):
    assert axis_label(key) == label


def test_the_legend_can_stand_in_a_corner_of_the_first_panel(folder):
    above = flower_ota.plot(folder, "test_loss", column=True)
    assert len(above.legends) == 1
    assert above.axes[0].get_legend() is None

    inside = flower_ota.plot(folder, "test_loss", column=True, legend="lower right")
    assert not inside.legends
    assert inside.get_figheight() < above.get_figheight()
    (axes,) = inside.axes
    box = axes.get_legend().get_window_extent().transformed(axes.transAxes.inverted())
    assert 0.5 < box.x0 < box.x1 < 1
    assert 0 < box.y0 < box.y1 < 0.5
    with pytest.raises(InputError, match=r"--legend.*lower right"):
        flower_ota.plot(folder, "test_loss", legend="lower rigth")


@pytest.mark.parametrize(
    ("options", "ending"),
    [
        ((), " with [lowest, highest]."),
        (("--band", "ci"), " ± its 95% confidence interval."),
        (("--band", "none"), "."),
    ],
)
def test_the_command_says_what_the_points_and_bands_are(cli, folder, options, ending):
    result = cli("plot", folder, "--y", "test_loss", "--legend", "best", *options, "--out", "a.png")
    assert f"Each point is the mean of 3 trials{ending}" in result.stderr
