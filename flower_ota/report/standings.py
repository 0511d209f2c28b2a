"""Ranks the schemes at one sweep point by their final score, and judges how sure the order is."""

from dataclasses import dataclass
from typing import Literal

import pandas as pd

from flower_ota.results.reading import Results
from flower_ota.results.spending import round_costs
from flower_ota.results.summary import competitors, interval, last_evaluations, reference_scheme

# The totals over a whole run that are given with the best scheme.
RUN_COSTS = ("air_seconds", "energy_joules", "elapsed_seconds")
# Scores that differ by less than this differ only by rounding.
_ROUNDING = 1e-9


@dataclass(frozen=True)
class Rival:
    """How a scheme compares with the best one, over the trials in which both have a score.

    Attributes:
        name: The scheme's name.
        behind: The mean of its paired differences, which is positive if it is worse.
        half_width: Half the width of that mean's 95% confidence interval. With one trial it is NaN.
        verdict: `behind` if the interval excludes 0. Otherwise it is `always-behind` if the scheme is worse
            in each of several trials, `one-trial` if it differs in the only trial, and else a `tie`.
    """

    name: str
    behind: float
    half_width: float
    verdict: Literal["behind", "always-behind", "one-trial", "tie"]


@dataclass(frozen=True)
class Standing:
    """The best scheme at one sweep point.

    Attributes:
        best: Its name.
        score: Its final score, as a mean over the groups and the trials.
        gap: How much worse that is than the error-free scheme's in the same trials, or NaN.
        costs: Its `RUN_COSTS`, as means over the trials. A cost that it does not have is NaN.
        rivals: The other ranked schemes, from the second best on.
        unranked: The schemes that are left out, since more of their trials diverged.
    """

    best: str
    score: float
    gap: float
    costs: pd.Series
    rivals: list[Rival]
    unranked: list[str]


def ranked_score(results: Results) -> str | None:
    """Return the column by which schemes are ranked: the test accuracy, or else the test loss."""
    return next(
        (name for name in ("test_accuracy", "test_loss") if results.metrics[name].notna().any()), None
    )


def scored_groups(results: Results, score: str) -> list[str]:
    """Return the groups that have this score."""
    return list(results.metrics.dropna(subset=score)["group"].unique())


def standing(results: Results, score: str) -> Standing | None:
    """Rank the schemes in the results of one sweep point, or return None if none of them has a score.

    A trial's score is the mean over the groups, and counts only if every group has one. A mean that leaves
    out diverged trials flatters a scheme, so only the schemes with the fewest such trials are ranked.
    """
    last = last_evaluations(results)
    groups = scored_groups(results, score)
    by_trial = last.groupby(["trial", "scheme"], sort=False)[score]
    scores = by_trial.mean().where(by_trial.count() == len(groups)).unstack()
    names = competitors(results, last["scheme"])
    scored = [name for name in names if scores[name].notna().any()]
    if not scored:
        return None
    diverged = last[last["status"] == "diverged"].groupby("scheme")["trial"].nunique()
    diverged = diverged.reindex(names, fill_value=0)
    ranked = [name for name in scored if diverged[name] == diverged[scored].min()]

    merit = -scores if score == "test_loss" else scores
    best, *others = sorted(ranked, key=lambda name: -round(merit[name].mean() / _ROUNDING, 0))
    reference = reference_scheme(results)
    has_reference = reference in scores and reference != best
    return Standing(
        best=best,
        score=scores[best].mean(),
        gap=(merit[reference] - merit[best]).mean() if has_reference else float("nan"),
        costs=_run_costs(results, last[last["scheme"] == best]),
        rivals=[_rival(name, merit[best] - merit[name]) for name in others],
        unranked=[name for name in names if name not in ranked and diverged[name]],
    )


def _run_costs(results: Results, last: pd.DataFrame) -> pd.Series:
    """Return the mean costs of the trials that have the final rows `last`, which are of one scheme."""
    rows = results.metrics.merge(last[["scheme", "trial"]].drop_duplicates())
    rows = rows[rows["round"] <= last["round"].max()]
    return round_costs(rows, ["trial", "round"], RUN_COSTS).groupby("trial").sum(min_count=1).mean()


def _rival(name: str, differences: pd.Series) -> Rival:
    differences = differences.dropna()
    if differences.empty:
        return Rival(name, float("nan"), float("nan"), "tie")
    differences = differences.mask(differences.abs() < _ROUNDING, 0.0)
    paired = pd.DataFrame({"pair": 0, "difference": differences})
    mean, half_width = interval(paired, ["pair"], "difference").loc[0, ["mean", "ci"]]
    if len(differences) == 1:
        return Rival(name, mean, half_width, "one-trial" if mean else "tie")
    if mean > half_width:
        return Rival(name, mean, half_width, "behind")
    return Rival(name, mean, half_width, "always-behind" if (differences > 0).all() else "tie")
