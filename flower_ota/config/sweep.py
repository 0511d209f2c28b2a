"""Listing the points of a sweep, and working out the config at each of them.

A point is a dict that gives one value to each swept key, and holds the name of its case under `case`. A tree
is a config as nested dicts and lists, before it is converted into an `Experiment`.
"""

import contextlib
import itertools
import json
import math
from collections.abc import Iterable
from typing import Any

from flower_ota.channel.checks import InputError, suggestion
from flower_ota.config.convert import convert, unspelled
from flower_ota.config.overrides import apply_changes, dotted_leaves, scheme_named
from flower_ota.config.reader import read_text
from flower_ota.config.schema import REPORT_KEYS, Experiment, Resolved
from flower_ota.config.schemes import entry_name

MAX_POINTS = 1_000
_AXES = ("trials", "schemes", "sweep", "cases", "resolved")
_START_AGAIN = "Start from the original config, which still has the ${…} placeholders."


def _is_axis(key: str) -> bool:
    """Tell whether a key decides which jobs there are, so that neither a sweep nor a case may set it."""
    return key.split(".")[0] in _AXES and not key.startswith("schemes.")


def as_written(value: Any) -> str:
    """Return a swept value as a config spells it. This text names the point in tables and figures."""
    if value is None or isinstance(value, list | dict | bool):
        return json.dumps(value, ensure_ascii=False)
    return str(value)


def sweep_points(sweep: dict[str, list[Any]]) -> list[dict[str, Any]]:
    """Check a sweep, and return the values of its keys at each point."""
    for key, values in sweep.items():
        if _is_axis(key):
            raise InputError(
                f"sweep.{key}: this key decides which jobs there are, so it is an axis of its own and cannot "
                "be swept. To vary a scheme, sweep scheme_overrides.KEY or schemes.NAME.KEY."
            )
        if key in REPORT_KEYS:
            raise InputError(f"sweep.{key}: it is for the report, and changes no job. Give one value.")
        if not values or len(set(map(repr, values))) < len(values):
            remedy = "List each value once" + ', with quotes round a name such as "1.10"' * (key == "case")
            raise InputError(f"sweep.{key}: it is empty, or lists a value twice. {remedy}.")
    count = math.prod(map(len, sweep.values()))
    if count > MAX_POINTS:
        raise InputError(f"sweep: {count:,} points are over the limit of {MAX_POINTS:,}. Sweep fewer values.")
    return [dict(zip(sweep, values, strict=True)) for values in itertools.product(*sweep.values())]


def with_case(data: dict[str, Any], point: dict[str, Any]) -> dict[str, Any]:
    """Return a point with the name of its case as the first key, or unchanged if it has no case."""
    case = convert(str | None, point.get("case", data.get("case")), "sweep.case")
    if case is None:
        return point
    cases = data.get("cases") or {}
    if case not in cases:
        mend = suggestion(case, cases) if cases else "Define it under cases."
        raise InputError(f"{'sweep: ' * ('case' in point)}case: '{case}' is not known. {mend}")
    return {"case": case} | {key: value for key, value in point.items() if key != "case"}


def check_sweep_names(experiment: Experiment) -> None:
    """Refuse a sweep whose values a table could not tell apart, or that may name the wrong case."""
    for key, values in experiment.sweep.items():
        if len(set(map(as_written, values))) < len(set(map(repr, values))):
            raise InputError(f"sweep.{key}: it lists a value twice, as a number and as text. List it once.")
    for case in experiment.sweep.get("case", ()):
        if isinstance(case, int | float):
            _check_names_one_case(case, experiment.cases)


def _check_names_one_case(number: float, cases: Iterable[str]) -> None:
    """Refuse a number in `sweep.case` that may stand for a case whose name is spelled differently.

    A sweep's list stores 1.10 as the number 1.1, so it cannot tell the cases `1.10` and `1.1` apart.
    """
    names = []
    for name in cases:
        with contextlib.suppress(InputError):
            if _is_same(unspelled(read_text(name, "cases")), number):
                names.append(name)
    if any(name != str(number) for name in names):
        raise InputError(
            f"sweep.case: the number {number} may stand for the case {' or '.join(names)}. Put quotes "
            f'round the name, as in "{names[-1]}".'
        )


