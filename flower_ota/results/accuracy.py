"""Converting accuracies to fractions, since a user's app may report either 0.875 or 87.5."""

import pandas as pd

ACCURACIES = ("test_accuracy", "test_clients_accuracy", "train_accuracy")
# Rounding in an app's own average can take a perfect score a little over 1.
_LARGEST_FRACTION = 1.001


def has_percentages(metrics: pd.DataFrame) -> bool:
    """Tell whether any accuracy is too large to be a fraction."""
    return any((metrics[column] > _LARGEST_FRACTION).any() for column in ACCURACIES if column in metrics)


def as_fractions(metrics: pd.DataFrame, sources: pd.Series) -> pd.DataFrame:
    """Return the table with each accuracy that is in percent divided by 100.

    A single value does not show its unit, since 0.9 may be the 0.9% of a model that has learned nothing. A
    group's column is therefore taken to be in percent if it exceeds 1 in any scheme, trial or round.

    Args:
        metrics: The rows of metrics.csv.
        sources: For each row, a text that identifies the task or app that scored it. A sweep may give one
            group several apps, and each is judged separately.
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
