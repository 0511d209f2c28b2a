"""Calling a hook, which is a user's function or class that takes the place of one stage of a round.

Whatever goes wrong in a hook becomes an `InputError` that names the setting and the user's file and line.
"""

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
    """A user's code, with the means to call it and to check what it returns.

    Attributes:
        key: The setting that holds the code, such as `solver`.
        code: The function, class or object, or the wrapper in which it was loaded from a file.
        options: Keyword arguments, of which the code is args those that its signature takes.
    """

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
        """The key and the name of the code, with which an error message begins."""
        return f"{self.key}: {getattr(self.target, '__name__', type(self.target).__name__)}"

    @cached_property
    def arguments(self) -> dict[str, Any]:
        """The options that the code's signature takes. With `**kwargs`, it takes all of them."""
        if not self.options:
            return {}
        parameters = inspect.signature(self.target).parameters
        takes_all = any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters.values())
        return {name: value for name, value in self.options.items() if takes_all or name in parameters}

    def __call__(self, *args: Any) -> Any:
        """Call the function, or make an instance of the class, with `args` and the options that it takes."""
        with self.running():
            return self.target(*args, **self.arguments)

    @contextlib.contextmanager
    def running(self) -> Iterator[None]:
        """Run a `with` block among the user's modules, and turn its exceptions into an `InputError`."""
        try:
            with scope(self.code):
                yield
        except InputError:
            raise
        except Exception as error:
            # Point to the innermost line of the user's file in the traceback, or else to the definition.
            file, line = self._definition()
            frames = traceback.extract_tb(error.__traceback__)
            lines = [line, *(frame.lineno for frame in frames if frame.filename == file)]
            cause = " ".join(f"{type(error).__name__}: {error}".split())
            raise InputError(
                f"{self.name} fails ({cause}, at {file}, line {lines[-1]}). Mend that code."
            ) from error

    def _definition(self, method: str = "") -> tuple[str, int]:
        """Return the file and line at which the function, or a method of the class, is defined."""
        # Look through `functools.partial` and decorators. A class has no code object, but its methods do.
        function = inspect.unwrap(getattr(self.target, "func", self.target))
        cls = function if isinstance(function, type) else type(function)
        methods = [member for base in cls.__mro__ for member in vars(base).values()]
        for candidate in (getattr(function, method, None), function, *methods):
            if code := getattr(candidate, "__code__", None):
                return code.co_filename, code.co_firstlineno
        return "compiled code", 0

    def fault(self, what: str, mend: str, method: str = "") -> InputError:
        """Return the error to raise for something that the hook has done wrong.

        Args:
            what: The fault, as the rest of a sentence that begins with the hook's name.
            mend: The remedy, as a whole sentence.
            method: The method that is at fault, if the hook is a class.
        """
        file, line = self._definition(method)
        culprit = f"{self.name}.{method}" if method else self.name
        return InputError(f"{culprit} {what}. {mend} (It is at {file}, line {line}.)")

    def array(self, result: Any, shape: tuple[int, ...], letters: str, method: str = "") -> AnyArray:
        """Return what the hook has returned as an array of finite numbers, or refuse it.

        Args:
            result: What the hook has returned.
            shape: The shape that it must have.
            letters: That shape in symbols, such as "(G, L, N)", for the error message.
            method: The method that returned it, if the hook is a class.
        """
        try:
            values = np.asarray(result)
        except (TypeError, ValueError, RuntimeError):
            values = np.array(None)
        if values.dtype.kind not in "biufc":
            raise self.fault(f"returns {type(result).__name__}", "Return a NumPy array.", method)
        if values.shape != shape:
            raise self.fault(f"returns the shape {values.shape}", f"Return {letters} = {shape}.", method)
        if not np.isfinite(values).all():
            remedy = "Return finite numbers, also where a device is silent and has no power."
            raise self.fault("returns NaN or infinity", remedy, method)
        return values


def attributes_of(instance: object) -> bytes | None:
    """Return an object's attributes as bytes, to tell whether a call changes them, or None if that fails."""
    with contextlib.suppress(Exception):  # An object that cannot be pickled may raise any exception.
        return pickle.dumps(vars(instance))
    return None


def read_only(array: AnyArray) -> AnyArray:
    """Return a view through which a hook cannot change the array by accident."""
    view = array.view()
    view.flags.writeable = False
    return view