def schemes_at(data: dict[str, Any], point: dict[str, Any]) -> list[str]:
    """Return the names of the schemes that run at a point. A case may pick some of the config's schemes."""
    names = [entry_name(entry) for entry in data["schemes"]]
    if "case" not in point:
        return names
    key = f"cases.{point['case']}.schemes"
    picked = convert(list[str], data["cases"][point["case"]].get("schemes", names), key)
    if not set(picked) & set(names):
        raise InputError(
            f"{key}: none of them is under schemes at the top level of the config. List them there too."
        )
    return [name for name in names if name in picked]


def tree_at(data: dict[str, Any], point: dict[str, Any], resolved: dict[str, Any]) -> dict[str, Any]:
    """Return the config at one point, without its sweep and its cases.

    The changes of the point's case are applied first, then the placeholders' values in `resolved`, and last
    the swept values.
    """
    tree = {key: value for key, value in data.items() if key not in ("sweep", "cases", "case", "resolved")}
    running = schemes_at(data, point)
    if "case" in point:
        name = point["case"]
        changes = {key: value for key, value in data["cases"][name].items() if key != "schemes"}
        for key in (key for key in changes if _is_axis(key) or key in ("case", *REPORT_KEYS)):
            raise InputError(
                f"cases.{name}.{key}: it is the same for all cases, so a case cannot change it. Set it at "
                "the top level of the config."
            )
        tree = _changed(tree, changes, running, f"cases.{name}.")
    tree = _changed(tree, resolved, running, "resolved: ")
    return _changed(tree, {key: value for key, value in point.items() if key != "case"}, running, "sweep: ")


def _changed(
    tree: dict[str, Any], changes: dict[str, Any], running: list[str], prefix: str
) -> dict[str, Any]:
    """Return `tree` with the changes applied, except those to a scheme that is not `running`."""
    names = [entry_name(entry) for entry in tree["schemes"]]
    kept = {
        key: value
        for key, value in changes.items()
        if not key.startswith("schemes.") or scheme_named(key, names) in running
    }
    try:
        return apply_changes(tree, kept) if kept else tree
    except InputError as error:
        raise InputError(f"{prefix}{error}") from None


def _is_same(first: Any, second: Any) -> bool:
    return bool(first == second) and repr(first) == repr(second)  # For `participants`, 1 is not 1.0.


def resolved_at(resolved: list[Resolved], point: dict[str, Any]) -> dict[str, Any]:
    """Return the values that `resolved` stores for the placeholders at a point, by dotted key."""
    for entry in resolved:
        if all(key in point and _is_same(value, point[key]) for key, value in entry.at.items()):
            return entry.values
    if resolved:
        raise _no_values(resolved, point)
    return {}


def _no_values(resolved: list[Resolved], point: dict[str, Any]) -> InputError:
    keys = ", ".join(dict.fromkeys(key for entry in resolved for key in entry.values))
    return InputError(f"resolved: it has {keys} for other sweep points, but not for {point}. {_START_AGAIN}")


def overrule_resolved(changed: dict[str, Any], changes: dict[str, Any]) -> dict[str, Any]:
    """Return a changed config without those entries of `resolved` that the changes have made obsolete.

    A key that the user has now set must not be overwritten by its stored values. If a swept key has been
    given one value, only the entries for that value are kept.

    Args:
        changed: The config, with the changes already applied.
        changes: The overrides, or the keys of the extending config.
    """
    if not changed.get("resolved") or "resolved" in changes:
        return changed
    resolved: list[Resolved] = convert(list[Resolved], changed["resolved"], "resolved")
    given, swept = dotted_leaves(changes), changed.get("sweep") or {}
    # These keys are no longer swept.
    for key in (key for key in resolved[0].at if key != "case" and key not in swept):
        value = unspelled((changes | given).get(key))
        same = [entry for entry in resolved if _is_same(entry.at.get(key), value)]
        same = same or [entry for entry in resolved if entry.at.get(key) == value]
        if not same:
            raise _no_values(resolved, {key: value})
        resolved = [Resolved({k: v for k, v in each.at.items() if k != key}, each.values) for each in same]

    def is_given(key: str) -> bool:
        return key.replace("\\.", ".") in given or any(leaf.startswith(f"{key}.") for leaf in given)

    entries = [
        {"at": entry.at, "values": {key: value for key, value in entry.values.items() if not is_given(key)}}
        for entry in resolved
    ]
    return changed | {"resolved": entries if any(entry["values"] for entry in entries) else []}
