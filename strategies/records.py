"""Models and uploads as Flower records, in which they travel between the server and its nodes."""

import numpy as np
from flwr.app import Array, ArrayRecord

from flower_ota.channel.exchange import Upload
from flower_ota.strategies.layout import Arrays

_BUFFER = "side/"
_NOT_FINITE = "not finite/"
_REFERENCE = "reference/"


def to_record(arrays: Arrays) -> ArrayRecord:
    """Return arrays as a record."""
    return ArrayRecord({name: Array(np.asarray(array)) for name, array in arrays.items()})


def from_record(record: ArrayRecord) -> Arrays:
    """Return a record's arrays."""
    return {name: array.numpy() for name, array in record.items()}


def upload_to_record(upload: Upload) -> ArrayRecord:
    """Return an upload as one record."""
    return to_record(_upload_arrays(upload))


def upload_from_record(record: ArrayRecord) -> Upload:
    """Return the upload that `upload_to_record` has put into a record."""
    return _upload_of(from_record(record))


def _upload_arrays(upload: Upload) -> Arrays:
    report = np.array([upload.devices, upload.mean, upload.std, upload.examples], dtype=float)
    arrays: Arrays = {"symbols": upload.symbols, "report": report}
    arrays |= {_BUFFER + name: array for name, array in upload.buffers.items()}
    if upload.sketch is not None:
        arrays["sketch"] = upload.sketch
    for device in upload.not_finite.keys() & set(upload.devices.tolist()):
        arrays[f"{_NOT_FINITE}{device}"] = np.array(upload.not_finite[device])
    if upload.reference:
        arrays |= {_REFERENCE + name: array for name, array in _upload_arrays(upload.reference).items()}
    return arrays


def _upload_of(arrays: Arrays) -> Upload:
    devices, mean, std, examples = arrays["report"]
    reference = _under(_REFERENCE, arrays)
    return Upload(
        devices.astype(np.int64),
        arrays["symbols"],
        mean,
        std,
        examples,
        buffers=_under(_BUFFER, arrays),
        sketch=arrays.get("sketch"),
        not_finite={int(device): str(name) for device, name in _under(_NOT_FINITE, arrays).items()},
        reference=_upload_of(reference) if reference else None,
    )


def _under(prefix: str, arrays: Arrays) -> Arrays:
    return {name.removeprefix(prefix): array for name, array in arrays.items() if name.startswith(prefix)}
