"""Converting the values of a swept key between the config and a column of a pandas table.

pandas would guess a column's type from its text, and so read the cases `1.1` and `1.10` as one number. Here
the config's own values decide the type.
"""

from collections.abc import Iterable, Sequence
from typing import Any

import pandas as pd

from flower_ota.config.jobs import Job
from flower_ota.config.sweep import as_written
from flower_ota.results.table import from_cell


class SweptKey:
    """The values that one key takes in a sweep.

    A table holds them as numbers if they are all numbers and no two are equal, and as booleans if they are
    all booleans. Otherwise it holds their text. So `[1, 0.5, 1.0]` is text, since 1 and 1.0 are two different
    points of the sweep.
    """

    def __init__(self, values: Iterable[Any]) -> None:
        by_text = {as_written(value): value for value in values}
        self.texts = list(by_text)
        self._type = _common_type(list(by_text.values()))
        self._originals = {self.in_table(value): value for value in by_text.values()}

    def in_table(self, value: Any) -> Any:
        """Return a config's value as a table holds it."""
        return as_written(value) if self._type is str else self._type(value)

    def in_config(self, held: Any) -> Any:
        """Return a table's value as the config has it, or unchanged if it has none, as for a moved path."""
        return self._originals.get(held, held)

    def text(self, held: Any) -> str:
        """Return a table's value as the config spells it."""
        return as_written(self.in_config(held))

    def read(self, cells: pd.Series) -> pd.Series:
        """Convert a column of text from a CSV file into the values that a table holds."""
        return cells.map({cell: self._parsed(cell) for cell in cells.unique()})

    def _parsed(self, cell: str) -> Any:
        if self._type is bool:
            return {"true": True, "false": False}[cell.lower()]
        return self._type(from_cell(cell))


def _common_type(values: Sequence[Any]) -> type:
    """Return the type that keeps all of these different values apart."""
    types = {type(value) for value in values}
    if types == {bool}:
        return bool
    if types == {int}:
        return int
    if types <= {int, float} and len({float(value) for value in values}) == len(values):
        return float
    return str


def swept_keys(jobs: Sequence[Job]) -> dict[str, SweptKey]:
    """Return each swept key with the values that it has in these jobs."""
    points = [job.point for job in jobs if job.trial == 0]
    return {key: SweptKey(point[key] for point in points) for key in points[0]}
