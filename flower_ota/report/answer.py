"""Writes the answer with which the report opens: which scheme did best, and at what cost."""

import math
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import replace

import pandas as pd

from flower_ota.report.axes import score_label
from flower_ota.report.standings import Rival, Standing, ranked_score, scored_groups, standing
from flower_ota.report.tables import Table, counted, three_digits
from flower_ota.results.ranking import RATIOS, best_first
from flower_ota.results.reading import Results
from flower_ota.results.summary import competitors, last_evaluations

_SUPERLATIVES = {
    "test_accuracy": "the highest final test accuracy",
    "test_loss": "the lowest final test loss",
}
# Each cost's name in a sentence, and its unit.
_COSTS = {
    "air_seconds": ("air time", "s"),
    "energy_joules": ("radiated energy", "J"),
    "elapsed_seconds": ("elapsed time", "s"),
}


def answer(results: Results, ranked: pd.DataFrame) -> tuple[list[str], list[Table]]:
    """Return the answer's paragraphs, and for a sweep a table of the best scheme at each point.

    Args:
        results: A run that has some rows.
        ranked: Its `ranking` by the cost of reaching the target accuracy, which may be empty.
    """
    score = ranked_score(results)
    if score is None:
        return ["No scheme can be called the best, since this run has no test accuracy or test loss."], []
    points = list(_points(results))
    if len(points) > 1:
        paragraphs, tables = _of_a_sweep(results, points, score)
    else:
        paragraphs = _of_one_point(results, score)
        paragraphs += _to_the_target(results, ranked, "elapsed_seconds")
        paragraphs += _to_the_target(results, ranked, "air_seconds")
        tables = []
    paragraphs += [_failed_trials(results), _method(results, points, score)]
    return [text for text in paragraphs if text], tables


def _points(results: Results) -> Iterator[Results]:
    """Yield the results of each sweep point by themselves."""
    if not results.swept:
        yield results
        return
    for _, rows in results.metrics.groupby(results.swept, sort=False):
        yield replace(results, metrics=rows)


def _listed(words: Sequence[str]) -> str:
    return " and ".join(filter(None, [", ".join(words[:-1]), words[-1]]))


def _quantity(value: float, unit: str) -> str:
    """Return a value with the prefix that suits it, such as `2.89 ms`."""
    for prefix, size in (("", 1), ("m", 1e-3), ("µ", 1e-6)):
        if value >= size:
            return f"{three_digits(value / size)} {prefix}{unit}"
    return f"{value:.3g} {unit}"


def _number(value: float, score: str, decimals: int = 1) -> str:
    """Return an accuracy in percent, or a loss with three digits."""
    return f"{100 * value:z.{decimals}f}" if score == "test_accuracy" else f"{value:z.3g}"


def _difference(value: float, score: str) -> str:
    """Return a difference of scores, with enough decimals that a small one does not read as zero."""
    unit = " points" if score == "test_accuracy" else ""
    return _number(value, score, 2 if 0 < abs(value) < 0.001 else 1) + unit


def _of_one_point(results: Results, score: str) -> list[str]:
    found = standing(results, score)
    if found is None:
        return ["No scheme can be called the best, since none has a final score in all of its groups."]
    value = _number(found.score, score) + "%" * (score == "test_accuracy")
    tied = [rival.name for rival in found.rivals if rival.verdict == "tie"]
    if tied:
        opening = f"{_listed([found.best, *tied])} tie for {_SUPERLATIVES[score]}: this run cannot tell them "
        opening += f"apart. {found.best} reaches {value}"
    elif found.rivals or found.unranked:
        opening = f"{found.best} has {_SUPERLATIVES[score]}, {value}"
    else:
        opening = f"{found.best} ends with a {score.replace('_', ' ')} of {value}"
    sentences = [f"{opening}{_against_error_free(found.gap, score)}."]
    costs = [
        f"{_quantity(found.costs[cost], unit)} of {name}"
        for cost, (name, unit) in _COSTS.items()
        if not math.isnan(found.costs[cost])
    ]
    if costs:
        sentences.append(f"Its whole run costs {_listed(costs)}.")
    sentences += [_about_rival(rival, score) for rival in found.rivals if rival.behind > 0]
    sentences += [f"{name} is not ranked, since it diverged in more trials." for name in found.unranked]
    return [" ".join(sentences)]


def _against_error_free(gap: float, score: str) -> str:
    if math.isnan(gap):
        return ""
    if float(_number(gap, score, 2)) == 0:
        return ", the same as with an error-free uplink"
    side = "worse" if gap > 0 else "better"
    return f", which is {_difference(abs(gap), score)} {side} than with an error-free uplink"


def _about_rival(rival: Rival, score: str) -> str:
    start = f"{rival.name} is {_difference(rival.behind, score)} behind"
    if rival.verdict == "one-trial":
        return f"{start}, but one trial cannot show whether that is chance."
    margin = f"± {_difference(rival.half_width, score)}"
    if rival.verdict == "behind":
        return f"{start} ({margin})."
    if rival.verdict == "tie":
        return f"{start} ({margin}), which may be chance."
    return f"{start}. It is behind in every trial, but more trials are needed to be sure ({margin})."


