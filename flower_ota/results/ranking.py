"""Ranking the schemes by the time and energy that they spend until all groups reach a target accuracy.

Two schemes are compared within each trial, where they have the same data and the same network, and the ratios
are then averaged over the trials.
"""

import numpy as np
import pandas as pd

from flower_ota.results.reading import Results
from flower_ota.results.spending import CLOCK_TOTALS, has_clock, round_costs
from flower_ota.results.summary import interval, last_evaluations, reference_scheme

_FIRST_COSTS = ("air_seconds", "energy_joules", "side_channel_scalars", "downlink_scalars")
# The columns of metrics.csv that `cost_of_targets` reads, and the totals that it returns.
COSTS = (*_FIRST_COSTS, "feedback_scalars", "compute_joules", "round_seconds")
TOTALS = (*_FIRST_COSTS, "feedback_scalars", "compute_joules", *CLOCK_TOTALS)
# The totals by which schemes are compared, each with the name of its ratio's column.
RATIOS = {"air_seconds": "ratio", "elapsed_seconds": "elapsed_ratio", "total_joules": "energy_ratio"}
# These are the first columns of ranking.csv. Any others follow them, so that these keep their positions.
_FIRST_COLUMNS = ("scheme", "trials", "reached", "round", *_FIRST_COSTS, "ratio", "ratio_low", "ratio_high")


def crossing_round(rounds: pd.Series, accuracy: pd.Series, target: float) -> float:
    """Return the round at which the accuracy first reaches the target, or NaN if it never does.

    The round is interpolated linearly between two evaluations, so it need not be a whole number.
    """
    evaluated = accuracy.notna()
    at, value = rounds[evaluated].to_numpy(float), accuracy[evaluated].to_numpy(float)
    reached = np.flatnonzero(value >= target)
    if not len(reached):
        return float("nan")
    if reached[0] == 0:
        return float(at[0])
    pair = slice(reached[0] - 1, reached[0] + 1)
    return float(np.interp(target, value[pair], at[pair]))


def cost_of_targets(rows: pd.DataFrame, targets: pd.Series) -> pd.Series:
    """Return the `round` in which the last group of one job reaches its target, and the `TOTALS` until then.

    A round lasts until its last group is done. The other costs are added up over the groups. A total is NaN
    if a target is never reached, or if the job does not have that cost.

    Args:
        rows: The job's rows of metrics.csv, with `round`, `group`, `test_accuracy` and the `COSTS`.
        targets: The target accuracy of each group, by its name.
    """
    by_group = rows.groupby("group")
    crossings = [crossing_round(own["round"], own["test_accuracy"], targets[name]) for name, own in by_group]
    end = float(np.max(crossings))
    per_round = round_costs(rows, ["round"], TOTALS).dropna(axis="columns", how="all")
    so_far = per_round.fillna(0).cumsum()
    spent = {cost: np.interp(end, [0, *so_far.index], [0, *so_far[cost]]) for cost in so_far}
    return pd.Series({"round": end, **spent}).reindex(["round", *TOTALS])


def trial_costs(results: Results) -> pd.DataFrame:
    """Return a table with the `cost_of_targets` of each job that has a radio or a simulated clock.

    Without `target_accuracy`, a group's target is `target_share` of its final error-free accuracy in the same
    trial. The clock's totals have columns only if some job has a clock, and `feedback_scalars` only if the
    run has counted them.
    """
    experiment, frame, place = results.experiment, results.metrics, [*results.swept, "trial", "group"]
    if experiment.target_accuracy is None:
        last = last_evaluations(results)
        finals = last[last["scheme"] == reference_scheme(results)].set_index(place)["test_accuracy"]
        frame = frame.join((experiment.target_share * finals).rename("target"), on=place)
    else:
        frame = frame.assign(target=experiment.target_accuracy)
    job, found = ["scheme", *results.swept, "trial"], []
    for values, rows in frame.dropna(subset="target").groupby(job, sort=False):
        has_costs = rows["air_seconds"].notna().any() or has_clock(rows)
        if has_costs and rows["test_accuracy"].notna().any():
            costs = cost_of_targets(rows, rows.groupby("group")["target"].first())
            found.append(dict(zip(job, values, strict=True)) | costs.to_dict())
    table = pd.DataFrame(found, columns=[*job, "round", *TOTALS])
    if not has_clock(frame):
        table = table.drop(columns=["compute_joules", *CLOCK_TOTALS])
    if frame["feedback_scalars"].isna().all():
        table = table.drop(columns="feedback_scalars")
    return table


