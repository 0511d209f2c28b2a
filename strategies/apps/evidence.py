"""What the numbers in an app's messages show: which arrays are buffers, and which are models or changes."""

import itertools
import math
from collections.abc import Iterable

import numpy as np

from flower_ota.channel.arrays import AnyArray
from flower_ota.strategies.apps.rules import CHANGE, MODEL
from flower_ota.strategies.layout import Arrays

_STATISTICS = ("running_mean", "running_var", "moving_mean", "moving_variance")
# Keras stores a BatchNorm layer as four vectors: the scale, the shift, the mean and the variance.
_KERAS_VECTORS = 4
# An array of integers that is smaller than this is a counter, and not rounded weights.
_FEWEST_WEIGHTS = 16


def _short_name(name: str) -> str:
    return name.rpartition("/")[2]


def counterparts(reply: Arrays, sent: Arrays) -> Arrays:
    """Return, for each array of a reply that has one, the sent array of its name or else of its position."""
    by_short_name = {_short_name(name): array for name, array in reversed(sent.items())}
    has_same_order = [array.shape for array in sent.values()] == [array.shape for array in reply.values()]
    by_position = dict(zip(reply, sent.values(), strict=True)) if has_same_order else {}
    matches = {}
    for name, array in reply.items():
        candidates = (
            sent.get(name),
            by_short_name.get(name),
            by_position.get(name),
            by_short_name.get(_short_name(name)),
        )
        for candidate in candidates:
            if candidate is not None and candidate.shape == array.shape:
                matches[name] = candidate
                break
    return matches


def are_equal(first: AnyArray, second: AnyArray) -> bool:
    """Tell whether two arrays have the same entries. NaN counts as equal to itself."""
    return np.array_equal(first, second, equal_nan=first.dtype.kind == second.dtype.kind == "f")


def buffers_in(reply: Arrays, sent: Arrays) -> set[str]:
    """Return the names of the counters, indices and BatchNorm statistics. `sent` has the counterparts."""
    buffers = {name for name in reply if name.endswith(_STATISTICS)}
    unnamed = [name for name in reply if _short_name(name).isdigit()]

    # In a list from PyTorch, the mean and the variance stand just before an integer counter.
    for mean, variance, counter in zip(unnamed, unnamed[1:], unnamed[2:], strict=False):
        is_pair = reply[mean].ndim == 1 and reply[mean].shape == reply[variance].shape
        if is_pair and reply[counter].shape == () and reply[counter].dtype.kind == "i":
            buffers |= {mean, variance}

    # In a list from Keras, they end a row of equally long vectors, and only the variance is all positive.
    for shape, row in itertools.groupby(unnamed, lambda name: reply[name].shape):
        names = list(row)
        is_layer = len(shape) == 1 and len(names) >= _KERAS_VECTORS and names[-1] in sent
        if is_layer and (sent[names[-1]] > 0).all() and not (sent[names[-2]] > 0).all():
            buffers |= set(names[-2:])

    # Whatever is not a float is a buffer, unless it looks like trained weights that were rounded.
    entries = sum(array.size for array in reply.values())
    for name, array in reply.items():
        is_rounded = array.dtype.kind in "iu" and (array.itemsize <= 2 or 2 * array.size > entries)
        has_moved = name not in sent or not np.array_equal(array, sent[name])
        if array.dtype.kind != "f" and not (is_rounded and has_moved and array.size >= _FEWEST_WEIGHTS):
            buffers.add(name)
    return buffers


def _inner(first: AnyArray, second: AnyArray) -> float:
    return float(np.vdot(first.astype(np.float64), second.astype(np.float64)))


def _cosine(first: AnyArray, second: AnyArray) -> float:
    lengths = math.sqrt(_inner(first, first) * _inner(second, second))
    return _inner(first, second) / lengths if lengths else 0.0


def _where_finite(sent: AnyArray, *others: AnyArray) -> tuple[AnyArray, ...]:
    """Return all these arrays without the entries in which `sent` is not finite, which tell nothing."""
    is_finite = np.isfinite(sent)
    if is_finite.all() or not is_finite.any():
        return sent, *others
    return tuple(array[is_finite] for array in (sent, *others))


def kind_of_reply(pairs: Iterable[tuple[AnyArray, AnyArray]]) -> str | None:
    """Tell from pairs of a reply r and a sent array s whether the replies are models or changes.

    In the least-squares fit r ≈ t·s, a model has a slope t near 1, and a change has one near 0. The answer
    is None unless t is at least two standard errors away from 1/2.
    """
    entries = 0
    overlap = sent_energy = reply_energy = 0.0
    for reply, sent in pairs:
        sent, reply = _where_finite(sent, reply)
        entries += reply.size
        overlap += _inner(reply, sent)
        sent_energy += _inner(sent, sent)
        reply_energy += _inner(reply, reply)
    if entries < 2 or not 0 < sent_energy < math.inf or not math.isfinite(reply_energy):
        return None
    slope = overlap / sent_energy
    margin = 2 * math.sqrt(max(reply_energy / sent_energy - slope**2, 0) / (entries - 1))
    if 0.5 + margin < slope < 1.5:
        return MODEL
    return CHANGE if -1.5 < slope < 0.5 - margin else None


def is_far_smaller(reply: AnyArray, sent: AnyArray) -> bool:
    """Tell whether a reply is too small for any training to have made it of the sent array."""
    sent, reply = _where_finite(sent, reply)
    return _inner(reply, reply) < 0.05 * _inner(sent, sent)


def is_adopted(sent: AnyArray, average: AnyArray, next_sent: AnyArray) -> bool:
    """Tell whether the server sends the average on as it is, within rounding."""
    sent, average, next_sent = _where_finite(sent, average, next_sent)
    gap = next_sent - average
    step = average - sent
    return _inner(gap, gap) <= 1e-6 * _inner(step, step) + 1e-12 * _inner(average, average)


def kind_by_server(sent: AnyArray, average: AnyArray, next_sent: AnyArray) -> str | None:
    """Tell what the server has taken an average for: it adopts a model, and steps along a change."""
    sent, average, next_sent = _where_finite(sent, average, next_sent)
    step = next_sent.astype(np.float64) - sent
    if not sent.any() or not step.any():
        return None
    if is_adopted(sent, average, next_sent):
        return MODEL
    is_along_average = step.size >= 4 and abs(_cosine(step, average)) > 0.999
    return CHANGE if is_along_average and _cosine(step, average - sent) < 0.99 else None
