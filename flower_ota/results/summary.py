"""Summarises metrics.csv: means over the trials, final scores, and means over the rounds."""

from collections.abc import Iterable, Mapping, Sequence

import numpy as np
import pandas as pd
from scipy.special import stdtrit

from flower_ota.channel.notes import OWN_PREFIX
from flower_ota.channel.scheme import Scheme
from flower_ota.config.sweep import as_written
from flower_ota.results.reading import Results
from flower_ota.results.swept import SweptKey
from flower_ota.results.table import MEASURES, ROUND_MEASURES, as_cell
from flower_ota.strategies.columns import COLUMNS

# With fewer trials, a t interval is so wide that it says less than their range.
ENOUGH_TRIALS = 5
# The ways to show how much the trials differ. `interval` defines them.
SPREADS = ("ci", "std", "range", "none")


def interval(frame: pd.DataFrame, by: Sequence[str], column: str, spread: str | None = None) -> pd.DataFrame:
    """Return the mean of a column over the trials, and how much the trials differ.

    Args:
        frame: A table with one row for each trial and each combination of the columns `by`.
        by: The columns that say which rows belong together.
        column: The column to average. Rows in which it is NaN are left out.
        spread: What `low` and `high` enclose. `ci` is the 95% confidence interval of the mean, from
            Student's t. `std` is one sample standard deviation to either side, `range` runs from the lowest
            trial to the highest, and `none` leaves both NaN. By default it is `ci` from `ENOUGH_TRIALS`
            trials on, and `range` for fewer.

    Returns:
        The columns `by`, and `mean`, `count`, `low`, `high` and `ci`, which is always half the width of the
            confidence interval.
    """
    values = frame.dropna(subset=[column]).groupby(list(by), sort=False)[column]
    stats = values.agg(mean="mean", sem="sem", count="count", low="min", high="max")
    standard_error = stats.pop("sem")
    stats["ci"] = stdtrit((stats["count"] - 1).clip(lower=1), 0.975) * standard_error
    if spread is None:
        stats = _with_default_spread(stats)
    elif spread != "range":
        deviation = standard_error * np.sqrt(stats["count"])
        half_width = {"ci": stats["ci"], "std": deviation, "none": np.nan}[spread]
        stats = stats.assign(low=stats["mean"] - half_width, high=stats["mean"] + half_width)
    return stats.reset_index()


def _with_default_spread(stats: pd.DataFrame) -> pd.DataFrame:
    """Replace the range in `low` and `high` by the confidence interval where there are enough trials."""
    is_few = stats["count"] < ENOUGH_TRIALS
    low = stats["low"].where(is_few, stats["mean"] - stats["ci"])
    high = stats["high"].where(is_few, stats["mean"] + stats["ci"])
    return stats.assign(low=low, high=high)


def interval_db(frame: pd.DataFrame, by: Sequence[str], column: str) -> pd.DataFrame:
    """Return `interval` in dB. The mean is taken in linear units, and its interval mapped to first order."""
    stats = interval(frame, by, column)
    stats = stats[stats["mean"] > 0]
    in_db = {key: 10 * np.log10(stats[key].where(stats[key] > 0)) for key in ("mean", "low", "high")}
    return _with_default_spread(stats.assign(**in_db, ci=10 / np.log(10) * stats["ci"] / stats["mean"]))


def recorded_columns(frame: pd.DataFrame) -> list[str]:
    """Return the columns `own_NAME`, which users' hooks have recorded."""
    return [name for name in frame if name.startswith(OWN_PREFIX)]


def round_columns(frame: pd.DataFrame) -> list[str]:
    """Return the columns that describe a round and not the model: the radio's, and the recorded ones."""
    return [*ROUND_MEASURES, *recorded_columns(frame)]


def running_totals() -> list[str]:
    """Return the columns that are declared to hold all that has built up since the first round."""
    return [name for name, column in COLUMNS.items() if column.over_rounds == "last"]


