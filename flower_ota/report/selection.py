"""Reads the options with which `plot` and `table` choose schemes, groups, sweep points and styles."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any

from matplotlib.lines import Line2D

from flower_ota.channel.checks import InputError, suggestion
from flower_ota.report.style import Look
from flower_ota.results.reading import Results


def names_among(option: str, given: Sequence[str], known: Iterable[str]) -> list[str]:
    """Return the names that an option lists, separately or with commas. By default return all of them."""
    names = list(known)
    chosen = [
        name for word in given for name in ([word] if word in names else map(str.strip, word.split(",")))
    ]
    for name in chosen:
        if name not in names:
            raise InputError(f"{option}: '{name}' is not in these results. {suggestion(name, names)}")
    return list(dict.fromkeys(chosen)) or names


def chosen_looks(given: Sequence[str], schemes: Iterable[str]) -> dict[str, Look]:
    """Return each scheme's colour, marker and dashes, from words such as `mine=red,s,--`."""
    names, looks = list(schemes), {}
    for word in given:
        name, _, look = word.rpartition("=")
        if not name or look.count(",") != 2:
            raise InputError(
                f"--styles: '{word}' does not have the form NAME=COLOUR,MARKER,DASHES, as mine=red,s,-- has."
            )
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
    """Return text in a form that ignores its letter case, and how a number is written."""
    try:
        return repr(float(text))
    except ValueError:
        return text.lower()


def _value_named(results: Results, key: str, word: str) -> Any:
    """Return the value of a swept key that is written as `word`, or else the only one that loosely is."""
    values = {results.swept_keys[key].text(held): held for held in results.metrics[key].unique().tolist()}
    if word in values:
        return values[word]
    if word in results.swept_keys[key].texts:
        raise InputError(
            f"--where: {key}={word} has no results yet. Wait for the run, or choose another value."
        )
    alike = [text for text in values if _loosely(text) == _loosely(word)]
    if len(alike) != 1:
        raise InputError(f"--where: {key} is never {word}. Choose from: {', '.join(values)}.")
    return values[alike[0]]


def at_points(results: Results, where: Sequence[str]) -> Results:
    """Return the results at the sweep points that words such as `case=paper` name.

    A key that is given several times keeps all of those values.
    """
    frame, wanted = results.metrics, dict[str, list[Any]]()
    if frame.empty:
        raise InputError(f"{results.path}: this run has no results yet. Wait for the run's first checkpoint.")
    for word in where:
        key, _, value = word.partition("=")
        if key not in results.swept:
            known = suggestion(key, results.swept) if results.swept else "This run has no sweep."
            raise InputError(f"--where: '{key}' is not a swept key. {known}")
        wanted.setdefault(key, []).append(_value_named(results, key, value))
    for key, values in wanted.items():
        frame = frame[frame[key].isin(values)]
    if frame.empty:
        raise InputError("--where: that sweep point has no results yet. Wait for the run, or choose another.")
    return replace(results, metrics=frame)
