"""Computing the values of placeholders, such as `${radio.max_power_dbm}`, with OmegaConf.

A placeholder should give the value that a job really uses. OmegaConf is therefore not shown the config as it
is written, but a view of it in which the defaults are filled in and `group_overrides` is applied.
"""

import functools
import re
from dataclasses import MISSING, fields, is_dataclass
from typing import Any

from omegaconf import Container, OmegaConf
from omegaconf.errors import GrammarParseError, OmegaConfBaseException

from flower_ota.channel.checks import InputError, suggestion
from flower_ota.channel.scheme import Scheme
from flower_ota.config import placeholders
from flower_ota.config.convert import unspelled
from flower_ota.config.expansion import Expansion, LimitError, check_text
from flower_ota.config.overrides import as_mapping
from flower_ota.config.paths import anchor_paths
from flower_ota.config.placeholders import Place, Placeholder, escaped, placeholders_in, value_at, with_value
from flower_ota.config.python_values import Surroundings, as_config, too_deep
from flower_ota.config.schema import PAPERS_RATE, Experiment, Group
from flower_ota.config.schemes import entry_name, presets

_KEY_REFERENCE = re.compile(r"\$\{\s*([^${}:\s]+)\s*\}")
_NOT_FOUND = re.compile(r"Interpolation key '(.*?)' not found")
_CIRCLE = re.compile("Recursi|to parent node")
# This prefix hides a key that `group_overrides` or `scheme_overrides` replaces, so that no placeholder can
# refer to its unused value.
_OVERRULED = "overruled "


class _Object:
    """A wrapper that keeps OmegaConf from inspecting or converting a function or another Python object."""

    def __init__(self, held: Any) -> None:
        self.held = held


