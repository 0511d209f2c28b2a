"""Loading a config and its overrides as a checked `Experiment`, and writing an experiment back as YAML."""

import logging
from collections.abc import Mapping
from dataclasses import asdict
from pathlib import Path
from typing import Any

import yaml

from flower_ota.channel.checks import InputError
from flower_ota.channel.scheme import Scheme
from flower_ota.config.compute import Compute
from flower_ota.config.convert import build, convert, convert_keys
from flower_ota.config.extends import read_layers
from flower_ota.config.overrides import Overrides, apply_changes, parse_overrides
from flower_ota.config.paths import anchor_paths
from flower_ota.config.placeholders import escaped, filled, placeholders_in
from flower_ota.config.python_values import surroundings_of
from flower_ota.config.reader import MAX_BYTES, MAX_VALUES, read_file, read_text
from flower_ota.config.schema import DEFAULT_SCHEMES, Experiment, Group
from flower_ota.config.schemes import applies, build_schemes
from flower_ota.config.sweep import overrule_resolved
from flower_ota.config.textbook import with_default_sizes

logger = logging.getLogger("flower_ota")


def load_config(
    config: str | Path | Mapping[Any, Any], overrides: Overrides = (), folder: Path | None = None
) -> Experiment:
    """Read a config, apply overrides such as `rounds=50`, and return the checked experiment.

    Each placeholder `${…}` is filled in for every sweep point and case, so the result holds only plain
    values. docs/configuration.md describes the keys of a config.

    Args:
        config: The config to read. It may be a YAML file, the name of a shipped config such as `quickstart`,
            a results folder, a Flower app's folder or its pyproject.toml, a mapping, or an OmegaConf
            `DictConfig`. Paths inside a file are relative to that file.
        overrides: Changes to the config. Give a list of `KEY=VALUE` strings with dotted keys and YAML values,
            one such string, or a mapping from dotted keys to values.
        folder: The folder from which `config`, and the paths in a mapping or in the overrides, are taken if
            they are relative. The default is the working directory.

    Returns:
        The experiment, which `run_experiment` can run.

    Raises:
        InputError: If the config cannot be read, or has an unknown key or an invalid value.
    """
    folder = Path(folder or Path.cwd())
    source, layers = read_layers(config, folder)
    changes = anchor_paths(parse_overrides(overrides), folder)
    if "extends" in changes:
        raise InputError("extends: it cannot be an override. Write it in the config.")
    try:
        changed = overrule_resolved(apply_changes(layers[-1], changes), changes)
        if placeholders_in(changed):
            from flower_ota.config.resolution import resolve  # OmegaConf is slow to import.

            changed, values = resolve(changed, surroundings_of(config), from_dict)
            layers = filled(layers, values)
        changed = with_default_sizes(changed)
        experiment = from_dict(changed)
        _check_storable(experiment)
    except InputError as error:
        from_command = any(str(error).startswith(key[:50]) for key in changes)
        raise InputError(f"{error}" if from_command else f"{source}{error}") from None
    _warn_of_overruled(experiment, layers, changed)
    return experiment


def _check_storable(experiment: Experiment) -> None:
    """Refuse an experiment whose `resolved` values would make its stored config too large to read again."""
    if len(repr(experiment.resolved)) < MAX_VALUES:
        return
    text = to_yaml(experiment)
    if len(text.encode()) > MAX_BYTES:
        raise InputError(
            "resolved: the placeholders' values at all sweep points make the stored config larger than the "
            f"limit of {MAX_BYTES:,} bytes. Sweep fewer values."
        )
    read_text(text, "resolved")


def load_stored(path: Path) -> Experiment:
    """Read the config that a run has stored in its results folder, without overrides or `extends`."""
    data = anchor_paths(read_file(path), path.parent)
    try:
        return from_dict(data)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def _is_overruled(key: str, own: Any, override: Any) -> bool:
    """Tell whether an override changes a group's own value. The keys in `compute` are compared one by one."""
    if key == "compute" and isinstance(own, dict) and isinstance(override, dict):
        return any(own[name] != override[name] for name in own.keys() & override.keys())
    return bool(own != override)


