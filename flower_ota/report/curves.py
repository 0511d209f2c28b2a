"""Draws panels with one curve for each scheme, and a band that shows how much the trials differ."""

import math
import re
import textwrap
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.axis import Axis, XAxis
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import LogLocator, MaxNLocator, NullFormatter

from flower_ota.config.sweep import as_written
from flower_ota.report.labels import is_mathematics, labels, short
from flower_ota.report.style import COLUMN_INCHES, PAGE_INCHES, PaperFigure, Style
from flower_ota.results.summary import ENOUGH_TRIALS

BANDS = (
    "Each curve is a mean over the trials. Its band is the 95% confidence interval of that mean, or runs "
    f"from the lowest trial to the highest if there are fewer than {ENOUGH_TRIALS}."
)
_MOST_TICKS = 7
_LETTERS_AN_INCH = 14


@dataclass(frozen=True)
class Panel:
    """The contents of one set of axes.

    Attributes:
        title: The first line of the title, which is usually the group's name.
        y_label: The label of the y axis.
        curves: The points, with the columns `scheme`, `x` and `mean`, and `low` and `high` for a band.
        point: Further lines for the title, which name the sweep point.
        joined: Whether lines join the points. They do not if x has no natural order.
        stepped: Whether the lines are steps, as those of a cumulative distribution are.
    """

    title: str
    y_label: str
    curves: pd.DataFrame
    point: Sequence[str] = ()
    joined: bool = True
    stepped: bool = False


def is_numeric(values: pd.Series) -> bool:
    """Tell whether values lie on a scale, which names and booleans do not."""
    return bool(pd.api.types.is_numeric_dtype(values) and not pd.api.types.is_bool_dtype(values))


def finite_points(curves: pd.DataFrame) -> pd.DataFrame:
    """Return the points that can be drawn, which leaves out any with an infinite score or cost."""
    return curves[~curves[["x", "mean"]].isin([math.inf, -math.inf]).any(axis=1)]


def curve_figure(
    panels: Sequence[Panel],
    x_label: str,
    styles: Mapping[str, Style],
    log_x: bool = False,
    log_y: bool = False,
    width: float | None = None,
    legend_place: str | None = None,
) -> Figure:
    """Return a figure with the panels in rows of up to three, under one legend.

    By default one panel is as wide as a column of an IEEE paper, and several are as wide as its page. If
    `width` is that of a column, the panels stand under each other. A `legend_place` such as `lower right`
    puts the legend into the first panel instead.
    """
    is_inside = legend_place not in (None, "above")
    panels = [replace(panel, curves=finite_points(panel.curves)) for panel in panels]
    columns = 1 if width == COLUMN_INCHES else 2 if len(panels) == 4 else min(3, len(panels))
    rows = math.ceil(len(panels) / columns)
    shown = [name for name in styles if any((panel.curves["scheme"] == name).any() for panel in panels)]
    width = width or (COLUMN_INCHES if columns == 1 else PAGE_INCHES)
    longest = max((_letters(name, styles[name]) for name in shown), default=1)
    across = max(1, min(len(shown), int(width / (0.5 + 0.052 * longest))))
    legend_rows = max(1, math.ceil(len(shown) / across))
    across = max(1, math.ceil(len(shown) / legend_rows))
    letters = int(_LETTERS_AN_INCH * width / columns)
    points = [[line for text in panel.point for line in _wrapped(text, letters)] for panel in panels]
    panel_inches = 2.25 + 0.13 * max(map(len, points))
    legend_inches = 0 if is_inside else 0.16 * legend_rows
    figure = PaperFigure((width, panel_inches * rows + legend_inches + 0.1))
    legend, titles = (
        labels(figure, styles),
        labels(figure, (panel.title for panel in panels), min(40, letters)),
    )
    shared: dict[str, Axes] = {}
    for index, panel in enumerate(panels):
        comparable = "%" in panel.y_label or "dB" in panel.y_label or panel.y_label == "Gain"
        axes = figure.add_subplot(
            rows, columns, index + 1, sharey=shared.get(panel.y_label) if comparable else None
        )
        shared.setdefault(panel.y_label, axes)
        if log_x:
            axes.set_xscale("log")
        if log_y:
            axes.set_yscale("log")
            _plain_numbers(axes.yaxis, panel.curves["mean"])
        _draw(figure, axes, panel, {name: styles[name] for name in shown})
        if axes.get_xscale() == "log":
            _plain_numbers(axes.xaxis, panel.curves["x"])
        title = "\n".join(filter(None, [titles[panel.title], *points[index]]))
        axes.set(title=title, xlabel=short(x_label, 60))
        if index % columns == 0 or panel.y_label != panels[index - 1].y_label:
            axes.set_ylabel(short(panel.y_label))
    for label, axes in shared.items():
        if "%" in label:
            axes.set_ylim(max(axes.get_ylim()[0], 0), min(axes.get_ylim()[1], 101))
    handles = [Line2D([], [], **styles[name]) for name in shown]
    texts = [styles[name].get("label", legend[name]) for name in shown]
    if is_inside:
        frame: Style = {"frameon": True, "edgecolor": "none", "loc": legend_place}
        drawn = figure.axes[0].legend(handles, texts, **frame)
    else:
        drawn = figure.legend(handles, texts, loc="outside upper center", ncols=across, columnspacing=1.2)
    for name, text in zip(shown, drawn.get_texts(), strict=True):
        text.set_parse_math(is_mathematics(styles[name].get("label", "")))
    return figure


