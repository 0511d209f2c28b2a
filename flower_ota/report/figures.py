"""Chooses and draws the report's figures of scores, errors and costs."""

import itertools
import math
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

MOST_POINTS = 8
_MOST_GROUPS = 12
# An error is noisy from round to round, so its curve averages the rounds in about this many windows.
_WINDOWS = 25
# More curves than this cannot be told apart.
MOST_CURVES = 6
# The costs that the accuracy is drawn against, each with its figure's file name and its caption's words.
_COST_FIGURES = {
    "air_seconds": ("air", "the air time so far, which is how long the uplink has been in use"),
    "energy_joules": ("energy", "the energy that the group's devices have radiated so far"),
    "elapsed_seconds": ("elapsed-time", "the simulated time so far, including computing and the downlink"),
    "total_joules": ("total-energy", "the energy that the group has spent on computing and radiating"),
}
_GAIN_EXPLAINED = (
    "The gain is the factor by which the uplink scales the sum of what the devices send, and is ideally 1. "
    "The relative error is the received model's squared error, divided by the squared size of the round's "
    "update. Both are means over the groups"
)
_MSE_EXPLAINED = (
    "It is the error in one entry of the received sum, weighted and added up over the groups. It is an "
    "absolute error, so it also falls when the values that are sent get smaller"
)

# A figure with its file's name and its caption. The figure is None if there is nothing to draw.
Drawn = tuple[str, str, Figure | None]
# The rows for one figure, with the ending of its file's name and the ending of its caption.
Slice = tuple[str, str, pd.DataFrame]


def point_count(results: Results) -> int:
    """Return the number of sweep points that have results, which is 1 for a run without a sweep."""
    return len(results.metrics[results.swept].drop_duplicates()) if results.swept else 1


def score_figure(
    frame: pd.DataFrame,
    x: str,
    styles: Mapping[str, Style],
    columns: Callable[[pd.DataFrame], list[str]] = score_columns,
) -> Figure | None:
    """Return a panel for each group, with its main score against `x`, or None if no group has a score.

    `columns` lists the scores that a group's rows have, and the first of them is drawn.
    """
    panels = []
    for name, rows in itertools.islice(frame.groupby("group", sort=False), _MOST_GROUPS):
        for column in columns(rows)[:1]:
            curves = interval(rows.assign(x=rows[x]), ["scheme", "x"], column)
            if column in PERCENTAGES:
                curves[["mean", "low", "high"]] *= 100
            panels.append(Panel(str(name), score_label(column), curves))
    return _against(x, panels, styles) if panels else None


def mse_figure(sums: pd.DataFrame, x: str, styles: Mapping[str, Style]) -> Figure | None:
    """Return the predicted and the measured weighted sum-MSE against `x`, or None if both are zero."""
    columns = ["mse_predicted", "mse_measured"]
    trials = (
        sums.assign(x=sums[x]).groupby(["scheme", "x", "trial"], sort=False)[columns].mean().reset_index()
    )
    panels = [
        Panel(title, "Weighted sum-MSE (dB)", interval_db(trials, ["scheme", "x"], column))
        for title, column in zip(("Predicted", "Measured"), columns, strict=True)
    ]
    panels = [panel for panel in panels if not panel.curves.empty]
    return _against(x, panels, styles) if panels else None


