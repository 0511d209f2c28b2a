"""Models and uploads as Flower records, in which they travel between the server and its nodes."""

import numpy as np
from flwr.app import Array, ArrayRecord

from flower_ota.channel.exchange import Upload
from flower_ota.strategies.layout import Arrays

_BUFFER = "side/"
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
    report = np.array([upload.device, upload.mean, upload.std, upload.examples], dtype=float)
    arrays: Arrays = {"symbols": upload.symbols, "report": report}
    arrays |= {_BUFFER + name: array for name, array in upload.buffers.items()}
    if upload.sketch is not None:
        arrays["sketch"] = upload.sketch
    if upload.not_finite:
        arrays["not finite"] = np.array(upload.not_finite)
    if upload.reference:
        arrays |= {_REFERENCE + name: array for name, array in _upload_arrays(upload.reference).items()}
    return arrays


def _upload_of(arrays: Arrays) -> Upload:
    device, mean, std, examples = arrays["report"].tolist()
    reference = _under(_REFERENCE, arrays)
    return Upload(
        int(device),
        arrays["symbols"],
        mean,
        std,
        examples,
        buffers=_under(_BUFFER, arrays),
        sketch=arrays.get("sketch"),
        not_finite=str(arrays.get("not finite", "")),
        reference=_upload_of(reference) if reference else None,
    )


def _under(prefix: str, arrays: Arrays) -> Arrays:
    return {name.removeprefix(prefix): array for name, array in arrays.items() if name.startswith(prefix)}
