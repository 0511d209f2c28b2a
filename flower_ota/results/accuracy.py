"""Accuracies as fractions, whether an app reports 0.875 or 87.5."""

import pandas as pd

ACCURACIES = ("test_accuracy", "test_clients_accuracy", "train_accuracy")
# Rounding in an app's own average can take a perfect score a little over 1.
_LARGEST_FRACTION = 1.001


def has_percentages(metrics: pd.DataFrame) -> bool:
    """Tell whether any accuracy is too large to be a fraction."""
    return any((metrics[column] > _LARGEST_FRACTION).any() for column in ACCURACIES if column in metrics)


def as_fractions(metrics: pd.DataFrame, sources: pd.Series) -> pd.DataFrame:
    """Return the table with each accuracy that is in percent divided by 100.

    One value cannot tell its unit, since 0.9 may be the 0.9% of a model that has learned nothing. So a
    column is in percent for a group if it passes 1 in any of that group's schemes, trials and rounds.

    Args:
        metrics: The rows of metrics.csv.
        sources: Names the code that scored each row, since a sweep may give one group several apps.
    """
    fractions = {}
    for column in ACCURACIES:
        if column in metrics:
            values = metrics[column]
            is_too_large = values.between(_LARGEST_FRACTION, float("inf"), inclusive="neither")
            is_percent = is_too_large.groupby([metrics["group"], sources]).transform("any")
            # Without the rounding, 80.1 / 100 would fall short of a target of 0.801.
            fractions[column] = values.mask(is_percent, (values / 100).round(14))
    return metrics.assign(**fractions)
