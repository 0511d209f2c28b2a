"""First-round MSE against maximum power, and the paper's claims about it."""

import contextlib
from collections.abc import Callable, Iterator, Mapping
from functools import partial

import numpy as np
import pandas as pd

from flower_ota.report.curves import Panel, curve_figure
from flower_ota.report.style import scheme_styles
from flower_ota.reproduce.part import Claim, Part
from flower_ota.results.reading import Results
from flower_ota.results.summary import interval_db, weighted_sum_mse

_POWER, _MODES = "radio.max_power_dbm", (1, 2)
# We take a "large" difference in the paper to be at least 3 dB, and one that is "not significant" to be under
# 1 dB. The paper's own maximum power is 20 dBm.
_LARGE_DB, _SMALL_DB, _PAPER_DBM = 3, 1, 20


def mse(runs: Mapping[tuple[int, int], Results]) -> Part:
    """Return the report's part on the first round's MSE. The keys of `runs` are (number of groups, mode)."""
    part = Part(
        "First-round MSE against maximum power",
        "The closed form, as the mean over drops, with the paper's alternating algorithm unless the "
        "settings say otherwise. Level 2 has the same MSE as Level 3. TCO is transmit coefficient "
        "optimisation.",
    )
    tables = []
    for (groups, mode), run in runs.items():
        sums = weighted_sum_mse(run).query("round == 1")
        sums["x"] = sums.get(_POWER, run.experiment.radio.max_power_dbm)
        predicted, measured = (
            interval_db(sums, ["scheme", "x"], f"mse_{kind}") for kind in ("predicted", "measured")
        )
        title = f"{groups} group{'s' * (groups > 1)}, mode {mode}"
        panel = Panel(title, "Weighted sum-MSE (dB)" if groups > 1 else "MSE (dB)", predicted)
        figure = curve_figure(
            [panel], "Maximum power per device (dBm)", scheme_styles(run.experiment.schemes)
        )
        part.figures[f"mse-g{groups}-mode{mode}"] = figure, f"{title}: {run.experiment.trials} drops."
        tables.append(predicted.assign(groups=groups, mode=mode, measured_db=measured["mean"]))
    table = pd.concat(tables).rename(
        columns={"x": "max_power_dbm", "mean": "mse_db", "ci": "ci95_db", "count": "drops"}
    )
    part.data["mse"] = table[
        ["groups", "mode", "scheme", "max_power_dbm", "mse_db", "ci95_db", "measured_db", "drops"]
    ]
    part.claims = list(mse_claims(table))
    return part


def mse_claims(table: pd.DataFrame) -> Iterator[Claim]:
    """Yield the paper's claims about the MSE, skipping those whose curves are not in the table."""
    curves = {
        key: rows.set_index("max_power_dbm")["mse_db"].sort_index()
        for key, rows in table.groupby(["groups", "mode", "scheme"])
    }
    checks: list[Callable[[Curves], Claim]] = [
        partial(_level3_beats_cellular, 1),
        partial(_level1_loses, 1),
        _tco_hardly_helps,
        _cellular_suffers_in_mode2,
        _cell_free_ignores_modes,
        partial(_reaches_a_floor, 1),
        partial(_reaches_a_floor, 3),
        _tco_helps,
        partial(_level3_beats_cellular, 3),
        partial(_level1_loses, 3),
    ]
    for check in checks:
        with contextlib.suppress(KeyError, IndexError):
            yield check(curves)


# The MSE in dB against the maximum power, for each number of groups, mode and scheme.
Curves = Mapping[tuple[int, int, str], pd.Series]


def _gaps(curves: Curves, groups: int, above: str, below: str) -> pd.Series:
    """Return how many dB one scheme lies above another, by mode and power."""
    return pd.concat({mode: curves[groups, mode, above] - curves[groups, mode, below] for mode in _MODES})


def _span(values: pd.Series) -> str:
    return f"{values.min():.1f} to {values.max():.1f} dB"


def _turning(values: pd.Series, passes: pd.Series) -> str:
    """Return the `Claim.turns` text for a test that fails at some powers but passes at the paper's own.

    The text names those powers, and the threshold at which the test would pass. In any other case it is
    empty.
    """
    by_power = passes.groupby(level=-1).all()
    if by_power.all() or not by_power.get(_PAPER_DBM, False):
        return ""
    missed = ", ".join(f"{power:g}" for power in by_power.index[~by_power])
    worst = values[~passes].min() if values[~passes].max() < values[passes].min() else values[~passes].max()
    return f"the threshold and the powers. It fails only at {missed} dBm, and turns at {worst:.1f} dB."