def _warn_of_overruled(experiment: Experiment, layers: list[dict[str, Any]], changed: dict[str, Any]) -> None:
    """Warn of each key of a group or a scheme that `group_overrides` or `scheme_overrides` replaces.

    There is no warning if the replacement comes from an extending config or from the command line, since the
    user then means to replace the earlier value.

    Args:
        experiment: The loaded experiment.
        layers: The config after each of its files, as `read_layers` returns it.
        changed: The last layer with the command line's overrides applied.
    """

    def warn(owner: str, key: str, kind: str, in_layers: list[Any], value: Any) -> None:
        winner = f"{kind}_overrides"
        for layer, in_file in zip(layers, in_layers, strict=True):
            filed = layer.get(winner)
            winner_is_filed = isinstance(filed, dict) and filed.get(key) == changed[winner][key]
            if not winner_is_filed and isinstance(in_file, dict) and in_file.get(key) == value:
                return
        logger.warning("%s.%s: it has no effect, since %s.%s wins over it.", owner, key, winner, key)

    filed_groups: list[dict[str, Any]] = [
        each["groups"] if isinstance(each.get("groups"), dict) else {} for each in layers
    ]
    for name, keys in changed["groups"].items():
        for key in experiment.group_overrides.keys() & (keys or {}).keys():
            if _is_overruled(key, keys[key], changed["group_overrides"][key]):
                warn(f"groups.{name}", key, "group", [each.get(name) for each in filed_groups], keys[key])
    entries = changed["schemes"] if isinstance(changed.get("schemes"), list) else []
    filed_schemes: list[list[Any]] = [
        each["schemes"] if isinstance(each.get("schemes"), list) else [] for each in layers
    ]
    for (name, scheme), entry in zip(experiment.schemes.items(), entries, strict=False):
        for key, value in experiment.scheme_overrides.items():
            is_own = isinstance(entry, dict) and key in entry
            if (
                is_own
                and getattr(scheme, key) not in (value, getattr(Scheme, key))
                and applies(scheme, key, value)
            ):
                in_layers = [entry if entry in each else None for each in filed_schemes]
                warn(f"schemes.{name}", key, "scheme", in_layers, entry[key])


def _group_overrides(data: Any) -> dict[str, Any]:
    """Return `group_overrides` as typed values. `compute` keeps only the keys that were written in it."""
    for_all = convert_keys(Group, data, "group_overrides.")
    if for_all.get("compute") is not None:
        written = data["compute"] if isinstance(data["compute"], dict) else asdict(data["compute"])
        for_all["compute"] = {key: getattr(for_all["compute"], key) for key in written}
    return for_all


def _overridden(group: dict[str, Any], for_all: dict[str, Any]) -> dict[str, Any]:
    """Return a group's keys with `for_all`, the `group_overrides`. `compute` is merged key by key."""
    own = group.get("compute")
    own = asdict(own) if isinstance(own, Compute) else own
    if isinstance(own, dict) and for_all.get("compute") is not None:
        return group | for_all | {"compute": own | for_all["compute"]}
    return group | for_all


def from_dict(data: dict[str, Any]) -> Experiment:
    """Return the checked experiment for a config that holds only plain values, and no placeholders."""
    for_all = _group_overrides(data.get("group_overrides"))
    listed = convert(dict[str, dict[str, Any]], data.get("groups"), "groups")
    groups = {name: _overridden(keys, for_all) for name, keys in listed.items()}
    schemes = build_schemes(data.get("schemes", DEFAULT_SCHEMES))
    changes = convert_keys(Scheme, data.get("scheme_overrides"), "scheme_overrides.")
    typed = {"groups": groups, "group_overrides": for_all, "schemes": schemes, "scheme_overrides": changes}
    return build(Experiment, data | typed)


def to_dict(experiment: Experiment) -> dict[str, Any]:
    """Return every setting as plain values, which `from_dict` turns into an equal experiment."""
    data = asdict(experiment)
    if not experiment.resolved:
        del data["resolved"]
    return data | {"schemes": [{"name": name, **keys} for name, keys in data["schemes"].items()]}


class _Dumper(yaml.SafeDumper):
    """A YAML writer that quotes text which would be read back as something else, such as the name 1e3."""

    def represent_text(self, text: str) -> yaml.ScalarNode:
        plain = text[:1].isalpha() and text.isascii() and text.lower() not in ("null", "true", "false")
        return self.represent_scalar("tag:yaml.org,2002:str", escaped(text), style=None if plain else '"')


_Dumper.add_representer(str, _Dumper.represent_text)


def to_yaml(experiment: Experiment) -> str:
    """Return a config file that reruns the experiment."""
    text = yaml.dump(to_dict(experiment), Dumper=_Dumper, sort_keys=False, allow_unicode=True)
    # The reader would turn a no-break space into an ordinary one unless it is escaped.
    return text.replace("\N{NO-BREAK SPACE}", "\\_")
