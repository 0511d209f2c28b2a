"""Lays out the one short table that a run prints when it ends. The report has everything else."""

import itertools
import math
import textwrap
from collections.abc import Sequence
from typing import NamedTuple

import pandas as pd
from rich.cells import cell_len, chop_cells

from flower_ota.report.axes import score_label
from flower_ota.report.tables import (
    SummaryRow,
    counted,
    filled_totals,
    mean_text,
    result_text,
    result_title,
    three_digits,
)
from flower_ota.results.reading import Results
from flower_ota.results.spending import spent_so_far
from flower_ota.results.summary import (
    ENOUGH_TRIALS,
    final_summary,
    last_evaluations,
    score_columns,
    training_columns,
)

_SEPARATOR = "  "
# A column of names is never made narrower than this. Longer names continue on the next line.
_NARROWEST_NAME = 8


class _Column(NamedTuple):
    heading: str
    cells: list[str]
    is_name: bool = False

    @property
    def width(self) -> int:
        """The width of the widest cell, or of the heading's longest word, since a heading may wrap."""
        return max(map(cell_len, [*self.heading.split(), *self.cells]))


def closing_lines(results: Results, width: int) -> list[str]:
    """Return the table and the note below it, as lines of at most `width` characters.

    A sweep point is a line above its rows, so that a sweep needs no further columns. If the table is still
    too wide, the spread of the scores is left out, and then long names are wrapped.
    """
    summary = _with_times(results, final_summary(results))
    if results.swept:
        point_numbers = summary.groupby(results.swept, sort=False).ngroup()
        summary = summary.loc[point_numbers.sort_values(kind="stable").index]
    rows = results.as_text(summary).to_dict("records")
    names = [_Column("Scheme", [row["scheme"] for row in rows], is_name=True)]
    if summary["group"].nunique() > 1:
        names.append(_Column("Group", [row["group"] for row in rows], is_name=True))

    numbers = _numbers(results, summary, spread=None)
    has_spread = _total([column.width for column in (*names, *numbers)]) <= width
    if not has_spread:
        numbers = _numbers(results, summary, spread="none")
    columns = [*names, *numbers]
    widths = _narrowed([column.width for column in columns], len(names), width)

    lines = [*_heading_lines(columns, widths), "-" * _total(widths)]
    previous_point = ""
    for number, row in enumerate(rows):
        point = ", ".join(f"{key} = {row[key]}" for key in results.swept)
        if point != previous_point:
            lines += [""] * (number > 0) + textwrap.wrap(f"At {point}:", width, break_on_hyphens=False)
            previous_point = point
        lines += _row_lines(columns, number, widths)
        lines += textwrap.wrap(_remark(summary, row), width, initial_indent="  ", subsequent_indent="  ")
    return [*lines, "", *textwrap.wrap(_note(summary, numbers, has_spread), width, break_on_hyphens=False)]


def _with_times(results: Results, summary: pd.DataFrame) -> pd.DataFrame:
    """Add the air time and elapsed time of all rounds up to the final scores, as a mean over the trials."""
    by = ["scheme", *results.swept, "group"]
    totals = {f"total_{cost}": spent_so_far(results, cost) for cost in ("air_seconds", "elapsed_seconds")}
    last = last_evaluations(results).assign(**totals)
    return summary.join(last.groupby(by)[list(totals)].mean(), on=by)


def _main_scores(results: Results) -> list[str]:
    """Return each group's main score. That is its accuracy, or else the first score that it has."""
    scores = []
    for _, rows in results.metrics.groupby("group", sort=False):
        scores += [*score_columns(rows), *training_columns(rows)][:1]
    return list(dict.fromkeys(scores))


def _numbers(results: Results, summary: pd.DataFrame, spread: str | None) -> list[_Column]:
    """Return the columns of results, without those that are empty in every row."""
    rows = summary.to_dict("records")
    columns = []
    for score in _main_scores(results):
        columns.append(_Column(score_label(score), [result_text(row, score, spread) for row in rows]))
    if "accuracy_gap" in summary:
        gaps = [mean_text(row, "accuracy_gap") for row in rows]
        columns.append(_Column("Gap (points)", gaps))
    columns.append(_time("Air time", summary["total_air_seconds"]))
    columns.append(_time("Elapsed time", summary["total_elapsed_seconds"]))
    for column in ("relative_error", *filled_totals(summary)):
        columns.append(_Column(result_title(column), [result_text(row, column) for row in rows]))
    return [column for column in columns if any(column.cells)]


