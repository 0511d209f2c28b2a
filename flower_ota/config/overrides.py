"""Parsing overrides, and applying them to a config.

An override is written `KEY=VALUE`, with a dotted key and a YAML value, as in `radio.noise_dbm=-90`. Cases,
sweep points and extending configs change a config by the same rules, through `apply_changes`.
"""

import re
import shlex
from collections.abc import Iterable, Mapping
from typing import Any

from flower_ota.channel.checks import InputError, suggestion
from flower_ota.config.placeholders import MISSING, Placeholder
from flower_ota.config.python_values import as_config, too_deep
from flower_ota.config.reader import MAX_DEPTH, read_text, spelling
from flower_ota.config.schema import DEFAULT_SCHEMES

Overrides = str | Iterable[str] | Mapping[str, Any]

_KEY_PART = re.compile(r"\[([^\]]*)\]|((?:\\\.|[^.\[])+)")
# A backslash is kept as part of a Windows path, unless it escapes a quote or a space inside a value.
_ESCAPE = re.compile(r"""\\(?=["'](?!\s|$)| (?!\s*[\w.-]+=|\s*$))|(\\)""")
_STAND_IN = "\0"


def split_words(text: str) -> list[str]:
    """Split one line of text into its `KEY=VALUE` overrides, following the quoting rules of a shell."""
    try:
        words = shlex.split(_ESCAPE.sub(lambda found: _STAND_IN if found[1] else found[0], text))
    except ValueError as error:
        raise InputError(
            f"overrides: they cannot be split into words ({error}). Close every quote."
        ) from None
    return [word.replace(_STAND_IN, "\\") for word in words]


def parse_overrides(overrides: Overrides) -> dict[str, Any]:
    """Return the overrides by dotted key. They may be `KEY=VALUE` strings, one such string, or a mapping."""
    if isinstance(overrides, Mapping):
        return dict(as_config(overrides, is_written=True))
    changes = {}
    for word in [overrides] if isinstance(overrides, str) and overrides else overrides:
        key, equals, text = str(word).partition("=")
        if not equals or not key.strip():
            raise InputError(f"'{word}' is not an override. Write KEY=VALUE with no spaces, as in rounds=50.")
        changes[key.strip()] = read_text(text, key)
    return changes


def dotted_leaves(changes: dict[str, Any], prefix: str = "") -> dict[str, Any]:
    """Return the innermost values of nested mappings, by dotted key."""
    leaves: dict[str, Any] = {}
    for key, value in changes.items():
        is_nested = isinstance(value, dict) and value
        leaves |= dotted_leaves(value, f"{prefix}{key}.") if is_nested else {prefix + key: value}
    return leaves


def key_parts(key: str, names: Iterable[str]) -> list[str]:
    """Split a key at its dots and brackets.

    `names` are the names of the groups or schemes. Such a name may contain dots, and is kept in one piece.
    """
    section = key.partition(".")[0]
    named = [name for name in names if f"{key}.".startswith(f"{section}.{name}.")]
    start = [section, max(named, key=len)] if named and section in ("groups", "schemes") else []
    rest = _KEY_PART.findall(key.removeprefix(".".join(start)))
    parts = start + [index or name.replace("\\.", ".") for index, name in rest]
    if len(parts) > MAX_DEPTH:
        raise too_deep(key)
    return parts


def apply_changes(data: dict[str, Any], changes: dict[str, Any]) -> dict[str, Any]:
    """Return a copy of the config `data` in which each dotted key of `changes` has its new value.

    Setting a swept key takes it out of the sweep. `schemes.NAME.KEY` changes one scheme, and `schemes+` adds
    to the list of schemes.
    """
    tree: dict[str, Any] = as_config(data)
    for key, value in changes.items():
        sweep = tree["sweep"] if isinstance(tree.get("sweep"), dict) else {}
        if key.startswith("sweep."):  # The rest is a single key of the sweep, even if it contains dots.
            if isinstance(tree.get("sweep"), Placeholder):
                raise InputError(
                    f"{key}: sweep is the placeholder '{tree['sweep']}' as a whole, so one key of it cannot "
                    "be changed. Write out its keys in the config."
                )
            tree["sweep"] = {**sweep, key.removeprefix("sweep."): value}
            continue
        if key.startswith("schemes."):
            sweep.pop(key, None)
            tree["schemes"] = _with_change(
                as_list(tree.get("schemes", DEFAULT_SCHEMES)), key, as_config(value, key)
            )
            continue
        if key == "schemes+":
            listed = as_list(tree.get("schemes", DEFAULT_SCHEMES))
            key, value = "schemes", [*listed, *as_list(value)]
        elif key == "schemes":
            value = _with_definitions(value, data.get("schemes"))
        sweep.pop(key, None)
        try:
            put(
                tree,
                key_parts(key, _groups(tree)),
                as_config(value, key),
                merge=key != "sweep" and not (key == "groups" and _are_whole_groups(value, tree)),
            )
        except InputError as error:
            raise error if str(error).startswith(key[:50]) else InputError(f"{key}: {error}") from None
        except (ValueError, IndexError):
            raise InputError(
                f"{key}: this key cannot take {value!r:.60}. See docs/configuration.md."
            ) from None
    _check_group_names(changes, _groups(data), tree)
    return dict(as_config(tree))


