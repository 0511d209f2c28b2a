"""Prints a CSV table of the accuracy that each scheme of a run has after the same air time.

    python tools/equal_air_time.py results/digital-aircomp --air-ms 1

The accuracy is in percent, and is a mean over the groups and then over the trials. `low` and `high` are the
ends of its 95% confidence interval.
"""

import argparse
import sys
from pathlib import Path

import pandas as pd

from flower_ota.results.reading import Results, read_results
from flower_ota.results.spending import accuracy_within
from flower_ota.results.summary import interval


def accuracies(results: Results, air_seconds: float) -> pd.DataFrame:
    """Return a row for each sweep point and scheme."""
    names = [*results.swept, "scheme"]
    jobs = results.metrics.groupby([*names, "trial"], sort=False)
    percent = 100 * jobs.apply(accuracy_within, air_seconds, include_groups=False)
    table = interval(percent.rename("accuracy").reset_index(), names, "accuracy", "ci")
    return table.drop(columns="ci").rename(columns={"mean": "accuracy", "count": "trials"})


def main() -> None:
    """Print the table of the run that the command line names."""
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--air-ms", type=float, required=True, help="the air time, in milliseconds")
    arguments = parser.parse_args()
    table = accuracies(read_results(arguments.folder), arguments.air_ms / 1000)
    table.to_csv(sys.stdout, index=False, float_format="%.2f")


if __name__ == "__main__":
    main()
