"""Models, uploads and encodings as Flower records."""

import json
from dataclasses import asdict

import numpy as np
from flwr.app import Array, ArrayRecord, ConfigRecord

from flower_ota.channel.randomness import Streams
from flower_ota.strategies.encoding import Encoding
from flower_ota.strategies.layout import Arrays, Layout
from flower_ota.strategies.upload import Upload

# The keys under which the strategy and the mod add their records to a message.
INSTRUCTIONS, UPLOAD, PARTITIONS = "ota-instructions", "ota-upload", "ota-partitions"

_SIDE = "side/"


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
    return Upload(int(device), arrays["symbols"], mean, std, int(examples), side, arrays.get("sketch"))


def instructions_to_record(layout: Layout, encoding: Encoding, server_round: int) -> ConfigRecord:
    """Return all that a device needs to encode its model."""
    return ConfigRecord({"json": json.dumps([asdict(layout), asdict(encoding), server_round])})


def instructions_from_record(record: ConfigRecord) -> tuple[Layout, Encoding, int]:
    """Undo `instructions_to_record`."""
    layout, encoding, server_round = json.loads(str(record["json"]))
    air, side = ({name: tuple(shape) for name, shape in layout[part].items()} for part in ("air", "side"))
    encoding |= {"lengths": tuple(encoding["lengths"]), "streams": Streams(**encoding["streams"])}
    return Layout(air, side), Encoding(**encoding), server_round
