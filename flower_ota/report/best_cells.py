"""Finds the best result in each column of a table, for `flower-ota table --bold-best`."""

import logging
from collections.abc import Sequence

import pandas as pd

from flower_ota.report.tables import mean_text
from flower_ota.results.reading import Results
from flower_ota.results.summary import competitors
from flower_ota.strategies.columns import COLUMNS

logger = logging.getLogger("flower_ota")

# The radio's other columns are errors or costs, of which less is better.
_NEITHER_GOOD_NOR_BAD = ("devices", "signal_power")


def _badness(summary: pd.DataFrame, column: str) -> pd.Series | None:
    """Return numbers that are smallest for the best result, or None if the column's direction is unknown."""
    values = summary[column]
    if column == "gain":
        return (values - 1).abs()
    if column == "accuracy_gap" or (column in COLUMNS and column not in _NEITHER_GOOD_NOR_BAD):
        return values
    if column.startswith(("test_", "train_")) and column.endswith("_loss"):
        return values
    if column.startswith(("test_", "train_")) and column.endswith("_accuracy"):
        return -values
    return None


def best_cells(results: Results, summary: pd.DataFrame, columns: Sequence[str]) -> set[tuple[int, str]]:
    """Return the index of the row and the name of the column for each cell that holds a best result.

    Schemes are compared within one group and one sweep point. A scheme with a diverged trial is never the
    best, since its mean leaves that trial out. Results that are printed with the same digits tie, and are
    all returned.
    """
    rivals = summary[summary["scheme"].isin(competitors(results, summary["scheme"]))]
    cells: set[tuple[int, str]] = set()
    for column in columns:
        badness = _badness(rivals, column)
        if badness is None:
            logger.warning(
                "--bold-best: nothing is bold in %s, since it is not known whether more or less is better.",
                column,
            )
            continue
        for _, rows in rivals.groupby([*results.swept, "group"]):
            eligible = rows[rows["diverged"] == 0].dropna(subset=column)
            if len(rows) < 2 or eligible.empty:
                continue
            records = eligible.to_dict("index")
            printed = {index: mean_text(row, column) for index, row in records.items()}
            best = printed[badness[eligible.index].idxmin()]
            cells |= {(index, column) for index, text in printed.items() if text and text == best}
    return cells
