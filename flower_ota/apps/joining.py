"""Packing the message contents of several jobs into one message, and unpacking them again.

Flower has an overhead for each array that it sends, so all arrays are concatenated into a single one. An
index in JSON records their names, types and shapes.
"""

import json
from collections.abc import Mapping

from flwr.app import Array, ArrayRecord, ConfigRecord, RecordDict

_INDEX, _BYTES = "joined index", "joined bytes"


def joined(parts: Mapping[str, RecordDict]) -> RecordDict:
    """Pack named contents into one. They may hold only ArrayRecords and ConfigRecords."""
    content, index, chunks = RecordDict(), [], []
    for name, part in parts.items():
        for key, config in part.config_records.items():
            content[f"{name}/{key}"] = config
        for key, record in part.array_records.items():
            arrays = [
                [own, each.dtype, each.shape, each.stype, len(each.data)] for own, each in record.items()
            ]
            index.append([name, key, arrays])
            chunks += [each.data for each in record.values()]
    data = b"".join(chunks)
    content[_INDEX] = ConfigRecord({"json": json.dumps(index)})
    content[_BYTES] = ArrayRecord({"all": Array("uint8", (len(data),), "bytes", data)})
    return content


def is_joined(content: RecordDict) -> bool:
    """Tell whether a content comes from `joined`."""
    return _INDEX in content


def parts_of(content: RecordDict) -> dict[str, RecordDict]:
    """Return the contents that `joined` has packed, by name."""
    parts: dict[str, RecordDict] = {}
    for path, config in content.config_records.items():
        if path != _INDEX:
            name, _, key = path.partition("/")
            parts.setdefault(name, RecordDict())[key] = config
    data, start = content.array_records[_BYTES]["all"].data, 0
    for name, key, arrays in json.loads(str(content.config_records[_INDEX]["json"])):
        record = parts[name][key] = ArrayRecord()
        for own, dtype, shape, stype, length in arrays:
            record[own] = Array(dtype, tuple(shape), stype, data[start : start + length])
            start += length
    return parts