def bias_figure(frame: pd.DataFrame, x: str, styles: Mapping[str, Style]) -> Figure | None:
    """Return the gain beside the relative error against `x`, as means over the groups."""
    columns, noisy = ["gain", "relative_error"], frame[frame["relative_error"] > 0]
    trials = (
        noisy.assign(x=noisy[x]).groupby(["scheme", "x", "trial"], sort=False)[columns].mean().reset_index()
    )
    panels = [
        Panel("Scaling of the sum", "Gain", interval(trials, ["scheme", "x"], "gain")),
        Panel(
            "Error relative to the update",
            "Relative error (dB)",
            interval_db(trials, ["scheme", "x"], columns[1]),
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
    """Split the rows into figures: one for each of the first values of `keys`, and each few schemes."""
    points = frame.groupby(list(keys), sort=False) if keys else [((), frame)]
    for index, (values, rows) in enumerate(itertools.islice(points, MOST_POINTS)):
        texts = [results.swept_keys[key].text(value) for key, value in zip(keys, values, strict=True)]
        at = ", ".join(f"{key} = {text}" for key, text in zip(keys, texts, strict=True))
        for part, some in few_at_a_time(rows, reference):
            yield (f"-{index}{part}", f", at {at}", some) if keys else (part, "", some)


def few_at_a_time(rows: pd.DataFrame, reference: str | None) -> Iterator[tuple[str, pd.DataFrame]]:
    """Split the rows into parts with as many schemes as one figure can show.

    Each part comes with the ending of its file's name, and includes the `reference` scheme.
    """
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
    """Yield the final scores against a sweep's first key, and then the learning curves of each point."""
    frame = results.metrics
    swept = results.swept
    if swept and frame["round"].max() == 1:
        return
    styles = scheme_styles(results.experiment.schemes)
    reference = reference_scheme(results)
    if point_count(results) > 1:
        for suffix, where, rows in _slices(results, last_evaluations(results), swept[1:], reference):
            caption = f"The test score of each group after the last round{where}"
            yield f"sweep-final{suffix}", caption, score_figure(rows, swept[0], styles)
    for suffix, where, rows in _slices(results, frame, swept, reference):
        yield f"learning-curves{suffix}", f"Learning curves{where}", score_figure(rows, "round", styles)
        caption = f"The training metric that each Flower app reports{where}"
        yield f"training{suffix}", caption, score_figure(rows, "round", styles, training_columns)


def error_figures(results: Results) -> Iterator[Drawn]:
    """Yield the gain, the relative error and the MSE, against a sweep's first key or else the rounds."""
    styles = scheme_styles(results.experiment.schemes)
    reference = reference_scheme(results)
    rounds = int(results.metrics["round"].max())
    window = math.ceil(rounds / _WINDOWS)
    kinds = (
        ("gain", bias_figure, results.metrics, "Gain and relative error", _GAIN_EXPLAINED),
        ("mse", mse_figure, weighted_sum_mse(results), "The mean squared error (MSE)", _MSE_EXPLAINED),
    )
    for name, draw, table, title, explained in kinds:
        if point_count(results) > 1:
            for suffix, where, rows in _slices(results, table, results.swept[1:], reference):
                caption = f"{title}, averaged over all rounds{where}. {explained}"
                yield f"sweep-{name}{suffix}", caption, draw(rows, results.swept[0], styles)
            continue
        averaged = f", averaged over {window} rounds at a time" if window > 1 else ""
        last_of_window = (np.ceil(table["round"] / window) * window).clip(upper=rounds).astype(int)
        windows = table.assign(round=last_of_window)
        for suffix, where, rows in _slices(results, windows, results.swept, reference):
            yield f"{name}{suffix}", f"{title}{averaged}{where}. {explained}", draw(rows, "round", styles)


def cost_figures(results: Results) -> Iterator[Drawn]:
    """Yield the accuracy against each time and energy that has been spent.

    A sweep gets none of these figures, since it would need up to four for each of its points.
    """
    if point_count(results) > 1:
        return
    curves = spending(results)
    if curves["round"].nunique() < 2:
        return
    styles = scheme_styles(results.experiment.schemes)
    curves[["mean", "low", "high"]] *= 100
    for column, (stem, cost) in _COST_FIGURES.items():
        for suffix, where, rows in _slices(results, curves[curves[column] > 0], results.swept, None):
            groups = itertools.islice(rows.assign(x=rows[column]).groupby("group", sort=False), _MOST_GROUPS)
            panels = [Panel(str(name), score_label("test_accuracy"), each) for name, each in groups]
            figure = curve_figure(panels, axis_label(column), styles, log_x=True) if panels else None
            yield f"{stem}{suffix}", f"The test accuracy against {cost}{where}", figure


def scaling_figures(results: Results, costs: pd.DataFrame) -> Iterator[Drawn]:
    """Yield the air time to the target against the number of devices, if the sweep varies that number.

    `costs` has a row for each trial. Points whose network or channel differs from that of the first point
    are left out.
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
        caption = (
            "The air time until every group has reached its target accuracy. A point is drawn only if more "
            "than half of the trials reach it"
        )
        yield f"air-time-by-devices{part}", caption, figure


def saved(figures: Iterable[Drawn], folder: Path) -> list[Picture]:
    """Save the figures that are not None into a folder, and return them as pictures for the page."""
    return [save(figure, folder / name, f"{caption}.") for name, caption, figure in figures if figure]


def comparison_figure(runs: Mapping[str, Results]) -> Figure | None:
    """Return the learning curves of all runs without a sweep, in one figure.

    The result is None if there are fewer than two such runs, or more schemes than can be told apart.
    """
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
