"""From a file and KEY=VALUE overrides to a checked `Experiment`, and back to text."""

import logging
from collections.abc import Mapping
from dataclasses import asdict
from pathlib import Path
from typing import Any

import yaml

from flower_ota.channel.checks import InputError
from flower_ota.channel.scheme import Scheme
from flower_ota.config.apps import experiment_for, is_app_folder, refuse_script
from flower_ota.config.convert import build, convert, convert_keys
from flower_ota.config.overrides import Overrides, apply_changes, as_config, parse_overrides
from flower_ota.config.paths import anchor_paths, follow_move
from flower_ota.config.reader import read_file
from flower_ota.config.schema import DEFAULT_SCHEMES, Experiment, Group
from flower_ota.config.schemes import applies, build_schemes
from flower_ota.config.shipped import find_config, shipped_configs
from flower_ota.config.textbook import with_default_sizes

logger = logging.getLogger("flower_ota")


def load_config(
    config: str | Path | Mapping[str, Any], overrides: Overrides = (), folder: Path | None = None
) -> Experiment:
    """Read a config file, shipped name, mapping or app's folder, and apply overrides such as `rounds=50`.

    Paths in the file are relative to it. `config` and all other paths are relative to `folder`, by
    default the working directory.
    """
    folder = Path(folder or Path.cwd())
    if not isinstance(config, Mapping) and str(config) not in shipped_configs():
        refuse_script((folder / Path(config).expanduser()).resolve())
    if isinstance(config, Mapping):
        source, data = "", anchor_paths(as_config(config), folder)
    elif is_app_folder(app := (folder / Path(config).expanduser()).resolve()):
        source, data = f"{app}: ", experiment_for(app)
    else:
        path = find_config(config, folder)
        source, data = f"{path}: ", follow_move(anchor_paths(read_file(path), path.parent), path.parent)
    changes = anchor_paths(parse_overrides(overrides), folder)
    try:
        changed = with_default_sizes(apply_changes(data, changes))
        experiment = from_dict(changed)
    except InputError as error:
        from_command = any(str(error).startswith(key[:50]) for key in changes)
        raise InputError(f"{error}" if from_command else f"{source}{error}") from None
    _warn_of_overruled(experiment, data, changed)
    return experiment


def load_stored(path: Path) -> Experiment:
    """Read the config that a run has written, just as it stands."""
    data = anchor_paths(read_file(path), path.parent)
    try:
        return from_dict(data)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def _warn_of_overruled(experiment: Experiment, data: dict[str, Any], changed: dict[str, Any]) -> None:
    """Name each own key of a group or scheme that loses, unless it is a file's and loses to the command."""

    def warn(owner: str, key: str, kind: str, in_file: Any, value: Any) -> None:
        winner, filed = f"{kind}_overrides", data.get(f"{kind}_overrides")
        winner_is_filed = isinstance(filed, dict) and filed.get(key) == changed[winner][key]
        if winner_is_filed or not isinstance(in_file, dict) or in_file.get(key) != value:
            logger.warning("%s.%s: it has no effect, since %s.%s wins over it.", owner, key, winner, key)

    filed_groups = data["groups"] if isinstance(data.get("groups"), dict) else {}
    for name, keys in changed["groups"].items():
        for key in experiment.group_overrides.keys() & (keys or {}).keys():
            if keys[key] != changed["group_overrides"][key]:
                warn(f"groups.{name}", key, "group", filed_groups.get(name), keys[key])
    entries = changed["schemes"] if isinstance(changed.get("schemes"), list) else []
    filed_schemes = data["schemes"] if isinstance(data.get("schemes"), list) else []
    for (name, scheme), entry in zip(experiment.schemes.items(), entries, strict=False):
        for key, value in experiment.scheme_overrides.items():
            is_own = isinstance(entry, dict) and key in entry
            if (
                is_own
                and getattr(scheme, key) not in (value, getattr(Scheme, key))
                and applies(scheme, key, value)
            ):
                warn(f"schemes.{name}", key, "scheme", entry in filed_schemes and entry, entry[key])


def from_dict(data: dict[str, Any]) -> Experiment:
    """Return the experiment that plain values describe."""
    for_all = convert_keys(Group, data.get("group_overrides"), "group_overrides.")
    listed = convert(dict[str, dict[str, Any]], data.get("groups"), "groups")
    groups = {name: keys | for_all for name, keys in listed.items()}
    schemes = build_schemes(data.get("schemes", DEFAULT_SCHEMES))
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
