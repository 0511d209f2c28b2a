"""Reading the contents of an app's messages, in both of Flower's APIs."""

import copy
import math
from typing import Any

from flwr.app import RecordDict

from flower_ota.channel.checks import InputError
from flower_ota.strategies.apps.evidence import are_equal, counterparts
from flower_ota.strategies.apps.flower_internals import NO_ARRAYS, OLDER_METRICS, OLDER_STATUS
from flower_ota.strategies.layout import Arrays

_WEIGHT_KEYS = ("num-examples", "num_examples")


def array_name(content: RecordDict, record: str, name: str) -> str:
    """Return an array's name in a message, which is RECORD/NAME if there are several ArrayRecords."""
    return name if len(content.array_records) == 1 else f"{record}/{name}"


def arrays_in(content: RecordDict) -> Arrays:
    """Return all of a message's arrays."""
    arrays = {}
    for key, record in content.array_records.items():
        for name, array in record.items():
            if name == NO_ARRAYS:
                continue
            if array.stype != "numpy.ndarray":
                raise InputError(
                    f"model: '{name}' is stored as {array.stype}, but only NumPy arrays can go over the air. "
                    "Build that Array from a NumPy array."
                )
            arrays[array_name(content, key, name)] = array.numpy()
    return arrays


def copy_of(content: RecordDict) -> RecordDict:
    """Return a content that shares no record, list or array with this one, as if it had been sent."""
    copied = RecordDict()
    for key, record in content.items():
        values: dict[str, Any] = {name: copy.copy(value) for name, value in record.items()}
        copied[key] = type(record)(values)
    return copied


def scalars_of(value: object) -> int:
    """Return how many numbers a record's value holds. Four bytes, or four letters, count as one."""
    if isinstance(value, list):
        return sum(map(scalars_of, value))
    return math.ceil(len(value) / 4) if isinstance(value, bytes | str) else 1


def _values_in(content: RecordDict) -> list[Any]:
    """Return the values of the ConfigRecords and MetricRecords, without the older API's status."""
    records: dict[str, Any] = {**content.config_records, **content.metric_records}
    return [value for key in records if not key.endswith(OLDER_STATUS) for value in records[key].values()]


def scalars_in(content: RecordDict) -> int:
    """Count the numbers in a training reply, apart from its arrays and its number of examples."""
    has_examples = metrics_in(content)[1] is not None
    return scalars_of(_values_in(content)) - has_examples


def scalars_in_other_reply(reply: RecordDict, message: RecordDict) -> int:
    """Count the numbers in any other reply. Single scores, and arrays that return unchanged, are free."""
    total = scalars_of([value for value in _values_in(reply) if not isinstance(value, int | float)])
    stored = [array for record in reply.array_records.values() for array in record.values()]
    if any(array.stype != "numpy.ndarray" for array in stored):
        return total + scalars_of([array.data for array in stored])
    arrays = arrays_in(reply)
    sent = counterparts(arrays, arrays_in(message)) if arrays else {}
    for name, array in arrays.items():
        if name not in sent or not are_equal(array, sent[name].astype(array.dtype)):
            total += array.size
    return total


def metrics_in(content: RecordDict) -> tuple[dict[str, Any], float | None]:
    """Return a reply's metrics, and its number of examples if it gives one."""
    older = [record for key, record in content.config_records.items() if key.endswith(OLDER_METRICS)]
    records: list[Any] = [*older, *content.metric_records.values()]
    metrics = {key: value for record in records for key, value in record.items()}
    counts = [metrics.pop(key) for key in _WEIGHT_KEYS if key in metrics]
    has_count = bool(counts) and isinstance(counts[0], int | float)
    return metrics, float(counts[0]) if has_count else None
