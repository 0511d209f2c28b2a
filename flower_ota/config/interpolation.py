"""Asking OmegaConf for placeholders' values. It sees each key as a job would: with defaults and overrides."""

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
# In front of a key that loses to `group_overrides` or `scheme_overrides`, so that no reference finds it.
_OVERRULED = "overruled "


class _Object:
    """Holds a function or another object, which OmegaConf would otherwise look into."""

    def __init__(self, held: Any) -> None:
        self.held = held


class Resolver:
    """The values of the placeholders in one tree of settings."""

    def __init__(self, tree: dict[str, Any], around: Surroundings | None = None) -> None:
        self._tree, self._around = tree, around
        self._places = placeholders_in(tree)
        self._view = _as_a_job_sees_it(tree)
        self._paths = placeholders_in(self._view)

    def value(self, placeholder: Placeholder) -> Any:
        """Return one value, with the paths in it made absolute."""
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
        """OmegaConf's container of the settings, and the count of its work."""
        for placeholder, place in self._places.items():
            try:
                check_text(placeholder.text)
            except LimitError as error:
                raise InputError(f"{self._name(place)}: {error}") from None
        root = _for_omegaconf(self._view if self._around else self._needed_sections())
        if self._around:  # its own keys are found from the top too, unless the larger config has their names
            outer = with_value(self._around.root, self._around.place, root)
            root = root | outer if isinstance(outer, dict) else outer
        try:
            config = OmegaConf.create(root, flags={"allow_objects": True})
        except GrammarParseError as error:
            for placeholder, place in self._places.items():
                _check_grammar(placeholder, self._name(place))
            raise InputError(f"{error.full_key}: OmegaConf cannot parse it. Write ${{KEY}}.") from None
        except RecursionError:  # brackets inside quotes can hide the depth from `check_text`
            deepest = max(self._places, key=lambda each: len(each.text))
            raise too_deep(self._name(self._places[deepest])) from None
        return config, Expansion(config, root)

    def _needed_sections(self) -> dict[str, Any]:
        """OmegaConf is slow to build a tree, and a sweep needs one for each point."""
        text = " ".join(each.text for each in self._places)
        if "${" in _KEY_REFERENCE.sub("", text):  # a resolver, or a key that is itself filled in
            return self._view
        holders = {place[0] for place in self._places.values()} | {"group_overrides"}
        return {key: value for key, value in self._view.items() if key in holders or key in text}

    def _name(self, place: Place) -> str:
        if place[0] == "schemes" and len(place) > 2 and place[2] != "name":
            place = ("schemes", entry_name(value_at(self._tree, place[:2])), *place[2:])
        return "".join(f"[{part}]" if isinstance(part, int) else f".{part}" for part in place)[1:]

    def _fault(self, placeholder: Placeholder, error: Exception) -> str:
        if placeholder.text == placeholders.MISSING:
            return "it is ???, and must be given. Set it, as with KEY=VALUE on the command line."
        if isinstance(error, RecursionError) or _CIRCLE.search(str(error)):
            circle = self._circle(placeholder, [], set())
            if not circle and (isinstance(error, RecursionError) or "RecursionError" in str(error)):
                return (
                    f"'{placeholder}' leads through too many other keys, or round in a circle. Give one of "
                    "its keys a plain value."
                )
            keys = f" ({' → '.join(circle)})" if circle else ""
            return f"'{placeholder}' leads round in a circle{keys}. Give one of its keys a plain value."
        if missing := _NOT_FOUND.search(str(error)):
            return f"'{placeholder}' needs {missing[1]}, {self._why_missing(missing[1])}"
        cause = str(error).splitlines()[0]
        return f"'{placeholder}' cannot be filled in ({cause}). Set what it needs, or write the value."

    def _circle(self, placeholder: Placeholder, trail: list[str], searched: set[str]) -> list[str]:
        """Return the keys of a circle that plain references make, if there is one."""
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
        parts = re.findall(r"[^.\[\]]+", key)
        is_of_scheme = key.startswith(("schemes", "."))
        if is_of_scheme and parts and parts[-1] in as_mapping(self._tree.get("scheme_overrides")):
            return f"over which scheme_overrides.{parts[-1]} may win. Refer to that."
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
        expansion.check()  # OmegaConf turns a LimitError into an error of its own


def _check_grammar(placeholder: Placeholder, key: str) -> None:
    try:
        OmegaConf.create([placeholder.text])
    except GrammarParseError:
        raise InputError(
            f"{key}: OmegaConf cannot parse '{placeholder}'. Write ${{KEY}} with a dotted key that has no "
            "spaces, or \\${ for those two characters themselves."
        ) from None


class _Alias(str):
    """A reference of our own, from one place of the view to another."""


def _with_defaults(kind: type, given: Any) -> Any:
    """Return a section's keys with those defaults that are values. One that is none stays missing."""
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
    return {_OVERRULED + key if key in overrides else key: value for key, value in keys.items()}


def _as_a_job_sees_it(tree: dict[str, Any]) -> dict[str, Any]:
    view: dict[str, Any] = _with_defaults(Experiment, tree)
    # No default stands for a value that the job takes from elsewhere.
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
    keys = _with_defaults(Group, given)
    if not isinstance(keys, dict):
        return keys
    if (keys | for_all).get("task") is not None and keys.get("learning_rate") is None:
        keys["learning_rate"] = PAPERS_RATE
    return _without(keys, for_all) | {key: _Alias(f"${{...group_overrides.{key}}}") for key in for_all}


def _schemes(entries: list[Any], for_all: dict[str, Any]) -> dict[str, Any]:
    """Return the schemes so that each is found by its name, and by its position."""
    found = {f"_{index}": _scheme(entry, for_all) for index, entry in enumerate(entries)}
    by_position = {str(index): _Alias(f"${{._{index}}}") for index in range(len(entries))}
    by_name = {entry_name(entry): by_position[str(index)] for index, entry in enumerate(entries)}
    return found | by_position | by_name


def _scheme(entry: Any, for_all: dict[str, Any]) -> Any:
    """A key of `scheme_overrides` reaches only some schemes, so it stays missing."""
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
