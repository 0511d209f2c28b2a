"""What each scheme spends until all its groups have reached their targets, paired trial by trial."""

import numpy as np
import pandas as pd

from flower_ota.results.reading import Results
from flower_ota.results.summary import interval, last_evaluations, reference_scheme

COSTS = ("air_seconds", "energy_joules", "side_channel_scalars", "downlink_scalars")


def crossing_round(rounds: pd.Series, accuracy: pd.Series, target: float) -> float:
    """Return the round at which an accuracy first reaches the target, between two evaluations; or NaN."""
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
    """Return the `round` in which the last group of one job reaches its target, and all that was spent.

    A round lasts until its last group is done. The other costs are added up over the groups.
    """
    by_group = rows.groupby("group")
    crossings = [crossing_round(own["round"], own["test_accuracy"], targets[name]) for name, own in by_group]
    end = float(np.max(crossings))
    per_round = rows.groupby("round").agg(dict.fromkeys(COSTS, "sum") | {"air_seconds": "max"}).fillna(0)
    spent = {cost: np.interp(end, [0, *per_round.index], [0, *per_round[cost].cumsum()]) for cost in COSTS}
    return pd.Series({"round": end, **spent})


def trial_costs(results: Results) -> pd.DataFrame:
    """Return `cost_of_targets` for each job with a radio. A trial's target follows its own error-free run."""
    experiment, frame, place = results.experiment, results.metrics, [*results.swept, "trial", "group"]
    if experiment.target_accuracy is None:
        last = last_evaluations(results)
        finals = last[last["scheme"] == reference_scheme(results)].set_index(place)["test_accuracy"]
        frame = frame.join((experiment.target_share * finals).rename("target"), on=place)
    else:
        frame = frame.assign(target=experiment.target_accuracy)
    job, found = ["scheme", *results.swept, "trial"], []
    for values, rows in frame.dropna(subset="target").groupby(job, sort=False):
        if rows["air_seconds"].notna().any() and rows["test_accuracy"].notna().any():
            costs = cost_of_targets(rows, rows.groupby("group")["target"].first())
            found.append(dict(zip(job, values, strict=True)) | costs.to_dict())
    return pd.DataFrame(found, columns=[*job, "round", *COSTS])


def ranking(costs: pd.DataFrame, swept: list[str]) -> pd.DataFrame:
    """Return each scheme's geometric mean of the `trial_costs` at each sweep point, the fastest first.

    They are over the trials that have `reached` the targets. `ratio` is the air time over the first scheme's
    in the same trial, with its 95% interval from `ratio_low` to `ratio_high`.
    """
    points = costs.groupby(swept, sort=False) if swept else [((), costs)]
    ranked = [
        _ranked(rows).assign(**dict(zip(swept, point, strict=True))) for point, rows in points if len(rows)
    ]
    if not ranked:
        return pd.DataFrame()
    table = pd.concat(ranked, ignore_index=True)
    return table[[*swept, *table.columns.drop(swept)]]


def _ranked(costs: pd.DataFrame) -> pd.DataFrame:
    numbers = costs.set_index(["scheme", "trial"])[["round", *COSTS]]
    logs = np.log(numbers.where(numbers > 0))
    by_scheme = logs.groupby("scheme", sort=False)
    table = np.exp(by_scheme.mean())
    table.insert(0, "trials", by_scheme.size())
    table.insert(1, "reached", by_scheme["round"].count())
    table = table.sort_values(["reached", "air_seconds"], ascending=[False, True])
    paired = logs["air_seconds"].sub(logs["air_seconds"][table.index[0]], level="trial").rename("log")
    stats = interval(paired.reset_index(), ["scheme"], "log").set_index("scheme")
    return table.assign(
        ratio=np.exp(stats["mean"]),
        ratio_low=np.exp(stats["mean"] - stats["ci"]),
        ratio_high=np.exp(stats["mean"] + stats["ci"]),
    ).reset_index()
