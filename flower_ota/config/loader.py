"""From a file and KEY=VALUE overrides to a checked `Experiment`, and back to text."""

from collections.abc import Iterable
from dataclasses import asdict
from pathlib import Path
from typing import Any

import yaml
from omegaconf import OmegaConf
from omegaconf.errors import OmegaConfBaseException

from flower_ota.channel.checks import InputError
from flower_ota.channel.plugins import anchored, is_reference
from flower_ota.channel.scheme import Scheme
from flower_ota.config.convert import build, convert, convert_keys
from flower_ota.config.reader import read_file, read_text
from flower_ota.config.schema import Experiment, Group
from flower_ota.config.schemes import build_schemes
from flower_ota.config.shipped import find_config

_CODE_KEYS = ("task", "client_app", "model", "solver", "combiner")


def load_config(config: str | Path, overrides: Iterable[str] = (), folder: Path | None = None) -> Experiment:
    """Read a config file or shipped name, and apply overrides such as `radio.max_power_dbm=0`.

    Paths in the file are relative to it. `config` and paths in overrides are relative to `folder`, by
    default the working directory.
    """
    folder = folder or Path.cwd()
    path = find_config(config, folder)
    data = anchor_paths(read_file(path), path.parent)
    changes = anchor_paths(parse_overrides(overrides), folder)
    try:
        return from_dict(apply_changes(data, changes))
    except InputError as error:
        from_command = any(str(error).startswith(key) for key in changes)
        raise InputError(f"{error}" if from_command else f"{path}: {error}") from None


def parse_overrides(overrides: Iterable[str]) -> dict[str, Any]:
    """Return the values of KEY=VALUE words by key. Values are read as in a config file."""
    changes = {}
    for word in overrides:
        key, equals, text = word.partition("=")
        if not equals or not key.strip():
            raise InputError(f"'{word}' is not an override. Write KEY=VALUE with no spaces, as in rounds=50.")
        changes[key.strip()] = read_text(text, key)
    return changes


def anchor_paths(value: Any, folder: Path, key: str = "") -> Any:
    """Return `value` with every path in it made absolute from `folder`."""
    last = key.rpartition(".")[2]
    if isinstance(value, dict):
        if last == "app_config":
            return value
        return {name: anchor_paths(item, folder, name) for name, item in value.items()}
    if isinstance(value, list):
        return [anchor_paths(item, folder, key) for item in value]
    if last == "data_dir" and isinstance(value, str | int):
        return str((folder / Path(str(value)).expanduser()).resolve())
    if last in _CODE_KEYS and isinstance(value, str) and is_reference(value):
        return anchored(value, folder)
    return value


def apply_changes(data: dict[str, Any], changes: dict[str, Any]) -> dict[str, Any]:
    """Return `data` with values put at dotted keys. Setting a swept key takes it out of the sweep."""
    if not changes:
        return data
    tree = OmegaConf.create(data)
    for key, value in changes.items():
        sweep = tree.get("sweep")
        if key.startswith("sweep."):  # the rest is one key, dots and all
            tree.sweep = {**(sweep if OmegaConf.is_dict(sweep) else {}), key.removeprefix("sweep."): value}
            continue
        if key.startswith("schemes."):
            raise InputError(f"{key}: schemes are a list. Use scheme_overrides.{key.rpartition('.')[2]}.")
        if key == "schemes":
            value = _with_definitions(value, data.get("schemes"))
        if OmegaConf.is_dict(sweep):
            sweep.pop(key, None)
        try:
            OmegaConf.update(tree, key, value, merge=key not in ("groups", "sweep"))
        except (OmegaConfBaseException, ValueError, TypeError):
            raise InputError(
                f"{key}: this key cannot take {value!r:.60}. See docs/configuration.md."
            ) from None
    changed: Any = OmegaConf.to_container(tree)
    return dict(changed)


def _with_definitions(chosen: Any, listed: Any) -> Any:
    """Let `schemes=[mine]` pick a scheme that the config defines."""
    entries = listed if isinstance(listed, list) else []
    defined = {str(entry.get("name")): entry for entry in entries if isinstance(entry, dict)}
    return [defined.get(str(entry), entry) for entry in (chosen if isinstance(chosen, list) else [chosen])]


def from_dict(data: dict[str, Any]) -> Experiment:
    """Return the experiment that plain values describe."""
    for_all = convert_keys(Group, data.get("group_overrides"), "group_overrides.")
    listed = convert(dict[str, dict[str, Any]], data.get("groups"), "groups")
    groups = {name: keys | for_all for name, keys in listed.items()}
    schemes = build_schemes(data.get("schemes", ["error-free", "level3"]))
    changes = convert_keys(Scheme, data.get("scheme_overrides"), "scheme_overrides.")
    typed = {"groups": groups, "group_overrides": for_all, "schemes": schemes, "scheme_overrides": changes}
    return build(Experiment, data | typed)


def to_dict(experiment: Experiment) -> dict[str, Any]:
    """Return every setting as plain values, which `from_dict` turns into an equal experiment."""
    data = asdict(experiment)
    return data | {"schemes": [{"name": name, **keys} for name, keys in data["schemes"].items()]}


class _Dumper(yaml.SafeDumper):
    """Quotes text that the reader would take for something else, such as a group named 1e3."""

    def represent_text(self, text: str) -> yaml.ScalarNode:
        plain = text[:1].isalpha() and text.isascii() and text.lower() not in ("null", "true", "false")
        return self.represent_scalar("tag:yaml.org,2002:str", text, style=None if plain else '"')


_Dumper.add_representer(str, _Dumper.represent_text)


def to_yaml(experiment: Experiment) -> str:
    """Return a config file that reruns the experiment."""
    text = yaml.dump(to_dict(experiment), Dumper=_Dumper, sort_keys=False, allow_unicode=True)
    return text.replace("\N{NO-BREAK SPACE}", "\\_")  # unescaped, the reader takes it for a space
