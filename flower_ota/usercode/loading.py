"""Loading what a group's or a scheme's keys name: `path/to/file.py:name` or `package.module:name`."""

import contextlib
import importlib
import os
import re
import sys
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from flower_ota.channel.checks import Function, InputError, is_own_code, suggestion
from flower_ota.channel.radio import Radio
from flower_ota.channel.scheme import Scheme
from flower_ota.usercode.calling import describe, seeded
from flower_ota.usercode.fingerprint import Survey, library_globals
from flower_ota.usercode.functions import MAIN
from flower_ota.usercode.imported import Imported, ImportedFile
from flower_ota.usercode.modules import PrivateModules
from flower_ota.usercode.places import import_root
from flower_ota.usercode.sources import Sources

# Turns what a reference names into what is kept, such as a task's function into its `Task`.
Finish = Callable[[str, Any], Any]


def _file(reference: str) -> Path | None:
    source = reference.rpartition(":")[0]
    return Path(source).expanduser().resolve() if source.endswith(".py") else None


class Plugin:
    """One owner's code. `found` and `spaces` are by config key; keys in one folder share their modules.

    Modules that are not named by their file are looked for in `root` first.
    """

    def __init__(
        self,
        references: Mapping[str, str],
        sources: Sources,
        finish: Finish | None = None,
        root: Path | None = None,
    ) -> None:
        self.references, self._sources, self._finish, self._root = references, sources, finish, root
        had_torch = "torch" in sys.modules
        self._load()
        files = (file for space in self.spaces.values() for file in space.files.values())
        if any(re.search(rb"(?m)^\s*(from|import) torch\b", sources.read(file)) for file in files):
            importlib.import_module("torch")
        if not had_torch and "torch" in sys.modules:  # its generator could not be seeded the first time
            self._load()

    def _load(self) -> None:
        # A model may be a library's; the other keys name the user's code, even if pip has installed it.
        packages = [
            reference.partition(":")[0].partition(".")[0]
            for key, reference in self.references.items()
            if key != "model" and not _file(reference)
        ]
        by_root: dict[Path | None, PrivateModules] = {}
        self.spaces: dict[str, PrivateModules] = {}
        self.found: dict[str, Any] = {}
        self._homes: dict[str, Path] = {}
        for key, reference in self.references.items():
            root = import_root(file, self._sources.has) if (file := _file(reference)) else self._root
            space = self.spaces[key] = by_root.setdefault(root, PrivateModules(self._sources, root, packages))
            with space:
                with seeded(np.random.default_rng(1)):  # so that every process draws the same globals
                    found = self._import(key, reference)
                self.found[key] = self._finish(reference, found) if self._finish else found
        self._used, self._shared = False, library_globals()
        self._clean = self._survey()

    def _import(self, key: str, reference: str) -> Any:
        source, _, name = reference.rpartition(":")
        self._homes[key] = Path.cwd()
        if reference in self._sources.functions:
            return self._sources.functions[reference].load()
        if not source or not name:
            raise InputError(
                f"{key}: '{reference}' names no code. Write file.py:name or package.module:name."
            )
        if reference.startswith(MAIN):
            raise InputError(
                f"{key}: {reference} belongs to a script or notebook, and this program has no '{name}'. "
                "Call run_experiment where it is defined, or move it to a file."
            )
        file = _file(reference)
        if file and not self._sources.has(file):
            raise InputError(
                f"{key}: the file {source} does not exist. Paths are relative to the config file."
            )
        try:
            module = self.spaces[key].import_file(file) if file else importlib.import_module(source)
        except (Exception, SystemExit) as error:
            raise InputError(
                f"{key}: {source} does not import ({describe(error)}). Mend it, or install what it needs."
            ) from error
        self._homes[key] = self._root or Path(module.__file__ or "none").absolute().parent
        found: object = module
        for part in name.split("."):
            found = getattr(found, part, None)
        if not is_own_code(found) or isinstance(found, str):
            public = [word for word, value in vars(module).items() if callable(value) and word[0] != "_"]
            raise InputError(f"{key}: {source} has no function '{name}'. {suggestion(name, public)}")
        return found

    def _survey(self) -> Survey:
        modules = [space.modules for space in self.spaces.values()]
        given = self._sources.functions
        copies = [
            self.found[key]
            for key, reference in self.references.items()
            if reference not in given or given[reference].is_copied
        ]
        return Survey([modules, copies], {name for each in modules for name in each}, self._shared)

    def refresh(self) -> None:
        """Give the code the globals that it had when it was loaded, by loading it again only if need be."""
        if self._used:
            is_clean = False
            with contextlib.suppress(TypeError, AttributeError, RuntimeError):  # a container that is frozen
                self._clean.undo()
                is_clean = self._survey().digest == self._clean.digest
            if not is_clean:
                self._load()
        self._used = True

    def read_ahead(self) -> None:
        """Copy the files that the code may import later."""
        for space in self.spaces.values():
            packages = [
                str(file.parents[1]) for name, file in space.files.items() if name == file.parent.name
            ]
            self._sources.read_ahead(list(space.files.values()), [*packages, *space.folders])

    def imported(self, key: str) -> Imported:
        """Return the files that the code of one key has imported so far."""
        reference, home = self.references[key], self._homes[key]
        files = {
            name: ImportedFile(_relative(file, home), self._sources.digest(file))
            for name, file in self.spaces[key].files.items()
            if self._sources.has(file)
        }
        if reference in self._sources.functions:
            files[reference] = ImportedFile("", self._sources.functions[reference].digest)
        return files

    def changed(self, key: str, before: Imported) -> str | None:
        """Return the first file or function that is not what it was `before`, wherever it now lies."""
        now, home = self.imported(key), self._homes[key]
        by_path = {each.path: each for each in now.values() if each.path}
        for name, old in before.items():
            if new := by_path.get(old.path) or now.get(name):
                if new.sha256 != old.sha256:
                    return os.path.normpath(home / new.path) if new.path else name
            elif not old.path:
                return name
            else:
                file = Path(os.path.normpath(home / old.path))
                file = file if self._sources.has(file) else self.spaces[key].locate(name) or file
                if not self._sources.has(file) or self._sources.digest(file) != old.sha256:
                    return str(file)
        return None


