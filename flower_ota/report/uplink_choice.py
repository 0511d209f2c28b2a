"""Compares the best digital scheme with the best analogue one, which gives the rows of uplink-map.csv."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from flower_ota.config.jobs import Job
from flower_ota.results.ranking import RATIOS, best_first, geometric_mean, paired_ratio
from flower_ota.results.reading import Results
from flower_ota.results.spending import has_clock

KINDS = ("analogue", "digital")
# Where a scheme misses the target in some trials, a ratio over the others needs at least this many.
_FEWEST_SHARED_TRIALS = 3


class Cell(NamedTuple):
    """A cell of the map: a network of `aps` access points with `ap_antennas` each, and its `devices`."""

    aps: int
    ap_antennas: int
    devices: int


class Contender(NamedTuple):
    """The best scheme of one kind in a cell.

    Attributes:
        scheme: Its name, or None if the cell has no scheme of this kind.
        reached: The number of trials in which it reached the targets.
        costs: Its cost in each trial. It is NaN in a trial in which it missed the targets.
    """

    scheme: str | None
    reached: int
    costs: pd.Series


def uplink_choices(results: Results, costs: pd.DataFrame) -> pd.DataFrame:
    """Return a row for each cell of the map and each cost, or no rows if the run does not make a map.

    A run makes a map if it has analogue and digital schemes, and if its points fill a grid of at least two
    networks and two device counts, with one point in each cell.

    Args:
        results: The run.
        costs: Its `trial_costs`.

    Returns:
        The cell, the `cost` that is compared, and the experiment's `trials`. For each of the `KINDS` there
            is the best `KIND_scheme`, the trials that it `KIND_reached`, and the geometric mean `KIND_cost`.
            `ratio` is digital's cost over analogue's, paired by trial, with its 95% interval from
            `ratio_low` to `ratio_high`. If a scheme missed the targets in some trials, the costs and the
            ratio are over the `compared` trials in which both reached them, provided that those are at least
            three. `verdict` is `analogue`, `digital`, `tie`, `only-analogue`, `only-digital`, `neither`
            or `not-compared`.
    """
    jobs = [job for job in results.jobs if job.trial == 0 and job.scheme.has_radio]
    jobs_by_cell = _grid(results, jobs)
    if costs.empty or not jobs_by_cell or {_kind(job) for job in jobs} != set(KINDS):
        return pd.DataFrame()
    rows = []
    for cell, own_jobs in jobs_by_cell.items():
        point = dict(zip(results.swept, results.point_of(own_jobs[0]), strict=True))
        own_costs = _at(point, costs)
        metrics = _at(point, results.metrics)
        is_timed = has_clock(metrics[metrics["scheme"].isin([job.scheme_name for job in own_jobs])])
        for cost in RATIOS if is_timed else ["air_seconds"]:
            comparison = _compare(own_jobs, own_costs, cost, results.experiment.trials)
            rows.append(point | cell._asdict() | {"cost": cost} | comparison)
    return pd.DataFrame(rows)


def _kind(job: Job) -> str:
    return "digital" if job.scheme.access else "analogue"


def _at(point: dict[str, Any], frame: pd.DataFrame) -> pd.DataFrame:
    for key, value in point.items():
        frame = frame[frame[key] == value]
    return frame


def _grid(results: Results, jobs: list[Job]) -> dict[Cell, list[Job]]:
    """Return the jobs of each cell, or nothing unless each cell of a whole grid has exactly one point."""
    if any(job.channel.path for job in jobs):  # A channel file has its own network.
        return {}
    cells: dict[Cell, list[Job]] = {}
    for job in jobs:
        network = job.settings.network
        cell = Cell(network.aps, network.ap_antennas, sum(job.settings.group_sizes))
        cells.setdefault(cell, []).append(job)
    networks = {(cell.aps, cell.ap_antennas) for cell in cells}
    device_counts = {cell.devices for cell in cells}
    points = {results.point_of(job) for job in jobs}
    is_grid = len(points) == len(cells) == len(networks) * len(device_counts)
    return cells if is_grid and min(len(networks), len(device_counts)) >= 2 else {}


def _compare(jobs: list[Job], costs: pd.DataFrame, cost: str, trials: int) -> dict[str, Any]:
    """Return the columns that compare one cell's best schemes in one cost."""
    row: dict[str, Any] = {"trials": trials}
    best = {}
    for kind in KINDS:
        names = [job.scheme_name for job in jobs if _kind(job) == kind]
        best[kind] = _best(names, costs, cost, trials)
    is_shared = best["analogue"].costs.notna() & best["digital"].costs.notna()
    is_comparable = is_shared.sum() >= min(trials, _FEWEST_SHARED_TRIALS)
    row["compared"] = int(is_shared.sum()) * is_comparable

    compared = {}
    for kind in KINDS:
        is_counted = is_shared if is_comparable else pd.Series(best[kind].reached == trials, is_shared.index)
        compared[kind] = best[kind].costs.where(is_counted)
        row[f"{kind}_scheme"] = best[kind].scheme
        row[f"{kind}_reached"] = best[kind].reached
        row[f"{kind}_cost"] = geometric_mean(compared[kind])
    row["ratio"], row["ratio_low"], row["ratio_high"] = paired_ratio(
        compared["digital"], compared["analogue"]
    )
    return row | {"verdict": _verdict(row)}


def _best(names: list[str], costs: pd.DataFrame, cost: str, trials: int) -> Contender:
    """Return the cheapest of the schemes that reached the targets in the most trials."""
    no_costs = pd.Series(np.nan, index=range(trials))
    if not names:
        return Contender(None, 0, no_costs)
    # A trial that has failed, or has not run yet, has no row. It counts as one that did not get there.
    by_trial = costs.pivot(index="trial", columns="scheme", values=cost)
    by_trial = by_trial.reindex(index=range(trials), columns=names).astype(float)
    table = pd.DataFrame({"reached": by_trial.count(), cost: by_trial.apply(geometric_mean)})
    name = best_first(table, cost).index[0]
    reached = int(table.loc[name, "reached"])
    return Contender(name, reached, by_trial[name])


def _verdict(row: dict[str, Any]) -> str:
    if row["analogue_scheme"] is None or row["digital_scheme"] is None:
        return "not-compared"
    reliable = [kind for kind in KINDS if row[f"{kind}_reached"] == row["trials"]]
    if not reliable and not row["compared"]:
        return "neither"
    if len(reliable) == 1 and not row["compared"]:
        return f"only-{reliable[0]}"
    if np.isnan(row["ratio"]):  # A cost of 0 has no ratio.
        return "not-compared"
    if row["ratio"] == 1 or row["ratio_low"] <= 1 <= row["ratio_high"]:
        return "tie"
    return "analogue" if row["ratio"] > 1 else "digital"
