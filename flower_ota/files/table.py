"""Reading a matrix from a CSV file, as spreadsheets, pandas, MATLAB and R save it.

The delimiter and the decimal mark are detected. Titles, a header, a row of units and a column of row names
are recognised and left out. A table that could be read in two ways is refused, because a wrong guess would
silently give wrong channels.
"""

import csv
import io
import itertools
import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from flower_ota.channel.arrays import AnyArray
from flower_ota.channel.checks import InputError
from flower_ota.config.reader import decode
from flower_ota.files.stored import require_room
from flower_ota.files.titles import are_units, check_column_titles, check_row_names, with_unit

# Parsing takes about this many bytes of memory for each byte of the file.
_BYTES_A_BYTE = 30

_REAL = r"(?:(?:[0-9]+[.,]?[0-9]*|[.,][0-9]+)(?:e[-+]?[0-9]+)?|inf(?:inity)?|nan)"
_NUMBER = re.compile(rf"[-+]?{_REAL}(?:[ij]|\s*[-+]\s*-?{_REAL}[ij])?", re.IGNORECASE)
_WHOLE = re.compile(r"[-+]?[0-9]+")
_DECIMALS = re.compile(r"[0-9]+(e[-+]?[0-9]+)?", re.IGNORECASE)
_THOUSANDS = re.compile(r"[-+]?[1-9][0-9]{0,2}[.,][0-9]{3}")
# This matches a cell that is meant as a value but is not a valid number: a typing error, a number with its
# unit, or a mark for a missing value.
_VALUE = re.compile(
    r"[-+]?[.,]?[0-9].*|\([0-9]*[.,][0-9]+\)|\([0-9]{2,}\)|[-?]+|#.*|n/?a|null|none", re.IGNORECASE
)
_COUNTER = re.compile(
    r"(device|ue|user|client|ap|site|bs|antenna|snapshot|row|index|idx|id|no|nr|k|l|#|unnamed: 0)"
    r"[ _.-]?(id|index|no|nr|number)?\.?",
    re.IGNORECASE,
)
_COMMENT = re.compile(r"[#%](\s|$)")
# This matches the line above and below a table that was copied from a Markdown code block.
_FENCE = re.compile(r"\s*(```|~~~)[`~]*\s*\w*[\s,;]*")
_DASHES = re.compile(r":?-+:?")
_SUMMARY = re.compile(r"(grand |sub)?(total|sum|mean|average|median|min|max)s?\b.*", re.IGNORECASE)


@dataclass(frozen=True)
class _Row:
    """The cells of one row, and its line number in the file for errors."""

    line: int
    cells: list[str]


def read_table(path: Path) -> AnyArray:
    """Return the numbers of a CSV file as a real or complex matrix, (rows, columns)."""
    require_room("it has to be read whole", _BYTES_A_BYTE * path.stat().st_size)
    text = decode(path.read_bytes(), path).removesuffix("\x1a")
    text = text.translate({0x2212: "-", 0x2013: "-", 0xA0: " ", 0x202F: " "})
    lines = ["" if _FENCE.fullmatch(line) else line for line in re.split(r"\r\n?|\n", text)]
    delimiter = _delimiter(lines)
    rows = _without_empty_columns(_rows(lines, delimiter))
    rows = _without_units(rows)
    start = next((index for index, row in enumerate(rows) if _holds_values(row)), None)
    if start is None:
        raise InputError("it holds no row of numbers. Save a matrix, with one number in each cell.")
    header, rows = _header(rows[:start], rows[start:])
    _check_widths(rows, header, delimiter)
    rows = _without_names(rows, header)
    if header is None:
        _check_commented_header(lines, rows, delimiter)
    if delimiter == "," and header is None:
        _check_commas_separate(rows)
    _check_cells(rows)
    _check_decimal_mark(rows, delimiter)
    numbers = np.array([[_number(cell) for cell in row.cells] for row in rows])
    return numbers if any(cell[-1] in "ijIJ" for row in rows for cell in row.cells) else numbers.real