class Resolver:
    """Computes the values of the placeholders in one config.

    Args:
        tree: The config, as nested dicts and lists.
        around: The larger OmegaConf config of which it is a part, if there is one.
    """

    def __init__(self, tree: dict[str, Any], around: Surroundings | None = None) -> None:
        self._tree, self._around = tree, around
        self._places = placeholders_in(tree)
        self._view = _as_a_job_sees_it(tree)
        self._paths = placeholders_in(self._view)

    def value(self, placeholder: Placeholder) -> Any:
        """Return the value of one of the config's placeholders, with the paths in it made absolute."""
        config, expansion = self._config
        place = self._places[placeholder]
        path = (*(self._around.place if self._around else ()), *self._paths[placeholder])
        try:
            value = _filled_in(config, path, expansion)
        except LimitError as error:
            raise InputError(f"{self._name(place)}: {error}") from None
        except (OmegaConfBaseException, RecursionError) as error:
            raise InputError(f"{self._name(place)}: {self._fault(placeholder, error)}") from None
        key = next(part for part in reversed(place) if isinstance(part, str))
        value = as_config(_from_omegaconf(value), self._name(place))
        return anchor_paths(value, placeholder.folder, key) if placeholder.folder else value

    @functools.cached_property
    def _config(self) -> tuple[Any, Expansion]:
        """OmegaConf's container for the view, and the counter that limits how far it may expand."""
        for placeholder, place in self._places.items():
            try:
                check_text(placeholder.text)
            except LimitError as error:
                raise InputError(f"{self._name(place)}: {error}") from None
        root = _for_omegaconf(self._view if self._around else self._needed_sections())
        # A reference starts at the top of the larger config. The experiment's own keys are offered there too,
        # unless the larger config has keys of the same names.
        if self._around:
            outer = with_value(self._around.root, self._around.place, root)
            root = root | outer if isinstance(outer, dict) else outer
        try:
            config = OmegaConf.create(root, flags={"allow_objects": True})
        except GrammarParseError as error:
            for placeholder, place in self._places.items():
                _check_grammar(placeholder, self._name(place))
            raise InputError(
                f"{error.full_key}: OmegaConf cannot parse it. Write a placeholder as ${{KEY}}."
            ) from None
        except RecursionError:  # Brackets inside quotes can hide the depth from `check_text`.
            deepest = max(self._places, key=lambda each: len(each.text))
            raise too_deep(self._name(self._places[deepest])) from None
        return config, Expansion(config, root)

    def _needed_sections(self) -> dict[str, Any]:
        """Return only those top-level sections of the view that hold a placeholder or may be referred to.

        This saves time, because OmegaConf builds its containers slowly and a sweep needs one for each point.
        """
        text = " ".join(each.text for each in self._places)
        # A call such as `${oc.env:NAME}`, or a nested placeholder, could refer to any section.
        if "${" in _KEY_REFERENCE.sub("", text):
            return self._view
        holders = {place[0] for place in self._places.values()} | {"group_overrides"}
        return {key: value for key, value in self._view.items() if key in holders or key in text}

    def _name(self, place: Place) -> str:
        """Return the dotted key of a place, for messages. A scheme is named, and not numbered."""
        if place[0] == "schemes" and len(place) > 2 and place[2] != "name":
            place = ("schemes", entry_name(value_at(self._tree, place[:2])), *place[2:])
        return "".join(f"[{part}]" if isinstance(part, int) else f".{part}" for part in place)[1:]

    def _fault(self, placeholder: Placeholder, error: Exception) -> str:
        """Return the cause and the remedy for an error that OmegaConf has raised for a placeholder."""
        if placeholder.text == placeholders.MISSING:
            return "it is ???, and must be given. Set it, as with KEY=VALUE on the command line."
        if isinstance(error, RecursionError) or _CIRCLE.search(str(error)):
            circle = self._circle(placeholder, [], set())
            if not circle and (isinstance(error, RecursionError) or "RecursionError" in str(error)):
                return (
                    f"'{placeholder}' leads through too many other keys, or through keys that refer to each "
                    "other in a circle. Give one of those keys a plain value."
                )
            keys = f" ({' → '.join(circle)})" if circle else ""
            return (
                f"'{placeholder}' leads to keys that refer to each other in a circle{keys}. Give one of "
                "those keys a plain value."
            )
        if missing := _NOT_FOUND.search(str(error)):
            return f"'{placeholder}' needs {missing[1]}, {self._why_missing(missing[1])}"
        cause = str(error).splitlines()[0]
        return f"'{placeholder}' cannot be filled in ({cause}). Set what it needs, or write the value."

    def _circle(self, placeholder: Placeholder, trail: list[str], searched: set[str]) -> list[str]:
        """Return a chain of keys that refer to each other in a circle, or an empty list if none is found.

        This is a depth-first search. `trail` holds the keys on the way to `placeholder`, and `searched` holds
        all the keys that have been visited.
        """
        name = self._name(self._places[placeholder])
        if name in trail:
            return [*trail[trail.index(name) :], name]
        if name in searched:
            return []
        searched.add(name)
        targets = _KEY_REFERENCE.findall(placeholder.text) if len(trail) < 20 else []
        for other, place in self._places.items():
            if self._name(place) in targets and (circle := self._circle(other, [*trail, name], searched)):
                return circle
        return []

    def _why_missing(self, key: str) -> str:
        """Return the end of the message for a reference to a `key` that the view does not have."""
        parts = re.findall(r"[^.\[\]]+", key)
        is_of_scheme = key.startswith(("schemes", "."))
        if is_of_scheme and parts and parts[-1] in as_mapping(self._tree.get("scheme_overrides")):
            return (
                f"but scheme_overrides.{parts[-1]} may win over that value. Refer to the key of "
                "scheme_overrides instead."
            )
        node: Any = self._view
        for part in [] if key.startswith(".") else parts:
            if isinstance(node, dict) and part not in node:
                known = [name for name in node if not name.startswith(("_", _OVERRULED))]
                if (hint := suggestion(part, known)).startswith("Did"):
                    return f"which is not set. {hint}"
                break
            node = node[part] if isinstance(node, dict) else None
        return "which is not set. Set it, or name another key."


def _filled_in(config: Any, path: Place, expansion: Expansion) -> Any:
    """Return the value at one place of OmegaConf's container, as plain values."""
    expansion.start_value()
    try:
        value = value_at(config, path)
        if isinstance(value, Container):
            return OmegaConf.to_container(value, resolve=True, throw_on_missing=True)
        return value
    finally:
        # OmegaConf hides a LimitError inside an error of its own, so the limits are checked again here.
        expansion.check()


def _check_grammar(placeholder: Placeholder, key: str) -> None:
    try:
        OmegaConf.create([placeholder.text])
    except GrammarParseError:
        raise InputError(
            f"{key}: OmegaConf cannot parse '{placeholder}'. Write ${{KEY}} with a dotted key that has no "
            "spaces, or write \\${ if you mean those two characters as plain text."
        ) from None


