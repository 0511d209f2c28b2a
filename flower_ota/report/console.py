"""Prints tables, and the lines with which a run ends, to a terminal or a log."""

from pathlib import Path

from rich import box
from rich.console import Console
from rich.table import Table as RichTable

from flower_ota.report.closing import closing_lines
from flower_ota.report.failures import explained_failure
from flower_ota.report.tables import Table
from flower_ota.results.reading import read_results

_WIDTH = 80


def show(table: Table) -> None:
    """Print a table of prose, whose cells wrap to fit the terminal. Its text is never read as markup."""
    grid = RichTable(box=box.SIMPLE_HEAD, pad_edge=False, show_edge=False)
    for heading in table.header:
        grid.add_column(heading, overflow="fold")
    for row in table.rows:
        grid.add_row(*row)
    console = Console(markup=False, highlight=False, emoji=False)
    console.print(grid)
    if table.note:
        console.print(table.note)


def show_results(folder: Path) -> None:
    """Print the table with which a run ends, and say where its results and its report are."""
    with explained_failure(f"The table of the finished results in {folder}", folder):
        results = read_results(folder)
        if not results.metrics.empty:
            print("", *closing_lines(results, _WIDTH), "", sep="\n")
    print(f"Results: {results.path}")
    if (results.path / "report.html").is_file():
        print(f"Report:  {results.path / 'report.html'}")