def _delimiter(lines: list[str]) -> str:
    """Return the character that separates the cells.

    Excel may name it in a first line `sep=;`, which is then blanked in `lines`. Otherwise it is the one that
    at least half of the lines with numbers contain. Other lines are ignored, since a title may hold any
    character.
    """
    if named := re.fullmatch(r'"?sep=(.)"?[,;\t]*', lines[0].strip(" "), re.IGNORECASE):
        lines[0] = ""
        return named[1]
    unquoted = [re.sub(r'"[^"]*"', "0", line).strip() for line in lines if not line.startswith("#")]
    numeric = [line for line in unquoted if any(map(_is_number, re.split(r"[\s,;|()]", line)))]
    for delimiter in ";\t|,":
        if numeric and 2 * sum(delimiter in line for line in numeric) >= len(numeric):
            return delimiter
    return " " if any(not _is_number(line) for line in numeric[-1:]) else ","


def _rows(lines: list[str], delimiter: str) -> list[_Row]:
    """Return the rows that are not empty. A line that starts with `# ` is a comment."""
    kept = ["" if _COMMENT.match(line) else line for line in lines]
    if delimiter == " ":
        kept = [" ".join(line.split()) for line in kept]
    reader = csv.reader(io.StringIO("\n".join(kept)), delimiter=delimiter, skipinitialspace=True)
    rows = [_Row(reader.line_num, [_bare(cell) for cell in cells]) for cells in reader]
    return [row for row in rows if any(row.cells)]


def _bare(cell: str) -> str:
    """Return a cell without its surrounding spaces, and without the brackets of NumPy's complex numbers.

    Brackets round a real number are kept, so that it is refused. In accounting they mean a minus sign.
    """
    cell = cell.strip()
    return cell[1:-1].strip() if cell.startswith("(") and cell.endswith("j)") else cell


def _without_empty_columns(rows: list[_Row]) -> list[_Row]:
    """Return the rows without the columns at the left and the right that hold nothing but a title."""
    table = [row for row in rows if sum(map(bool, row.cells)) > 1 or _holds_values(row)]
    used = [column for row in table for column, cell in enumerate(row.cells) if cell] or [0]
    columns = slice(min(used), max(used) + 1)
    return [_Row(row.line, row.cells[columns]) for row in rows if any(row.cells[columns])]


def _without_units(rows: list[_Row]) -> list[_Row]:
    """Return the rows without a row of units under the header.

    A unit that a channel cannot have, such as metres, is added to its column's title, so that the column is
    refused later.
    """
    for index, (header, row) in enumerate(itertools.pairwise(rows)):
        if _holds_values(header):
            break
        # This row is a title above the table, and not its header.
        if sum(map(bool, header.cells)) < max(2, len(row.cells) - 1):
            continue
        if row.cells[0] and all(map(_DASHES.fullmatch, row.cells)):
            raise InputError(
                f"line {row.line} has only dashes, so it may be a row of units, a rule under the header, or "
                "missing values. Delete it, or write numbers. A dead link is 0, or -inf in dB."
            )
        if are_units(row.cells) and len(row.cells) == len(header.cells):
            titles = list(map(with_unit, header.cells, row.cells))
            return [*rows[:index], _Row(header.line, titles), *rows[index + 2 :]]
    return rows


def _check_commented_header(lines: list[str], rows: list[_Row], delimiter: str) -> None:
    """Check the titles in a comment just above the numbers, where NumPy's `savetxt` puts its header."""
    comments = [line[1:] for line in lines[: rows[0].line] if _COMMENT.match(line)]
    for header in _rows(comments[-1:], delimiter):
        if len(header.cells) == len(rows[0].cells) > 1 and not any(map(_is_number, header.cells)):
            check_column_titles(header.cells)


