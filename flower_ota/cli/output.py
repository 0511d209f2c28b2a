"""The commands that make figures and tables for a paper from a results folder."""

from pathlib import Path
from typing import Annotated

import typer

from flower_ota.channel.checks import InputError
from flower_ota.cli.terminal import guarded

_SPREADS = "ci|std|range|none"
_SPREADS_HELP = (
    "ci is the 95% confidence interval of the mean, std is one standard deviation, and range runs from the "
    "lowest trial to the highest. The default is ci for five or more trials, and range for fewer."
)

Folder = Annotated[
    Path, typer.Argument(metavar="DIR", help="A results folder. Its run need not be finished.")
]
Schemes = Annotated[
    list[str] | None, typer.Option(metavar="NAME...", help="Show only these schemes, in this order.")
]
Groups = Annotated[list[str] | None, typer.Option(metavar="NAME...", help="Show only these groups.")]
Where = Annotated[
    list[str] | None,
    typer.Option(metavar="KEY=VALUE...", help="Show only the sweep points that have these values."),
]


def plot(
    folder: Folder,
    out: Annotated[
        Path, typer.Option("--out", metavar="FILE", help="Write the figure to this .pdf, .png or .svg file.")
    ],
    y: Annotated[
        str | None,
        typer.Option("--y", metavar="COLUMN", help="Draw this column of metrics.csv, such as test_accuracy."),
    ] = None,
    x: Annotated[
        str | None,
        typer.Option(
            "--x",
            metavar="COLUMN",
            help="Put this on the x axis: a column, a swept key, elapsed_seconds or total_joules. A cost "
            "stands for all that has been spent so far. The default is the first swept key, or else the "
            "round.",
        ),
    ] = None,
    cdf: Annotated[
        str | None,
        typer.Option(
            metavar="COLUMN",
            help="In place of --y, draw the cumulative distribution of this column of devices.csv, such as "
            "power_mw, over all devices, rounds and trials. The run needs record_devices=true.",
        ),
    ] = None,
    schemes: Schemes = None,
    groups: Groups = None,
    where: Where = None,
    column: Annotated[
        bool,
        typer.Option(
            "--column", help="Make the figure as wide as an IEEE column, and not as the whole page."
        ),
    ] = False,
    styles: Annotated[
        list[str] | None,
        typer.Option(
            metavar="NAME=COLOUR,MARKER,DASHES...",
            help="Set how a scheme is drawn, in Matplotlib's notation. For example, mine=red,s,-- gives a "
            "dashed red line with squares.",
        ),
    ] = None,
    font: Annotated[
        str, typer.Option(metavar="sans|serif", help="Choose serif to match the Times of an IEEE paper.")
    ] = "sans",
    band: Annotated[
        str | None, typer.Option(metavar=_SPREADS, help=f"Choose the band around each curve. {_SPREADS_HELP}")
    ] = None,
    xlabel: Annotated[
        str | None,
        typer.Option(metavar="TEXT", help="Label the x axis with this. Put a formula between dollar signs."),
    ] = None,
    ylabel: Annotated[str | None, typer.Option(metavar="TEXT", help="Label the y axis with this.")] = None,
    xlim: Annotated[
        tuple[float, float] | None, typer.Option(metavar="LOW HIGH", help="Set the ends of the x axis.")
    ] = None,
    ylim: Annotated[
        tuple[float, float] | None,
        typer.Option(metavar="LOW HIGH", help="Set the ends of the y axis. Give an accuracy in percent."),
    ] = None,
    xscale: Annotated[
        str | None,
        typer.Option(metavar="linear|log", help="Set the scale of the x axis. By default its values decide."),
    ] = None,
    yscale: Annotated[
        str | None,
        typer.Option(metavar="linear|log", help="Set the scale of the y axis. By default its values decide."),
    ] = None,
    legend: Annotated[
        str,
        typer.Option(
            metavar="PLACE",
            help="Put the legend above the panels, or into the first one with best or with a corner such as "
            "'lower right'. It shows each scheme's label from the config.",
        ),
    ] = "above",
) -> None:
    """Draw a figure for a paper from a run's results.

    Each scheme gets a curve, which is a mean over the trials, and each group gets a panel. For example:

    \b
      flower-ota plot results/snr --y test_accuracy --column --out accuracy.pdf
    """
    with guarded():
        from flower_ota.report.plot import plot as draw

        draw(
            folder,
            y,
            x,
            cdf=cdf,
            out=out,
            schemes=schemes or [],
            groups=groups or [],
            where=where or [],
            column=column,
            styles=styles or [],
            font=font,
            band=band,
            xlabel=xlabel,
            ylabel=ylabel,
            xlim=xlim,
            ylim=ylim,
            xscale=xscale,
            yscale=yscale,
            legend=legend,
        )
        print(f"Wrote {out}")


def table(
    folder: Folder,
    out: Annotated[Path, typer.Option("--out", metavar="FILE.tex", help="Write the table to this file.")],
    schemes: Schemes = None,
    groups: Groups = None,
    where: Where = None,
    columns: Annotated[
        list[str] | None,
        typer.Option(
            metavar="COLUMN...",
            help="Show these results, in this order. Each is a column of metrics.csv, or accuracy_gap.",
        ),
    ] = None,
    across: Annotated[
        str | None,
        typer.Option(
            metavar="KEY",
            help="Show a single result, with one column for each value of this swept key. Give the word "
            "group to get one column for each group.",
        ),
    ] = None,
    spread: Annotated[
        str | None, typer.Option(metavar=_SPREADS, help=f"Choose what follows each score. {_SPREADS_HELP}")
    ] = None,
    bold_best: Annotated[
        bool,
        typer.Option(
            "--bold-best",
            help="Print the best scheme's result in bold, for each group and sweep point. Error-free schemes "
            "compete only if no other is shown, and a scheme with a diverged trial never wins.",
        ),
    ] = False,
) -> None:
    """Write a run's final results as a LaTeX table.

    The file holds a tabular that needs the package booktabs. A row says how many of its trials diverged or
    exploded, if any did.
    """
    with guarded():
        from flower_ota.report.latex import latex_table
        from flower_ota.report.selection import at_points
        from flower_ota.results.files import write_text
        from flower_ota.results.reading import read_results

        if out.suffix.lower() != ".tex":
            raise InputError(f"--out: {out.name} is not the name of a LaTeX file. End it with .tex.")
        results = at_points(read_results(folder), where or [])
        text = latex_table(results, schemes or [], groups or [], columns or [], across, spread, bold_best)
        write_text(out.expanduser(), text)
        print(f"Wrote {out}")
