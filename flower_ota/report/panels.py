"""Splits the rows of a plot into panels, and draws those with the options that all plots share."""

from collections.abc import Iterator, Sequence

import pandas as pd
from matplotlib.figure import Figure

from flower_ota.channel.checks import InputError
from flower_ota.report.appearance import Appearance, is_logarithmic, positive_points, set_labels_and_limits
from flower_ota.report.axes import axis_label
from flower_ota.report.curves import Panel, curve_figure
from flower_ota.report.selection import chosen_looks, names_among
from flower_ota.report.style import COLUMN_INCHES, PAGE_INCHES, Style, scheme_styles
from flower_ota.results.reading import Results

_MOST_PANELS = 12


def varied_keys(results: Results) -> list[str]:
    """Return the swept keys that still have several values after `--where` has chosen among the points."""
    return [key for key in results.swept if results.metrics[key].nunique() > 1]


def chosen_styles(results: Results, schemes: Sequence[str], looks: Sequence[str]) -> dict[str, Style]:
    """Return the style of each scheme that `--schemes` names, in that order, as `--styles` changes it."""
    every = results.experiment.schemes
    styles = scheme_styles(every, chosen_looks(looks, every))
    names = names_among("--schemes", schemes, results.metrics["scheme"].unique())
    return {name: styles[name] for name in names}


def panel_rows(
    results: Results, rows: pd.DataFrame, groups: Sequence[str], keys: Sequence[str]
) -> Iterator[tuple[str, list[str], pd.DataFrame]]:
    """Yield a panel's title, the lines that name its point, and its rows.

    There is one panel for each group and each combination of the swept `keys`. If only one of the `groups`
    was chosen, the panels do not repeat its name.
    """
    grouped = rows.groupby(["group", *keys], sort=False)
    if grouped.ngroups > _MOST_PANELS:
        raise InputError(
            f"--groups: the figure would have {grouped.ngroups} panels, and at most {_MOST_PANELS} fit. "
            "Choose fewer groups with --groups, or fewer sweep points with --where."
        )
    for (group, *point), own in grouped:
        lines = [
            f"{axis_label(key)}: {results.swept_keys[key].text(value)}"
            for key, value in zip(keys, point, strict=True)
        ]
        yield str(group) if len(groups) > 1 else "", lines, own


def paper_figure(
    panels: Sequence[Panel],
    x_label: str,
    styles: dict[str, Style],
    one_column: bool,
    appearance: Appearance,
    *,
    log_x: bool,
    log_y: bool,
) -> Figure:
    """Draw the panels as wide as a column or a page. `log_x` and `log_y` hold unless `appearance` differs."""
    log_x = is_logarithmic(appearance.xscale, appearance.xlim, log_x)
    log_y = is_logarithmic(appearance.yscale, appearance.ylim, log_y)
    if log_x:
        panels = positive_points(panels, "x", appearance.xscale is not None)
    if log_y:
        panels = positive_points(panels, "y", appearance.yscale is not None)
    width = COLUMN_INCHES if one_column else PAGE_INCHES
    figure = curve_figure(panels, x_label, styles, log_x, log_y, width, appearance.legend)
    set_labels_and_limits(figure, appearance)
    return figure
