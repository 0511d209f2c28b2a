"""The error for bad input, and the checks that settings run when they are built."""

import difflib
import math
from collections.abc import Callable, Iterable
from contextlib import AbstractContextManager, nullcontext
from typing import Any

Function = Callable[..., Any]


class InputError(ValueError):
    """The error for bad input. Its message names the key or file, the cause and the remedy."""


def is_own_code(value: object) -> bool:
    """Tell whether a setting holds a user's function or object, or names one as `file.py:name`."""
    if isinstance(value, str):
        return ":" in value
    return callable(value) or any(hasattr(value, method) for method in ("transmit", "receive", "encode"))


def suggestion(word: str, known: Iterable[str]) -> str:
    """Return a sentence that offers the known word nearest to `word`, or else all of them."""
    options = list(known)
    nearest = difflib.get_close_matches(word.lower(), options, n=1)
    return f"Did you mean '{nearest[0]}'?" if nearest else f"Choose from: {', '.join(options)}."


def choice(key: str, value: str, options: Iterable[str]) -> str:
    """Return the option that `value` spells, in any letter case and with `_` or `-`, or refuse the `key`."""
    known = list(options)
    spelled = value.strip().lower().replace("_", "-")
    if spelled not in known:
        raise InputError(f"{key}: '{value}' is not known. {suggestion(value, known)}")
    return spelled


def normalise_choice(settings: object, key: str, options: Iterable[str]) -> None:
    """Replace a frozen dataclass's field by the option that it spells."""
    object.__setattr__(settings, key, choice(key, getattr(settings, key), options))


def within(key: str, value: float, low: float, high: float = math.inf) -> None:
    """Require a finite `value` with low ≤ value ≤ high."""
    if not low <= value <= high or value == math.inf:
        allowed = f"of at least {low:g}" if high == math.inf else f"from {low:g} to {high:g}"
        raise InputError(f"{key}: {value} is out of range. Give a finite number {allowed}.")


def within_if_set(settings: object, key: str, low: float, high: float = math.inf) -> None:
    """Require that an optional field of `settings` is None, or a finite number from `low` to `high`."""
    if (value := getattr(settings, key)) is not None:
        within(key, value, low, high)


def positive(key: str, value: float) -> None:
    """Require a finite `value` above zero."""
    if not 0 < value < math.inf:
        raise InputError(f"{key}: {value} is out of range. Give a finite number above 0.")


def scope(function: object) -> AbstractContextManager[None]:
    """Return the context manager inside which a user's code can import its own modules.

    Code that was loaded from a file has private modules, which its wrapper offers as `space`. The objects
    that such code returns must run inside it too. Any other function needs no context.
    """
    return getattr(function, "space", nullcontext())