def scheme_named(key: str, names: Iterable[str]) -> str | None:
    """Return which of `names` the key `schemes.NAME` or `schemes.NAME.KEY` refers to, or None.

    A name may contain dots, so the longest name that matches is taken.
    """
    return max((name for name in names if f"{key}.".startswith(f"schemes.{name}.")), key=len, default=None)


def _with_change(entries: list[Any], key: str, value: Any) -> list[Any]:
    """Return the entries of a config's `schemes` with `value` set at the key `schemes.NAME.KEY`."""
    entries = [each if isinstance(each, dict | Placeholder) else {"name": each} for each in entries]
    by_name = {spelling(each.get("name")): each for each in entries if isinstance(each, dict)}
    name = scheme_named(key, by_name)
    if name is None:
        wanted = key.split(".")[1]
        raise InputError(
            f"{key}: there is no scheme '{wanted}'. {suggestion(wanted, by_name)} To change all schemes, use "
            "scheme_overrides.KEY."
        )
    parts = key_parts(key.removeprefix(f"schemes.{name}"), ())
    if not parts and not isinstance(value, dict):
        raise InputError(f"{key}: {value!r:.60} has the wrong type. Give `key: value` pairs.")
    put(by_name, [name, *parts], value, merge=True)
    return entries


def _groups(data: dict[str, Any]) -> dict[str, Any]:
    return dict(data["groups"]) if isinstance(data.get("groups"), dict) else {}


def put(node: Any, parts: list[str], value: Any, merge: bool) -> None:
    """Set the value at the path `parts` inside `node`, in place.

    With `merge`, a mapping is merged into a mapping that is already there. Any other value replaces the old
    one.
    """
    first, *rest = parts
    place: Any = int(first) if isinstance(node, list) else first
    old = node[place] if isinstance(node, list) else node.get(place)
    if isinstance(old, Placeholder) and old.text != MISSING and (rest or (merge and isinstance(value, dict))):
        raise InputError(
            f"{first} is the placeholder '{old}' as a whole, so one key of it cannot be changed. Write out "
            "its keys, or copy them with a YAML alias."
        )
    if rest:
        node[place] = old if isinstance(old, dict | list) else {}
        put(node[place], rest, value, merge)
    elif merge and isinstance(old, dict) and isinstance(value, dict):
        for name, item in value.items():
            put(old, [name], item, merge)
    else:
        node[place] = value


def _are_whole_groups(groups: Any, tree: dict[str, Any]) -> bool:
    """Tell whether a new value for `groups` replaces the config's groups, instead of changing their keys.

    It does so if every group in it names its task or app, or if `group_overrides` names one for all.
    """
    if not isinstance(groups, dict) or all(map(_has_source, groups.values())):
        return True
    return _has_source(tree.get("group_overrides"))


def _check_group_names(changes: dict[str, Any], before: dict[str, Any], tree: dict[str, Any]) -> None:
    """Refuse a change to a group that does not exist, which is most likely a misspelt name.

    Such a change is allowed if it also gives the new group a task or an app.
    """
    after = _groups(tree)
    real = [name for name, keys in after.items() if name in before or _may_be_whole(keys)]
    is_merged = "groups" in changes and not _are_whole_groups(changes["groups"], tree)
    nested = dotted_leaves({"groups": changes["groups"]}) if is_merged else {}
    for key in (key for key in (*changes, *nested) if key.startswith("groups.")):
        parts = key_parts(key, after)
        if real and len(parts) > 2 and parts[1] not in real:
            name = ".".join(parts[1:-1])
            raise InputError(f"{key}: there is no group '{name}'. {suggestion(name, real)}")


def _may_be_whole(keys: Any) -> bool:
    return isinstance(keys, Placeholder) or _has_source(keys)


def _has_source(keys: Any) -> bool:
    """Tell whether a group's keys say what it trains: a task, an app or a ClientApp."""
    return isinstance(keys, dict) and bool(keys.keys() & {"task", "app", "client_app"})


def _with_definitions(chosen: Any, listed: Any) -> Any:
    """Return the `chosen` schemes with each name replaced by its definition in `listed`, if it has one.

    This lets the override `schemes=[mine]` pick a scheme that the config defines.
    """
    entries = listed if isinstance(listed, list) else []
    defined = {spelling(entry.get("name")): entry for entry in entries if isinstance(entry, dict)}
    return [defined.get(spelling(entry), entry) for entry in as_list(chosen)]


def as_mapping(value: Any) -> dict[str, Any]:
    """Return `value` if it is a dict, and otherwise an empty dict."""
    return value if isinstance(value, dict) else {}


def as_list(value: Any) -> list[Any]:
    """Return `value` if it is a list, and otherwise a list that holds it."""
    return value if isinstance(value, list) else [value]
