"""Means over trials, with 95% confidence intervals from Student's t."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy.special import stdtrit

from flower_ota.results.reading import Results
from flower_ota.results.table import ROUND_MEASURES, as_cell


def interval(frame: pd.DataFrame, by: Sequence[str], column: str) -> pd.DataFrame:
    """Return `mean`, its interval's half-width `ci`, and `count`, from one row a trial for each of `by`."""
    stats = frame.dropna(subset=[column]).groupby(list(by), sort=False)[column].agg(["mean", "sem", "count"])
    stats["ci"] = stdtrit((stats["count"] - 1).clip(lower=1), 0.975) * stats.pop("sem")
    return stats.reset_index()


def interval_db(frame: pd.DataFrame, by: Sequence[str], column: str) -> pd.DataFrame:
    """Return `interval` in dB: the mean is taken in linear units, and its interval mapped to first order."""
    stats = interval(frame, by, column)
    stats = stats[stats["mean"] > 0]
    return stats.assign(mean=10 * np.log10(stats["mean"]), ci=10 / np.log(10) * stats["ci"] / stats["mean"])


def weighted_sum_mse(results: Results) -> pd.DataFrame:
    """Return Σ_g ω_g·MSE_g, predicted and measured, for each scheme, sweep point, trial and round."""
    frame, swept = results.metrics, results.swept
    weights = {
        (*(_spelled(job.point[key]) for key in swept), name): group.weight
        for job in results.jobs
        if job.trial == 0
        for name, group in job.settings.groups.items()
    }
    keys = frame[[*swept, "group"]].itertuples(index=False)
    weight = np.array([weights.get((*map(_spelled, key[:-1]), key[-1]), 1.0) for key in keys])
    weighted = frame.assign(
        mse_predicted=frame["mse_predicted"] * weight, mse_measured=frame["mse_measured"] * weight
    )
    grouped = weighted.groupby(["scheme", *swept, "trial", "round"], sort=False)
    return grouped[["mse_predicted", "mse_measured"]].sum(min_count=1).reset_index()


def _spelled(value: object) -> str:
    """Spell a swept value alike whether it comes from the config or from the table."""
    text = str("null" if value is None else as_cell(value)).lower()
    try:
        return repr(float(text))
    except ValueError:
        return text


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


def last_evaluations(results: Results) -> pd.DataFrame:
    """Return the rows of the latest evaluated round. Trials that have not reached it are left out."""
    frame = results.metrics[results.metrics["status"] != "ended"]
    evaluated = frame[score_columns(frame)].notna().any(axis=1) | (frame["status"] == "diverged")
    series = [frame[key] for key in ("scheme", *results.swept, "group")]
    latest = frame["round"].where(evaluated).groupby(series).transform("max")
    return frame[frame["round"] == latest.fillna(frame["round"].groupby(series).transform("max"))]


def final_summary(results: Results) -> pd.DataFrame:
    """Return one row for each scheme, sweep point and group: final scores, and means over all rounds."""
    by, last = ["scheme", *results.swept, "group"], last_evaluations(results)
    summary = (
        last.assign(diverged=last["status"] == "diverged")
        .groupby(by, sort=False)
        .agg(round=("round", "max"), trials=("trial", "count"), diverged=("diverged", "sum"))
        .reset_index()
    )
    for column in (*score_columns(results.metrics), *training_columns(results.metrics)):
        scores = interval(last, by, column).rename(columns={"mean": column, "ci": f"{column}_ci95"})
        summary = summary.merge(scores.drop(columns="count"), on=by, how="left")
    return summary.merge(
        results.metrics.query("status != 'ended'")
        .groupby(by, sort=False)[list(ROUND_MEASURES)]
        .mean()
        .reset_index(),
        on=by,
        how="left",
    )


def to_csv(frame: pd.DataFrame) -> str:
    """Return a small table as CSV, with its text safe for a spreadsheet."""
    safe = frame.map(lambda value: as_cell(value) if isinstance(value, str) else value)
    return str(safe.to_csv(index=False, float_format=_rounded, lineterminator="\n"))


def _rounded(value: float) -> str:
    """Spell counts in full, and other numbers to six digits."""
    return f"{value:.0f}" if value.is_integer() and abs(value) < 1e15 else f"{value:.6g}"