def _time(name: str, seconds: pd.Series) -> _Column:
    unit, values = ("s", seconds) if seconds.min() >= 1 else ("ms", 1000 * seconds)
    return _Column(f"{name} ({unit})", ["" if math.isnan(each) else three_digits(each) for each in values])


def _total(widths: Sequence[int]) -> int:
    return sum(widths) + len(_SEPARATOR) * (len(widths) - 1)


def _narrowed(widths: Sequence[int], names: int, room: int) -> list[int]:
    """Narrow the widest of the first `names` columns until the table fits, or they can get no narrower."""
    narrowed = list(widths)
    while _total(narrowed) > room and max(narrowed[:names]) > _NARROWEST_NAME:
        narrowed[narrowed.index(max(narrowed[:names]))] -= 1
    return narrowed


def _line(cells: Sequence[str], columns: Sequence[_Column], widths: Sequence[int]) -> str:
    """Return one line of the table, with names aligned to the left and numbers to the right."""
    padded = []
    for cell, column, width in zip(cells, columns, widths, strict=True):
        space = " " * (width - cell_len(cell))
        padded.append(cell + space if column.is_name else space + cell)
    return _SEPARATOR.join(padded).rstrip()


def _heading_lines(columns: Sequence[_Column], widths: Sequence[int]) -> list[str]:
    """Return the headings, each wrapped to its column and ending on the last line."""
    wrapped = [textwrap.wrap(column.heading, width) for column, width in zip(columns, widths, strict=True)]
    height = max(map(len, wrapped))
    padded = [[""] * (height - len(lines)) + lines for lines in wrapped]
    return [_line(cells, columns, widths) for cells in zip(*padded, strict=True)]


def _row_lines(columns: Sequence[_Column], row: int, widths: Sequence[int]) -> list[str]:
    """Return a row's line, and further lines if one of its names has to wrap."""
    cells = [column.cells[row] for column in columns]
    pieces = [chop_cells(" ".join(cell.split()), width) for cell, width in zip(cells, widths, strict=True)]
    return [_line(line, columns, widths) for line in itertools.zip_longest(*pieces, fillvalue="")]


def _remark(summary: pd.DataFrame, row: SummaryRow) -> str:
    """Return what a reader must know about one row: that trials failed, or that it has fewer than others."""
    sentences = []
    trials = counted(row["trials"], "trial")
    if (row["trials"], row["round"]) != (summary["trials"].max(), summary["round"].max()):
        sentences.append(f"This row has {trials} of {counted(row['round'], 'round')}.")
    if row["diverged"]:
        sentences.append(f"The model diverged in {row['diverged']} of {trials}, which the score leaves out.")
    if row["exploded"]:
        sentences.append(f"The test loss exploded in {row['exploded']} of {trials}.")
    return " ".join(sentences)


def _note(summary: pd.DataFrame, numbers: Sequence[_Column], has_spread: bool) -> str:
    """Return the sentences that explain the columns which the table has."""
    trials = summary["trials"].max()
    rounds = counted(summary["round"].max(), "round")
    if trials == 1:
        sentences = [f"The scores are from one trial of {rounds}."]
    else:
        spread = ", with [lowest, highest]" if trials < ENOUGH_TRIALS else ", ± their 95% confidence interval"
        sentences = [f"The scores are means over {trials} trials of {rounds}{spread if has_spread else ''}."]
    explanations = {
        "Gap": "The gap is the accuracy that is lost against error-free, a perfect uplink. If it is "
        "negative, the scheme did better.",
        "Air time": "The air time is how long the uplink was in use over all rounds.",
        "Elapsed time": "The elapsed time is that of all rounds on the simulated clock. ranking.csv has the "
        "time to a target accuracy.",
        "Relative error": "The relative error compares the uplink's error with the step that the same "
        "scheme would have taken without it, so lower is better.",
    }
    for start, explanation in explanations.items():
        if any(column.heading.startswith(start) for column in numbers):
            sentences.append(explanation)
    return " ".join(sentences)
