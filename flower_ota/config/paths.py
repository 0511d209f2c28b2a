"""Handling the paths in a config: making them absolute, and finding them after a project has moved."""

import contextlib
import json
import os
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path, PureWindowsPath
from typing import Any

from flower_ota.channel.checks import InputError
from flower_ota.config.compute import names_a_file, read_seconds_per_sample
from flower_ota.config.placeholders import Placeholder
from flower_ota.config.reader import spelling
from flower_ota.config.schema import CODE_KEYS, FREE_KEYS


def _each_path(value: Any, change: Callable[[str], object], key: str = "", folder: Path | None = None) -> Any:
    """Return a copy of `value`, the contents of `key`, with `change` applied to every path in it.

    Paths are recognised by their keys. If `folder` is given, placeholders remember it, and a CSV file that is
    named for `seconds_per_sample` is replaced by its numbers.
    """
    last = key.rpartition(".")[2]
    if set(key.split(".")[:-1]) & set(FREE_KEYS):
        return value
    if isinstance(value, dict) and last not in FREE_KEYS:
        return {name: _each_path(item, change, name, folder) for name, item in value.items()}
    if isinstance(value, list):
        if any(names_a_file(last, item) for item in value):
            raise InputError(
                f"{key}: a list or a sweep of this key may hold only numbers, but it holds {value!r:.60}. To "
                "compare several files, give each a case."
            )
        return [_each_path(item, change, key, folder) for item in value]
    if isinstance(value, Placeholder) and folder is not None:
        return replace(value, folder=folder)
    if folder is not None and names_a_file(last, value):
        # The numbers replace the file's name, so that neither a stored config nor a node needs the file.
        return read_seconds_per_sample(Path(str(change(value))))
    if last == "app" and isinstance(value, str) and Path(value).name == "pyproject.toml":
        return str(change(str(Path(value).parent)))
    if last in ("data_dir", "app", "path") and isinstance(value, str | int | float):
        return str(change(spelling(value)))
    if last in CODE_KEYS and isinstance(value, str):
        source, _, name = value.rpartition(":")
        return f"{change(source)}:{name}" if source.endswith(".py") else value
    return value


def anchor_paths(data: Any, folder: Path, key: str = "") -> Any:
    """Return `data`, the value of `key`, with every path in it made absolute from `folder`.

    The path that a placeholder stands for is not known yet, so the placeholder remembers the folder instead.
    """
    return _each_path(data, lambda path: (folder / Path(path).expanduser()).resolve(), key, folder)


def without_places(data: Any) -> Any:
    """Return `data` with each Python file's path cut down to its name, and every other path emptied.

    Two configs can then be compared, wherever their files lie.
    """
    return _each_path(data, lambda path: PureWindowsPath(path).name * path.endswith(".py"))


def follow_move(data: Any, folder: Path) -> Any:
    """Return the stored config of the results `folder`, with its paths corrected if the project has moved.

    The folder's run.json records where it was written. A path that no longer exists is looked for at the same
    position relative to the folder's present place, and is changed only if it is found there.
    """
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
