"""`flower-ota plot`: any column against another, as a figure for a paper."""

import logging
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import pandas as pd
from matplotlib.figure import Figure

from flower_ota.channel.checks import InputError, suggestion
from flower_ota.report.axes import axis_label, is_geometric, spans_decades
from flower_ota.report.curves import Panel, curve_figure, finite_points
from flower_ota.report.selection import chosen_looks, names_among
from flower_ota.report.style import COLUMN_INCHES, PAGE_INCHES, house_style, scheme_styles
from flower_ota.report.tables import PERCENTAGES
from flower_ota.results.files import atomic
from flower_ota.results.reading import Results
from flower_ota.results.spending import CLOCK_COLUMNS, CLOCK_TOTALS, SHARED_TIMES, has_clock, spent_so_far
from flower_ota.results.summary import last_evaluations, over_rounds, over_trials, running_totals
from flower_ota.strategies.columns import COLUMNS

logger = logging.getLogger("flower_ota")

# On the x axis, these stand for all that has been spent so far.
_COSTS = (
    *SHARED_TIMES,
    *("energy_joules", "compute_joules", "total_joules"),
    *("side_channel_scalars", "fronthaul_scalars", "downlink_scalars", "feedback_scalars"),
)
_MOST_PANELS = 12
_FORMATS = ("pdf", "png", "svg", "eps", "jpg", "jpeg", "tif", "tiff")


def _with_clock_totals(results: Results) -> Results:
    """Return the results with the elapsed time and the total energy so far as columns of the metrics."""
    totals = {cost: spent_so_far(results, cost) for cost in CLOCK_TOTALS}
    return replace(results, metrics=results.metrics.assign(**totals))


def _check_columns(results: Results, x: str, y: str) -> None:
    frame, of_job = results.metrics, [*results.swept, "trial"]
    numeric = [name for name in frame.select_dtypes("number") if frame[name].notna().any()]
    measured = [name for name in numeric if name not in of_job]
    if y in of_job:
        raise InputError(f"--y: {y} is a setting, and not a result. Give it as --x.")
    for option, column, known in (("--y", y, measured), ("--x", x, [*measured, *of_job])):
        if column in (*CLOCK_COLUMNS, *CLOCK_TOTALS) and not has_clock(frame):
            raise InputError(
                f"{option}: {column} needs the simulated clock, which was off for these results. Run the "
                "experiment with groups.NAME.compute or radio.downlink_mbps, or choose air_seconds or "
                "energy_joules."
            )
        if column not in known:
            raise InputError(
                f"{option}: '{column}' is not a column with numbers. {suggestion(column, known)}"
            )


def _trial_rows(results: Results, x: str, y: str) -> pd.DataFrame:
    """Return each trial's rows, with their place `x` and their `step` along the curve."""
    frame, job = results.metrics, ["scheme", *results.swept, "trial"]
    if x in job:
        rows = over_rounds(results, [*job, "group"]) if y in COLUMNS else last_evaluations(results)
        return rows.assign(x=rows[x], step=rows[x])
    values = frame[x]
    if x in _COSTS:
        values = spent_so_far(results, x)
        values = values.where(values > 0)
    return frame.assign(x=values, step=frame["round"])


def _places(rows: pd.DataFrame, x: str, is_setting: bool) -> pd.Series:
    """Return where each scheme's steps lie on the x axis, from their places in the trials."""
    places = rows.groupby(["scheme", "step"])["x"]
    if is_setting or x == "round":
        return places.first()
    return places.max() if x in running_totals() else places.mean()


def _is_logarithmic(column: str, values: pd.Series) -> bool:
    return column not in ("round", *PERCENTAGES) and not column.endswith("_db") and spans_decades(values)


