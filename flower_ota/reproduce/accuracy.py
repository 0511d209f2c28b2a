"""Test accuracy against rounds, and the paper's claims about it."""

import contextlib
import itertools
from collections.abc import Callable, Iterator, Mapping
from functools import partial

import pandas as pd

from flower_ota.report.figures import score_figure
from flower_ota.report.style import scheme_styles
from flower_ota.report.tables import Table
from flower_ota.reproduce.part import Claim, Part
from flower_ota.results.reading import Results
from flower_ota.results.summary import interval, last_evaluations

_MODES = (1, 2)
# We take the paper's "good" accuracy to be at least 80% of the error-free one, and its "generally" to mean at
# least 75% of the cases.
_GOOD, _GENERALLY = 0.8, 0.75


def accuracy(runs: Mapping[tuple[int, int], Results]) -> Part:
    """Return the report's part on test accuracy. The keys of `runs` are (number of groups, mode)."""
    jobs = [job for run in runs.values() for job in run.jobs if job.scheme.receiver in ("level3", "cellular")]
    solvers = " and ".join(sorted({str(job.scheme.power_control) for job in jobs}))
    part = Part(
        "Test accuracy against rounds",
        f"Level 2 recovers the same models as Level 3. Level 3 and cellular use the {solvers} solver here. "
        "The letters' figures are for the EMNIST files in the data folder.",
    )
    curves, finals = [], []
    for (groups, mode), run in runs.items():
        which = {"groups": groups, "mode": mode}
        title = (
            f"{groups} group{'s' * (groups > 1)}, mode {mode}: the mean of {run.experiment.trials} trainings."
        )
        if figure := score_figure(run.metrics, "round", scheme_styles(run.experiment.schemes)):
            part.figures[f"accuracy-g{groups}-mode{mode}"] = figure, title
        curves.append(
            interval(run.metrics.assign(**which), [*which, "scheme", "group", "round"], "test_accuracy")
        )
        first = (
            run.metrics.query("round == 1")
            .groupby(["scheme", "group"])["mse_predicted"]
            .mean()
            .rename("first_mse")
        )
        finals.append(last_evaluations(run).assign(**which).join(first, on=["scheme", "group"]))
    part.data["accuracy"] = (
        pd.concat(curves)
        .drop(columns=["low", "high"])
        .rename(columns={"mean": "accuracy", "ci": "ci95", "count": "trials"})
    )
    final = pd.concat(finals)
    stats = interval(final, ["groups", "mode", "group", "scheme"], "test_accuracy")
    stats["text"] = [
        f"{100 * mean:.1f}" + f" ± {100 * ci:.1f}" * (ci >= 0)
        for mean, ci in zip(stats["mean"], stats["ci"], strict=True)
    ]
    wide = stats.pivot_table("text", ["groups", "mode", "group"], "scheme", "first", sort=False).reset_index()
    part.tables.append(Table.of("Final test accuracy (%)", wide, "Means over trainings ± 95% confidence."))
    part.claims = list(accuracy_claims(final, part.data["accuracy"]))
    return part


def accuracy_claims(final: pd.DataFrame, curves: pd.DataFrame | None = None) -> Iterator[Claim]:
    """Yield the paper's claims about accuracy, skipping those whose runs or schemes are missing.

    Args:
        final: Each trial's final `test_accuracy` and first-round MSE, `first_mse`.
        curves: The mean `accuracy` in each round, to tell whether a failed claim holds with fewer rounds.
    """
    checks: list[Callable[[pd.DataFrame], Claim]] = [
        _lower_mse_is_better,
        partial(_learns, 1, curves),
        partial(_cellular_fails, 1, (2,)),
        _gap_remains,
        partial(_learns, 3, curves),
        partial(_cellular_fails, 3, _MODES),
    ]
    for check in checks:
        with contextlib.suppress(KeyError):
            yield check(final)


