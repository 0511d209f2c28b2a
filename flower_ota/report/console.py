"""Tables and a run's closing lines, for a terminal or a log."""

import sys
from collections.abc import Sequence
from pathlib import Path

from rich import box
from rich.cells import cell_len
from rich.console import Console
from rich.table import Table as RichTable

from flower_ota.report.tables import Table, final_table
from flower_ota.results.reading import read_results
from flower_ota.results.summary import final_summary


def _widths(table: Table, room: int) -> Sequence[int | None]:
    """Return the columns' widths. Headings wrap only if they must, and cells only after that."""
    columns = list(zip(table.header, *table.rows, strict=True))
    for pieces in (str.splitlines, str.split):
        widths = [max(map(cell_len, [*pieces(name), *cells]), default=0) for name, *cells in columns]
        if sum(widths) + 3 * len(widths) <= room:
            return widths
    return [None] * len(columns)


def show(table: Table) -> None:
    """Print a table. Its text is never read as markup."""
    console = Console(markup=False, highlight=False, emoji=False, width=None if sys.stdout.isatty() else 160)
    grid = RichTable(box=box.SIMPLE_HEAD, pad_edge=False)
    for name, width in zip(table.header, _widths(table, console.width), strict=True):
        grid.add_column(name, overflow="fold", width=width)
    for row in table.rows:
        grid.add_row(*row)
    console.print(grid)
    if table.note:
        console.print(table.note)


def show_results(folder: Path) -> None:
    """Print a run's closing table and where its files are."""
    results = read_results(folder)
    if not results.metrics.empty:
        show(final_table(results, final_summary(results)))
    print(f"Results: {results.path}\nReport:  {results.path / 'report.html'}")