def _letters(name: str, style: Style) -> int:
    """Return about how many letters wide a legend's entry is."""
    if "label" not in style:
        return len(short(name))
    label = style["label"]
    return len(re.sub(r"\\[a-zA-Z]+", "x", re.sub(r"[$^_{}]", "", label)) if is_mathematics(label) else label)


def _wrapped(text: str, letters: int) -> list[str]:
    return textwrap.wrap(short(text, 4 * letters), letters, break_on_hyphens=False)


def _as_power(value: float, place: float) -> str:
    digits, exponent = f"{value:.1e}".split("e")
    digits = digits.removesuffix(".0")
    power = "10" + str(int(exponent)).translate(str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹"))
    return power if digits == "1" else f"{digits}·{power}"


def _plain_numbers(axis: Axis, values: pd.Series) -> None:
    """Label a logarithmic axis without Matplotlib's mathematics, which `house_style` turns off."""
    is_small = values[values > 0].min() < 1e-3
    axis.set_major_formatter(_as_power if is_small else "{x:g}")
    axis.set_minor_formatter(NullFormatter())
    if isinstance(axis, XAxis) and 2 < values.nunique() <= _MOST_TICKS:
        axis.set_ticks(sorted(values.unique()))
        axis.set_major_formatter("{x:.3g}" if values.max() < 1000 else "{x:g}")
    elif values.max() < 30 * values.min():
        axis.set_major_locator(LogLocator(subs=(1, 2, 5)))


def _layer(style: Style) -> float:
    """Return a curve's z-order. A reference line without markers is on top, and then the user's own."""
    if not style["marker"]:
        return 3
    return 2.5 if "linewidth" in style else 2


def _draw(figure: Figure, axes: Axes, panel: Panel, styles: Mapping[str, Style]) -> None:
    curves = panel.curves
    places = list(dict.fromkeys(curves["x"]))
    lines = is_numeric(curves["x"]) and (len(places) > 1 or panel.stepped)
    for order, (name, style) in enumerate(styles.items()):
        curve = curves[curves["scheme"] == name].reindex(columns=["x", "mean", "low", "high"])
        if curve.empty:
            continue
        if lines and panel.joined:
            curve = curve.sort_values("x", kind="stable")
            x, mean, low, high = (curve[column].to_numpy(float) for column in ("x", "mean", "low", "high"))
            every = max(1, len(x) // 7)
            marked = (order * every // len(styles), every)
            drawstyle = "steps-post" if panel.stepped else "default"
            axes.plot(x, mean, **style, markevery=marked, zorder=_layer(style), drawstyle=drawstyle)
            if not np.isnan(low).all():
                axes.fill_between(x, low, high, color=style["color"], alpha=0.15, linewidth=0)
        else:
            aside = 0.6 * ((order + 0.5) / len(styles) - 0.5)
            x = curve["x"] if lines else np.array([places.index(value) for value in curve["x"]]) + aside
            look: Style = style | {"linestyle": "", "marker": style["marker"] or "_"}
            reach = curve[["low", "high"]].sub(curve["mean"], axis=0).abs().fillna(0).to_numpy().T
            axes.errorbar(x, curve["mean"], reach, capsize=2, **look)
    if not lines:
        names = list(labels(figure, map(as_written, places), 24).values())
        slant: Style = {"rotation": 45, "ha": "right", "rotation_mode": "anchor"}
        axes.set_xscale("linear")
        axes.set_xticks(
            range(len(places)), names, **slant if len(names) * max(map(len, names), default=0) > 36 else {}
        )
        axes.set_xlim(-0.5, max(len(places), 1) - 0.5)
    elif (curves["x"] % 1 == 0).all() and axes.get_xscale() == "linear":
        axes.xaxis.set_major_locator(MaxNLocator(6, integer=True, steps=[1, 2, 5, 10], min_n_ticks=1))
