"""Calling a user's hook: with its options, among its own modules, and with its faults named."""

import contextlib
import inspect
import pickle
import traceback
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from flower_ota.channel.arrays import AnyArray
from flower_ota.channel.checks import InputError, scope


@dataclass(frozen=True)
class Hook:
    """The user's code that the setting `key` holds. Of `options` it gets those that it takes."""

    key: str
    code: Any
    options: Mapping[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        if isinstance(self.code, str):
            raise InputError(
                f"{self.key}: {self.code} is a name, and the radio loads no code. Pass the code."
            )

    @cached_property
    def target(self) -> Any:
        """The user's own object, without the wrapper in which a file's code is loaded."""
        return getattr(self.code, "loaded", self.code)

    @property
    def name(self) -> str:
        """The key and the code's name, with which a message begins."""
        return f"{self.key}: {getattr(self.target, '__name__', type(self.target).__name__)}"

    @cached_property
    def arguments(self) -> dict[str, Any]:
        """The options that it takes."""
        if not self.options:
            return {}
        parameters = inspect.signature(self.target).parameters
        takes_all = any(each.kind is each.VAR_KEYWORD for each in parameters.values())
        return {name: value for name, value in self.options.items() if takes_all or name in parameters}

    def __call__(self, *given: Any) -> Any:
        """Call the function, or make an instance of the class."""
        with self.running():
            return self.target(*given, **self.arguments)

    @contextlib.contextmanager
    def running(self) -> Iterator[None]:
        """Run some of the hook's code, and report what it raises with the user's line."""
        try:
            with scope(self.code):
                yield
        except InputError:
            raise
        except Exception as error:
            file, line = self._place()
            frames = traceback.extract_tb(error.__traceback__)
            lines = [line, *(frame.lineno for frame in frames if frame.filename == file)]
            cause = " ".join(f"{type(error).__name__}: {error}".split())
            raise InputError(
                f"{self.name} fails ({cause}, at {file}, line {lines[-1]}). Mend that code."
            ) from error

    def _place(self, method: str = "") -> tuple[str, int]:
        """Return the file and line at which the function, or a method of the class, is defined."""
        function = inspect.unwrap(getattr(self.target, "func", self.target))
        kind = function if isinstance(function, type) else type(function)
        methods = [each for base in kind.__mro__ for each in vars(base).values()]
        for candidate in (getattr(function, method, None), function, *methods):
            if code := getattr(candidate, "__code__", None):
                return code.co_filename, code.co_firstlineno
        return "compiled code", 0

    def fault(self, what: str, mend: str, method: str = "") -> InputError:
        """Return the error for something that the hook, or a method of it, has done wrong."""
        file, line = self._place(method)
        who = f"{self.name}.{method}" if method else self.name
        return InputError(f"{who} {what}. {mend} (It is at {file}, line {line}.)")

    def array(self, result: Any, shape: tuple[int, ...], letters: str, method: str = "") -> AnyArray:
        """Return a result as finite numbers of this shape, which `letters` spell, or refuse it."""
        try:
            values = np.asarray(result)
        except (TypeError, ValueError, RuntimeError):
            values = np.array(None)
        if values.dtype.kind not in "biufc":
            raise self.fault(f"returns {type(result).__name__}", "Return a NumPy array.", method)
        if values.shape != shape:
            raise self.fault(f"returns the shape {values.shape}", f"Return {letters} = {shape}.", method)
        if not np.isfinite(values).all():
            mend = "Return finite numbers, also where a device is silent and has no power."
            raise self.fault("returns NaN or infinity", mend, method)
        return values


def attributes_of(instance: object) -> bytes | None:
    """Return an object's attributes as bytes, to tell whether a call has changed them."""
    with contextlib.suppress(Exception):  # whatever it holds may refuse, each in its own way
        return pickle.dumps(vars(instance))
    return None


def read_only(array: AnyArray) -> AnyArray:
    """Return a view through which a hook cannot change the array by accident."""
    view = array.view()
    view.flags.writeable = False
    return view
