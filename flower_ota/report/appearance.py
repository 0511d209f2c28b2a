"""Checks and applies the options of `plot` that change how a figure looks, and not what it shows."""

import logging
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import pandas as pd
from matplotlib.figure import Figure

from flower_ota.channel.checks import InputError, choice
from flower_ota.report.curves import Panel, is_numeric
from flower_ota.report.labels import is_mathematics
from flower_ota.results.summary import SPREADS

logger = logging.getLogger("flower_ota")

Limits = tuple[float, float]
_SCALES = ("linear", "log")
_LEGEND_PLACES = ("above", "best", "upper left", "upper right", "lower left", "lower right")


@dataclass(frozen=True)
class Appearance:
    """The options of the same names that `flower_ota.plot` describes. None leaves the choice to the plot."""

    band: str | None = None
    xlabel: str | None = None
    ylabel: str | None = None
    xlim: Limits | None = None
    ylim: Limits | None = None
    xscale: str | None = None
    yscale: str | None = None
    legend: str | None = None

    def __post_init__(self) -> None:
        choices = {"band": SPREADS, "xscale": _SCALES, "yscale": _SCALES, "legend": _LEGEND_PLACES}
        for key, options in choices.items():
            if getattr(self, key) is not None:
                object.__setattr__(self, key, choice(f"--{key}", str(getattr(self, key)), options))
        _check_limits("x", self.xlim, self.xscale)
        _check_limits("y", self.ylim, self.yscale)


def _check_limits(axis: str, limits: Limits | None, scale: str | None) -> None:
    if limits is None:
        return
    try:
        low, high = limits
        is_valid = math.isfinite(low) and math.isfinite(high) and low != high
    except (TypeError, ValueError):
        is_valid = False
    if not is_valid:
        raise InputError(f"--{axis}lim: {limits!r} are not the ends of an axis. Give two different numbers.")
    if scale == "log" and min(limits) <= 0:
        raise InputError(
            f"--{axis}lim: a logarithmic axis cannot reach {min(limits):g}. Give positive limits, or use "
            f"--{axis}scale linear."
        )


def is_logarithmic(scale: str | None, limits: Limits | None, by_default: bool) -> bool:
    """Tell whether an axis is logarithmic. Limits that reach zero make it linear, unless `scale` is given."""
    if scale is not None:
        return scale == "log"
    return by_default and (limits is None or min(limits) > 0)


def positive_points(panels: Sequence[Panel], axis: str, was_asked_for: bool) -> list[Panel]:
    """Return the panels without the points that a logarithmic `axis`, which is x or y, cannot show.

    A scheme with no error, for example, has no place on a logarithmic axis of errors. If the user asked for
    that axis, a warning counts the points that are left out.
    """
    column = "x" if axis == "x" else "mean"
    values = pd.concat([panel.curves[column] for panel in panels])
    if not is_numeric(values) or not (values > 0).any():
        raise InputError(
            f"--{axis}scale: a logarithmic axis needs positive numbers, and this one has none. Leave the "
            "option out."
        )
    if was_asked_for and (count := (values <= 0).sum()):
        logger.warning("--%sscale: %d of the points are not positive, and are not drawn.", axis, count)
    return [replace(panel, curves=panel.curves[panel.curves[column] > 0]) for panel in panels]


def set_labels_and_limits(figure: Figure, appearance: Appearance) -> None:
    """Give all panels the chosen limits, and replace the axis labels that they have by the chosen ones."""
    for axes in figure.axes:
        if appearance.xlabel is not None:
            axes.set_xlabel(appearance.xlabel, parse_math=is_mathematics(appearance.xlabel))
        if appearance.ylabel is not None and axes.get_ylabel():
            axes.set_ylabel(appearance.ylabel, parse_math=is_mathematics(appearance.ylabel))
        if appearance.xlim is not None:
            axes.set_xlim(*appearance.xlim)
        if appearance.ylim is not None:
            axes.set_ylim(*appearance.ylim)
