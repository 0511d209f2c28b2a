"""Handling functions that a config is given as Python objects, and not by name.

Jobs run in other processes, and a config is stored as text, so each function is replaced by a reference. One
that can be imported becomes `module:name`. Any other, such as a notebook's function, a closure or a lambda,
becomes `__main__:name` and is copied to the jobs with cloudpickle.
"""

import contextlib
import io
import logging
import pickle
import re
import sys
from collections.abc import Iterator
from dataclasses import fields, is_dataclass, replace
from importlib.machinery import PathFinder
from types import CodeType
from typing import Any

import cloudpickle

from flower_ota.channel.checks import Function, is_own_code
from flower_ota.config.schema import CODE_KEYS, FREE_KEYS, Experiment
from flower_ota.usercode.fingerprint import fingerprint
from flower_ota.usercode.places import MAIN, is_own_module

logger = logging.getLogger("flower_ota")


class _Copier(cloudpickle.Pickler):  # type: ignore[misc]
    """A pickler that gives each copy its own classes, and keeps the file names in the copied code.

    When a class is unpickled in the process that defined it, plain cloudpickle returns the original class and
    overwrites its attributes. It also renames every file `<dynamic-code>`, so that an error could not say
    where it happened.
    """

    def reducer_override(self, thing: Any) -> Any:
        if type(thing) is CodeType:
            build, parts = self.dispatch_table[CodeType](thing)
            return build, tuple(thing.co_filename if part == "<dynamic-code>" else part for part in parts)
        reduced = super().reducer_override(thing)
        if isinstance(reduced, tuple) and getattr(reduced[0], "__name__", "").startswith("_make_skeleton"):
            *arguments, _tracking_id, extra = reduced[1]
            return reduced[0], (*arguments, None, extra), *reduced[2:]
        return reduced


class GivenFunction:
    """A copy of a function and of the globals that it uses, as they were when the run began.

    If the function cannot be copied, the original is kept and a warning is logged.

    Attributes:
        digest: The fingerprint by which a resumed run notices that the function has changed.
    """

    def __init__(self, reference: str, function: Function) -> None:
        self._pickled, self._original, file = b"", None, io.BytesIO()
        try:
            with _by_value(getattr(function, "__module__", "")) as modules:
                _Copier(file).dump(function)
            self._pickled, self.digest = file.getvalue(), fingerprint(function, modules)
        except Exception as error:
            # Any object that the function refers to may refuse to be pickled, with an error of its own.
            self._original, self.digest = function, fingerprint(getattr(function, "__code__", None))
            logger.warning(
                "%s cannot be copied (%s), so its jobs run in this process, one by one, and share its "
                "globals. Create the object that cannot be copied inside the function, or move the function "
                "to a file.",
                reference,
                error,
            )

    @property
    def is_copied(self) -> bool:
        """Whether the function could be copied, so that each job gets its own copy in any process."""
        return self._original is None

    def load(self) -> Any:
        """Return a new copy of the function, or the original if it could not be copied."""
        return self._original or pickle.loads(self._pickled)


def _is_importable(module: str) -> bool:
    """Tell whether another process would find a module that this one has imported."""
    if not is_own_module(module):
        return module in sys.modules and module != "__main__"
    top = module.partition(".")[0]
    found, imported = PathFinder.find_spec(top), sys.modules[top].__spec__
    return found is not None and imported is not None and found.origin == imported.origin


@contextlib.contextmanager
def _by_value(module: str) -> Iterator[list[str]]:
    """Make cloudpickle copy a user's module with its code, if another process could not import it.

    The `with` block is given a list of the modules that are copied in this way.
    """
    if not is_own_module(module) or _is_importable(module):
        yield []
        return
    cloudpickle.register_pickle_by_value(sys.modules[module])
    try:
        yield [module]
    finally:
        cloudpickle.unregister_pickle_by_value(sys.modules[module])


class _Namer:
    """Replaces functions by references, and collects those that cannot be imported."""

    def __init__(self) -> None:
        self.functions: dict[str, Function] = {}

    def within(self, value: Any, key: str = "") -> Any:
        """Return a copy of `value`, the contents of `key`, with a reference in place of each function."""
        holds_code = key.rpartition(".")[2] in CODE_KEYS
        if holds_code and is_own_code(value) and not isinstance(value, str):
            return self._reference(value)
        if holds_code and isinstance(value, str) and value.startswith(MAIN):
            found: Any = getattr(sys.modules["__main__"], value.removeprefix(MAIN), None)
            return self._reference(found, value.removeprefix(MAIN)) if is_own_code(found) else value
        if is_dataclass(value) and not isinstance(value, type):
            return replace(
                value, **self.within({each.name: getattr(value, each.name) for each in fields(value)})
            )
        if isinstance(value, dict) and key not in FREE_KEYS:
            return {name: self.within(item, name) for name, item in value.items()}
        return [self.within(item, key) for item in value] if isinstance(value, list) else value

    def _reference(self, function: Function, name: str = "") -> str:
        """Return the reference for a function. Different functions of the same name are numbered."""
        module = str(getattr(function, "__module__", ""))
        name = name or getattr(getattr(function, "func", function), "__name__", type(function).__name__)
        if _is_importable(module) and getattr(sys.modules[module], name, None) is function:
            return f"{module}:{name}"
        reference = stem = MAIN + re.sub(r"\W", "", name)
        while self.functions.setdefault(reference, function) != function:
            reference = f"{stem}-{int(reference.removeprefix(stem).lstrip('-') or 1) + 1}"
        return reference


def name_functions(experiment: Experiment) -> tuple[Experiment, dict[str, GivenFunction]]:
    """Replace each function in an experiment by a reference to it.

    Returns:
        The changed experiment, and copies of the functions that cannot be imported, by reference.
    """
    namer = _Namer()
    named = namer.within(experiment)
    return named, {name: GivenFunction(name, function) for name, function in namer.functions.items()}
