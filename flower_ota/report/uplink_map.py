"""Draws the map that shows which uplink is cheaper, for each number of devices and each network."""

import math
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import LinearSegmentedColormap, LogNorm
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle

from flower_ota.report.style import BLUE, COLUMN_INCHES, PAGE_INCHES, VERMILION
from flower_ota.report.tables import counted
from flower_ota.report.uplink_choice import KINDS

CAPTION = (
    'Which uplink reaches the target accuracy more cheaply: the best analogue scheme, labelled "air", or the '
    "best digital one. Each cell names the cheaper uplink, and the factor by which the other costs more. The "
    "factor is a geometric mean over the trials, with its 95% confidence interval below it. A cell is a tie "
    "if that interval includes 1. In a hatched cell, a scheme has missed the target in some trial. "
    "The factor is then over the other trials, if there are at least three. The file uplink-map.csv names "
    "the schemes"
)

_TITLES = {"air_seconds": "Air time", "elapsed_seconds": "Elapsed time", "total_joules": "Total energy"}
_WORDS = {"analogue": "air", "digital": "digital"}
_KIND_COLOURS = {"analogue": BLUE, "digital": VERMILION}
_COLOURS = LinearSegmentedColormap.from_list("uplinks", [VERMILION, "#f4f4f4", BLUE], N=255)
# The colour scale runs from 1/end to end, for the first of these that holds all ratios. Its ticks follow.
_SCALES = {4: (2, 4), 10: (3, 10), 30: (3, 10, 30), 100: (10, 100)}
_CELL_INCHES = 0.68

# A network is its number of access points and the antennas of each.
Network = tuple[int, int]


class CellText(NamedTuple):
    """The text of one cell: the `verdict` in large type, and the `detail` below it in small type."""

    verdict: str
    detail: str


def uplink_map(choices: pd.DataFrame) -> Figure:
    """Return a panel for each cost in `uplink_choices`. Its rows are networks, its columns device counts."""
    costs = [cost for cost in _TITLES if cost in set(choices["cost"])]
    networks = set(zip(choices["aps"], choices["ap_antennas"], strict=True))
    rows = sorted(networks, key=lambda network: (network[0] * network[1], network))
    columns = sorted(set(choices["devices"]))
    usual_width = COLUMN_INCHES if len(costs) == 1 else PAGE_INCHES
    width = max(usual_width, 0.9 + _CELL_INCHES * len(columns) * len(costs))
    figure = Figure((width, 1.25 + _CELL_INCHES * len(rows)))
    panels = figure.subplots(1, len(costs), sharey=True, squeeze=False)[0]

    largest = np.exp(np.log(choices["ratio"]).abs().fillna(0).max())
    end = next((end for end in _SCALES if end >= largest), max(_SCALES))
    for axes, cost in zip(panels, costs, strict=True):
        _draw_frame(axes, _TITLES[cost], rows, columns)
        own = choices[choices["cost"] == cost].to_dict("records")
        cells = {((choice["aps"], choice["ap_antennas"]), choice["devices"]): choice for choice in own}
        for y, network in enumerate(rows):
            for x, devices in enumerate(columns):
                _draw_cell(axes, x, y, cells.get((network, devices)), end)
    _draw_scale(figure, end, is_exceeded=largest > end, trials=choices["trials"].max())
    return figure


def cell_text(choice: dict[str, Any] | None) -> CellText:
    """Return the words for a row of `uplink_choices`. A cell that has no row for a cost has no clock."""
    if choice is None:
        return CellText("no\nclock", "")
    verdict = choice["verdict"]
    if verdict == "not-compared":
        absent = [_WORDS[kind] for kind in KINDS if pd.isna(choice[f"{kind}_scheme"])]
        return CellText("no\nratio", f"no {absent[0]}\nscheme" if absent else "a cost is 0")
    if math.isnan(choice["ratio"]):
        return _text_of_misses(choice)

    # The numbers are turned so that they always give the dearer uplink's cost over the cheaper one's.
    ratio, low, high = choice["ratio"], choice["ratio_low"], choice["ratio_high"]
    cheaper = _WORDS["analogue" if ratio >= 1 else "digital"]
    if ratio < 1:
        ratio, low, high = 1 / ratio, 1 / high, 1 / low
    # An interval that just misses 1 needs the decimals that show it.
    decimals = 2 if verdict == "tie" else _decimals(ratio if math.isnan(low) else low)
    factor = f"{ratio:.{decimals}f}×"
    ends = "one trial" if math.isnan(low) else f"{low:.{decimals}f}–{high:.{decimals}f}"
    for kind in KINDS:
        if misses := choice["trials"] - choice[f"{kind}_reached"]:
            ends += f"\n{_WORDS[kind]} misses {misses}"
    if verdict == "tie":
        return CellText("tie", f"{cheaper} {factor}\n{ends}")
    return CellText(f"{cheaper}\n{factor}", ends)


