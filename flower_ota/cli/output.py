"""The commands that make a paper's figures and tables from a results folder."""

from pathlib import Path
from typing import Annotated

import typer

from flower_ota.channel.checks import InputError
from flower_ota.cli.terminal import guarded

Folder = Annotated[Path, typer.Argument(metavar="DIR", help="A results folder, finished or not.")]
Schemes = Annotated[list[str] | None, typer.Option(metavar="NAME...", help="The schemes to show, in order.")]
Groups = Annotated[list[str] | None, typer.Option(metavar="NAME...", help="The groups to show.")]
Where = Annotated[list[str] | None, typer.Option(metavar="KEY=VALUE...", help="The sweep points to show.")]


def plot(
    folder: Folder,
    y: Annotated[str, typer.Option("--y", metavar="COLUMN", help="A column of metrics.csv.")],
    out: Annotated[Path, typer.Option("--out", metavar="FILE", help="A .pdf, .png or .svg file.")],
    x: Annotated[
        str | None,
        typer.Option(
            "--x",
            metavar="COLUMN",
            help="A column, a swept key, elapsed_seconds or total_joules. "
            "By default the first swept key, or else the round.",
        ),
    ] = None,
    schemes: Schemes = None,
    groups: Groups = None,
    where: Where = None,
    column: Annotated[bool, typer.Option("--column", help="As wide as a column, and not a page.")] = False,
    styles: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME=COLOUR,MARKER,DASHES...", help="In Matplotlib's words: mine=red,s,--"),
    ] = None,
) -> None:
    """Draw one column against another."""
    with guarded():
        from flower_ota.report.plot import write_plot
        from flower_ota.report.selection import at_points
        from flower_ota.results.reading import read_results

        results = at_points(read_results(folder), where or [])
        write_plot(results, out.expanduser(), y, x, schemes or [], groups or [], column, styles or [])
        print(f"Wrote {out}")


def table(
    folder: Folder,
    out: Annotated[Path, typer.Option("--out", metavar="FILE.tex", help="The file to write.")],
    schemes: Schemes = None,
    groups: Groups = None,
    where: Where = None,
    columns: Annotated[
        list[str] | None,
        typer.Option(metavar="COLUMN...", help="The results to show, such as test_accuracy."),
    ] = None,
    across: Annotated[
        str | None,
        typer.Option(
            metavar="KEY", help="`group` or a swept key, whose values each get a column of one result."
        ),
    ] = None,
) -> None:
    """Write the final results as a LaTeX table."""
    with guarded():
        from flower_ota.report.latex import latex_table
        from flower_ota.report.selection import at_points
        from flower_ota.results.files import write_text
        from flower_ota.results.reading import read_results

        if out.suffix.lower() != ".tex":
            raise InputError(f"--out: {out.name} is no LaTeX file. End it with .tex.")
        results = at_points(read_results(folder), where or [])
        text = latex_table(results, schemes or [], groups or [], columns or [], across)
        write_text(out.expanduser(), text)
        print(f"Wrote {out}")
