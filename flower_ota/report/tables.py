"""Turns the summary of a run into cells of text, for the terminal, the report and LaTeX."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import pandas as pd

from flower_ota.report.axes import PERCENTAGES, axis_label, score_label
from flower_ota.results.reading import Results
from flower_ota.results.summary import (
    ENOUGH_TRIALS,
    empty_columns,
    recorded_columns,
    running_totals,
    score_columns,
    training_columns,
)

# A row of `final_summary`, by the names of its columns.
SummaryRow = dict[str, Any]

# Tables show these columns in dB.
_ERRORS = {
    "relative_error": "Relative error (dB)",
    "mse_predicted": "Predicted MSE (dB)",
    "mse_measured": "Measured MSE (dB)",
}
SPREAD_NOTES = {
    None: f"± its 95% confidence interval, or with [lowest, highest] for fewer than {ENOUGH_TRIALS} trials",
    "ci": "± its 95% confidence interval",
    "std": "± one standard deviation",
    "range": "with [lowest, highest]",
    "none": "",
}
_DEFINITIONS = {
    "accuracy_gap": "The gap below error-free is in percentage points, and is taken within each trial.",
    "gain": "The gain is the factor by which the uplink scales the sum, and is ideally 1.",
    "relative_error": "The relative error is the received model's squared error, divided by the squared "
    "size of the round's update.",
    "mse_predicted": "The predicted MSE is the closed-form mean squared error of one entry of the sum.",
    "mse_measured": "The measured MSE is that of one entry, and counts only the real part of the error.",
}


@dataclass(frozen=True)
class Table:
    """A table whose cells are text.

    The first `names` columns say which row it is, and the others hold numbers. A table with no such columns
    holds prose, which may wrap.
    """

    title: str
    header: list[str]
    rows: list[list[str]]
    note: str = ""
    names: int = 0

    @classmethod
    def of(cls, title: str, frame: pd.DataFrame, note: str = "", names: int = 0) -> "Table":
        """Return a table with all rows and columns of a data frame."""
        return cls(
            title,
            list(frame),
            [[plain(cell) for cell in row] for row in frame.itertuples(index=False)],
            note,
            names,
        )


def plain(value: Any) -> str:
    """Return a value as a cell's text.

    A whole number is written in full, another number has four digits, and NaN leaves the cell empty.
    """
    if not isinstance(value, float):
        return f"{value:,}" if type(value) is int else str(value)
    if math.isnan(value):
        return ""
    return f"{value:,.0f}" if value.is_integer() or abs(value) >= 1e3 else f"{value:.4g}"


def three_digits(value: float) -> str:
    """Return a number with three significant digits, or as a whole number if it has more."""
    return f"{value:,.0f}" if abs(value) >= 99.95 else f"{value:#.3g}"


def counted(count: int, thing: str) -> str:
    """Return a count with its noun, such as `1 trial` or `3 trials`."""
    return f"1 {thing}" if count == 1 else f"{count:,} {thing}s"


def _digits(value: float, column: str, count: int = 3) -> str:
    """Return a percentage with one decimal, or another number with `count` significant digits."""
    return f"{100 * value:z.1f}" if column in PERCENTAGES else f"{value:#.{count}g}".removesuffix(".")


def _spread_text(row: SummaryRow, column: str, count: int, spread: str | None) -> str:
    """Return what follows a score's mean, such as ` ± 0.3`. A single trial has no spread."""
    if spread == "none" or math.isnan(row[f"{column}_ci95"]):
        return ""
    low = row[f"{column}_low"]
    high = row[f"{column}_high"]
    if spread == "range" or (spread is None and count < ENOUGH_TRIALS):
        return f" [{_digits(low, column)}, {_digits(high, column)}]"
    return f" ± {_digits((high - low) / 2, column, 2)}"


def _score_text(row: SummaryRow, column: str, spread: str | None) -> str:
    if math.isnan(row[column]):
        return "diverged" if row["diverged"] == row["trials"] else ""
    expected = row["trials"] - row["diverged"]
    count = row.get(f"trials_with_{column}", expected)
    text = _digits(row[column], column) + _spread_text(row, column, count, spread)
    if count < expected:
        text += f" ({count:.0f} of {row['trials']} trials)"
    return text


def result_text(row: SummaryRow, column: str, spread: str | None = None) -> str:
    """Return one result as a cell's text. `spread` must be the one with which the summary was made."""
    if f"{column}_ci95" in row:
        return _score_text(row, column, spread)
    value = float(row[column])
    if math.isnan(value):
        return ""
    if column in _ERRORS:
        return f"{10 * math.log10(value):z.1f}" if value > 0 else ""
    if column == "gain":
        return f"{value:.3f}"
    return _digits(value, column) if column in running_totals() else plain(value)


