"""The record of the users' files that a job has imported, which its checkpoint keeps."""

from typing import Any, NamedTuple

from flower_ota.channel.checks import InputError


class ImportedFile(NamedTuple):
    """`path` is relative to the file that the config names. A function that has no file has none."""

    path: str
    sha256: str


# By module name.
Imported = dict[str, ImportedFile]
# By the key that names the code, such as `groups.mine.task` or `solver`.
CodeRecord = dict[str, Imported]


def merged(*records: CodeRecord) -> CodeRecord:
    """Return all that the records hold. They must agree on the contents of each module."""
    total: CodeRecord = {}
    for record in records:
        for key, files in record.items():
            for name, file in files.items():
                if total.setdefault(key, {}).setdefault(name, file).sha256 != file.sha256:
                    raise InputError(
                        f"{key}: {file.path or name} is not the same in all parts of this job. Put the same "
                        "code on every machine, and give --out a new folder if it was edited."
                    )
    return total


def record_from_json(data: dict[str, dict[str, Any]]) -> CodeRecord:
    """Return a record that has been through JSON."""
    return {key: {name: ImportedFile(*file) for name, file in files.items()} for key, files in data.items()}