def over_trials(
    frame: pd.DataFrame, by: Sequence[str], column: str, spread: str | None = None
) -> pd.DataFrame:
    """Return `interval`, but for a running total the largest value of any trial as `mean`, with no band.

    A privacy loss is a guarantee, and a mean over the trials would promise more than the worst one keeps.
    """
    stats = interval(frame, by, column, spread)
    if column not in running_totals():
        return stats
    largest = frame.dropna(subset=[column]).groupby(list(by), sort=False)[column].max().to_numpy()
    return stats.assign(mean=largest, low=largest, high=largest, ci=np.nan)


def over_rounds(results: Results, by: Sequence[str]) -> pd.DataFrame:
    """Return one value of each of the `round_columns` for each combination of the columns `by`.

    That is the mean over the rounds in which the group trained. For a running total it is the last value
    of each trial, and then the largest of those.
    """
    frame = results.metrics
    totals = running_totals()
    averaged = [name for name in round_columns(frame) if name not in totals]
    means = frame[frame["status"] != "ended"].groupby(list(by), sort=False)[averaged].mean()
    of_trial = frame.groupby(["scheme", *results.swept, "trial", "group"], sort=False)
    last = of_trial[totals].last().reset_index()
    largest = last.groupby(list(by), sort=False)[totals].max()
    return means.reset_index().join(largest, on=list(by))[[*by, *round_columns(frame)]]


def weighted_sum_mse(results: Results) -> pd.DataFrame:
    """Return Σ_g ω_g·MSE_g, predicted and measured, for each scheme, sweep point, trial and round."""
    frame, swept = results.metrics, results.swept
    weight = results.group_setting(lambda group: group.weight, default=1.0)
    weighted = frame.assign(
        mse_predicted=frame["mse_predicted"] * weight, mse_measured=frame["mse_measured"] * weight
    )
    grouped = weighted.groupby(["scheme", *swept, "trial", "round"], sort=False)
    return grouped[["mse_predicted", "mse_measured"]].sum(min_count=1).reset_index()


def score_columns(frame: pd.DataFrame) -> list[str]:
    """Return the test metrics that have values, accuracy first and loss last."""
    columns = [name for name in frame if name.startswith("test_") and frame[name].notna().any()]
    return sorted(
        columns,
        key=lambda name: (name.startswith("test_clients_"), name != "test_accuracy", name == "test_loss"),
    )


def training_columns(frame: pd.DataFrame) -> list[str]:
    """Return the apps' own training metrics that have values, loss first."""
    columns = [name for name in frame if name.startswith("train_") and frame[name].notna().any()]
    return sorted(columns, key=lambda name: "loss" not in name)


def empty_columns(frame: pd.DataFrame, prefix: str) -> list[str]:
    """Return those of a task's or an app's own metrics that it reported, but never as a number."""
    own = [name for name in frame if name.startswith(prefix) and name not in MEASURES]
    return [name for name in own if frame[name].isna().all()]


def last_evaluations(results: Results) -> pd.DataFrame:
    """Return the rows of the latest evaluated round, with their scores averaged over `final_evaluations`.

    Trials that have not reached that round are left out.
    """
    frame = results.metrics[results.metrics["status"] != "ended"]
    evaluated = frame[score_columns(frame)].notna().any(axis=1) | (frame["status"] == "diverged")
    series = [frame[key] for key in ("scheme", *results.swept, "group")]
    latest = frame["round"].where(evaluated).groupby(series).transform("max")
    last = frame[frame["round"] == latest.fillna(frame["round"].groupby(series).transform("max"))]
    if (count := results.experiment.final_evaluations) == 1:
        return last
    keys, scores = ["scheme", *results.swept, "group", "trial"], score_columns(frame)
    means = frame[evaluated].groupby(keys).tail(count).groupby(keys)[scores].mean()
    averaged = last.drop(columns=scores).join(means, on=keys)
    averaged.loc[averaged["status"] == "diverged", scores] = np.nan
    return averaged


