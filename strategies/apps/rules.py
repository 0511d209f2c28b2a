"""What the user says about an app's replies. The `UploadPlan` finds out whatever is left open."""

import fnmatch
import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass

from flower_ota.channel.checks import InputError, normalise_choice, suggestion

# An array of a reply is of one of two kinds: the trained model, or its change from the model that was sent.
MODEL = "model"
CHANGE = "change"
# It takes one of three routes: over the air, on the side channel, or none. These keys choose them.
AIR = "on_air"
SIDE = "buffers"
FROZEN = "frozen"

_CHOICES = {"replies": ("auto", MODEL, CHANGE), "weights": ("auto", "examples", "equal")}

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
        for key, options in _CHOICES.items():
            object.__setattr__(self, key, str(getattr(self, key)))
            normalise_choice(self, key, options)

    def routes(self, names: Sequence[str], sent_names: Sequence[str] = ()) -> dict[str, str]:
        """Return the route of each array that a key selects among the `names` of a reply.

        A key may also select arrays that the server has sent, and that this reply leaves out.
        """
        routes: dict[str, str] = {}
        for key in (AIR, SIDE, FROZEN):
            selection = getattr(self, key)
            patterns = [selection] if isinstance(selection, str | int) else selection or ()
            for pattern in map(str, patterns):
                selected = _selected(pattern, names)
                if not selected and not _selected(pattern, sent_names):
                    hint = suggestion(pattern, names)
                    raise InputError(f"{key}: the model has no array '{pattern}'. {hint}")
                for name in selected:
                    if routes.setdefault(name, key) != key:
                        raise InputError(
                            f"{key}: '{name}' is also selected by {routes[name]}. Name each array in only "
                            "one of these keys."
                        )
        return routes


def _selected(pattern: str, names: Sequence[str]) -> list[str]:
    """In a reply of several records an array is RECORD/NAME, and NAME alone selects it in each."""
    if pattern in names:
        return [pattern]
    if re.fullmatch(r"-?\d+", pattern):
        return [names[int(pattern)]] if -len(names) <= int(pattern) < len(names) else []
    forms = (pattern, f"*/{pattern}")
    return [name for name in names if any(fnmatch.fnmatchcase(name, form) for form in forms)]
