"""Loading what a key names: `path/to/file.py:name` or `package.module:name`."""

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
    """What a reference names. It runs within `space`, among its own modules."""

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
    """One job's code, imported when first needed. Each group has its own modules, and so have the hooks."""

    def __init__(self, sources: Sources | None = None) -> None:
        self.sources, self.loaded = sources or Sources(), dict[Reference, Loaded]()
        self._modules: dict[tuple[str, Path | None], PrivateModules] = {}

    def load(self, reference: Reference, mirror: Mirror | None = None) -> Loaded:
        """Return what a reference names. An app's code is imported in the `mirror` of its folder."""
        if reference not in self.loaded:
            reference.read_ahead(self.sources)
            if "torch" in self.sources.libraries:  # only then can its generator be seeded
                importlib.import_module("torch")
            root = reference.root(self.sources)
            new = PrivateModules(self.sources, root, mirror)
            modules = self._modules.setdefault((reference.owner, root), new)
            modules.claim(reference.package)
            inside = contextlib.chdir(mirror.folder) if mirror else contextlib.nullcontext()
            with inside, modules, seeded(np.random.default_rng(1)):  # every process draws the same globals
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
                f"{key}: {source} does not import ({describe(error)}). Mend it, or install what it needs."
            ) from error
        found: object = module
        for part in name.split("."):
            found = getattr(found, part, None)
        if not is_own_code(found) or isinstance(found, str):
            public = [word for word, value in vars(module).items() if callable(value) and word[0] != "_"]
            raise InputError(f"{key}: {source} has no function '{name}'. {suggestion(name, public)}")
        return found


def function_of(key: str, named: str | Function, code: UserCode | None = None, prefix: str = "") -> Function:
    """Return the function that a key names. Outside a job, a script's functions are its own."""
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
    """Return the scheme with functions in place of its references, which is how the channel takes it."""
    return replace(scheme, **_functions(scheme.own_code, code)) if scheme.own_code else scheme


def with_impairments(radio: Radio, code: UserCode | None = None) -> Radio:
    """Return the radio with classes in place of its references."""
    classes = _functions(radio.own_code, code, "radio.").values()
    entries = [entry | {"use": each} for entry, each in zip(radio.impairments, classes, strict=True)]
    return replace(radio, impairments=entries)