def _to_the_target(results: Results, ranked: pd.DataFrame, cost: str) -> list[str]:
    """Return a paragraph on the scheme that reaches the target soonest, if the run has this `cost`."""
    if ranked.empty or cost not in ranked:
        return []
    measured = "air_seconds" if cost == "air_seconds" else "round_seconds"
    having = ranked[ranked["scheme"].isin(results.metrics.dropna(subset=measured)["scheme"])]
    if having.empty:
        return []
    name = _COSTS[cost][0]
    experiment = results.experiment
    if experiment.target_accuracy is None:
        target = f"{100 * experiment.target_share:g}% of the error-free accuracy"
    else:
        target = f"an accuracy of {100 * experiment.target_accuracy:g}%"
    first, *others = best_first(having, cost).to_dict("records")
    if not first["reached"]:
        return [f"No scheme with an {name} reaches the target, which is {target} in every group."]

    time = _quantity(first[cost], "s")
    least = f"the least {name}, {time}," if others else f"{time} of {name}"
    sentences = [f"{first['scheme']} needs {least} to reach {target} in every group."]
    ratio = RATIOS[cost]
    for row in others:
        if math.isnan(row[ratio]):
            continue
        factor = f"{row['scheme']} needs {row[ratio]:.2f} times as long"
        if math.isnan(row[f"{ratio}_low"]):
            sentences.append(f"{factor}, in one trial.")
            continue
        is_tie = row[f"{ratio}_low"] <= 1 <= row[f"{ratio}_high"]
        ends = f"({row[f'{ratio}_low']:.2f} to {row[f'{ratio}_high']:.2f})"
        remark = ", so these trials cannot tell which is faster" if is_tie else ""
        sentences.append(f"{factor} {ends}{remark}.")
    for row in (first, *others):
        if missed := row["trials"] - row["reached"]:
            trials = counted(row["trials"], "trial")
            sentences.append(f"{row['scheme']} misses that target in {missed} of {trials}.")
    return [" ".join(sentences)]


def _is_clear(found: Standing) -> bool:
    return all(rival.verdict == "behind" for rival in found.rivals)


def _of_a_sweep(results: Results, points: Sequence[Results], score: str) -> tuple[list[str], list[Table]]:
    standings = [standing(point, score) for point in points]
    decided = [found for found in standings if found is not None]
    contested = [found for found in decided if found.rivals or found.unranked]
    wins = Counter(found.best for found in contested if _is_clear(found))
    sentences = [
        f"{name} has {_SUPERLATIVES[score]} at {count} of the {len(points)} sweep points."
        for name, count in wins.most_common()
    ]
    if unclear := len(contested) - wins.total():
        sentences.append(
            f"At {unclear} of the {len(points)} sweep points no scheme is clearly the best, since the lead "
            "is within the uncertainty of the trials."
        )
    if not contested:
        sentences.append("No sweep point has two schemes to choose between, so the table only gives results.")

    costs = [cost for cost in _COSTS if any(not math.isnan(found.costs[cost]) for found in decided)]
    header = [*results.swept, "Best mean", score_label(score), "Gap to error-free"]
    header += ["Not clearly behind it", *(f"Its {_COSTS[cost][0]}" for cost in costs)]
    rows = []
    for point, found in zip(points, standings, strict=True):
        values = results.as_text(point.metrics.head(1))[results.swept].iloc[0].tolist()
        cells = _cells(found, score, costs) if found else ["no score"]
        rows.append([*values, *cells] + [""] * (len(header) - len(values) - len(cells)))
    filled = [number for number in range(len(header)) if any(row[number] for row in rows)]
    table = Table(
        "The best scheme at each sweep point",
        [header[number] for number in filled],
        [[row[number] for number in filled] for row in rows],
        "A positive gap means a worse score than with an error-free uplink. The costs are totals over the "
        "whole run, for all groups together.",
    )
    return [" ".join(sentences)], [table]


def _cells(found: Standing, score: str, costs: Sequence[str]) -> list[str]:
    gap = "" if math.isnan(found.gap) else _difference(found.gap, score)
    close = ", ".join(rival.name for rival in found.rivals if rival.verdict != "behind")
    totals = [
        "" if math.isnan(found.costs[cost]) else _quantity(found.costs[cost], _COSTS[cost][1])
        for cost in costs
    ]
    return [found.best, _number(found.score, score), gap, close, *totals]


def _failed_trials(results: Results) -> str:
    """Return a sentence for each scheme with trials that diverged or exploded, over all sweep points."""
    last = last_evaluations(results)
    faults = {"diverged": "The model of {} diverged", "exploded": "The test loss of {} exploded"}
    sentences = []
    for name, rows in last.groupby("scheme", sort=False):
        trials = rows[[*results.swept, "trial"]]
        in_all = counted(len(trials.drop_duplicates()), "trial")
        for status, words in faults.items():
            if count := len(trials[rows["status"] == status].drop_duplicates()):
                sentences.append(f"{words.format(name)} in {count} of {in_all}.")
    return " ".join(sentences)


def _method(results: Results, points: Sequence[Results], score: str) -> str:
    """Return the sentences that say what was compared, and what limits the comparison."""
    frame = results.metrics
    groups = scored_groups(results, score)
    trials = frame["trial"].nunique()
    over = [counted(trials, "trial")] if trials > 1 else []
    over += [f"the groups {_listed(groups)}"] if len(groups) > 1 else []
    sentences = [f"A score here is the mean over {' and '.join(over)}."] if over else []
    if len(groups) == 1 < frame["group"].nunique():
        sentences.append(f"Only the group {groups[0]} has this score.")
    names = competitors(results, frame["scheme"])
    if len(names) < frame["scheme"].nunique():
        sentences.append("An error-free uplink is an ideal, and does not compete for the best score.")
    if trials > 1 and len(names) > 1:
        sentences.append(
            "Schemes are compared within each trial, and the margins are 95% confidence intervals. A lead "
            "counts as clear only if its whole interval favours the leader."
        )
    rounds = [last_evaluations(point).groupby("group")["round"].nunique().max() for point in points]
    if max(rounds) > 1:
        sentences.append("The schemes have not all run for the same number of rounds, which may be unfair.")
    return " ".join(sentences)
