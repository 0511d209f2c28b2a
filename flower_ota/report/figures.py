"""Which figures a results folder gets."""

import itertools
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path

import pandas as pd
from matplotlib.figure import Figure

from flower_ota.report.curves import Panel, curve_figure
from flower_ota.report.network_map import network_map
from flower_ota.report.style import Picture, Style, save, scheme_styles
from flower_ota.report.tables import PERCENTAGES, score_label
from flower_ota.results.reading import Results
from flower_ota.results.summary import (
    interval,
    interval_db,
    last_evaluations,
    score_columns,
    training_columns,
    weighted_sum_mse,
)

MOST_POINTS, _MOST_GROUPS, _MSE_WINDOWS = 8, 12, 25

_KEY_LABELS = {
    "radio.max_power_dbm": "Maximum data power (dBm)",
    "radio.pilot_power_dbm": "Pilot power (dBm)",
    "radio.noise_dbm": "Noise power (dBm)",
    "radio.phase_error_deg": "Phase error, standard deviation (°)",
    "group_overrides.partition": "Data partition",
}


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
                curves[["mean", "ci"]] *= 100
            panels.append(Panel(str(name), score_label(column), curves))
    return curve_figure(panels, _label(x), styles) if panels else None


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
    return None if panels[0].curves.empty else curve_figure(panels, _label(x), styles)


def _label(key: str) -> str:
    return "Round" if key == "round" else _KEY_LABELS.get(key, key)


def _slices(frame: pd.DataFrame, keys: Sequence[str]) -> Iterator[tuple[str, str, pd.DataFrame]]:
    """Yield a file suffix, a caption's ending and the rows, for the first few values of `keys`."""
    if not keys:
        yield "", "", frame
        return
    for index, (values, rows) in enumerate(
        itertools.islice(frame.groupby(list(keys), sort=False), MOST_POINTS)
    ):
        yield (
            f"-{index}",
            ", at " + ", ".join(f"{key} = {value}" for key, value in zip(keys, values, strict=True)),
            rows,
        )


def _figures(results: Results) -> Iterator[tuple[str, str, Figure | None]]:
    yield "network", "The network in trial 0", network_map(results.jobs[0])
    frame, swept, styles = results.metrics, results.swept, scheme_styles(results.experiment.schemes)
    if frame.empty:
        return
    sums, rounds = weighted_sum_mse(results), int(frame["round"].max())
    if swept:
        x, *others = swept
        for suffix, where, rows in _slices(last_evaluations(results), others) if rounds > 1 else ():
            yield (
                f"sweep-final{suffix}",
                f"Test results after the last round{where}",
                score_figure(rows, x, styles),
            )
        for suffix, where, rows in _slices(sums, others):
            yield (
                f"sweep-mse{suffix}",
                f"Aggregation error over all rounds{where}",
                mse_figure(rows, x, styles),
            )
        if rounds == 1:
            return
    for suffix, where, rows in _slices(frame, swept):
        yield f"learning-curves{suffix}", f"Learning curves{where}", score_figure(rows, "round", styles)
        yield (
            f"training{suffix}",
            f"The apps' own training{where}",
            score_figure(rows, "round", styles, training_columns),
        )
    window = -(-rounds // _MSE_WINDOWS)
    sums["round"] = (-(-sums["round"] // window) * window).clip(upper=rounds)
    averaged = f", averaged over {window} rounds at a time" if window > 1 else ""
    for suffix, where, rows in _slices(sums, swept):
        caption = f"Aggregation error{averaged}{where}. It is absolute, so it also falls when a model shrinks"
        yield f"mse{suffix}", caption, mse_figure(rows, "round", styles)


def save_figures(results: Results, folder: Path) -> list[Picture]:
    """Draw and save all of a run's figures."""
    return [
        save(figure, folder / name, f"{caption}.") for name, caption, figure in _figures(results) if figure
    ]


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
