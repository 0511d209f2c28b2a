"""Placeholders, which are the values of a config that are filled in after it has been read.

They use OmegaConf's syntax: `${KEY}` stands for the value of another key, and `???` for a value that an
override must give. Placeholders are marked when a config is read, and no other text is ever filled in.
"""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

MISSING = "???"

# A place is the sequence of keys and list positions that leads from the top of a config to a value.
Place = tuple[str | int, ...]

_START = re.compile(r"(\\*)\$\{")


@dataclass(frozen=True, eq=False, repr=False)
class Placeholder:
    """One occurrence of a placeholder in a config. Two occurrences with the same text are not equal.

    Attributes:
        text: The value as it was written, such as `${rounds}`.
        folder: The folder to which its value is relative, if that value is a path.
    """

    text: str
    folder: Path | None = None

    def __repr__(self) -> str:
        return self.text


def text_or_placeholder(text: str) -> str | Placeholder:
    r"""Return a `Placeholder` if the written text is `???` or has a `${…}`, and otherwise the plain text.

    As in OmegaConf, `\${` stands for the two ordinary characters `${`.
    """
    if text == MISSING or any(len(slashes) % 2 == 0 for slashes in _START.findall(text)):
        return Placeholder(text)
    return _START.sub(lambda found: "\\" * (len(found[1]) // 2) + "${", text)


def escaped(text: str) -> str:
    """Return plain text with each `${` escaped, so that it is not read back as a placeholder."""
    return _START.sub(lambda found: found[1] * 2 + "\\${", text)


def placeholders_in(value: Any, place: Place = ()) -> dict[Placeholder, Place]:
    """Return all placeholders inside nested dicts and lists, each with its place."""
    if isinstance(value, Placeholder):
        return {value: place}
    found: dict[Placeholder, Place] = {}
    if isinstance(value, dict | list):
        for key, item in value.items() if isinstance(value, dict) else enumerate(value):
            found |= placeholders_in(item, (*place, key))
    return found


def filled(value: Any, values: Mapping[Placeholder, Any]) -> Any:
    """Return a copy of `value` in which each placeholder that `values` holds is replaced by its value."""
    if isinstance(value, dict):
        return {key: filled(item, values) for key, item in value.items()}
    if isinstance(value, list):
        return [filled(item, values) for item in value]
    return values.get(value, value) if isinstance(value, Placeholder) else value


def value_at(tree: Any, place: Place) -> Any:
    """Return the value at a place in nested dicts and lists."""
    for key in place:
        tree = tree[key]
    return tree


def with_value(tree: Any, place: Place, value: Any) -> Any:
    """Return a copy of `tree` that has `value` at `place`. The original is not changed."""
    if not place:
        return value
    copy = tree.copy()
    copy[place[0]] = with_value(tree[place[0]], place[1:], value) if place[1:] else value
    return copy
