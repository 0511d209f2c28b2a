"""Tables and a run's closing lines, for a terminal or a log."""

from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path

from rich import box
from rich.cells import cell_len
from rich.console import Console
from rich.table import Table as RichTable

from flower_ota.report.failures import explained_failure
from flower_ota.report.tables import Table, final_table
from flower_ota.results.reading import read_results
from flower_ota.results.summary import final_summary

_GAP = 3


def _width(heading: str, cells: Sequence[str]) -> int:
    """A heading may wrap between its words, and a cell never does."""
    return max(map(cell_len, [*heading.split(), *cells]), default=0)


def _widths(table: Table) -> list[int]:
    return [_width(heading, cells) for heading, *cells in zip(table.header, *table.rows, strict=True)]


def _blocks(table: Table, room: int) -> Iterator[tuple[list[str], Table]]:
    """Yield the table; or, where its names leave no room for a number, blocks with some names above them."""
    widths = _widths(table)
    names, numbers = widths[: table.names], widths[table.names :]
    if table.names == 1 or sum(names) + _GAP * len(names) + max(numbers, default=0) <= room:
        yield [], table
        return
    widest = names.index(max(names))
    header = table.header[:widest] + table.header[widest + 1 :]
    rows_of: dict[str, list[list[str]]] = {}
    for row in table.rows:
        rows_of.setdefault(row[widest], []).append(row[:widest] + row[widest + 1 :])
    for name, rows in rows_of.items():
        for above, block in _blocks(Table(table.title, header, rows, names=table.names - 1), room):
            yield [f"{table.header[widest]}: {name}", *above], block


def _parts(table: Table, room: int) -> Iterator[dict[int, int]]:
    """Yield the widths of as many columns as fit, by number. The names are repeated in each part."""
    columns = list(zip(table.header, *table.rows, strict=True))
    widths = _widths(table)
    names = dict(enumerate(widths[: table.names]))
    part = dict(names)
    for number in range(table.names, len(columns)):
        if any(columns[number][1:]):
            if part != names and sum(part.values()) + _GAP * len(part) + widths[number] > room:
                yield part
                part = dict(names)
            part[number] = widths[number]
    yield part


def _grid(table: Table, widths: Mapping[int, int | None]) -> RichTable:
    grid = RichTable(box=box.SIMPLE_HEAD, pad_edge=False, show_edge=False)
    for number, width in widths.items():
        grid.add_column(table.header[number], overflow="fold", width=width)
    for row in table.rows:
        grid.add_row(*(row[number] for number in widths))
    return grid


def show(table: Table) -> None:
    """Print a table, in several parts if it is too wide. Its text is never read as markup."""
    console = Console(markup=False, highlight=False, emoji=False)
    room = console.width
    if not table.names:
        console.print(_grid(table, dict.fromkeys(range(len(table.header)))))
    for above, block in _blocks(table, room) if table.names else ():
        for line in above:
            console.print(line, soft_wrap=True)
        for part in _parts(block, room):
            console.width = max(room, sum(part.values()) + _GAP * (len(part) - 1))
            console.print(_grid(block, part), "")
    console.width = room
    if table.note:
        console.print(table.note)


def show_results(folder: Path) -> None:
    """Print a run's closing table and where its files are."""
    with explained_failure(f"The table of the finished results in {folder}", folder):
        results = read_results(folder)
        if not results.metrics.empty:
            show(final_table(results, final_summary(results)))
    print(f"Results: {results.path}")
    if (results.path / "report.html").is_file():
        print(f"Report:  {results.path / 'report.html'}")