def column_figure(
    results: Results,
    y: str,
    x: str | None,
    schemes: Sequence[str],
    groups: Sequence[str],
    one_column: bool,
    looks: Sequence[str] = (),
) -> Figure:
    """Return a panel for each group and other point. By default x is the first swept key, or the round."""
    results = _with_clock_totals(results)
    frame = results.metrics
    varied = [key for key in results.swept if frame[key].nunique() > 1]
    x = x or (varied[0] if varied else "round")
    _check_columns(results, x, y)
    is_setting = x in (*results.swept, "trial")
    names = names_among("--schemes", schemes, frame["scheme"].unique())
    rows = _trial_rows(results, x, y).dropna(subset=["x", y])
    rows = rows[
        rows["scheme"].isin(names)
        & rows["group"].isin(names_among("--groups", groups, frame["group"].unique()))
    ]
    if rows.empty:
        raise InputError(f"--y: these schemes and groups have no {y} against {x}. Choose others.")
    others = [key for key in varied if key != x]
    is_joined = x in ("round", *results.swept, *_COSTS, *running_totals())
    panels = []
    for (group, *point), own in rows.groupby(["group", *others], sort=False):
        curves = over_trials(own, ["scheme", "step"], y)
        curves = curves.join(_places(own, x, is_setting), on=["scheme", "step"])
        curves[["mean", "low", "high"]] *= 100 if y in PERCENTAGES else 1
        if x in PERCENTAGES:
            curves["x"] *= 100
        title = str(group) if frame["group"].nunique() > 1 else ""
        lines = [
            f"{axis_label(key)}: {results.swept_keys[key].text(value)}"
            for key, value in zip(others, point, strict=True)
        ]
        panels.append(Panel(title, axis_label(y), curves, lines, is_joined))
    if len(panels) > _MOST_PANELS:
        raise InputError(
            f"--groups: {len(panels)} panels are too many for a figure. Choose with --groups or --where."
        )
    every = finite_points(pd.concat([panel.curves for panel in panels]))
    if left_out := sum(len(panel.curves) for panel in panels) - len(every):
        logger.warning("--y: %d of the points of %s against %s are infinite, and not drawn.", left_out, y, x)
    if x in results.swept and every["x"].nunique() == 1:  # a lone point gets its name in place of a scale
        name = results.swept_keys[x].text(every["x"].tolist()[0])
        panels = [replace(each, curves=each.curves.assign(x=name)) for each in panels]
    log_x = is_geometric(every["x"]) if is_setting else _is_logarithmic(x, every["x"])
    log_y = _is_logarithmic(y, every["mean"])
    for column, is_logarithmic in (("x", log_x), ("mean", log_y)):
        if is_logarithmic:  # a scheme with no error has no place there
            panels = [replace(each, curves=each.curves[each.curves[column] > 0]) for each in panels]
    styles = scheme_styles(results.experiment.schemes, chosen_looks(looks, results.experiment.schemes))
    width = COLUMN_INCHES if one_column else PAGE_INCHES
    x_label = axis_label("elapsed_seconds" if x == "round_seconds" else x)
    return curve_figure(panels, x_label, {name: styles[name] for name in names}, log_x, log_y, width)


def write_plot(
    results: Results,
    out: Path,
    y: str,
    x: str | None = None,
    schemes: Sequence[str] = (),
    groups: Sequence[str] = (),
    one_column: bool = False,
    looks: Sequence[str] = (),
) -> None:
    """Write `column_figure` in the format that the file's name asks for."""
    kind = out.suffix.removeprefix(".").lower()
    if kind not in _FORMATS:
        raise InputError(f"--out: {out.name} names no picture format. End it with .pdf, .png or .svg.")
    with house_style():
        figure = column_figure(results, y, x, schemes, groups, one_column, looks)
        with atomic(out) as file:
            figure.savefig(file, format=kind, dpi=300)
    if numbered := str(figure.get_label()).strip():
        logger.warning(
            "Some names cannot be drawn as they are. Give them a `label`, or say that: %s", numbered
        )