def _text_of_misses(choice: dict[str, Any]) -> CellText:
    """Return the words for a cell in which one kind of uplink, or both, missed the target in some trial."""
    trials = choice["trials"]
    misses = {kind: trials - choice[f"{kind}_reached"] for kind in KINDS}
    if choice["verdict"] == "neither":
        counts = [f"{_WORDS[kind]} {misses[kind]} of {trials}" for kind in KINDS]
        return CellText("neither", "\n".join(["trials missed:", *counts]))
    winner = choice["verdict"].removeprefix("only-")
    (loser,) = set(KINDS) - {winner}
    return CellText(
        f"only\n{_WORDS[winner]}", f"{_WORDS[loser]} misses\n{misses[loser]} of {counted(trials, 'trial')}"
    )


def _decimals(ratio: float) -> int:
    """Return the decimals to show for a ratio of 1 or more. The closer it is to 1, the more it needs."""
    if ratio >= 10:
        return 0
    if ratio >= 2:
        return 1
    return next((count for count in (2, 3) if ratio >= 1 + 10**-count), 4)


def _draw_frame(axes: Axes, title: str, rows: list[Network], columns: list[int]) -> None:
    axes.set_title(title, fontsize=10, fontweight="bold")
    axes.set(xlim=(-0.5, len(columns) - 0.5), ylim=(len(rows) - 0.5, -0.5), xlabel="Devices")
    axes.set_xticks(range(len(columns)), [f"{devices:,}" for devices in columns])
    names = [f"{counted(aps, 'AP')} ×\n{counted(antennas, 'antenna')}" for aps, antennas in rows]
    axes.set_yticks(range(len(rows)), names)
    axes.tick_params(length=0, labelsize=8)
    axes.grid(False)
    axes.spines[:].set_visible(False)


def _draw_cell(axes: Axes, x: int, y: int, choice: dict[str, Any] | None, end: int) -> None:
    corner = (x - 0.5, y - 0.5)
    ink = "black"
    if choice is None or math.isnan(choice["ratio"]):
        winner = choice["verdict"].removeprefix("only-") if choice else ""
        stripes = (_KIND_COLOURS.get(winner, "grey"), 0.2)
        axes.add_patch(Rectangle(corner, 1, 1, facecolor="white", edgecolor=stripes, hatch="////", lw=0))
    else:
        place_on_scale = (1 + math.log(choice["ratio"], end)) / 2
        axes.add_patch(Rectangle(corner, 1, 1, facecolor=_COLOURS(place_on_scale), lw=0))
        if choice["compared"] < choice["trials"]:
            axes.add_patch(Rectangle(corner, 1, 1, fill=False, edgecolor=("white", 0.6), hatch="////", lw=0))
        ink = "white" if place_on_scale > 0.85 else "black"  # Only deep blue is too dark for black.
    axes.add_patch(Rectangle(corner, 1, 1, fill=False, edgecolor="white", lw=2, zorder=2))

    text = cell_text(choice)
    # The two texts meet at a height that centres them together. A line of each takes this share of a cell.
    verdict_height = 0.21 * len(text.verdict.splitlines())
    detail_height = 0.15 * len(text.detail.splitlines())
    meeting = y + (verdict_height - detail_height) / 2
    shared: dict[str, Any] = {"ha": "center", "color": ink, "in_layout": False}
    axes.text(x, meeting - 0.01, text.verdict, va="bottom", fontsize=9, fontweight="bold", **shared)
    axes.text(x, meeting + 0.03, text.detail, va="top", fontsize=6, **shared)


def _draw_scale(figure: Figure, end: int, is_exceeded: bool, trials: int) -> None:
    is_narrow = len(figure.axes) == 1
    bar = figure.colorbar(
        ScalarMappable(LogNorm(1 / end, end), _COLOURS),
        ax=figure.axes,
        location="bottom",
        shrink=1 if is_narrow else 0.6,
        aspect=25 if is_narrow else 40,
        pad=0.04,
        extend="both" if is_exceeded else "neither",
    )
    factors = _SCALES[end]
    ticks = [*(1 / factor for factor in reversed(factors)), 1, *factors]
    names = [f"{factor}×" for factor in factors]
    bar.set_ticks(ticks, labels=[*reversed(names), "equal", *names])
    bar.minorticks_off()
    bar.ax.spines[:].set_visible(False)
    bar.set_label(
        "← digital is cheaper          over the air is cheaper →\n"
        f"Cost to reach the target; 95% intervals, {counted(trials, 'trial')}"
    )
