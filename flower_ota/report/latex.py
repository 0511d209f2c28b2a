"""Writes the final results as a LaTeX table, for `flower-ota table`."""

import logging
import re
import textwrap
import unicodedata
from collections.abc import Sequence
from dataclasses import replace

import pandas as pd

from flower_ota.channel.checks import InputError, choice, suggestion
from flower_ota.report.axes import axis_label
from flower_ota.report.best_cells import best_cells
from flower_ota.report.selection import names_among
from flower_ota.report.tables import Table, final_columns, final_note, result_cells, result_text, result_title
from flower_ota.results.reading import Results
from flower_ota.results.spending import CLOCK_TOTALS
from flower_ota.results.summary import SPREADS, final_summary, round_columns, training_columns

logger = logging.getLogger("flower_ota")

_ESCAPES = {
    **{letter: f"\\{letter}" for letter in "&%$#_{}"},
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    '"': r"\texttt{\char34}",  # the default text font has no straight quote
    "[": "{[}",  # after \\ or a rule, it would begin an argument
    "*": "{*}",
}


def _greek(letter: str) -> str:
    name = unicodedata.name(letter).split()[-1].replace("LAMDA", "LAMBDA")
    return "\\" + (name.capitalize() if letter.isupper() else name.lower())


# The letters that pdfLaTeX has only in mathematics.
_SYMBOLS = {
    **{letter: _greek(letter) for letter in "αβγδζηθικλμνξπρστυφχψωΓΔΘΛΞΠΣΥΦΨΩ"},
    "ε": r"\varepsilon", "±": r"\pm", "×": r"\times", "−": "-", "°": r"^\circ", "≤": r"\leq", "≥": r"\geq",
    "≠": r"\neq", "≈": r"\approx", "∞": r"\infty", "→": r"\to", "ℓ": r"\ell", "√": r"\surd",
    **{letter: f"_{number}" for number, letter in enumerate("₀₁₂₃₄₅₆₇₈₉")},
}  # fmt: skip
_BEYOND_PDFLATEX = re.compile(r"[^\x00-\u017f–—‘’“”…€]")
# A table has these columns only if they are asked for.
_LEFT_OUT = ("relative_error", "mse_predicted")
_HEADING_LETTERS = 16


def escaped(text: str) -> str:
    """Return text that LaTeX prints as it stands. A number's sign becomes a minus."""
    signed = re.sub(r"(?<![\w-])-(?=\d)", "−", re.sub(r"\s+", " ", text))
    letters = (f"${_SYMBOLS[each]}$" if each in _SYMBOLS else _ESCAPES.get(each, each) for each in signed)
    return re.sub("-(?=-)", "-{}", "".join(letters))


def _is_formula(part: str) -> bool:
    """Tell whether the text between two dollar signs is a formula that cannot break the table."""
    bare = re.sub(r"\\.", "", part)
    return not re.search("[&%#]", bare) and bare.count("{") == bare.count("}")


def _label(label: str) -> str:
    """Escape a scheme's label, except for any mathematics between dollar signs."""
    parts = re.split(r"(\$[^$]+\$)", label)
    for index, part in enumerate(parts):
        if index % 2 and _is_formula(part):
            parts[index] = "".join(f"{{{_SYMBOLS[each]}}}" if each in _SYMBOLS else each for each in part)
        else:
            parts[index] = escaped(part)
    return "".join(parts)


def _heading(text: str, side: str) -> str:
    """Break a heading into short lines, which keeps its column narrow."""
    lines = textwrap.wrap(text, _HEADING_LETTERS, break_long_words=False, break_on_hyphens=False)
    stacked = r"\\".join(map(escaped, lines))
    return rf"\begin{{tabular}}[b]{{@{{}}{side}@{{}}}}{stacked}\end{{tabular}}" if len(lines) > 1 else stacked


def _chosen_rows(summary: pd.DataFrame, schemes: Sequence[str], groups: Sequence[str]) -> pd.DataFrame:
    """Return the summary's rows for these schemes and groups, in the order of the schemes."""
    scheme_names = names_among("--schemes", schemes, summary["scheme"].unique())
    group_names = names_among("--groups", groups, summary["group"].unique())
    rows = summary[summary["scheme"].isin(scheme_names) & summary["group"].isin(group_names)]
    if rows.empty:
        raise InputError("--schemes: these schemes have no results for these groups. Choose others.")
    return rows.sort_values("scheme", key=lambda column: column.map(scheme_names.index), kind="stable")


def _chosen_columns(results: Results, summary: pd.DataFrame, columns: Sequence[str]) -> list[str]:
    """Return the columns that were asked for, or else the usual ones. None of them is empty in every row."""
    usual = final_columns(results, summary)
    offered = dict.fromkeys([*usual, *training_columns(results.metrics), *round_columns(results.metrics)])
    rows = summary.to_dict("records")
    filled = [column for column in offered if any(result_text(row, column, "none") for row in rows)]
    if totals := [column for column in columns if column in CLOCK_TOTALS]:
        raise InputError(
            f"--columns: {totals[0]} adds up over the rounds, and this table shows final scores and means. "
            "ranking.csv has it up to the target accuracy, and `plot --x` draws it."
        )
    if columns:
        return names_among("--columns", columns, filled)
    return [column for column in filled if column in usual and column not in _LEFT_OUT]


