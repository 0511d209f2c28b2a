"""Which figures a results folder gets."""

import itertools
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from flower_ota.report.axes import PERCENTAGES, axis_label, is_geometric, score_label
from flower_ota.report.curves import Panel, curve_figure
from flower_ota.report.style import Picture, Style, save, scheme_styles
from flower_ota.results.reading import Results
from flower_ota.results.spending import spending
from flower_ota.results.summary import (
    interval,
    interval_db,
    last_evaluations,
    reference_scheme,
    score_columns,
    training_columns,
    weighted_sum_mse,
)

MOST_POINTS, _MOST_GROUPS, _WINDOWS = 8, 12, 25
# More curves than this cannot be told apart.
MOST_CURVES = 6
# The costs that accuracy is drawn against, each with the name of its figure's file.
_COST_FIGURES = {
    "air_seconds": "air",
    "energy_joules": "energy",
    "elapsed_seconds": "elapsed-time",
    "total_joules": "total-energy",
}

# A file's name, a caption and the figure.
Drawn = tuple[str, str, Figure | None]
# A file's suffix, a caption's ending and the rows.
Slice = tuple[str, str, pd.DataFrame]


def score_figure(
    frame: pd.DataFrame,
    x: str,
    styles: Mapping[str, Style],
    columns: Callable[[pd.DataFrame], list[str]] = score_columns,
) -> Figure | None:
    """Return each group's first of `columns` against the column `x`, or None if there is none."""
    panels = []
    for name, rows in itertools.islice(frame.groupby("group", sort=False), _MOST_GROUPS):
        for column in columns(rows)[:1]:
            curves = interval(rows.assign(x=rows[x]), ["scheme", "x"], column)
            if column in PERCENTAGES:
                curves[["mean", "low", "high"]] *= 100
            panels.append(Panel(str(name), score_label(column), curves))
    return _against(x, panels, styles) if panels else None


def mse_figure(sums: pd.DataFrame, x: str, styles: Mapping[str, Style]) -> Figure | None:
    """Return predicted beside measured weighted sum-MSE against `x`, or None if all of it is zero."""
    columns = ["mse_predicted", "mse_measured"]
    trials = (
        sums.assign(x=sums[x]).groupby(["scheme", "x", "trial"], sort=False)[columns].mean().reset_index()
    )
    panels = [
        Panel(title, "Weighted sum-MSE (dB)", interval_db(trials, ["scheme", "x"], column))
        for title, column in zip(("Predicted", "Measured"), columns, strict=True)
    ]
    return None if panels[0].curves.empty else _against(x, panels, styles)


def bias_figure(frame: pd.DataFrame, x: str, styles: Mapping[str, Style]) -> Figure | None:
    """Return the gain beside the relative error against `x`, as means over the groups."""
    columns, noisy = ["gain", "relative_error"], frame[frame["relative_error"] > 0]
    trials = (
        noisy.assign(x=noisy[x]).groupby(["scheme", "x", "trial"], sort=False)[columns].mean().reset_index()
    )
    panels = [
        Panel("What arrives of the sum", "Gain", interval(trials, ["scheme", "x"], "gain")),
        Panel(
            "Error against the step", "Relative error (dB)", interval_db(trials, ["scheme", "x"], columns[1])
        ),
    ]
    return None if noisy.empty else _against(x, panels, styles)


def _against(x: str, panels: Sequence[Panel], styles: Mapping[str, Style]) -> Figure:
    return curve_figure(
        panels, axis_label(x), styles, log_x=x != "round" and is_geometric(panels[0].curves["x"])
    )


def _slices(
    results: Results, frame: pd.DataFrame, keys: Sequence[str], reference: str | None
) -> Iterator[Slice]:
    """Yield the rows for the first few values of `keys`, with a few schemes at a time."""
    points = frame.groupby(list(keys), sort=False) if keys else [((), frame)]
    for index, (values, rows) in enumerate(itertools.islice(points, MOST_POINTS)):
        texts = [results.swept_keys[key].text(value) for key, value in zip(keys, values, strict=True)]
        at = ", ".join(f"{key} = {text}" for key, text in zip(keys, texts, strict=True))
        for part, some in few_at_a_time(rows, reference):
            yield (f"-{index}{part}", f", at {at}", some) if keys else (part, "", some)


def few_at_a_time(rows: pd.DataFrame, reference: str | None) -> Iterator[tuple[str, pd.DataFrame]]:
    """Yield a file suffix and the rows of as many schemes as a figure can show. Each has the `reference`."""
    names = list(rows["scheme"].unique())
    if len(names) <= MOST_CURVES:
        yield "", rows
        return
    others = [name for name in names if name != reference]
    size = MOST_CURVES - 1
    for number, first in enumerate(range(0, len(others), size)):
        yield (
            f"-part{number + 1}" if number else "",
            rows[rows["scheme"].isin([reference, *others[first : first + size]])],
        )


