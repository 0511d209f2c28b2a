"""Filling in a config's placeholders at each sweep point, so that the experiment holds only plain values.

In the config itself, a placeholder is replaced by the value that it has before any case or sweep is applied.
If it has another value at some sweep point, the key `resolved` lists its value for every point. A stored
config can therefore be run again without OmegaConf or the original environment variables.
"""

import contextlib
import re
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from flower_ota.channel.checks import InputError
from flower_ota.config.convert import convert, unspelled
from flower_ota.config.interpolation import Resolver
from flower_ota.config.overrides import as_list
from flower_ota.config.placeholders import Place, Placeholder, filled, placeholders_in, value_at, with_value
from flower_ota.config.python_values import Surroundings
from flower_ota.config.schema import DEFAULT_SCHEMES, REPORT_KEYS, Resolved
from flower_ota.config.schemes import entry_name
from flower_ota.config.sweep import resolved_at, schemes_at, sweep_points, tree_at, with_case
from flower_ota.config.textbook import with_default_sizes

Values = dict[Placeholder, Any]

# These keys are called common, because they must have one value at all sweep points. They decide which jobs
# there are, how the jobs are named and reported, or what the defaults of other keys are.
_COMMON_SECTIONS = ("sweep", "trials", "case", "resolved", *REPORT_KEYS)
_COMMON_KEYS = re.compile(r"channel(\.model)?|schemes(\.\d+(\.(name|base|label))?)?")
_PLAIN_PART = re.compile(r"[^\[\]\\]+")


@dataclass(frozen=True)
class _Point:
    """One sweep point while its placeholders are being filled in.

    Attributes:
        at: The point's case and swept values.
        tree: The config with those applied.
        stored: The values that the config's `resolved` already holds for the point, by dotted key.
        values: The value of each placeholder at the point.
    """

    at: dict[str, Any]
    tree: dict[str, Any]
    stored: dict[str, Any]
    values: Values


def resolve(
    data: dict[str, Any], around: Surroundings | None, check: Callable[[dict[str, Any]], object]
) -> tuple[dict[str, Any], Values]:
    """Fill in all placeholders of a config.

    Args:
        data: The config, with its overrides applied.
        around: The larger OmegaConf config of which it is a part, if there is one.
        check: A function that raises `InputError` for an invalid config.

    Returns:
        The config in plain values, and the value that has replaced each placeholder in it.
    """
    data = _with_listed_schemes(data)
    common = {each: place for each, place in placeholders_in(data).items() if _is_common(place)}
    resolver = Resolver(data, around)
    settled = {each: resolver.value(each) for each in common}
    whole = _with_listed_schemes(filled(data, settled))
    whole["cases"] = convert(dict[str, dict[str, Any]], whole.get("cases"), "cases")
    data = with_default_sizes(_only_cases_that_run(whole))

    points = _points(data, around)
    for point in points if common else ():
        _check_common(whole, point, common, settled, around)
    first: Values = {}
    for point in reversed(points):
        first |= point.values
    values = first | _before_the_sweep(data, points[0], first, around)
    try:
        check(_plain(data, values))
    except InputError:
        # No job runs with the values from before the sweep, so they need not be valid together. Those of the
        # first sweep point are used instead.
        values |= first

    varying = {
        each for point in points for each, value in point.values.items() if repr(value) != repr(values[each])
    }
    plain = _plain(data, values)
    if varying:
        plain["resolved"] = [{"at": point.at, "values": _to_store(point, varying)} for point in points]
    return plain, settled | values


def _with_listed_schemes(data: dict[str, Any]) -> dict[str, Any]:
    """Return the config with `schemes` as a list, in which presets have their standard spelling."""
    schemes = data.get("schemes", DEFAULT_SCHEMES)
    if isinstance(schemes, Placeholder):
        return data
    return data | {
        "schemes": [entry_name(each) if isinstance(each, str) else each for each in as_list(schemes)]
    }


def _only_cases_that_run(data: dict[str, Any]) -> dict[str, Any]:
    """Return the config without the cases that are not run.

    Their placeholders are never filled in, so the stored config must not offer them.
    """
    sweep = data.get("sweep")
    chosen = sweep["case"] if isinstance(sweep, dict) and "case" in sweep else data.get("case")
    if chosen is None:
        return data
    names = [with_case(data, {"case": each}).get("case") for each in as_list(chosen)]
    return data | {"cases": {name: keys for name, keys in data["cases"].items() if name in names}}


def _is_common(place: Place) -> bool:
    """Tell whether a key must have one value for all points."""
    if place[0] in _COMMON_SECTIONS or (place[0] == "cases" and len(place) <= 2):
        return True
    inner = place[2:] if place[0] == "cases" else place
    return bool(_COMMON_KEYS.fullmatch(".".join(map(str, inner))))


