"""Models and uploads as Flower records, in both of Flower's APIs."""

from typing import Any

import numpy as np
from flwr.app import Array, ArrayRecord, RecordDict

from flower_ota.channel.checks import InputError
from flower_ota.strategies.encodings.upload import Upload
from flower_ota.strategies.layout import Arrays

_SIDE = "side/"
_NO_ARRAYS = "_empty"  # how the older API writes an empty list
_WEIGHT_KEYS = ("num-examples", "num_examples")


def to_record(arrays: Arrays) -> ArrayRecord:
    """Return arrays as a record."""
    return ArrayRecord({name: Array(np.asarray(array)) for name, array in arrays.items()})


def from_record(record: ArrayRecord) -> Arrays:
    """Return a record's arrays."""
    return {name: array.numpy() for name, array in record.items()}


def upload_to_record(upload: Upload) -> ArrayRecord:
    """Return an upload as one record."""
    report = np.array([upload.device, upload.mean, upload.std, upload.examples], dtype=float)
    arrays: Arrays = {"symbols": upload.symbols, "report": report}
    if upload.sketch is not None:
        arrays["sketch"] = upload.sketch
    return to_record(arrays | {_SIDE + name: array for name, array in upload.side.items()})


def upload_from_record(record: ArrayRecord) -> Upload:
    """Undo `upload_to_record`."""
    arrays = from_record(record)
    device, mean, std, examples = arrays["report"].tolist()
    side = {name.removeprefix(_SIDE): array for name, array in arrays.items() if name.startswith(_SIDE)}
    return Upload(int(device), arrays["symbols"], mean, std, examples, side, sketch=arrays.get("sketch"))


def array_name(content: RecordDict, record: str, name: str) -> str:
    """Return an array's name among all those of a message."""
    return name if len(content.array_records) == 1 else f"{record}/{name}"


def arrays_in(content: RecordDict) -> Arrays:
    """Return all of a message's arrays."""
    arrays = {}
    for key, record in content.array_records.items():
        for name, array in record.items():
            if array.stype != "numpy.ndarray" and name != _NO_ARRAYS:
                raise InputError(f"model: '{name}' is stored as {array.stype}. Only arrays go over the air.")
            if name != _NO_ARRAYS:
                arrays[array_name(content, key, name)] = array.numpy()
    return arrays


def copy_of(content: RecordDict) -> RecordDict:
    """Return a content with records of its own, as if it had been sent."""
    return RecordDict({key: type(record)(dict(record)) for key, record in content.items()})  # type: ignore[arg-type]


def metrics_in(content: RecordDict) -> tuple[dict[str, Any], float | None]:
    """Return a reply's own metrics, and its number of examples if it gives one."""
    older = [record for key, record in content.config_records.items() if key.endswith("res.metrics")]
    records: list[Any] = [*older, *content.metric_records.values()]
    metrics = {key: value for record in records for key, value in record.items()}
    counts = [metrics.pop(key) for key in _WEIGHT_KEYS if key in metrics]
    return metrics, float(counts[0]) if counts and isinstance(counts[0], int | float) else None
