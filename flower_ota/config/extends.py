"""Reading a config together with the configs that it builds on through the key `extends`.

The extended config is read first, and the keys of the extending one are then applied to it like overrides.
Relative paths are made absolute before the merge, each from the folder of the file in which it is written.
"""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from flower_ota.channel.checks import InputError, suggestion
from flower_ota.config.apps import PROJECT, experiment_for, is_app_folder, refuse_script
from flower_ota.config.empty_keys import without_empty_keys
from flower_ota.config.overrides import apply_changes, dotted_leaves, put
from flower_ota.config.paths import anchor_paths, follow_move
from flower_ota.config.placeholders import Placeholder
from flower_ota.config.python_values import as_config
from flower_ota.config.reader import EMPTY, read_file, spelling
from flower_ota.config.shipped import find_config, shipped_configs
from flower_ota.config.sweep import overrule_resolved

# These sections hold named entries. An extending config adds to them, and removes an entry by setting it to
# null.
_NAMED = ("groups", "cases", "sweep")


def read_layers(config: str | Path | Mapping[str, Any], folder: Path) -> tuple[str, list[dict[str, Any]]]:
    """Read a config and all the configs that it extends, and merge them.

    Returns:
        The prefix with which errors name the config, and the layers. The first layer is the config that
        extends no other, and each later one has one more file merged in. The last layer is therefore the
        complete config.
    """
    if isinstance(config, Mapping):
        path, data = None, anchor_paths(as_config(config, is_written=True), folder)
    else:
        path, data = _read(config, folder)
    chain = [(path, data)]
    while (name := data.pop("extends", None)) is not None:
        try:
            path, data = _read_extended(name, path.parent if path else folder)
            paths = [each for each, _ in chain]
            if path in paths:
                circle = " → ".join(map(str, [*paths[paths.index(path) :], path]))
                raise InputError(
                    f"the configs extend each other in a circle ({circle}). Remove extends from one of them."
                )
        except InputError as error:
            raise InputError(f"{_source(chain[-1][0])}extends: {error}") from None
        chain.append((path, data))
    layers: list[dict[str, Any]] = []
    for path, data in reversed(chain):
        try:
            layers.append(_merged(layers[-1], _flat_sweep(data)) if layers else _flat_sweep(data))
        except InputError as error:
            raise InputError(f"{_source(path)}{error}") from None
    return _source(chain[0][0]), layers


def _source(path: Path | None) -> str:
    """Return the prefix with which an error names a config file, or the folder of an app."""
    return "" if path is None else f"{path.parent if path.name == PROJECT else path}: "


def _read(config: str | Path, folder: Path) -> tuple[Path, dict[str, Any]]:
    """Return the path and the contents of one config, without following its `extends`.

    `config` may name a file, a shipped config, a results folder, or a Flower app's folder or pyproject.toml.
    """
    named = folder / Path(config).expanduser()
    is_project = named.name == PROJECT and named.is_file()
    place = (named.parent if is_project else named).resolve()
    if str(config) not in shipped_configs():
        refuse_script(place)
    if is_project or is_app_folder(place):
        return place / PROJECT, experiment_for(place)
    path = find_config(config, folder)
    data = without_empty_keys(read_file(path, EMPTY), str(path))
    return path, follow_move(anchor_paths(data, path.parent), path.parent)


def _read_extended(name: Any, folder: Path) -> tuple[Path, dict[str, Any]]:
    if isinstance(name, Placeholder):
        raise InputError(
            f"the placeholder '{name}' cannot be filled in before the configs are merged. Write the name of "
            "the config itself."
        )
    if isinstance(name, dict | list | bool) or name == "":
        raise InputError(
            f"{name!r:.60} is not the name of a config. Give one path, or the name of one shipped config."
        )
    path = folder / Path(spelling(name)).expanduser()
    # A missing file must not be silently replaced by a shipped config of the same name.
    if path.suffix == ".yaml" and not path.is_file():
        raise InputError(
            f"there is no file {path}. Correct the path, or name a shipped config without .yaml."
        )
    return _read(spelling(name), folder)


def _flat_sweep(data: dict[str, Any]) -> dict[str, Any]:
    """Return the config with dotted keys in its sweep. Hydra's command line writes them as nested dicts."""
    return data | {"sweep": dotted_leaves(data["sweep"])} if isinstance(data.get("sweep"), dict) else data


def _merged(base: dict[str, Any], own: dict[str, Any]) -> dict[str, Any]:
    """Return the config `base` with the keys of the extending config, `own`, applied as overrides.

    The sections `groups`, `cases` and `sweep` are merged entry by entry instead of being replaced.
    """
    merged: dict[str, Any] = as_config(base)
    named = {section: own[section] for section in _NAMED if isinstance(own.get(section), dict)}
    changes = {key: value for key, value in own.items() if key not in named}
    if isinstance(sweep := merged.get("sweep"), dict):
        if list(sweep.items())[:1] == [("case", list(merged.get("cases") or ()))]:
            # A run's stored config lists all its cases as a sweep, which would leave out any new case.
            del sweep["case"]
        for key in dotted_leaves(own):  # Giving a swept key one value takes it out of the sweep.
            sweep.pop(key, None)
    for section in ("groups", "cases"):
        merged = _with_entries(merged, section, named.get(section, {}))
    merged = _with_entries(apply_changes(merged, changes), "sweep", named.get("sweep", {}))
    return overrule_resolved(merged, own)


def _with_entries(data: dict[str, Any], section: str, entries: dict[str, Any]) -> dict[str, Any]:
    """Return the config with `entries` merged into one section. An entry that is None is removed."""
    if not entries:
        return data
    if isinstance(data.get(section), Placeholder):
        raise InputError(
            f"{section}: the extended config has the placeholder '{data[section]}' here, which cannot be "
            "added to. Write out the entries in that config."
        )
    kept = dict(data[section]) if isinstance(data.get(section), dict) else {}
    for name in (name for name, value in entries.items() if value is None):
        if name not in kept:
            raise InputError(
                f"{section}.{name}: null removes an entry of the extended config, which has no such entry. "
                f"{suggestion(name, kept) if kept else 'Leave it out.'}"
            )
        del kept[name]
    for name, value in entries.items():
        if value is not None:
            put(kept, [name], value, merge=True)
    return data | {section: kept}
