"""Draws what each impairment costs, from the results of studies/synchronisation, and prints it as CSV.

python tools/plot_synchronisation.py results/synchronisation synchronisation.png
"""

import argparse
import sys
from pathlib import Path

import pandas as pd
from matplotlib.figure import Figure

from flower_ota.report.curves import Panel, curve_figure
from flower_ota.report.style import BLUE, PURPLE, VERMILION, house_style
from flower_ota.results.reading import Results, read_results
from flower_ota.results.summary import interval, last_evaluations

# A case is named after one of these impairments and its value, as in "timing 400".
AXIS_LABELS = {
    "timing": "Timing error (ns)",
    "frequency": "Frequency error (Hz)",
    "spread": "Delay spread (ns)",
    "speed": "Speed (km/h)",
}
STYLES = {
    "level3-no-tco": {"color": BLUE, "marker": "o", "label": "The paper's Level 3"},
    "balanced": {"color": PURPLE, "marker": "s", "label": "Ours, real packing"},
    "balanced complex": {"color": VERMILION, "marker": "^", "label": "Ours, complex packing"},
}
LOSS_LIMITS = (-0.5, 12)


def losses(results: Results) -> pd.DataFrame:
    """Return the points of accuracy that each scheme loses in each case, against itself in the case `none`.

    The accuracy is a mean over the groups, and the difference is taken within each trial.
    """
    final = last_evaluations(results).groupby(["case", "scheme", "trial"], sort=False)["test_accuracy"]
    table = (100 * final.mean()).rename("accuracy").reset_index()
    unimpaired = table[table["case"] == "none"].set_index(["scheme", "trial"])["accuracy"]
    table = table.join(unimpaired.rename("unimpaired"), on=["scheme", "trial"])
    table["loss"] = table["unimpaired"] - table["accuracy"]
    summary = interval(table, ["case", "scheme"], "loss", "range")
    mean_accuracy = table.groupby(["case", "scheme"])["accuracy"].mean()
    return summary.join(mean_accuracy, on=["case", "scheme"])


def draw(table: pd.DataFrame) -> Figure:
    """Return a figure with one panel for each impairment, and a line at the loss of one point."""
    panels = []
    for impairment in AXIS_LABELS:
        rows = table[table["case"].str.startswith(impairment)]
        values = rows["case"].str.removeprefix(impairment).astype(float)
        panels.append(Panel("", "Accuracy lost (points)", rows.assign(x=values)))
    figure = curve_figure(panels, "", STYLES, log_x=True)
    for axes, label in zip(figure.axes, AXIS_LABELS.values(), strict=True):
        axes.axhline(1, color="black", linestyle="--", linewidth=0.8)
        axes.set(xlabel=label, ylim=LOSS_LIMITS)
    return figure


def main() -> None:
    """Write the figure, and print its table."""
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("folder", type=Path)
    parser.add_argument("picture", type=Path)
    arguments = parser.parse_args()
    table = losses(read_results(arguments.folder))
    with house_style():
        draw(table).savefig(arguments.picture, dpi=200)
    table = table.rename(columns={"mean": "loss", "count": "trials", "low": "lowest", "high": "highest"})
    table.to_csv(sys.stdout, index=False, float_format="%.2f")


if __name__ == "__main__":
    main()
