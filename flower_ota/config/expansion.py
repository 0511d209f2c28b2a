"""Limits on the work and the memory that filling in placeholders may take.

A placeholder such as `${rounds}` refers to another key, which may hold placeholders itself. If each of a few
lines repeats the one before it several times, the result grows exponentially and can exhaust the memory.
"""

import functools
import itertools
from collections.abc import Callable
from typing import Any

from flower_ota.config.reader import MAX_BYTES, MAX_DEPTH, MAX_VALUES

# Filling in one value may follow at most this many references.
MAX_REFERENCES = 1_000

# Each value counts as at least this many characters, so that limiting the total size also limits the number
# of values.
_SMALLEST_SIZE = MAX_BYTES // MAX_VALUES
_TOO_MANY = (
    f"filling it in follows more than the limit of {MAX_REFERENCES:,} references to other keys. Write the "
    "value itself."
)


class LimitError(Exception):
    """A placeholder exceeds a limit. Whoever catches this error puts the key in front of its message."""


def check_text(text: str) -> None:
    """Refuse a placeholder that has too many references, or is nested too deeply, for OmegaConf's parser."""
    if text.count("${") > MAX_REFERENCES:
        raise LimitError(_TOO_MANY)
    steps = ((letter in "{[") - (letter in "}]") for letter in text)
    depths = itertools.accumulate(steps, lambda depth, step: max(0, depth + step), initial=0)
    if max(depths) > MAX_DEPTH:
        raise LimitError(f"its ${{…}} is nested deeper than the limit of {MAX_DEPTH} levels. Flatten it.")


class Expansion:
    """Counts the references that OmegaConf follows in one config, and the size of what they give.

    OmegaConf has no limits of its own. It fills in every placeholder by calling `resolve_parse_tree` on the
    container that holds it, so that method is wrapped on each container of this one config.

    Args:
        config: OmegaConf's container.
        plain: The dicts and lists from which it was created.
    """

    def __init__(self, config: Any, plain: Any) -> None:
        self._container_sizes: dict[int, int] = {}
        self._references_of_value = 0
        self._references = 0
        self._size = 0
        self._watch(config, plain)

    def start_value(self) -> None:
        """Begin to count the references of another value."""
        self._references_of_value = 0

    def check(self) -> None:
        """Raise `LimitError` if a limit has been passed."""
        if self._references_of_value > MAX_REFERENCES:
            raise LimitError(_TOO_MANY)
        if self._size > MAX_BYTES or self._references > MAX_VALUES:
            raise LimitError(
                f"with this key, the config's placeholders expand to more than the limit of {MAX_VALUES:,} "
                f"values or {MAX_BYTES:,} characters. Refer to fewer or smaller values."
            )

    def _watch(self, container: Any, plain: Any) -> int:
        """Wrap `resolve_parse_tree` on a container and on those inside it, and return its size."""
        vars(container)["resolve_parse_tree"] = functools.partial(self._resolve, container.resolve_parse_tree)
        size = _SMALLEST_SIZE
        for key, item in plain.items() if isinstance(plain, dict) else enumerate(plain):
            size += self._watch(container[key], item) if isinstance(item, dict | list) else _size_of(item)
        self._container_sizes[id(container)] = size
        return size

    def _resolve(self, resolve: Callable[..., Any], parse_tree: Any, *arguments: Any, **options: Any) -> Any:
        references = parse_tree.getText().count("${")
        self._references_of_value += references
        self._references += references
        self.check()
        value = resolve(parse_tree, *arguments, **options)
        self._size += self._container_sizes.get(id(value)) or _size_of(value)
        self.check()
        return value


def _size_of(value: Any) -> int:
    return max(_SMALLEST_SIZE, len(str(value)))
