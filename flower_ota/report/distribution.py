"""Draws the cumulative distribution function (CDF) of a column of devices.csv, for `plot --cdf`."""

import logging
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from flower_ota.channel.checks import InputError, suggestion
from flower_ota.report.appearance import Appearance
from flower_ota.report.axes import axis_label, spans_decades
from flower_ota.report.curves import Panel
from flower_ota.report.panels import chosen_styles, panel_rows, paper_figure, varied_keys
from flower_ota.report.selection import names_among
from flower_ota.results.devices import heading_of
from flower_ota.results.reading import Results, read_devices
from flower_ota.results.summary import running_totals
from flower_ota.strategies.columns import DEVICE_CLOCK_COLUMNS, DEVICE_COLUMNS

logger = logging.getLogger("flower_ota")

# A curve with more steps than this looks no different, and makes a large file.
_MOST_STEPS = 1000
_LABELS = {
    "weight": "Weight in the average",
    "energy_joules": "Radiated energy in a round (J)",
    "compute_seconds": "Computing time in a round (s)",
    "compute_joules": "Computing energy in a round (J)",
    "epsilon": "Privacy loss ε at the end",
}


def _samples(results: Results, column: str) -> pd.DataFrame:
    """Return the rows of devices.csv that have a value in `column`, at the sweep points of the results.

    A running total, such as the privacy loss, has one row for each device and trial, with its last value.
    """
    devices = read_devices(results.path)
    measures = [name for name in (*DEVICE_COLUMNS, *DEVICE_CLOCK_COLUMNS) if name != "status"]
    known = [name for name in measures if name in devices and devices[name].notna().any()]
    if column not in known:
        hint = suggestion(column, known)
        raise InputError(f"--cdf: devices.csv has no numbers in a column named '{column}'. {hint}")
    headings = {heading_of(key): key for key in results.swept}
    rows = devices.dropna(subset=column)
    if column in running_totals():
        rows = rows.drop_duplicates(["scheme", *headings, "trial", "group", "device"], keep="last")
    rows = rows[["scheme", *headings, "group", column]].rename(columns=headings)
    chosen = results.metrics[["scheme", *results.swept]].drop_duplicates()
    return rows.merge(chosen)


def _steps(values: pd.Series) -> pd.DataFrame:
    """Return the corners of the empirical CDF: at each `x`, the share of the values up to it, as `mean`."""
    ordered = np.sort(values.to_numpy(float))
    ranks = np.linspace(1, len(ordered), min(len(ordered), _MOST_STEPS)).round().astype(int)
    return pd.DataFrame({"x": [ordered[0], *ordered[ranks - 1]], "mean": [0, *(ranks / len(ordered))]})


def cdf_figure(
    results: Results,
    column: str,
    schemes: Sequence[str],
    groups: Sequence[str],
    one_column: bool,
    looks: Sequence[str],
    appearance: Appearance,
) -> Figure:
    """Return a panel for each group and sweep point. A curve pools a scheme's devices, rounds and trials."""
    styles = chosen_styles(results, schemes, looks)
    group_names = names_among("--groups", groups, results.metrics["group"].unique())
    rows = _samples(results, column)
    rows = rows[rows["scheme"].isin(styles) & rows["group"].isin(group_names)]
    finite = rows[column][np.isfinite(rows[column])]
    if finite.empty:
        raise InputError(f"--cdf: these schemes and groups have no finite value of {column}. Choose others.")
    if infinite := len(rows) - len(finite):
        logger.warning("--cdf: %d values of %s are infinite, so a curve ends below 1.", infinite, column)

    panels = []
    for title, point, own in panel_rows(results, rows, group_names, varied_keys(results)):
        curves = [_steps(values).assign(scheme=name) for name, values in own.groupby("scheme")[column]]
        panels.append(Panel(title, "CDF", pd.concat(curves, ignore_index=True), point, stepped=True))
    if appearance.yscale == "log":  # Each curve starts at 0, which is no sample and needs no warning.
        panels = [replace(panel, curves=panel.curves[panel.curves["mean"] > 0]) for panel in panels]
    log_x = bool((finite > 0).all()) and spans_decades(finite)
    x_label = _LABELS.get(column) or axis_label(column)
    return paper_figure(panels, x_label, styles, one_column, appearance, log_x=log_x, log_y=False)