def geometric_mean(values: pd.Series) -> float:
    """Return the geometric mean of the values that are not NaN. It is 0 if any of them is."""
    if (values == 0).any():
        return 0.0
    return float(np.exp(np.log(values).mean()))


def paired_ratio(costs: pd.Series, others: pd.Series) -> tuple[float, float, float]:
    """Return the geometric mean of one scheme's costs over another's, and the ends of its 95% interval.

    Both are indexed by trial, and only the trials in which both have a positive cost are compared. The
    interval is Student's, on the logarithms of the ratios. With one trial, its ends are NaN.
    """
    ratios = costs.where(costs > 0) / others.where(others > 0)
    if ratios.isna().all():
        return np.nan, np.nan, np.nan
    logs = pd.DataFrame({"pair": 0, "log": np.log(ratios)})
    mean, half_width = interval(logs, ["pair"], "log").loc[0, ["mean", "ci"]]
    return np.exp(mean), np.exp(mean - half_width), np.exp(mean + half_width)


def ranking(costs: pd.DataFrame, swept: list[str]) -> pd.DataFrame:
    """Return each scheme's geometric mean of the `trial_costs` at each sweep point, the fastest first.

    The means are over the trials that have `reached` the targets. Schemes with a radio are ordered by their
    air time. Those without one follow, ordered by their elapsed time.

    `ratio` is the air time over the first scheme's in the same trial, with its 95% interval from `ratio_low`
    to `ratio_high`. `elapsed_ratio` and `energy_ratio` are the same for the elapsed time and the total
    energy, each over the scheme that is best in that cost.
    """
    points = costs.groupby(swept, sort=False) if swept else [((), costs)]
    ranked = [
        _ranked(rows).assign(**dict(zip(swept, point, strict=True))) for point, rows in points if len(rows)
    ]
    if not ranked:
        return pd.DataFrame()
    table = pd.concat(ranked, ignore_index=True)
    first = [*swept, *_FIRST_COLUMNS]
    return table[[*first, *table.columns.drop(first)]]


def best_first(table: pd.DataFrame, cost: str) -> pd.DataFrame:
    """Sort one sweep point's schemes by how many trials reach the targets, most first, and then by a cost.

    Schemes that do not have the cost come last.
    """
    ordered = table.sort_values(["reached", cost], ascending=[False, True])
    return ordered.sort_values(cost, key=pd.isna, kind="stable")


def _ranked(costs: pd.DataFrame) -> pd.DataFrame:
    totals = [name for name in TOTALS if name in costs]
    by_scheme = costs.groupby("scheme", sort=False)
    table = by_scheme[["round", *totals]].agg(geometric_mean)
    table.insert(0, "trials", by_scheme.size())
    table.insert(1, "reached", by_scheme["round"].count())
    for cost, ratio in RATIOS.items():
        if cost in costs:
            by_trial = costs.pivot(index="trial", columns="scheme", values=cost)
            best = best_first(table, cost).index[0]
            ratios = [paired_ratio(by_trial[name], by_trial[best]) for name in table.index]
            table[[ratio, f"{ratio}_low", f"{ratio}_high"]] = ratios
    if "elapsed_seconds" in table:
        table = best_first(table, "elapsed_seconds")
    return best_first(table, "air_seconds").reset_index()