def _bold(cell: str) -> str:
    """Return a cell as LaTeX, with its first number in bold. A minus sign needs bold mathematics."""
    number, space, rest = escaped(cell).partition(" ")
    mathematics = r"\boldmath" if "$" in number else ""
    return rf"\textbf{{{mathematics}{number}}}{space}{rest}"


def _result_table(
    results: Results, summary: pd.DataFrame, columns: Sequence[str], spread: str | None, bold_best: bool
) -> Table:
    """Return a table whose results are already LaTeX, while its names and headings are still plain text."""
    names = ["scheme", *results.swept, "group"]
    bold = best_cells(results, summary, columns) if bold_best else set()
    rows = []
    for index, row in results.as_text(summary).to_dict("index").items():
        cells = zip(columns, result_cells(row, columns, spread), strict=True)
        written = [_bold(cell) if (index, column) in bold else escaped(cell) for column, cell in cells]
        rows.append([*(row[name] for name in names), *written])
    header = ["Scheme", *map(axis_label, results.swept), "Group", *map(result_title, columns)]
    note = final_note(results, summary, columns, spread)
    if bold:
        note += " Bold marks the best mean of a group at a sweep point, and is no test of significance."
    return Table("", header, rows, note, len(names))


def _cells(table: Table, column: int) -> list[str]:
    return [row[column] for row in table.rows]


def _only(table: Table, names: Sequence[int], results: Sequence[int]) -> Table:
    """Return a table with only these columns."""
    kept = [*names, *results]
    rows = [[row[number] for number in kept] for row in table.rows]
    return replace(table, header=[table.header[number] for number in kept], rows=rows, names=len(names))


def _laid_across(table: Table, column: int) -> Table:
    """Return a table of the first result only, with one column for each value in the given `column`."""
    others = [number for number in range(table.names) if number != column]
    values = list(dict.fromkeys(_cells(table, column)))
    found: dict[tuple[str, ...], dict[str, str]] = {}
    for row in table.rows:
        names = tuple(row[number] for number in others)
        found.setdefault(names, {})[row[column]] = row[table.names]
    rows = [[*names, *(cells.get(value, "") for value in values)] for names, cells in found.items()]
    title = f"{table.header[table.names]} by {table.header[column]}"
    return Table(
        title, [*(table.header[number] for number in others), *values], rows, table.note, len(others)
    )


def latex_table(
    results: Results,
    schemes: Sequence[str] = (),
    groups: Sequence[str] = (),
    columns: Sequence[str] = (),
    across: str | None = None,
    spread: str | None = None,
    bold_best: bool = False,
) -> str:
    """Return the final results as a LaTeX `tabular`, which needs the package booktabs.

    The arguments are the options of `flower-ota table`. A group or a swept value that all rows share gets
    no column, and is stated in the comment above the table instead.
    """
    if spread is not None:
        spread = choice("--spread", spread, SPREADS)
    summary = _chosen_rows(final_summary(results, spread), schemes, groups)
    shown = _chosen_columns(results, summary, columns)
    keys = [*results.swept, "group"]
    if across is not None:
        if across not in keys:
            raise InputError(f"--across: '{across}' is neither group nor swept. {suggestion(across, keys)}")
        if columns and len(shown) > 1:
            raise InputError("--across: such a table shows only one result. Give --columns a single name.")
        shown = shown[:1]
    table = _result_table(results, summary, shown, spread, bold_best)
    if across is not None:
        table = _laid_across(table, 1 + keys.index(across))
    shared = [number for number in range(1, table.names) if len(set(_cells(table, number))) == 1]
    facts = "".join(f"{table.header[number]}: {table.rows[0][number]}. " for number in shared)
    names = [number for number in range(table.names) if number not in shared]
    table = _only(table, names, range(table.names, len(table.header)))

    sides = "l" * table.names + "r" * (len(table.header) - table.names)
    rows = [[_heading(title, side) for title, side in zip(table.header, sides, strict=True)]]
    for name, *cells in table.rows:
        label = results.experiment.schemes[name].label
        other_names = map(escaped, cells[: table.names - 1])
        rows.append([_label(label) if label else escaped(name), *other_names, *cells[table.names - 1 :]])
    heading, *body = (" & ".join(row) + r" \\" for row in rows)
    if across is not None:
        spanning = rf"\multicolumn{{{sides.count('r')}}}{{c}}{{{escaped(table.title)}}}"
        heading = " & " * table.names + spanning + " \\\\\n" + heading
    if beyond := dict.fromkeys(_BEYOND_PDFLATEX.findall("".join([heading, *body]))):
        logger.warning(
            "pdfLaTeX cannot print %s. Compile with XeLaTeX or LuaLaTeX and a font that has these letters, "
            "or give the scheme a `label` without them.",
            " ".join(beyond),
        )
    comment = " ".join(f"Needs \\usepackage{{booktabs}}. {facts}{table.note}".split())
    begin = rf"\begin{{tabular}}{{{sides}}}"
    lines = [
        f"% {comment}",
        begin,
        r"\toprule",
        heading,
        r"\midrule",
        *body,
        r"\bottomrule",
        r"\end{tabular}",
    ]
    return "\n".join(lines) + "\n"
