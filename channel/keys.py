"""How a piece of the radio declares its own keys, and the keys that have no meaning beside it."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any, TypeVar

from flower_ota.channel.checks import settle_choice, within

Settings = TypeVar("Settings", bound=type)
# Why each key has no effect. The keys of other sections are dotted, as in `radio.pilots`.
Idle = dict[str, str]

# Stands for the default of a declared key that keeps a place among the positional arguments.
DECLARED: Any = object()


@dataclass(frozen=True)
class Key:
    """A setting that a piece reads.

    Attributes:
        name: Its name in a config.
        kind: Its type.
        default: A value at which it changes nothing.
        limits: Its lowest and highest value, or the words among which it chooses.
        example: An ordinary value, with which the property tests try it.
        unused: Why it has no effect where no piece reads it.
    """

    name: str
    kind: Any
    default: Any
    limits: tuple[Any, ...]
    example: Any
    unused: str = ""

    def check(self, settings: object) -> None:
        """Require the settings' value to be within the limits."""
        value = getattr(settings, self.name)
        if self.kind is str:
            settle_choice(settings, self.name, self.limits)
        elif value is not None:
            within(self.name, value, *self.limits)


@dataclass(frozen=True, kw_only=True)
class Piece:
    """One choice of a scheme. It reads its `keys`, and leaves no meaning to those that it `ignores`."""

    keys: tuple[Key, ...] = ()
    ignores: Mapping[str, str] = field(default_factory=dict)


def because(reason: str, *keys: str) -> Idle:
    """Return one reason for several keys."""
    return dict.fromkeys(keys, reason)


def with_keys(keys: Iterable[Key]) -> Callable[[Settings], Settings]:
    """Return a decorator that gives a class a field for each key. It goes under `dataclass`."""

    def add_fields(settings: Settings) -> Settings:
        for key in keys:
            settings.__annotations__.setdefault(key.name, key.kind)
            setattr(settings, key.name, key.default)
        return settings

    return add_fields
