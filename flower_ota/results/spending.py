"""What training has cost so far, in air time and energy, and what a target accuracy costs."""

import pandas as pd

from flower_ota.results.reading import Results
from flower_ota.results.summary import interval, last_evaluations, reference_scheme

SPENT = ("air_seconds", "energy_joules")


def spending(results: Results) -> pd.DataFrame:
    """Return each evaluation's accuracy as `interval` does, with the trials' mean of all that was spent.

    A round lasts until its last group is done, since the next waits for that. Energy is the group's own.
    """
    frame, job = results.metrics, ["scheme", *results.swept, "trial"]
    by = ["scheme", *results.swept, "group", "round"]
    frame = frame.assign(air_seconds=frame.groupby([*job, "round"])["air_seconds"].transform("max"))
    frame = frame[frame.groupby(job)["air_seconds"].transform("count") > 0].fillna(dict.fromkeys(SPENT, 0))
    frame = frame.assign(**frame.groupby([*job, "group"])[list(SPENT)].cumsum())
    spent = frame.dropna(subset="test_accuracy").groupby(by)[list(SPENT)].mean()
    return interval(frame, by, "test_accuracy").join(spent, on=by)


def target_costs(results: Results) -> pd.DataFrame:
    """Return the first evaluation at which the mean accuracy reaches the target, and what it has cost."""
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
    reached = curves[curves["mean"] >= curves["target"]].drop_duplicates(by)
    return curves[by].drop_duplicates().merge(reached[[*by, "round", *SPENT]], on=by, how="left")
