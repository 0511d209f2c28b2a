"""What the user says of an app's replies. Whatever is left open, the `Plan` finds out."""

import fnmatch
import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass

from flower_ota.channel.checks import InputError, normalise_choice, suggestion

MODEL, CHANGE = "model", "change"
REPLIES, WEIGHTS = ("auto", MODEL, CHANGE), ("auto", "examples", "equal")
# The three ways that an array can take, by the keys that name them.
AIR, SIDE, FROZEN = "on_air", "buffers", "frozen"

# Names, positions or patterns of arrays.
Selection = str | int | Collection[str | int] | None


@dataclass(frozen=True)
class Rules:
    """The keys of a group, or the arguments of `over_the_air`, of the same names."""

    replies: str = "auto"
    weights: str = "auto"
    buffers: Selection = None
    frozen: Selection = None
    on_air: Selection = None

    def __post_init__(self) -> None:
        for key, options in (("replies", REPLIES), ("weights", WEIGHTS)):
            object.__setattr__(self, key, str(getattr(self, key)))
            normalise_choice(self, key, options)

    def ways(self, names: Sequence[str], others: Sequence[str] = ()) -> dict[str, str]:
        """Return the way of each of a reply's arrays that a key selects.

        A word may also name only `others`, which are the model's arrays that this reply leaves out.
        """
        ways: dict[str, str] = {}
        for key in (AIR, SIDE, FROZEN):
            given = getattr(self, key)
            for word in map(str, [given] if isinstance(given, str | int) else given or ()):
                found = _selected(word, names)
                if not found and not _selected(word, others):
                    raise InputError(f"{key}: the model has no array '{word}'. {suggestion(word, names)}")
                for name in found:
                    if ways.setdefault(name, key) != key:
                        raise InputError(f"{key}: '{name}' is in {ways[name]} too. Name it in only one.")
        return ways


def _selected(word: str, names: Sequence[str]) -> list[str]:
    """In a reply of several records an array is RECORD/NAME, and NAME alone selects it in each."""
    if word in names:
        return [word]
    if re.fullmatch(r"-?\d+", word):
        return [names[int(word)]] if -len(names) <= int(word) < len(names) else []
    return [name for name in names if any(fnmatch.fnmatchcase(name, each) for each in (word, f"*/{word}"))]