def _with(groups: int) -> str:
    return "With one group" if groups == 1 else "With three groups"


def _level3_beats_cellular(groups: int, curves: Curves) -> Claim:
    gaps = _gaps(curves, groups, "cellular", "level3")
    return Claim(
        f"{_with(groups)}, Level 2/3 has a much lower MSE than cellular.",
        f"At least {_LARGE_DB} dB lower at every power, in both modes",
        f"Lower by {_span(gaps)}",
        bool(gaps.min() >= _LARGE_DB),
        _turning(gaps, gaps >= _LARGE_DB),
    )


def _level1_loses(groups: int, curves: Curves) -> Claim:
    gaps = _gaps(curves, groups, "level1", "cellular")
    wins = ", ".join(f"{power:g} dBm in mode {mode}" for mode, power in gaps.index[gaps < 0])
    return Claim(
        f"{_with(groups)}, Level 1 does not beat cellular.",
        "No lower at any power, in both modes",
        f"Higher by {_span(gaps)}" + (f"; lower at {wins}" if wins else ""),
        not wins,
    )


def _tco_hardly_helps(curves: Curves) -> Claim:
    gaps = _gaps(curves, 1, "level3-no-tco", "level3")
    return Claim(
        "With one group, TCO brings cell-free no significant gain.",
        f"Under {_SMALL_DB} dB at every power, in both modes",
        f"A gain of {_span(gaps)}",
        bool(gaps.max() < _SMALL_DB),
        _turning(gaps, gaps < _SMALL_DB),
    )


def _tco_helps(curves: Curves) -> Claim:
    gains = {
        name: _gaps(curves, 3, f"{name}-no-tco", name).xs(_PAPER_DBM, level=1)
        for name in ("level3", "cellular")
    }
    return Claim(
        "With three groups, TCO brings an obvious gain.",
        f"At least {_SMALL_DB} dB at {_PAPER_DBM} dBm, for both receivers and modes",
        "; ".join(f"{name}: {_span(gain)}" for name, gain in gains.items()),
        all(gain.min() >= _SMALL_DB for gain in gains.values()),
    )


def _cellular_suffers_in_mode2(curves: Curves) -> Claim:
    gaps = curves[1, 2, "cellular"] - curves[1, 1, "cellular"]
    return Claim(
        "Cellular's MSE is much higher in mode 2 than in mode 1.",
        f"At least {_LARGE_DB} dB higher at every power, with one group",
        f"Higher by {_span(gaps)}",
        bool(gaps.min() >= _LARGE_DB),
        _turning(gaps, gaps >= _LARGE_DB),
    )


def _cell_free_ignores_modes(curves: Curves) -> Claim:
    gaps = (curves[1, 2, "level3"] - curves[1, 1, "level3"]).abs()
    return Claim(
        "Cell-free has a similar MSE in both modes.",
        f"Level 2/3 differs by under {_SMALL_DB} dB at every power, with one group",
        f"It differs by {_span(gaps)}",
        bool(gaps.max() < _SMALL_DB),
        _turning(gaps, gaps < _SMALL_DB),
    )


def _reaches_a_floor(groups: int, curves: Curves) -> Claim:
    each = [curves[groups, mode, scheme] for mode in _MODES for scheme in ("level3", "cellular")]
    falls = pd.Series([curve.iloc[0] - curve.iloc[-1] for curve in each])
    slopes = [-10 * np.diff(curve) / np.diff(curve.index) for curve in each]
    lasts = pd.Series([slope[-1] for slope in slopes])
    is_levelling = falls.min() >= _LARGE_DB and all(slope[-1] < slope.max() / 2 for slope in slopes)
    turns = f"the threshold and the highest power. All are levelling off; it turns at {lasts.max():.1f} dB."
    return Claim(
        f"{_with(groups)}, the MSE first falls with power and then reaches a floor above zero.",
        f"Level 2/3 and cellular fall by {_LARGE_DB} dB or more, but under {_SMALL_DB} dB in the last 10 dB",
        f"They fall by {_span(falls)}; over the last 10 dB by {_span(lasts)}",
        bool(falls.min() >= _LARGE_DB and lasts.max() < _SMALL_DB),
        turns if is_levelling else "",
    )
