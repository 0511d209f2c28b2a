"""`flower-ota table`: the final results as a booktabs table."""

import re
from collections.abc import Sequence

from flower_ota.report.axes import axis_label
from flower_ota.report.selection import names_among
from flower_ota.report.tables import final_table
from flower_ota.results.reading import Results
from flower_ota.results.summary import final_summary

_ESCAPES = {
    **{letter: f"\\{letter}" for letter in "&%$#_{}"},
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "[": "{[}",  # after \\ or a rule, it would begin an argument
    "*": "{*}",
    "±": r"$\pm$",
    "×": r"$\times$",
    "−": "$-$",
    "°": r"$^\circ$",
    "ε": r"$\varepsilon$",
}
_LEFT_OUT = ("Trials × rounds", "Relative error (dB)", "Predicted MSE (dB)")


def escaped(text: str) -> str:
    """Return text that LaTeX prints as it stands. A number's sign becomes a minus."""
    signed = re.sub(r"(?<![\w-])-(?=\d)", "−", re.sub(r"\s+", " ", text))
    return "".join(_ESCAPES.get(letter, letter) for letter in signed)


def _label(label: str) -> str:
    """Escape all but the mathematics between dollar signs."""
    parts = re.split(r"(\$[^$]+\$)", label)
    return "".join(part if index % 2 else escaped(part) for index, part in enumerate(parts))


def _heading(text: str) -> str:
    """Put a heading's unit on a line of its own, which keeps the column narrow."""
    name, bracket, unit = text.partition(" (")
    return rf"\shortstack[r]{{{escaped(name)}\\({escaped(unit)}}}" if bracket else escaped(text)


def latex_table(results: Results, schemes: Sequence[str] = (), groups: Sequence[str] = ()) -> str:
    """Return a `tabular` for \\input, which needs the package booktabs."""
    summary = final_summary(results)
    names = names_among("--schemes", schemes, summary["scheme"].unique())
    chosen = names_among("--groups", groups, summary["group"].unique())
    summary = summary[summary["scheme"].isin(names) & summary["group"].isin(chosen)]
    summary = summary.sort_values("scheme", key=lambda column: column.map(names.index), kind="stable")
    table = final_table(results, summary)
    columns = [
        number
        for number, (title, *cells) in enumerate(zip(table.header, *table.rows, strict=True))
        if title not in _LEFT_OUT and any(cells) and (title != "Group" or len(chosen) > 1)
    ]
    header = [axis_label(title) if title in results.swept else title for title in table.header]
    lines = []
    for row in table.rows:
        label = results.experiment.schemes[row[0]].label
        cells = [
            _label(label) if label else escaped(row[0]),
            *(escaped(row[number]) for number in columns[1:]),
        ]
        lines.append(" & ".join(cells) + r" \\")
    return "\n".join(
        [
            f"% Needs \\usepackage{{booktabs}}. {table.note}",
            rf"\begin{{tabular}}{{{''.join('l' if number < table.names else 'r' for number in columns)}}}",
            r"\toprule",
            " & ".join(_heading(header[number]) for number in columns) + r" \\",
            r"\midrule",
            *lines,
            r"\bottomrule",
            r"\end{tabular}",
            "",
        ]
    )
