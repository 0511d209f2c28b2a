"""The schemes, groups, sweep points and styles that a command is asked for."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any

from matplotlib.lines import Line2D

from flower_ota.channel.checks import InputError, suggestion
from flower_ota.report.style import Look
from flower_ota.results.reading import Results


def names_among(option: str, given: Sequence[str], known: Iterable[str]) -> list[str]:
    """Return the names that an option lists, one by one or with commas; or all, if it lists none."""
    names = list(known)
    chosen = [
        name for word in given for name in ([word] if word in names else map(str.strip, word.split(",")))
    ]
    for name in chosen:
        if name not in names:
            raise InputError(f"{option}: '{name}' is not in these results. {suggestion(name, names)}")
    return list(dict.fromkeys(chosen)) or names


def chosen_looks(given: Sequence[str], schemes: Iterable[str]) -> dict[str, Look]:
    """Return the looks that words such as `mine=red,s,--` give, by scheme."""
    names, looks = list(schemes), {}
    for word in given:
        name, _, look = word.rpartition("=")
        if not name or look.count(",") != 2:
            raise InputError(f"--styles: '{word}' is not NAME=COLOUR,MARKER,DASHES, such as mine=red,s,--.")
        if name not in names:
            raise InputError(f"--styles: '{name}' is not in these results. {suggestion(name, names)}")
        colour, marker, dashes = look.split(",")
        try:
            Line2D([], []).set(color=colour, marker=marker, linestyle=dashes)
        except ValueError as error:
            raise InputError(f"--styles: Matplotlib cannot draw '{look}': {error}") from None
        looks[name] = colour, marker, dashes
    return looks


def _loosely(text: str) -> str:
    """Return text without what a command may spell otherwise: its letter case, and the form of a number."""
    try:
        return repr(float(text))
    except ValueError:
        return text.lower()


def _value_named(results: Results, key: str, word: str) -> Any:
    """Return the value of a swept key that is written as `word`, or else the only one that is much alike."""
    values = {results.swept_keys[key].text(held): held for held in results.metrics[key].unique().tolist()}
    if word in values:
        return values[word]
    if word in results.swept_keys[key].texts:
        raise InputError(f"--where: {key}={word} has no rows yet. Wait for it, or choose another.")
    alike = [text for text in values if _loosely(text) == _loosely(word)]
    if len(alike) != 1:
        raise InputError(f"--where: {key} is never {word}. Choose from: {', '.join(values)}.")
    return values[alike[0]]


def at_points(results: Results, where: Sequence[str]) -> Results:
    """Return the results at the sweep points that words such as `case=paper` name. A key may come twice."""
    frame, wanted = results.metrics, dict[str, list[Any]]()
    if frame.empty:
        raise InputError(f"{results.path}: it has no rows yet. Wait for the run's first checkpoint.")
    for word in where:
        key, _, value = word.partition("=")
        if key not in results.swept:
            known = suggestion(key, results.swept) if results.swept else "Nothing is."
            raise InputError(f"--where: '{key}' is not swept. {known}")
        wanted.setdefault(key, []).append(_value_named(results, key, value))
    for key, values in wanted.items():
        frame = frame[frame[key].isin(values)]
    if frame.empty:
        raise InputError("--where: that point has no rows yet. Wait for it, or choose another.")
    return replace(results, metrics=frame)
