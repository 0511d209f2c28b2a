"""The paths in a config: making them absolute, and following a project that has moved."""

import contextlib
import json
import os
from collections.abc import Callable
from pathlib import Path, PureWindowsPath
from typing import Any

from flower_ota.config.reader import spelling
from flower_ota.config.schema import CODE_KEYS, FREE_KEYS


def _each_path(value: Any, change: Callable[[str], object], key: str = "") -> Any:
    last = key.rpartition(".")[2]
    if set(key.split(".")[:-1]) & set(FREE_KEYS):
        return value
    if isinstance(value, dict) and last not in FREE_KEYS:
        return {name: _each_path(item, change, name) for name, item in value.items()}
    if isinstance(value, list):
        return [_each_path(item, change, key) for item in value]
    if last in ("data_dir", "app", "path") and isinstance(value, str | int | float):
        return str(change(spelling(value)))
    if last in CODE_KEYS and isinstance(value, str):
        source, _, name = value.rpartition(":")
        return f"{change(source)}:{name}" if source.endswith(".py") else value
    return value


def anchor_paths(data: Any, folder: Path) -> Any:
    """Return `data` with every path in it made absolute from `folder`."""
    return _each_path(data, lambda path: (folder / Path(path).expanduser()).resolve())


def without_places(data: Any) -> Any:
    """Return `data` with each file cut down to its name, and each folder to nothing."""
    return _each_path(data, lambda path: PureWindowsPath(path).name * path.endswith(".py"))


def follow_move(data: Any, folder: Path) -> Any:
    """Return a results folder's config with each path that is gone put where it lies from the folder now."""
    try:
        old = Path(json.loads((folder / "run.json").read_bytes())["folder"])
    except (OSError, ValueError, KeyError, TypeError):
        return data

    def follow(path: str) -> object:
        with contextlib.suppress(OSError, ValueError):
            moved = (folder / os.path.relpath(path, old)).resolve()
            return moved if moved.exists() and not Path(path).exists() else path
        return path

    return _each_path(data, follow)
