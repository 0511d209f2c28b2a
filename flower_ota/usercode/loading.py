"""Importing the function or class that a config names as `path/to/file.py:name` or `package.module:name`."""

import contextlib
import importlib
import sys
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from flower_ota.channel.checks import Function, InputError, is_own_code, suggestion
from flower_ota.channel.radio import Radio
from flower_ota.channel.scheme import Scheme
from flower_ota.usercode.calling import describe, seeded
from flower_ota.usercode.modules import Mirror, PrivateModules
from flower_ota.usercode.places import MAIN
from flower_ota.usercode.references import Reference
from flower_ota.usercode.sources import Sources


@dataclass(frozen=True, eq=False)
class Loaded:
    """A user's function or class that has been imported. Calling this object calls it.

    Attributes:
        reference: The setting that names it.
        loaded: The function, class or object itself.
        space: Its private modules, which are made visible for the duration of each call.
    """

    reference: Reference
    loaded: Any
    space: PrivateModules

    def __call__(self, /, *arguments: Any, **options: Any) -> Any:
        with self.space:
            return self.loaded(*arguments, **options)

    def __str__(self) -> str:
        return self.reference.text

    def __reduce__(self) -> tuple[Any, ...]:
        return function_of, (self.reference.key, self.reference.text)


class UserCode:
    """All the user's code of one job, which is imported when it is first needed.

    Each group has its own private modules. Code that belongs to no group, such as the scheme's hooks, shares
    one set for each folder from which it is imported.
    """

    def __init__(self, sources: Sources | None = None) -> None:
        self.sources, self.loaded = sources or Sources(), dict[Reference, Loaded]()
        self._modules: dict[tuple[str, Path | None], PrivateModules] = {}

    def load(self, reference: Reference, mirror: Mirror | None = None) -> Loaded:
        """Import what a reference names, or return it if it has been imported already.

        A Flower app's code is imported with the job's `mirror` of the app's folder as the working directory.
        """
        if reference not in self.loaded:
            reference.read_ahead(self.sources)
            # PyTorch's generator can be seeded only if PyTorch is imported before the user's code.
            if "torch" in self.sources.libraries:
                importlib.import_module("torch")
            root = reference.root(self.sources)
            new = PrivateModules(self.sources, root, mirror)
            modules = self._modules.setdefault((reference.owner, root), new)
            modules.claim(reference.package)
            inside = contextlib.chdir(mirror.folder) if mirror else contextlib.nullcontext()
            # With a fixed seed, what a module draws at import is the same in every process.
            with inside, modules, seeded(np.random.default_rng(1)):
                self.loaded[reference] = Loaded(reference, self._import(reference, modules), modules)
        return self.loaded[reference]

    def _import(self, reference: Reference, modules: PrivateModules) -> Any:
        key, file = reference.key, reference.file
        source, _, name = reference.text.rpartition(":")
        if reference.text in self.sources.functions:
            return self.sources.functions[reference.text].load()
        if not source or not name:
            raise InputError(
                f"{key}: '{reference.text}' names no code. Write file.py:name or package.module:name."
            )
        if reference.text.startswith(MAIN):
            raise InputError(
                f"{key}: {reference.text} belongs to a script or notebook, and this program has no '{name}'. "
                "Call run_experiment where it is defined, or move it to a file."
            )
        if file and not self.sources.has(file):
            raise InputError(
                f"{key}: the file {source} does not exist. Paths are relative to the config file."
            )
        try:
            module = modules.import_file(file) if file else importlib.import_module(source)
        except (Exception, SystemExit) as error:
            raise InputError(
                f"{key}: {source} does not import ({describe(error)}). Correct that code, or install the "
                "packages that it needs."
            ) from error
        found: object = module
        for part in name.split("."):
            found = getattr(found, part, None)
        if not is_own_code(found) or isinstance(found, str):
            public = [word for word, value in vars(module).items() if callable(value) and word[0] != "_"]
            raise InputError(f"{key}: {source} has no function '{name}'. {suggestion(name, public)}")
        return found


def function_of(key: str, named: str | Function, code: UserCode | None = None, prefix: str = "") -> Function:
    """Return the function that a setting names, or the setting's value if that is a function already.

    Args:
        key: The key of the setting, such as `solver`.
        named: Its value.
        code: The job's code. Outside a job there is none, and `__main__:name` is then the running script's
            own function and not a copy.
        prefix: The section that holds the key, such as `radio.`.
    """
    if not isinstance(named, str):
        return named
    code = code or UserCode()
    if named.startswith(MAIN) and named not in code.sources.functions:
        live: Function = getattr(sys.modules["__main__"], named.removeprefix(MAIN), None)  # type: ignore[assignment]
        if is_own_code(live):
            return live
    return code.load(Reference(key, named, prefix))


def _functions(own_code: Mapping[str, Any], code: UserCode | None, prefix: str = "") -> dict[str, Any]:
    code = code or UserCode()
    return {key: function_of(key, named, code, prefix) for key, named in own_code.items()}


def with_functions(scheme: Scheme, code: UserCode | None = None) -> Scheme:
    """Return the scheme with its hooks imported. The channel package takes functions, and not names."""
    return replace(scheme, **_functions(scheme.own_code, code)) if scheme.own_code else scheme


def with_impairments(radio: Radio, code: UserCode | None = None) -> Radio:
    """Return the radio with the classes of the user's own impairments imported."""
    classes = _functions(radio.own_code, code, "radio.").values()
    entries = [entry | {"use": each} for entry, each in zip(radio.impairments, classes, strict=True)]
    return replace(radio, impairments=entries)
