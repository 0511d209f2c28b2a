"""`flower_ota.plot`, which makes a figure for a paper from a results folder."""

import logging
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

from flower_ota.channel.checks import InputError, choice
from flower_ota.config.sweep import as_written
from flower_ota.report.appearance import Appearance
from flower_ota.report.column_plot import column_figure
from flower_ota.report.distribution import cdf_figure
from flower_ota.report.selection import at_points
from flower_ota.report.style import FONTS, house_style
from flower_ota.results.files import atomic
from flower_ota.results.reading import read_results

logger = logging.getLogger("flower_ota")

_FORMATS = ("pdf", "png", "svg", "eps", "jpg", "jpeg", "tif", "tiff")


def plot(
    folder: str | Path,
    y: str | None = None,
    x: str | None = None,
    *,
    cdf: str | None = None,
    out: str | Path | None = None,
    schemes: str | Sequence[str] = (),
    groups: str | Sequence[str] = (),
    where: str | Sequence[str] | Mapping[str, Any] = (),
    column: bool = False,
    styles: str | Sequence[str] | Mapping[str, str] = (),
    font: str = "sans",
    band: str | None = None,
    xlabel: str | None = None,
    ylabel: str | None = None,
    xlim: tuple[float, float] | None = None,
    ylim: tuple[float, float] | None = None,
    xscale: str | None = None,
    yscale: str | None = None,
    legend: str = "above",
) -> Figure:
    """Draw a run's results as `flower-ota plot` does, and return the Matplotlib figure.

    Each scheme gets a curve, which is a mean over the trials. Each group gets a panel, and so does each
    value of a swept key that is not on the x axis.

    ```python
    figure = flower_ota.plot("results/snr", y="test_accuracy", column=True, font="serif")
    figure.axes[0].axhline(90, color="grey")
    figure.savefig("accuracy.pdf")
    ```

    Args:
        folder: A results folder. Its run need not have finished.
        y: The column of metrics.csv to draw. Against a swept key, a test or training score is the final
            one, `epsilon` is the largest final one, and any other column is its mean over the rounds.
        x: A column, a swept key, `elapsed_seconds` or `total_joules`. A cost such as `air_seconds` stands
            for all that has been spent so far. The default is the first swept key, or else the round.
        cdf: A column of devices.csv, whose cumulative distribution is drawn in place of `y` against `x`.
            It pools all devices, rounds and trials. The run needs `record_devices: true`.
        out: A file to save the figure in, whose name ends in .pdf, .png, .svg, .eps, .jpg or .tif.
        schemes: The schemes to show, in the legend's order. By default all are shown.
        groups: The groups to show. By default all are shown.
        where: The sweep points to show, as `{"radio.snr_db": [0, 10]}` or as `"radio.snr_db=0"`.
        column: Whether the figure is as wide as an IEEE column, 3.5 inches, and not a page, 7.16 inches.
        styles: The colour, marker and line style of a scheme, as `{"mine": "red,s,--"}`.
        font: `sans`, or `serif` for a font that matches the Times of an IEEE paper.
        band: What the band around a curve shows. `ci` is the 95% confidence interval of the mean, `std` is
            one standard deviation to either side, `range` runs from the lowest trial to the highest, and
            `none` draws no band. The default is `ci` for five or more trials, and `range` for fewer.
        xlabel: The label of the x axis, which may hold a formula between dollar signs.
        ylabel: The label of the y axis.
        xlim: The two ends of the x axis, in the units that it shows. An accuracy is shown in percent.
        ylim: The two ends of the y axis.
        xscale: `linear` or `log`. By default the values decide.
        yscale: The same for the y axis.
        legend: `above` puts the legend over the panels. `best`, `upper left`, `upper right`, `lower left`
            and `lower right` put it into the first panel. It shows each scheme's `label`.

    Returns:
        The figure, with one entry in its `axes` for each panel. It does not belong to pyplot, so save it
            with its own `savefig`.

    Raises:
        InputError: If an option is invalid, or names something that the results do not have.
    """
    appearance = Appearance(band, xlabel, ylabel, xlim, ylim, xscale, yscale, legend)
    if cdf is not None and (y is not None or x is not None):
        raise InputError("--cdf: it chooses both axes itself. Leave out --x and --y.")
    if cdf is not None and appearance.band not in (None, "none"):
        raise InputError("--band: a CDF pools all trials into one curve, and has no band. Leave it out.")
    if out is not None and _format_of(Path(out)) not in _FORMATS:
        raise InputError(f"--out: {Path(out).name} names no picture format. End it with .pdf, .png or .svg.")

    results = at_points(read_results(folder), _words(where))
    with house_style(choice("--font", font, FONTS)):
        chosen = (_words(schemes), _words(groups), column, _words(styles), appearance)
        if cdf is not None:
            figure = cdf_figure(results, cdf, *chosen)
        elif y is not None:
            figure = column_figure(results, y, x, *chosen)
        else:
            raise InputError("--y: say what to draw, as with --y test_accuracy or --cdf power_mw.")
        # Matplotlib makes the ticks when it first draws, and they must get this style too.
        if out is None:
            figure.draw_without_rendering()
        else:
            with atomic(Path(out).expanduser()) as file:
                figure.savefig(file, format=_format_of(Path(out)), dpi=300)
    if numbered := str(figure.get_label()).strip():
        logger.warning(
            "Some names cannot be drawn in full, so the figure numbers them. Give those schemes a `label`, "
            "or say in your caption: %s",
            numbered,
        )
    return figure


def _format_of(file: Path) -> str:
    return file.suffix.removeprefix(".").lower()


def _words(option: str | Sequence[str] | Mapping[str, Any]) -> list[str]:
    """Return an option as the command line spells it. A list in a mapping gives one word for each value."""
    if isinstance(option, str):
        return [option]
    if not isinstance(option, Mapping):
        return list(option)
    words = []
    for key, values in option.items():
        for value in values if isinstance(values, list | tuple) else [values]:
            words.append(f"{key}={as_written(value)}")
    return words