def _is_number(cell: str) -> bool:
    return bool(_NUMBER.fullmatch(cell))


def _holds_values(row: _Row) -> bool:
    """Tell whether a row is meant as data, even with a typing error that will be refused later."""
    cells = [cell for cell in row.cells if cell]
    if any(map(_is_number, cells)):
        return True
    return all(_VALUE.fullmatch(cell) for cell in cells[1:] or cells)


def _are_whole(cells: list[str]) -> bool:
    """Tell whether cells are whole numbers, also if they are written as 1.0."""
    return all(
        _is_number(cell) and _number(cell).real.is_integer() and not _number(cell).imag for cell in cells
    )


def _counts(cells: list[str]) -> bool:
    """Tell whether the cells count up as 0, 1, 2, … or as 1, 2, 3, …"""
    numbers = [_number(cell) for cell in cells] if _are_whole(cells) else None
    return any(numbers == list(range(first, first + len(cells))) for first in (0, 1))


def _names_a_counter(title: str) -> bool:
    r"""Tell whether a title, such as `device`, `AP id` or `UE \ AP`, heads a column that numbers the rows."""
    return bool(_COUNTER.fullmatch(re.split(r"\s*[/\\]", title)[0]))


def _header(above: list[_Row], rows: list[_Row]) -> tuple[_Row | None, list[_Row]]:
    """Return the row that names the columns, or None, and the rows of data.

    `rows` starts at the first row that holds values, and `above` holds the rows before it. The first of
    `rows` can itself be the header, if it numbers the columns.
    """
    first, *rest = rows
    corner, *names = first.cells
    are_whole = bool(names) and _are_whole(names)
    if rest and are_whole and (_names_a_counter(corner) or (not corner and _counts(names))):
        return first, rest
    if above and sum(map(bool, above[-1].cells)) >= max(1, len(first.cells) - 1):
        is_title = len(first.cells) == 2 and not above[-1].cells[1:2] and _is_number(corner)
        if not is_title:
            return above[-1], rows
    if rest and are_whole and (_counts(first.cells) or (_counts(names) and not _is_number(corner))):
        raise InputError(
            f"line {first.line} counts up, so it may be a header or a row of values. Delete it if it is a "
            "header, or else add a row of column titles above it."
        )
    return None, rows


def _check_widths(rows: list[_Row], header: _Row | None, delimiter: str) -> None:
    """Refuse rows of unequal length, and a header that is longer than the rows.

    A shorter header is allowed, because R writes no title above the names of the rows.
    """
    width = len(rows[0].cells)
    mend = "Make the rows equally long."
    if delimiter == ",":
        mend = "If commas are decimal marks, save it with semicolons. Else make the rows equally long."
    for row in rows:
        if len(row.cells) != width:
            raise InputError(
                f"line {row.line} has {len(row.cells)} cells, and line {rows[0].line} has {width}. {mend}"
            )
    if header is not None and len(header.cells) > width and delimiter != " ":
        raise InputError(
            f"line {header.line} names {len(header.cells)} columns, and the rows have {width}. {mend}"
        )


