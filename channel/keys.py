"""How a piece of the radio says which settings it reads, and which have no meaning beside it.

A piece is one choice in a scheme, such as a solver, a receiver or a payload. The settings themselves are
ordinary fields of `Scheme` and `Radio`, where their types and defaults stand.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from flower_ota.channel.checks import normalise_choice, within

# For each key that has no effect, the reason why. Keys of other sections are dotted, as in `radio.pilots`.
Idle = dict[str, str]


@dataclass(frozen=True)
class Key:
    """A field of `Scheme` or `Radio` that only some pieces read.

    Attributes:
        name: The name of the field.
        limits: Its lowest and highest value, or the words among which it chooses.
        example: An ordinary value, with which the property tests try it.
        unused: The reason why it has no effect where no piece reads it.
    """

    name: str
    limits: tuple[Any, ...]
    example: Any
    unused: str = ""

    def check(self, settings: object) -> None:
        """Refuse settings in which this key's value is outside its limits."""
        value = getattr(settings, self.name)
        if isinstance(self.example, str):
            normalise_choice(settings, self.name, self.limits)
        elif value is not None:
            within(self.name, value, *self.limits)


@dataclass(frozen=True, kw_only=True)
class Piece:
    """One choice in a scheme.

    Attributes:
        keys: The settings that only this piece, or a few like it, reads.
        ignores: The settings that have no meaning beside it, each with the reason.
    """

    keys: tuple[Key, ...] = ()
    ignores: Mapping[str, str] = field(default_factory=dict)


def because(reason: str, *keys: str) -> Idle:
    """Return the same reason for each of several keys that have no effect."""
    return dict.fromkeys(keys, reason)
