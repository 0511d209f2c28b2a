"""Reading the contents of an app's messages, in both of Flower's APIs."""

import copy
import math
from typing import Any

import numpy as np
from flwr.app import RecordDict

from flower_ota.channel.checks import InputError
from flower_ota.strategies import flower_private as private
from flower_ota.strategies.apps.evidence import counterparts
from flower_ota.strategies.layout import Arrays

_WEIGHT_KEYS = ("num-examples", "num_examples")


def array_name(content: RecordDict, record: str, name: str) -> str:
    """Return an array's name among all those of a message."""
    return name if len(content.array_records) == 1 else f"{record}/{name}"


def arrays_in(content: RecordDict) -> Arrays:
    """Return all of a message's arrays."""
    arrays = {}
    for key, record in content.array_records.items():
        for name, array in record.items():
            if array.stype != "numpy.ndarray" and name != private.NO_ARRAYS:
                raise InputError(f"model: '{name}' is stored as {array.stype}. Only arrays go over the air.")
            if name != private.NO_ARRAYS:
                arrays[array_name(content, key, name)] = array.numpy()
    return arrays


def copy_of(content: RecordDict) -> RecordDict:
    """Return a content with records, lists and arrays of its own, as if it had been sent."""
    copied = RecordDict()
    for key, record in content.items():
        own: dict[str, Any] = {name: copy.copy(value) for name, value in record.items()}
        copied[key] = type(record)(own)
    return copied


def scalars_of(value: object) -> int:
    """Return the numbers that a record's value holds. Four bytes, or four letters, count as one."""
    if isinstance(value, list):
        return sum(map(scalars_of, value))
    return math.ceil(len(value) / 4) if isinstance(value, bytes | str) else 1


def _values_in(content: RecordDict) -> list[Any]:
    records: dict[str, Any] = {**content.config_records, **content.metric_records}
    own = (record for key, record in records.items() if not key.endswith(private.OLDER_STATUS))
    return [value for record in own for value in record.values()]


def scalars_in(content: RecordDict) -> int:
    """Return the numbers in a training reply beside its arrays and its examples, which an upload counts."""
    return sum(map(scalars_of, _values_in(content))) - (metrics_in(content)[1] is not None)


def news_in(reply: RecordDict, message: RecordDict) -> int:
    """Return the numbers in any other reply, but for single scores and arrays that come back as they went."""
    total = sum(scalars_of(value) for value in _values_in(reply) if not isinstance(value, int | float))
    stored = [each for record in reply.array_records.values() for each in record.values()]
    if any(each.stype != "numpy.ndarray" for each in stored):
        return total + sum(scalars_of(each.data) for each in stored)
    arrays = arrays_in(reply)
    sent = counterparts(arrays, arrays_in(message)) if arrays else {}
    for name, array in arrays.items():
        is_echo = name in sent and np.array_equal(array, sent[name].astype(array.dtype))
        total += 0 if is_echo else array.size
    return total


def metrics_in(content: RecordDict) -> tuple[dict[str, Any], float | None]:
    """Return a reply's own metrics, and its number of examples if it gives one."""
    older = [record for key, record in content.config_records.items() if key.endswith(private.OLDER_METRICS)]
    records: list[Any] = [*older, *content.metric_records.values()]
    metrics = {key: value for record in records for key, value in record.items()}
    counts = [metrics.pop(key) for key in _WEIGHT_KEYS if key in metrics]
    return metrics, float(counts[0]) if counts and isinstance(counts[0], int | float) else None