def reference_scheme(results: Results) -> str | None:
    """Return the name of the plain error-free scheme, if there is one.

    It may have either `broadcast`, which changes only the downlink's cost and not what is learnt.
    """
    plain = (Scheme("error-free"), Scheme("error-free", broadcast="step"))
    return next((name for name, scheme in results.experiment.schemes.items() if scheme in plain), None)


def competitors(results: Results, names: Iterable[str]) -> list[str]:
    """Return those of the named schemes among which a best one is chosen.

    An error-free uplink is a bound that no real one can beat, so it competes only if no scheme has a radio.
    """
    schemes = results.experiment.schemes
    distinct = list(dict.fromkeys(names))
    return [name for name in distinct if schemes[name].has_radio] or distinct


def _gaps(results: Results, rows: pd.DataFrame) -> pd.Series | None:
    """Return how far each row's accuracy lies below error-free's, in the same trial and round."""
    is_reference, pair = (
        rows["scheme"] == reference_scheme(results),
        [*results.swept, "group", "trial", "round"],
    )
    reference = (
        rows["test_accuracy"].where(is_reference).groupby([rows[key] for key in pair]).transform("max")
    )
    gaps = (reference - rows["test_accuracy"]).mask(is_reference)
    return gaps if gaps.notna().any() else None


def final_summary(results: Results, spread: str | None = None) -> pd.DataFrame:
    """Return one row for each scheme, sweep point and group: the final scores, and `over_rounds`.

    A score's mean leaves out the trials in which it is NaN. If there are any besides those that diverged,
    the column `trials_with_NAME` counts the trials that remain. `NAME_low` and `NAME_high` enclose the
    `spread`, as in `interval`.
    """
    by, last = ["scheme", *results.swept, "group"], last_evaluations(results)
    summary = (
        last.assign(diverged=last["status"] == "diverged", exploded=last["status"] == "exploded")
        .groupby(by, sort=False)
        .agg(
            round=("round", "max"),
            trials=("trial", "count"),
            diverged=("diverged", "sum"),
            exploded=("exploded", "sum"),
        )
        .reset_index()
    )
    frame = results.metrics
    columns = [*score_columns(frame), *empty_columns(frame, "test_")]
    columns += [*training_columns(frame), *empty_columns(frame, "train_")]
    if (gaps := _gaps(results, last)) is not None:
        last, columns = last.assign(accuracy_gap=gaps), [*columns, "accuracy_gap"]
    for column in columns:
        names = {"mean": column, "ci": f"{column}_ci95", "low": f"{column}_low", "high": f"{column}_high"}
        scores = interval(last, by, column, spread).rename(columns=names)
        summary = summary.merge(scores, on=by, how="left")
        count = summary.pop("count")
        if (count < summary["trials"] - summary["diverged"]).any():
            summary[f"trials_with_{column}"] = count
    return summary.merge(over_rounds(results, by), on=by, how="left")


def to_csv(frame: pd.DataFrame, swept: Mapping[str, SweptKey] | None = None) -> str:
    """Return a small table as CSV, with its text safe for a spreadsheet.

    Results are rounded. The values of `swept` keys are not, and stand as they do in metrics.csv.
    """
    safe = frame.map(lambda value: as_cell(value) if isinstance(value, str) else value)
    for column, key in (swept or {}).items():
        if column in frame:
            safe[column] = [as_written(as_cell(key.in_config(held))) for held in frame[column]]
    return str(safe.to_csv(index=False, float_format=_rounded, lineterminator="\n"))


def _rounded(value: float) -> str:
    """Spell counts in full, and other numbers to six digits."""
    return f"{value:.0f}" if value.is_integer() and abs(value) < 1e15 else f"{value:.6g}"