def _relative(file: Path, home: Path) -> str:
    try:
        return Path(os.path.relpath(file, home)).as_posix()
    except ValueError:  # another drive
        return str(file)


@dataclass(frozen=True, eq=False)
class _Inside:
    """A function that runs among its own modules."""

    reference: str
    loaded: Any
    space: PrivateModules

    def __call__(self, /, *arguments: Any, **options: Any) -> Any:
        with self.space:
            return self.loaded(*arguments, **options)

    def __str__(self) -> str:
        return self.reference


def references_in(own_code: Mapping[str, Any]) -> dict[str, str]:
    """Return those of some hooks that are named, and not given as objects."""
    return {key: code for key, code in own_code.items() if isinstance(code, str)}


def function_of(key: str, code: str | Function, plugin: Plugin | None = None) -> Function:
    """Return the function that a key names. With no plugin, a script's functions are its own."""
    if not isinstance(code, str):
        return code
    live: Any = getattr(sys.modules["__main__"], code[len(MAIN) :], None) if code.startswith(MAIN) else None
    if plugin is None and is_own_code(live):
        return live  # type: ignore[no-any-return]
    plugin = plugin or Plugin({key: code}, Sources())
    return _Inside(code, plugin.found[key], plugin.spaces[key])


def _loaded(own_code: Mapping[str, Any], plugin: Plugin | None) -> dict[str, Any]:
    references = references_in(own_code)
    in_files = {key: name for key, name in references.items() if not name.startswith(MAIN)}
    shared = plugin or (Plugin(in_files, Sources()) if in_files else None)
    return {
        key: function_of(key, name, shared if key in in_files else plugin) for key, name in references.items()
    }


def with_functions(scheme: Scheme, plugin: Plugin | None = None) -> Scheme:
    """Return the scheme with functions in place of its references, which is how the channel takes it."""
    return replace(scheme, **_loaded(scheme.own_code, plugin))


def with_impairments(radio: Radio, plugin: Plugin | None = None) -> Radio:
    """Return the radio with classes in place of its references."""
    codes = radio.own_code | _loaded(radio.own_code, plugin)
    entries = [entry | {"use": code} for entry, code in zip(radio.impairments, codes.values(), strict=True)]
    return replace(radio, impairments=entries)