def learning_figures(results: Results) -> Iterator[Drawn]:
    """Yield the learning curves, and the final scores of a sweep."""
    frame, swept, styles = results.metrics, results.swept, scheme_styles(results.experiment.schemes)
    if frame.empty or (swept and frame["round"].max() == 1):
        return
    reference = reference_scheme(results)
    for suffix, where, rows in _slices(results, frame, swept, reference):
        yield f"learning-curves{suffix}", f"Learning curves{where}", score_figure(rows, "round", styles)
        own = score_figure(rows, "round", styles, training_columns)
        yield f"training{suffix}", f"The apps' own training{where}", own
    if not swept:
        return
    for suffix, where, rows in _slices(results, last_evaluations(results), swept[1:], reference):
        caption = f"Test results after the last round{where}"
        yield f"sweep-final{suffix}", caption, score_figure(rows, swept[0], styles)


def error_figures(results: Results) -> Iterator[Drawn]:
    """Yield the gain, the relative error and the MSE, against a sweep and against the rounds."""
    frame, swept, styles = results.metrics, results.swept, scheme_styles(results.experiment.schemes)
    if frame.empty:
        return
    rounds = int(frame["round"].max())
    window = -(-rounds // _WINDOWS)
    averaged = f", averaged over {window} rounds at a time" if window > 1 else ""
    kinds = (
        ("gain", bias_figure, frame, "Gain and relative error", "A gain under 1 shrinks what is sent"),
        (
            "mse",
            mse_figure,
            weighted_sum_mse(results),
            "MSE",
            "It is absolute, so it falls as a model shrinks",
        ),
    )
    reference = reference_scheme(results)
    for name, draw, table, title, remark in kinds:
        for suffix, where, rows in _slices(results, table, swept[1:], reference) if swept else ():
            yield f"sweep-{name}{suffix}", f"{title} over all rounds{where}", draw(rows, swept[0], styles)
        windows = table.assign(round=(-(-table["round"] // window) * window).clip(upper=rounds))
        for suffix, where, rows in (
            _slices(results, windows, swept, reference) if rounds > 1 or not swept else ()
        ):
            yield f"{name}{suffix}", f"{title}{averaged}{where}. {remark}", draw(rows, "round", styles)


def cost_figures(results: Results) -> Iterator[Drawn]:
    """Yield accuracy against air time and radiated energy, and with a clock against its two totals."""
    curves, styles = spending(results), scheme_styles(results.experiment.schemes)
    curves[["mean", "low", "high"]] *= 100
    for column, stem in _COST_FIGURES.items() if curves["round"].nunique() > 1 else ():
        for suffix, where, rows in _slices(results, curves[curves[column] > 0], results.swept, None):
            groups = itertools.islice(rows.assign(x=rows[column]).groupby("group", sort=False), _MOST_GROUPS)
            panels = [Panel(str(name), score_label("test_accuracy"), each) for name, each in groups]
            figure = curve_figure(panels, axis_label(column), styles, log_x=True) if panels else None
            yield f"{stem}{suffix}", f"Accuracy against all that was spent{where}", figure


def scaling_figures(results: Results, costs: pd.DataFrame) -> Iterator[Drawn]:
    """Yield the air time to the targets against the number of devices, where sweep points differ in that.

    `costs` are each trial's. Points on another network or channel than the first are left out.
    """
    first, swept = results.jobs[0].settings, results.swept
    devices = {
        results.point_of(job): sum(job.settings.group_sizes)
        for job in results.jobs
        if (job.settings.network, job.settings.channel) == (first.network, first.channel)
    }
    if costs.empty or len(devices) < 2 or len(set(devices.values())) < len(devices):
        return
    points = costs[swept].itertuples(index=False, name=None)
    costs = costs.assign(x=[devices.get(point) for point in points], log=np.log(1000 * costs["air_seconds"]))
    curves = interval(costs.dropna(subset="x"), ["scheme", "x"], "log")
    curves = curves[curves["count"] > results.experiment.trials / 2]
    curves[["mean", "low", "high"]] = np.exp(curves[["mean", "low", "high"]])
    styles = scheme_styles(results.experiment.schemes)
    curves = curves.sort_values("scheme", key=lambda names: names.map(list(styles).index))
    for part, some in few_at_a_time(curves, None) if len(curves) else ():
        figure = curve_figure(
            [Panel("", "Air time to the target (ms)", some)], "Devices", styles, log_x=True, log_y=True
        )
        caption = "Air time until all groups have reached their targets, where most trials do"
        yield f"air-time-by-devices{part}", caption, figure


def saved(figures: Iterable[Drawn], folder: Path) -> list[Picture]:
    """Save those of the figures that there is data for."""
    return [save(figure, folder / name, f"{caption}.") for name, caption, figure in figures if figure]


def comparison_figure(runs: Mapping[str, Results]) -> Figure | None:
    """Return the learning curves of several unswept runs together, or None if there are too few or many."""
    plain = {label: run for label, run in runs.items() if not run.swept and not run.metrics.empty}
    schemes = {
        f"{name} · {label}": each
        for label, run in plain.items()
        for name, each in run.experiment.schemes.items()
    }
    if len(plain) < 2 or len(schemes) > 16:
        return None
    frames = [
        run.metrics.assign(scheme=run.metrics["scheme"] + f" · {label}") for label, run in plain.items()
    ]
    return score_figure(pd.concat(frames), "round", scheme_styles(schemes))