def _accuracies(final: pd.DataFrame, groups: int, modes: tuple[int, ...]) -> pd.DataFrame:
    """Return the final accuracies with a row for each mode, group and trial, and a column for each scheme.

    Raises:
        KeyError: If one of the modes was not run with this number of groups.
    """
    table = final.pivot_table("test_accuracy", ["groups", "mode", "group", "trial"], "scheme", sort=False)
    by_mode = dict(iter(table.groupby(["groups", "mode"])))
    return pd.concat([by_mode[groups, mode] for mode in modes])


def _shares(final: pd.DataFrame, groups: int, modes: tuple[int, ...], scheme: str) -> tuple[pd.Series, str]:
    """Return a scheme's mean accuracy over the error-free one, by mode and group, and the same in words."""
    means = _accuracies(final, groups, modes).groupby(["mode", "group"], sort=False).mean()
    shares = means[scheme] / means["error-free"]
    by_mode = (f"mode {mode}: " + ", ".join(f"{share:.0%}" for share in shares[mode]) for mode in modes)
    return shares, "Share of error-free's accuracy, " + "; ".join(by_mode)


def good_rounds(groups: int, curves: pd.DataFrame) -> str:
    """Return a `Claim.turns` text that says up to which round Level 3's accuracy is good on every task.

    The paper does not give its number of rounds. The text is empty if even the first evaluation is not good.
    """
    means = curves[curves["groups"] == groups].pivot_table("accuracy", ["round", "mode", "group"], "scheme")
    good = (means["level3"] / means["error-free"]).groupby("round").min() >= _GOOD
    lasting = good[good.cumprod() == 1].index
    return f"the number of rounds. It holds through round {lasting[-1]}." if len(lasting) else ""


def _learns(groups: int, curves: pd.DataFrame | None, final: pd.DataFrame) -> Claim:
    shares, evidence = _shares(final, groups, _MODES, "level3")
    return Claim(
        "With one group, Level 2/3 reaches a good accuracy in both modes."
        if groups == 1
        else "With three groups, Level 2/3 learns every task well in both modes.",
        f"At least {_GOOD:.0%} of error-free's accuracy",
        evidence,
        bool(shares.min() >= _GOOD),
        "" if curves is None else good_rounds(groups, curves),
    )


def _cellular_fails(groups: int, modes: tuple[int, ...], final: pd.DataFrame) -> Claim:
    shares, evidence = _shares(final, groups, modes, "cellular")
    return Claim(
        "With one group, cellular fails to reach a good accuracy in mode 2."
        if groups == 1
        else "With three groups, cellular fails on every task in both modes.",
        f"Under {_GOOD:.0%} of error-free's accuracy",
        evidence,
        bool(shares.max() < _GOOD),
    )


def _gap_remains(final: pd.DataFrame) -> Claim:
    table = _accuracies(final, 1, _MODES)
    gaps = interval(
        (100 * (table["error-free"] - table["level3"])).rename("gap").reset_index(), ["mode"], "gap"
    )
    return Claim(
        "With one group, a gap remains between Level 2/3 and error-free.",
        "The paired difference's 95% interval lies above 0, in both modes",
        "; ".join(f"mode {row.mode}: {row.mean:.2f} ± {row.ci:.2f} points" for row in gaps.itertuples()),
        bool((gaps["mean"] > gaps["ci"]).all()),
    )


def _lower_mse_is_better(final: pd.DataFrame) -> Claim:
    means = final.groupby(["groups", "mode", "scheme"])[["first_mse", "test_accuracy"]].mean()
    noisy = means.loc[1].query("first_mse > 0").sort_values("first_mse")["test_accuracy"]
    agreeing = [better > worse for better, worse in itertools.combinations(noisy, 2)]
    if not agreeing:
        raise KeyError("schemes")
    return Claim(
        "A smaller MSE generally gives a higher accuracy.",
        f"True of at least {_GENERALLY:.0%} of the pairs of schemes and modes, with one group",
        f"True of {sum(agreeing)} of {len(agreeing)} pairs",
        sum(agreeing) >= _GENERALLY * len(agreeing),
    )