class _Alias(str):
    """A `${…}` that this module adds to the view, so that one value can be found under a second key."""


def _with_defaults(kind: type, given: Any) -> Any:
    """Return a section's keys with the defaults of the dataclass `kind` filled in.

    A default of None is left out, so that a reference to that key is reported as not set.
    """
    if isinstance(given, kind):
        given = {key.name: getattr(given, key.name) for key in fields(kind)}
    if not isinstance(given, dict | None):
        return given
    keys = dict(given or {})
    for key in fields(kind):
        default = key.default if key.default_factory is MISSING else key.default_factory()
        if is_dataclass(default):
            keys[key.name] = _with_defaults(type(default), keys.get(key.name))
        elif default is not None:
            keys.setdefault(key.name, default)
    return keys


def _without(keys: dict[str, Any], overrides: dict[str, Any]) -> dict[str, Any]:
    """Return `keys` with those that `overrides` replaces renamed, so that no reference finds them."""
    return {_OVERRULED + key if key in overrides else key: value for key, value in keys.items()}


def _as_a_job_sees_it(tree: dict[str, Any]) -> dict[str, Any]:
    """Return the view of the config in which placeholders look up their values."""
    view: dict[str, Any] = _with_defaults(Experiment, tree)
    # A default must not be offered where the job does not use it. A channel file sets the size of the
    # network, and `snr_db` sets the noise power.
    if as_mapping(view["channel"]).get("path") is not None:
        view["network"] = tree.get("network") or {}
    if as_mapping(view["radio"]).get("snr_db") is not None and "noise_dbm" not in as_mapping(
        tree.get("radio")
    ):
        del view["radio"]["noise_dbm"]
    if isinstance(view["groups"], dict):
        for_all = as_mapping(view["group_overrides"])
        view["groups"] = {name: _group(keys, for_all) for name, keys in view["groups"].items()}
    if isinstance(view["schemes"], list):
        view["schemes"] = _schemes(view["schemes"], as_mapping(view["scheme_overrides"]))
    return view


def _group(given: Any, for_all: dict[str, Any]) -> Any:
    """Return a group's keys for the view, with its defaults and with the `group_overrides` in `for_all`."""
    keys = _with_defaults(Group, given)
    if not isinstance(keys, dict):
        return keys
    if (keys | for_all).get("task") is not None and keys.get("learning_rate") is None:
        keys["learning_rate"] = PAPERS_RATE
    return _without(keys, for_all) | {key: _Alias(f"${{...group_overrides.{key}}}") for key in for_all}


def _schemes(entries: list[Any], for_all: dict[str, Any]) -> dict[str, Any]:
    """Return the list of schemes as a dict in which each can be found by its name and by its position."""
    found = {f"_{index}": _scheme(entry, for_all) for index, entry in enumerate(entries)}
    by_position = {str(index): _Alias(f"${{._{index}}}") for index in range(len(entries))}
    by_name = {entry_name(entry): by_position[str(index)] for index, entry in enumerate(entries)}
    return found | by_position | by_name


def _scheme(entry: Any, for_all: dict[str, Any]) -> Any:
    """Return a scheme's keys for the view, with its preset's values and the defaults filled in.

    A key in `for_all`, which is `scheme_overrides`, is hidden, because an override applies only to some
    schemes.
    """
    if isinstance(entry, Placeholder):
        return entry
    keys = entry if isinstance(entry, dict) else {"name": entry_name(entry)}
    base = str(keys.get("base") or entry_name(entry)).strip().lower().replace("_", "-")
    return _without(_with_defaults(Scheme, presets().get(base, {}) | keys), for_all)


def _for_omegaconf(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _for_omegaconf(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_for_omegaconf(item) for item in value]
    if isinstance(value, Placeholder | _Alias):
        return str(value)
    if isinstance(value, str):
        return escaped(str(value))
    return unspelled(value) if isinstance(value, int | float | None) else _Object(value)


def _from_omegaconf(value: Any) -> Any:
    if isinstance(value, dict):
        kept = (key for key in value if not str(key).startswith(_OVERRULED))
        return {key: _from_omegaconf(value[key]) for key in kept}
    if isinstance(value, list):
        return [_from_omegaconf(item) for item in value]
    return value.held if isinstance(value, _Object) else value