def _points(data: dict[str, Any], around: Surroundings | None) -> list[_Point]:
    """Return every sweep point of the config, with the values that its placeholders have there."""
    sweep = unspelled(convert(dict[str, list[Any]], data.get("sweep"), "sweep"))
    if data["cases"] and data.get("case") is None:
        sweep = {"case": list(data["cases"])} | sweep
    stored = convert(list[Resolved], data.get("resolved", []), "resolved")
    points = []
    for swept in sweep_points(sweep):
        at = with_case(data, swept)
        earlier = resolved_at(stored, at)
        tree = tree_at(data, at, earlier)
        resolver, running = Resolver(tree | _case_of(at), around), schemes_at(data, at)
        values = {
            each: resolver.value(each)
            for each, place in placeholders_in(tree).items()
            if place[0] != "schemes" or entry_name(value_at(tree, place[:2])) in running
        }
        points.append(_Point(at, tree, earlier, values))
    return points


def _case_of(at: dict[str, Any]) -> dict[str, Any]:
    return {"case": at["case"]} if "case" in at else {}


def _check_common(
    data: dict[str, Any],
    point: _Point,
    common: dict[Placeholder, Place],
    settled: Values,
    around: Surroundings | None,
) -> None:
    """Refuse a placeholder in a common key whose value at this point differs from its `settled` value."""
    others = {key: data[key] for key in ("sweep", "cases", "resolved") if key in data}
    tree = others | point.tree | _case_of(point.at)
    checked = {
        each: place
        for each, place in common.items()
        if place != ("case",) and (place[0] != "cases" or place[1:2] in ((), (point.at.get("case"),)))
    }
    for each, place in list(checked.items()):
        try:
            tree = with_value(tree, place, each)
        except (AttributeError, LookupError):
            # The point has replaced the whole section that held the placeholder.
            del checked[each]
    resolver = Resolver(tree, around)
    for each, place in checked.items():
        if repr(resolver.value(each)) != repr(settled[each]):
            raise InputError(
                f"{'.'.join(map(str, place))}: '{each}' changes at the sweep point {point.at}, but this key "
                "must be the same for all sweep points and cases. Write the value itself."
            )


def _before_the_sweep(
    data: dict[str, Any], first_point: _Point, first: Values, around: Surroundings | None
) -> Values:
    """Return the values that the placeholders outside `cases` have before any case or sweep is applied.

    A placeholder that cannot be filled in without those takes its value from `first`, which holds the value
    of each placeholder at the first sweep point that has it.
    """
    base = {key: value for key, value in data.items() if key != "cases"}
    resolver, values = Resolver(base, around), {}
    for each, place in placeholders_in(base).items():
        try:
            values[each] = resolver.value(each)
        except InputError:
            with contextlib.suppress(LookupError, TypeError):
                values[each] = filled(each if each in first else value_at(first_point.tree, place), first)
            if each not in values or placeholders_in(values[each]):
                raise
    return values


def _plain(data: dict[str, Any], values: Values) -> dict[str, Any]:
    plain: dict[str, Any] = filled(data, values)
    return with_default_sizes(plain | {"cases": _without_placeholders(plain["cases"])})


def _without_placeholders(keys: dict[str, Any]) -> dict[str, Any]:
    """Return the cases without the keys that still hold a placeholder.

    No job uses such a key: either the sweep replaces it, or it belongs to a scheme that does not run.
    """
    return {
        key: _without_placeholders(value) if isinstance(value, dict) else value
        for key, value in keys.items()
        if isinstance(value, dict) or not placeholders_in(value)
    }


def _to_store(point: _Point, varying: set[Placeholder]) -> dict[str, Any]:
    """Return a point's values for `resolved`, by dotted key. A list with a placeholder is stored whole."""
    stored = dict(point.stored)
    for each, place in placeholders_in(point.tree).items():
        if each in varying and each in point.values:
            is_named = place[0] in ("groups", "schemes") and len(place) > 1
            length = 2 if is_named else 1
            while length < len(place) and _is_plain(place[length]):
                length += 1
            parts = [str(part).replace(".", "\\.") for part in place[:length]]
            if is_named:
                is_scheme = place[0] == "schemes"
                parts[1] = entry_name(value_at(point.tree, place[:2])) if is_scheme else str(place[1])
            stored[".".join(parts)] = filled(value_at(point.tree, place[:length]), point.values)
    return stored


def _is_plain(part: str | int) -> bool:
    return isinstance(part, str) and bool(_PLAIN_PART.fullmatch(part))
