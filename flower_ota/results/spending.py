"""What training has cost so far, in time and energy, and what a target accuracy costs."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from flower_ota.results.reading import Results
from flower_ota.results.summary import interval, last_evaluations, reference_scheme

# The groups spend these at the same time, so a round takes the largest of its groups' values, not their sum.
SHARED_TIMES = (
    "air_seconds",
    "channel_uses",
    "side_channel_uses",
    "round_seconds",
    "compute_seconds",
    "downlink_seconds",
    "elapsed_seconds",
)
# These columns of metrics.csv are empty in a job without a clock.
CLOCK_COLUMNS = ("round_seconds", "compute_seconds", "downlink_seconds", "compute_joules", "staleness")
# These are not columns of metrics.csv. `with_clock_costs` derives them from the clock's columns.
CLOCK_TOTALS = ("elapsed_seconds", "total_joules")
RADIO_TOTALS = ("air_seconds", "energy_joules")
SPENT = (*RADIO_TOTALS, *CLOCK_TOTALS)


def has_clock(rows: pd.DataFrame) -> bool:
    """Tell whether the clock was on for any of these rows of metrics.csv."""
    return bool(rows["round_seconds"].notna().any())


def with_clock_costs(rows: pd.DataFrame) -> pd.DataFrame:
    """Return rows of metrics.csv with what each adds to `elapsed_seconds` and to `total_joules`.

    The total energy is what the group's devices radiated and what they spent on computing. Without a clock
    the second part is unknown, and so the total is NaN.
    """
    joules = rows["energy_joules"].fillna(0) + rows["compute_joules"].fillna(0)
    is_timed = rows["round_seconds"].notna()
    return rows.assign(elapsed_seconds=rows["round_seconds"], total_joules=joules.where(is_timed))


def round_costs(rows: pd.DataFrame, by: Sequence[str], costs: Sequence[str]) -> pd.DataFrame:
    """Return the `costs` of all groups together, indexed by the columns `by`, which identify a round.

    A round lasts until its last group is done, and the other costs are added up over the groups. A cost
    that no group has in a round is NaN.
    """
    rounds = with_clock_costs(rows).groupby(list(by))
    combined = {
        cost: rounds[cost].max() if cost in SHARED_TIMES else rounds[cost].sum(min_count=1) for cost in costs
    }
    return pd.DataFrame(combined)


def spent_so_far(results: Results, cost: str) -> pd.Series:
    """Return, for each row of the metrics, the sum of a cost up to and including the row's round.

    A time is that of the whole round, since the next round waits for the last group. Any other cost is the
    group's own. The sum is NaN throughout a job that never has this cost.
    """
    frame = with_clock_costs(results.metrics)
    job = [frame[key] for key in ("scheme", *results.swept, "trial")]
    in_round = frame[cost].astype(float)
    if cost in SHARED_TIMES:
        in_round = in_round.groupby([*job, frame["round"]]).transform("max")
    is_counted = in_round.groupby(job).transform("count") > 0
    return in_round.fillna(0).groupby([*job, frame["group"]]).cumsum().where(is_counted)


def spending(results: Results) -> pd.DataFrame:
    """Return the mean accuracy at each evaluation, with the mean time and energy spent until then.

    The means are over the trials. The accuracy has the columns that `interval` gives, and the costs are those
    in `SPENT`. Jobs that have neither a radio nor a simulated clock spend nothing, and are left out.
    """
    by = ["scheme", *results.swept, "group", "round"]
    frame = results.metrics.assign(**{cost: spent_so_far(results, cost) for cost in SPENT})
    frame = frame.dropna(subset=["air_seconds", "elapsed_seconds"], how="all")
    spent = frame.dropna(subset="test_accuracy").groupby(by)[list(SPENT)].mean()
    return interval(frame, by, "test_accuracy").join(spent, on=by)


def target_costs(results: Results) -> pd.DataFrame:
    """Return the first evaluation at which the mean accuracy reaches the target, and what it has cost.

    The elapsed time and the total energy have columns only if some job has a clock.
    """
    curves, place = spending(results), [*results.swept, "group"]
    if (target := results.experiment.target_accuracy) is None:
        last = last_evaluations(results)
        finals = last[last["scheme"] == reference_scheme(results)].groupby(place)["test_accuracy"].mean()
        curves = curves.join((results.experiment.target_share * finals).rename("target"), on=place).dropna(
            subset="target"
        )
    else:
        curves = curves.assign(target=target)
    by = ["scheme", *place, "target"]
    costs = SPENT if has_clock(results.metrics) else RADIO_TOTALS
    reached = curves[curves["mean"] >= curves["target"]].drop_duplicates(by)
    return curves[by].drop_duplicates().merge(reached[[*by, "round", *costs]], on=by, how="left")


def air_seconds_by_round(rows: pd.DataFrame) -> pd.Series:
    """Return the air time of each round of one job. It is 0 for a job with no radio."""
    return round_costs(rows, ["round"], ["air_seconds"])["air_seconds"].fillna(0)


def accuracy_within(rows: pd.DataFrame, air_seconds: float) -> float:
    """Return one job's test accuracy, as a mean over its groups, after it has spent so much air time.

    The accuracy is interpolated between the tests before and after that time. A job that ends sooner keeps
    its last accuracy, and one that has had no test by then gives NaN. A diverged model counts as 0.
    """
    spent = air_seconds_by_round(rows).cumsum()
    is_tested = rows["test_accuracy"].notna() | (rows["status"] == "diverged")
    tested = rows[is_tested].fillna({"test_accuracy": 0})
    by_group = tested.pivot_table(index="round", columns="group", values="test_accuracy")
    accuracy = by_group.dropna().mean(axis=1)
    return float(np.interp(air_seconds, spent[accuracy.index], accuracy, left=np.nan))