def mean_text(row: SummaryRow, column: str) -> str:
    """Return only the number of `result_text`, without its spread or any remark."""
    return "" if math.isnan(row[column]) else result_text(row, column, "none").partition(" ")[0]


def result_cells(row: SummaryRow, columns: Sequence[str], spread: str | None = None) -> list[str]:
    """Return a row's results as text. The first cell also counts the trials that diverged or exploded."""
    cells = [result_text(row, column, spread) for column in columns]
    for fault in ("diverged", "exploded"):
        if cells and row[fault] and cells[0] != fault:
            cells[0] = f"{cells[0]} ({row[fault]} {fault})".lstrip()
    return cells


def result_title(column: str) -> str:
    """Return the heading for a column of `final_summary`."""
    if column in running_totals():
        return f"{axis_label(column)} at the end"
    if column == "accuracy_gap":
        return score_label(column)
    return _ERRORS.get(column) or axis_label(column)


def filled_totals(summary: pd.DataFrame) -> list[str]:
    """Return the running totals, such as the privacy loss, that have a value in some row."""
    return [column for column in running_totals() if summary[column].notna().any()]


def final_columns(results: Results, summary: pd.DataFrame) -> list[str]:
    """Return the columns of the summary that the table of final results shows, in order."""
    scores = score_columns(results.metrics)
    if "accuracy_gap" in summary:
        scores.insert(1, "accuracy_gap")
    scores += empty_columns(results.metrics, "test_")
    return [*scores, *filled_totals(summary), "gain", *_ERRORS, *recorded_columns(results.metrics)]


def shown_spread(trials: pd.Series, spread: str | None) -> str | None:
    """Return the spread that results with these numbers of trials show, or None if it differs among them."""
    if spread is None and trials.min() >= ENOUGH_TRIALS:
        return "ci"
    if spread is None and trials.max() < ENOUGH_TRIALS:
        return "range" if trials.max() > 1 else "none"
    return spread


def final_note(results: Results, summary: pd.DataFrame, columns: Sequence[str], spread: str | None) -> str:
    """Return the sentences that say how the numbers in these columns were found."""
    scores = [column for column in columns if f"{column}_ci95" in summary]
    totals = [column for column in columns if column in running_totals()]
    sentences = []
    if scores:
        shown = SPREAD_NOTES[shown_spread(summary["trials"], spread)]
        sentences.append(f"A final score is the mean over the trials {shown}".strip() + ".")
    if scores and (count := results.experiment.final_evaluations) > 1:
        sentences.append(f"A trial's score is the mean of its last {count} evaluations.")
    sentences += [f"{result_title(column)} is the largest of any trial." for column in totals]
    if len(columns) > len(scores) + len(totals):
        subject = "The other results" if scores or totals else "The results"
        sentences.append(f"{subject} are means over all rounds and trials.")
    sentences += [_DEFINITIONS[column] for column in columns if column in _DEFINITIONS]
    if summary["diverged"].any():
        sentences.append("A trial has diverged if its model is not finite, and the scores leave it out.")
    if summary["exploded"].any():
        sentences.append("A trial has exploded if its test loss grew tenfold, and the scores include it.")
    if results.unpaired_groups:
        groups = ", ".join(results.unpaired_groups)
        sentences.append(f"In these groups, the schemes did not train on the same random draws: {groups}.")
    return " ".join(sentences)


def final_table(results: Results, summary: pd.DataFrame) -> Table:
    """Return the report's table of the final test scores, the aggregation errors and the recorded columns."""
    names = ["scheme", *results.swept, "group"]
    columns = final_columns(results, summary)
    rows = [
        [
            *(plain(row[name]) for name in names),
            f"{row['trials']} × {row['round']}",
            *result_cells(row, columns),
        ]
        for row in results.as_text(summary).to_dict("records")
    ]
    header = ["Scheme", *results.swept, "Group", "Trials × rounds", *map(result_title, columns)]
    return Table("Final results", header, rows, final_note(results, summary, columns, None), len(names))


def training_table(results: Results, summary: pd.DataFrame) -> Table:
    """Return the training metrics that Flower apps reported in the round of the final results."""
    names = ["scheme", *results.swept, "group"]
    columns = [*training_columns(results.metrics), *empty_columns(results.metrics, "train_")]
    rows = [
        [*(plain(row[name]) for name in names), *result_cells(row, columns)]
        for row in results.as_text(summary).dropna(subset=columns, how="all").to_dict("records")
    ]
    header = ["Scheme", *results.swept, "Group", *map(score_label, columns)]
    return Table("The apps' training metrics", header, rows, names=len(names))
