"""What the numbers in an app's messages show: which arrays are buffers, and which are models or changes."""

import itertools
import math
from collections.abc import Iterable

import numpy as np

from flower_ota.channel.arrays import AnyArray
from flower_ota.strategies.apps.rules import CHANGE, MODEL
from flower_ota.strategies.layout import Arrays

_STATISTICS = ("running_mean", "running_var", "moving_mean", "moving_variance")
_KERAS_VECTORS, _FEW_WEIGHTS = 4, 16


def counterparts(reply: Arrays, sent: Arrays) -> Arrays:
    """Return, for each array of a reply that has one, the sent array of its name or else of its place."""
    by_end = {name.rpartition("/")[2]: array for name, array in reversed(sent.items())}
    same_order = [each.shape for each in sent.values()] == [each.shape for each in reply.values()]
    by_place = dict(zip(reply, sent.values(), strict=True)) if same_order else {}
    found = {}
    for name, array in reply.items():
        candidates = (
            sent.get(name),
            by_end.get(name),
            by_place.get(name),
            by_end.get(name.rpartition("/")[2]),
        )
        for candidate in candidates:
            if candidate is not None and candidate.shape == array.shape:
                found[name] = candidate
                break
    return found


def buffers_in(reply: Arrays, before: Arrays) -> set[str]:
    """Return the counters, indices and BatchNorm statistics. `before` has the arrays' counterparts."""
    found = {name for name in reply if name.endswith(_STATISTICS)}
    unnamed = [name for name in reply if name.rpartition("/")[2].isdigit()]
    for mean, variance, count in zip(unnamed, unnamed[1:], unnamed[2:], strict=False):  # PyTorch's order
        is_pair = reply[mean].ndim == 1 and reply[mean].shape == reply[variance].shape
        if is_pair and reply[count].shape == () and reply[count].dtype.kind == "i":
            found |= {mean, variance}
    for shape, run in itertools.groupby(unnamed, lambda name: reply[name].shape):  # Keras has no counter
        names = list(run)
        is_layer = len(shape) == 1 and len(names) >= _KERAS_VECTORS and names[-1] in before
        if is_layer and (before[names[-1]] > 0).all() and not (before[names[-2]] > 0).all():
            found |= set(names[-2:])
    entries = sum(each.size for each in reply.values())
    for name, array in reply.items():
        is_rounded = array.dtype.kind in "iu" and (array.itemsize <= 2 or 2 * array.size > entries)
        has_moved = name not in before or not np.array_equal(array, before[name])
        if array.dtype.kind != "f" and not (is_rounded and has_moved and array.size >= _FEW_WEIGHTS):
            found.add(name)
    return found


def _inner(first: AnyArray, second: AnyArray) -> float:
    return float(np.vdot(first.astype(np.float64), second.astype(np.float64)))


def _cosine(first: AnyArray, second: AnyArray) -> float:
    lengths = math.sqrt(_inner(first, first) * _inner(second, second))
    return _inner(first, second) / lengths if lengths else 0.0


def kind_of_reply(pairs: Iterable[tuple[AnyArray, AnyArray]]) -> str | None:
    """Tell what pairs of a reply r and a sent array s are, if that is clear.

    In r = t·s + rest, a model has t near 1 and a change t near 0. Clear is two standard errors from 1/2.
    """
    entries, overlap, sent, replied = 0, 0.0, 0.0, 0.0
    for r, s in pairs:
        entries += r.size
        overlap += _inner(r, s)
        sent += _inner(s, s)
        replied += _inner(r, r)
    if entries < 2 or not 0 < sent < math.inf or not math.isfinite(replied):
        return None
    t = overlap / sent
    margin = 2 * math.sqrt(max(replied / sent - t**2, 0) / (entries - 1))
    if 0.5 + margin < t < 1.5:
        return MODEL
    return CHANGE if -1.5 < t < 0.5 - margin else None


def is_far_smaller(reply: AnyArray, sent: AnyArray) -> bool:
    """Tell whether a reply is too small for any training to have made it of the sent array."""
    return _inner(reply, reply) < 0.05 * _inner(sent, sent)


def is_adopted(sent: AnyArray, average: AnyArray, next_sent: AnyArray) -> bool:
    """Tell whether the server sends the average on as it is, within rounding."""
    gap, step = next_sent - average, average - sent
    return _inner(gap, gap) <= 1e-6 * _inner(step, step) + 1e-12 * _inner(average, average)


def kind_by_server(sent: AnyArray, average: AnyArray, next_sent: AnyArray) -> str | None:
    """Tell what the server has taken an average for: it adopts a model, and steps along a change."""
    step = next_sent.astype(np.float64) - sent
    if not sent.any() or not step.any():
        return None
    if is_adopted(sent, average, next_sent):
        return MODEL
    is_along = step.size >= 4 and abs(_cosine(step, average)) > 0.999
    return CHANGE if is_along and _cosine(step, average - sent) < 0.99 else None
