"""Summaries as tables of text, for the terminal and for the report."""

import math
from dataclasses import dataclass
from typing import Any

import pandas as pd

from flower_ota.results.accuracy import ACCURACIES
from flower_ota.results.reading import Results
from flower_ota.results.summary import (
    ENOUGH_TRIALS,
    empty_columns,
    running_totals,
    score_columns,
    training_columns,
)

PERCENTAGES = (*ACCURACIES, "accuracy_gap")
TOTAL_LABELS = {"epsilon": "Privacy loss ε"}
_ERRORS = {
    "relative_error": "Relative error (dB)",
    "mse_predicted": "Predicted MSE (dB)",
    "mse_measured": "Measured MSE (dB)",
}


@dataclass(frozen=True)
class Table:
    """A titled grid of text. Its first `names` columns say which row it is; with none, it holds prose."""

    title: str
    header: list[str]
    rows: list[list[str]]
    note: str = ""
    names: int = 0

    @classmethod
    def of(cls, title: str, frame: pd.DataFrame, note: str = "", names: int = 0) -> "Table":
        """Return a data frame as it stands."""
        return cls(
            title,
            list(frame),
            [[plain(cell) for cell in row] for row in frame.itertuples(index=False)],
            note,
            names,
        )


def plain(value: Any) -> str:
    """Return a value as a cell's text: a count in full, another number to four digits, NaN as nothing."""
    if not isinstance(value, float):
        return f"{value:,}" if type(value) is int else str(value)
    return (
        ""
        if math.isnan(value)
        else f"{value:,.0f}"
        if value.is_integer() or abs(value) >= 1e3
        else f"{value:.4g}"
    )


def _digits(value: float, column: str, count: int = 3) -> str:
    """Return a percentage with one decimal, or so many digits with their trailing zeros."""
    return f"{100 * value:z.1f}" if column in PERCENTAGES else f"{value:#.{count}g}".removesuffix(".")


def _score(row: dict[str, Any], column: str) -> str:
    mean, ci, low, high = (row[column + part] for part in ("", "_ci95", "_low", "_high"))
    if math.isnan(mean):
        return "diverged" if row["diverged"] == row["trials"] else ""
    text = _digits(mean, column)
    expected = row["trials"] - row["diverged"]
    count = row.get(f"trials_with_{column}", expected)
    if not math.isnan(ci):
        band = f"[{_digits(low, column)}, {_digits(high, column)}]"
        text += f" ± {_digits(ci, column, 2)}" if count >= ENOUGH_TRIALS else f" {band}"
    if count < expected:
        text += f" ({count:.0f} of {row['trials']} trials)"
    faults = ["diverged", *["exploded"] * (column == "test_loss")]
    return text + "".join(f" ({row[fault]} {fault})" for fault in faults if row[fault])


def _db(value: float) -> str:
    return f"{10 * math.log10(value):.1f}" if value > 0 else ""


def score_label(column: str) -> str:
    """Return a test or training metric's name and unit."""
    if column == "accuracy_gap":
        return "Below error-free (points)"
    kind, _, name = column.replace("test_clients_", "clients' test_").partition("_")
    return f"{kind.capitalize()} {name}" + " (%)" * (column in PERCENTAGES)


def _total_titles(summary: pd.DataFrame) -> dict[str, str]:
    """Return the heading of each running total that has a value."""
    filled = [column for column in running_totals() if summary[column].notna().any()]
    return {column: f"{TOTAL_LABELS.get(column, column)} at the end" for column in filled}


def final_titles(summary: pd.DataFrame) -> dict[str, str]:
    """Return the heading of each result that `final_table` can show, by its column."""
    scores = [column for column in summary if f"{column}_ci95" in summary and not column.startswith("train_")]
    titles = {column: score_label(column) for column in scores}
    return titles | _total_titles(summary) | {"gain": "Gain"} | _ERRORS


def final_table(results: Results, summary: pd.DataFrame) -> Table:
    """Return the last test scores, the running totals and the mean aggregation error."""
    names, scores = ["scheme", *results.swept, "group"], score_columns(results.metrics)
    scores[1:1] = ["accuracy_gap"] * ("accuracy_gap" in summary)
    scores += empty_columns(results.metrics, "test_")
    totals = _total_titles(summary)
    rows = [
        [
            *(plain(row[name]) for name in names),
            f"{row['trials']} × {row['round']}",
            *(_score(row, column) for column in scores),
            *("" if math.isnan(row[column]) else _digits(row[column], column) for column in totals),
            "" if math.isnan(row["gain"]) else f"{row['gain']:.3f}",
            *(_db(row[column]) for column in _ERRORS),
        ]
        for row in results.as_text(summary).to_dict("records")
    ]
    header = ["Scheme", *results.swept, "Group", "Trials × rounds", *map(score_label, scores)]
    header += [*totals.values(), "Gain"]
    note = f"Scores are means over trials ± 95% confidence, or [their range] for fewer than {ENOUGH_TRIALS}. "
    for title in totals.values():
        note += f"{title} is the largest of any trial. "
    note += (
        "The rest are means over all rounds. A gain under 1 shrinks what is sent; the relative error is "
        "against the round's step; MSE is for one entry, and the measured one counts the real part alone."
    )
    if (count := results.experiment.final_evaluations) > 1:
        note += f" A trial's score is the mean of its last {count} evaluations."
    if results.unpaired_groups:
        note += f" The schemes are not paired in: {', '.join(results.unpaired_groups)}."
    return Table("Final results", [*header, *_ERRORS.values()], rows, note, len(names))


def training_table(results: Results, summary: pd.DataFrame) -> Table:
    """Return the apps' own training metrics in the round of the final results."""
    names, columns = ["scheme", *results.swept, "group"], training_columns(results.metrics)
    columns += empty_columns(results.metrics, "train_")
    rows = [
        [*(plain(row[name]) for name in names), *(_score(row, column) for column in columns)]
        for row in results.as_text(summary).dropna(subset=columns, how="all").to_dict("records")
    ]
    return Table(
        "The apps' training metrics",
        ["Scheme", *results.swept, "Group", *map(score_label, columns)],
        rows,
        names=len(names),
    )
