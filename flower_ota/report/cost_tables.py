"""Makes the report's tables of what a round costs, and what it costs to reach a target accuracy."""

import math
from collections.abc import Sequence
from typing import Any

import pandas as pd

from flower_ota.report.axes import axis_label
from flower_ota.report.tables import Table, plain
from flower_ota.results.ranking import RATIOS, best_first
from flower_ota.results.reading import Results
from flower_ota.results.spending import SPENT, round_costs

# Each cost that schemes are ranked by, with its name and the totals that its table shows.
_RANKINGS = {
    "air_seconds": (
        "air time",
        ("air_seconds", "energy_joules", "side_channel_scalars", "downlink_scalars", "feedback_scalars"),
    ),
    "elapsed_seconds": ("elapsed time", ("elapsed_seconds", "air_seconds")),
    "total_joules": ("total energy", ("total_joules", "compute_joules", "energy_joules")),
}
_TIMES_OF_A_ROUND = ("downlink_seconds", "compute_seconds", "air_seconds", "round_seconds")
_ENERGIES_OF_A_ROUND = ("compute_joules", "energy_joules", "total_joules")


def _titles(columns: Sequence[str]) -> dict[str, str]:
    return {column: axis_label(column) for column in columns}


def _sum_or_nan(values: pd.Series) -> float:
    return float(values.sum(min_count=1))


def cost_table(results: Results, summary: pd.DataFrame) -> Table:
    """Return each scheme's signalling, air time and radiated energy in a round."""
    over_groups = {
        "devices": "sum",
        "side_channel_scalars": "sum",
        "downlink_scalars": _sum_or_nan,
        "feedback_scalars": _sum_or_nan,
        "fronthaul_scalars": "max",
        "channel_uses": "max",
        "side_channel_uses": "max",
        "air_seconds": "max",
        "energy_joules": _sum_or_nan,
    }
    grouped = results.as_text(summary).groupby(["scheme", *results.swept], sort=False)
    costs = grouped.agg(over_groups).reset_index()
    if not costs["side_channel_uses"].any():
        costs = costs.drop(columns="side_channel_uses")
    costs = costs.dropna(axis=1, how="all")
    if len(costs.drop(columns=results.swept).drop_duplicates()) == costs["scheme"].nunique():
        costs = costs.drop(columns=results.swept).drop_duplicates()
    titles = _titles(list(over_groups))
    titles |= {"scheme": "Scheme", "devices": "Devices heard", "channel_uses": "Channel uses"}
    note = (
        "Each number is the mean for one round, and covers all groups. A channel use is one transmitted "
        "symbol. The side channel carries the few numbers that each device reports about its update, and "
        "the fronthaul links the access points to the server. Levels 2 and 3 also send KLN²/2 scalars of "
        "channel statistics once, for K devices and L access points with N antennas each. The air time and "
        "the radiated energy count the uplink's pilots and data, and the side channel if it is digital. They "
        "leave out the downlink, computing and circuits."
    )
    return Table.of("A round's cost", costs.rename(columns=titles), note, names=1)


def clock_table(results: Results) -> Table:
    """Return the parts of a round's duration and energy, for the schemes and points that have a clock."""
    names = ["scheme", *results.swept]
    costs = [*_TIMES_OF_A_ROUND, *_ENERGIES_OF_A_ROUND]
    timed = results.metrics.dropna(subset="round_seconds")
    per_round = round_costs(timed, [*names, "trial", "round"], costs)
    # A round in which nobody sends counts as 0, so that the parts add up. A scheme with no radio stays empty.
    is_counted = per_round.groupby(names).transform("count") > 0
    means = per_round.fillna(0).where(is_counted).groupby(names).mean()
    staleness = timed.groupby(names, sort=False)["staleness"].mean()
    table = staleness.reset_index().join(means, on=names)[[*names, *costs, "staleness"]]
    table = results.as_text(table).dropna(axis=1, how="all")
    titles = {"scheme": "Scheme", **_titles([*costs, "staleness"])}
    note = (
        "Each number is the mean for one round, and covers all groups. The times are simulated. A round "
        "consists of the downlink, the wait for the devices to train, and the air time. An error-free uplink "
        "takes no time and no energy."
    )
    return Table.of("A round's duration and total energy", table.rename(columns=titles), note, names=1)


def target_table(results: Results, costs: pd.DataFrame) -> Table:
    """Return what each scheme spends until a group reaches its target accuracy."""
    shown = results.as_text(costs).assign(
        target=(100 * costs["target"]).map("{:.1f}".format),
        round=costs["round"].astype(object).where(costs["round"].notna(), "not reached"),
    )
    shown = shown.dropna(axis=1, how="all")
    titles = {"scheme": "Scheme", "group": "Group", "target": "Target (%)", "round": "Round"} | _titles(SPENT)
    given = results.experiment.target_accuracy is not None
    share = results.experiment.target_share
    target = "set by target_accuracy" if given else f"{100 * share:g}% of the final error-free accuracy"
    note = (
        "The costs are added up until the first evaluation at which the group's mean accuracy over the "
        f"trials reaches the target, which is {target}."
    )
    return Table.of("The cost of reaching a target", shown.rename(columns=titles), note, names=1)


def ranking_tables(results: Results, ranked: pd.DataFrame) -> list[Table]:
    """Return the schemes ranked by air time, and with the clock also by elapsed time and total energy."""
    job = ["scheme", *results.swept]
    frame = results.metrics
    tables = []
    for cost in _RANKINGS:
        # A scheme that never reaches its target has no totals, so only the metrics tell which costs it has.
        measured = "air_seconds" if cost == "air_seconds" else "round_seconds"
        having = frame.dropna(subset=measured)[job].drop_duplicates()
        rows = ranked.merge(having, on=job)
        if not rows.empty:
            tables.append(_ranking_table(results, rows, cost))
    return tables


def _ranking_table(results: Results, ranked: pd.DataFrame, cost: str) -> Table:
    name, shown = _RANKINGS[cost]
    totals = [total for total in shown if total in ranked and ranked[total].notna().any()]
    points = ranked.groupby(results.swept, sort=False) if results.swept else [((), ranked)]
    ordered = pd.concat(best_first(rows, cost) for _, rows in points)
    rows = [
        [
            *(plain(row[key]) for key in (*results.swept, "scheme")),
            f"{row['reached']} of {row['trials']}",
            _ratio(row, RATIOS[cost]),
            *(plain(row[total]) for total in totals),
        ]
        for row in results.as_text(ordered).to_dict("records")
    ]
    header = [
        *results.swept,
        "Scheme",
        "Trials that reach the target",
        f"{name.capitalize()} relative to the best",
    ]
    pairing = "taken trial by trial" if results.unpaired_groups else "paired by trial"
    note = (
        "The costs are added up until the last group reaches its target accuracy, and that moment is "
        "interpolated between evaluations. They are geometric means over the trials that reach the target. "
        f"The ratio to the best scheme is {pairing}, and its 95% confidence interval follows in brackets."
    )
    return Table(f"Ranking by {name}", [*header, *map(axis_label, totals)], rows, note, names=1)


def _ratio(row: dict[str, Any], column: str) -> str:
    ratio, low, high = (row[column + part] for part in ("", "_low", "_high"))
    if math.isnan(ratio):
        return ""
    return f"{ratio:.3g} [{low:.3g}, {high:.3g}]" if high > low else f"{ratio:.3g}"