def _without_names(rows: list[_Row], header: _Row | None) -> list[_Row]:
    """Return the rows without a column that names or numbers them, and without a last column of remarks.

    Rows and columns that hold totals, or quantities other than channels, are refused.
    """
    columns = [list(column) for column in zip(*(row.cells for row in rows), strict=True)]
    if len(columns) == 1:
        return rows
    titles = [""] * (len(columns) - len(header.cells)) + header.cells if header else []
    names = [
        place
        for place, (title, column) in enumerate(zip(titles, columns, strict=False))
        if (_names_a_counter(title) or (place == 0 and not title)) and _are_whole(column)
    ]
    if _are_words(columns[0]) and all(columns[0]):
        names.insert(0, 0)
    if not names and len(rows) > 1 and _counts(columns[0]):
        raise InputError(
            "its first column counts up, so it may number the rows or hold values. Delete it if it numbers "
            "the rows. If it holds values, put a column of row numbers in front of it, with the title device."
        )
    if len(names) > 1 or any(len(set(columns[place])) < len(rows) for place in names):
        raise InputError(
            "it names a row twice, or has two columns of names, as a list of links does. Pivot it into a "
            "matrix, with a row for each device."
        )
    for row in (row for row in rows if _SUMMARY.fullmatch(row.cells[0])):
        raise InputError(f"line {row.line}, '{row.cells[0]}', sums up the other rows. Delete it.")
    if len(titles) > 2 and _SUMMARY.fullmatch(titles[-1]) and not _SUMMARY.fullmatch(titles[-2]):
        raise InputError(f"the column '{titles[-1]}' sums up the others. Delete it.")
    left_out = {*names, len(columns) - 1} if _are_words(columns[-1]) else set(names)
    kept = [place for place in range(len(columns)) if place not in left_out]
    if len(titles) == len(columns):
        check_column_titles([titles[place] for place in kept])
    else:
        check_column_titles(titles, are_whole=False)
    if 0 in names:
        check_row_names(columns[0])
    return [_Row(row.line, [row.cells[place] for place in kept]) for row in rows]


def _are_words(column: list[str]) -> bool:
    return any(column) and not any(_is_number(cell) or _VALUE.fullmatch(cell) for cell in column)


def _check_commas_separate(rows: list[_Row]) -> None:
    """Refuse a table whose rows all look like `-95,3`, where every other comma could be a decimal comma."""
    for row in rows:
        wholes, decimals = row.cells[::2], row.cells[1::2]
        are_pairs = len(wholes) == len(decimals) and all(map(_WHOLE.fullmatch, wholes))
        if not are_pairs or not all(map(_DECIMALS.fullmatch, decimals)):
            return
    raise InputError(
        f"line {rows[0].line}: '{','.join(rows[0].cells[:2])}' may be two numbers, or one with a decimal "
        "comma. Write decimals with a point, or add a header."
    )


def _check_cells(rows: list[_Row]) -> None:
    for row in rows:
        for cell in (cell for cell in row.cells if not _is_number(cell)):
            found = f"'{cell:.40}' is not a number" if cell else "a cell is empty"
            raise InputError(
                f"line {row.line}: {found}. Write plain numbers, with no unit and no thousands separator. "
                "A dead link is 0, or -inf in dB."
            )


def _check_decimal_mark(rows: list[_Row], delimiter: str) -> None:
    """Refuse a table that mixes decimal marks, or in which a mark could be a thousands separator.

    Decimal commas are expected with semicolons as the delimiter, and decimal points with any other. With the
    unexpected mark, a number such as 1,234 is ambiguous.
    """
    cells = [(row.line, cell) for row in rows for cell in row.cells]
    commas, points = ([(line, cell) for line, cell in cells if mark in cell] for mark in ",.")
    if commas and points:
        raise InputError(
            f"line {commas[0][0]} has '{commas[0][1]}', and line {points[0][0]} has '{points[0][1]}'. Use "
            "one decimal mark, and no thousands separator."
        )
    unusual = points if delimiter == ";" else commas
    are_decibels = len(unusual) == len(cells) and any(cell.startswith("-") for _, cell in cells)
    if unusual and not are_decibels and all(_THOUSANDS.fullmatch(cell) for _, cell in unusual):
        line, cell = unusual[0]
        raise InputError(
            f"line {line}: '{cell}' may have decimals or thousands after its separator. Save the file with "
            "commas between the cells, with decimal points, and with no thousands separator."
        )


def _number(cell: str) -> complex:
    text = re.sub(r"\s", "", cell).replace(",", ".").replace("+-", "-")
    return complex(f"{text[:-1]}j" if text[-1] in "iI" else text)
