"""Draws any column of metrics.csv against another column or a swept key, for `plot --y`."""

import logging
from collections.abc import Sequence
from dataclasses import replace

import pandas as pd
from matplotlib.figure import Figure

from flower_ota.channel.checks import InputError, suggestion
from flower_ota.report.appearance import Appearance
from flower_ota.report.axes import PERCENTAGES, axis_label, is_geometric, spans_decades
from flower_ota.report.curves import Panel, finite_points
from flower_ota.report.panels import chosen_styles, panel_rows, paper_figure, varied_keys
from flower_ota.report.selection import names_among
from flower_ota.report.tables import SPREAD_NOTES, shown_spread
from flower_ota.results.reading import Results
from flower_ota.results.spending import CLOCK_COLUMNS, CLOCK_TOTALS, SHARED_TIMES, has_clock, spent_so_far
from flower_ota.results.summary import (
    last_evaluations,
    over_rounds,
    over_trials,
    round_columns,
    running_totals,
)

logger = logging.getLogger("flower_ota")

# On the x axis, these stand for all that has been spent so far.
_COSTS = (
    *SHARED_TIMES,
    *("energy_joules", "compute_joules", "total_joules"),
    *("side_channel_scalars", "fronthaul_scalars", "downlink_scalars", "feedback_scalars"),
)


def _with_clock_totals(results: Results) -> Results:
    """Return the results with the elapsed time and the total energy so far as columns of the metrics."""
    totals = {cost: spent_so_far(results, cost) for cost in CLOCK_TOTALS}
    return replace(results, metrics=results.metrics.assign(**totals))


def _check_columns(results: Results, x: str, y: str) -> None:
    frame, of_job = results.metrics, [*results.swept, "trial"]
    numeric = [name for name in frame.select_dtypes("number") if frame[name].notna().any()]
    measured = [name for name in numeric if name not in of_job]
    if y in of_job:
        raise InputError(f"--y: {y} is a setting of the experiment, and not a result. Give it as --x.")
    for option, column, known in (("--y", y, measured), ("--x", x, [*measured, *of_job])):
        if column in (*CLOCK_COLUMNS, *CLOCK_TOTALS) and not has_clock(frame):
            raise InputError(
                f"{option}: {column} needs the simulated clock, which was off for these results. Run the "
                "experiment with groups.NAME.compute or radio.downlink_mbps, or choose air_seconds or "
                "energy_joules."
            )
        if column not in known:
            raise InputError(
                f"{option}: metrics.csv has no numbers in a column named '{column}'. "
                f"{suggestion(column, known)}"
            )


def _trial_rows(results: Results, x: str, y: str) -> pd.DataFrame:
    """Return the rows to average over the trials.

    Each gets its place `x` on the axis, and a `step`. Rows with the same step become one point of a curve.
    """
    frame, job = results.metrics, ["scheme", *results.swept, "trial"]
    if x in job:
        is_score = y not in round_columns(frame)
        rows = last_evaluations(results) if is_score else over_rounds(results, [*job, "group"])
        return rows.assign(x=rows[x], step=rows[x])
    values = frame[x]
    if x in _COSTS:
        values = spent_so_far(results, x)
        values = values.where(values > 0)
    return frame.assign(x=values, step=frame["round"])


def _places(rows: pd.DataFrame, x: str, is_setting: bool) -> pd.Series:
    """Return the x of each point of each scheme's curve, from the places that its trials have."""
    places = rows.groupby(["scheme", "step"])["x"]
    if is_setting or x == "round":
        return places.first()
    return places.max() if x in running_totals() else places.mean()


def _is_logarithmic(column: str, values: pd.Series) -> bool:
    return column not in ("round", *PERCENTAGES) and not column.endswith("_db") and spans_decades(values)


def _warn_of_divergence(results: Results, rows: pd.DataFrame) -> None:
    """Name the drawn schemes with a diverged trial, since their curves would not show it."""
    frame = results.metrics
    series = ["scheme", *results.swept, "group"]
    diverged = frame.loc[frame["status"] == "diverged", series].merge(rows[series].drop_duplicates())
    if len(diverged):
        logger.warning(
            "Some trials of %s diverged. From then on, the means of the test scores leave those trials out.",
            ", ".join(diverged["scheme"].unique()),
        )


def _caption(counts: pd.Series, y: str, band: str | None) -> str:
    """Return what an author's caption must say of the points, which have these `counts` of trials."""
    fewest = int(counts.min())
    most = int(counts.max())
    if most == 1:
        return "Each point is from one trial."
    trials = f"{most} trials" if fewest == most else f"{fewest} to {most} trials"
    if y in running_totals():
        return f"Each point is the largest of {trials}."
    spread = SPREAD_NOTES[shown_spread(counts, band)]
    return f"Each point is the mean of {trials} {spread}".strip() + "."


def column_figure(
    results: Results,
    y: str,
    x: str | None,
    schemes: Sequence[str],
    groups: Sequence[str],
    one_column: bool,
    looks: Sequence[str] = (),
    appearance: Appearance | None = None,
) -> Figure:
    """Return `y` against `x`, with a panel for each group and for each value of the other swept keys.

    By default `x` is the first swept key that has several values, or else the round.
    """
    appearance = appearance or Appearance()
    results = _with_clock_totals(results)
    varied = varied_keys(results)
    x = x or (varied[0] if varied else "round")
    _check_columns(results, x, y)
    styles = chosen_styles(results, schemes, looks)
    group_names = names_among("--groups", groups, results.metrics["group"].unique())
    rows = _trial_rows(results, x, y)
    rows = rows[rows["scheme"].isin(styles) & rows["group"].isin(group_names)]
    if y.startswith("test_"):
        _warn_of_divergence(results, rows)
    rows = rows.dropna(subset=["x", y])
    if rows.empty:
        raise InputError(f"--y: these schemes and groups have no values of {y} against {x}. Choose others.")

    is_setting = x in (*results.swept, "trial")
    is_joined = x in ("round", *results.swept, *_COSTS, *running_totals())
    panels = []
    for title, point, own in panel_rows(results, rows, group_names, [key for key in varied if key != x]):
        curves = over_trials(own, ["scheme", "step"], y, appearance.band)
        curves = curves.join(_places(own, x, is_setting), on=["scheme", "step"])
        if y in PERCENTAGES:
            curves[["mean", "low", "high"]] *= 100
        if x in PERCENTAGES:
            curves["x"] *= 100
        panels.append(Panel(title, axis_label(y), curves, point, is_joined))

    every = finite_points(pd.concat([panel.curves for panel in panels]))
    if left_out := sum(len(panel.curves) for panel in panels) - len(every):
        logger.warning("--y: %d of the points of %s against %s are infinite, and not drawn.", left_out, y, x)
    logger.info("%s", _caption(pd.concat([panel.curves["count"] for panel in panels]), y, appearance.band))
    if x in _COSTS and every["count"].max() > 1:
        logger.info("A point is one round, at its mean %s. The band does not show how that varies.", x)
    if x in results.swept and every["x"].nunique() == 1:  # A single point gets its name in place of a scale.
        name = results.swept_keys[x].text(every["x"].tolist()[0])
        panels = [replace(each, curves=each.curves.assign(x=name)) for each in panels]
    log_x = is_geometric(every["x"]) if is_setting else _is_logarithmic(x, every["x"])
    log_y = _is_logarithmic(y, every["mean"])
    x_label = axis_label("elapsed_seconds" if x == "round_seconds" else x)
    return paper_figure(panels, x_label, styles, one_column, appearance, log_x=log_x, log_y=log_y)
