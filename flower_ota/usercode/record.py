"""The record of the users' files that a job has imported, which its checkpoint keeps."""

import os
from pathlib import Path
from typing import Any, NamedTuple

from flower_ota.channel.checks import InputError
from flower_ota.usercode.modules import PrivateModules
from flower_ota.usercode.references import Reference
from flower_ota.usercode.sources import Sources


class ImportedFile(NamedTuple):
    """`path` is relative to the file that the config names. A function that has no file has none."""

    path: str
    sha256: str


# By module name.
Imported = dict[str, ImportedFile]
# By the key that names the code, such as `groups.mine.task` or `solver`.
CodeRecord = dict[str, Imported]


def imported(reference: Reference, modules: PrivateModules) -> Imported:
    """Return the files that a reference's code has imported so far."""
    sources = modules.sources
    home = reference.home(sources)
    files = {
        name: ImportedFile(_relative(file, home), sources.digest(file))
        for name, file in modules.files.items()
        if sources.has(file)
    }
    if reference.text in sources.functions:
        files[reference.text] = ImportedFile("", sources.functions[reference.text].digest)
    return files


def _relative(file: Path, home: Path) -> str:
    try:
        return Path(os.path.relpath(file, home)).as_posix()
    except ValueError:  # another drive
        return str(file)


def changed(reference: Reference, before: Imported, sources: Sources) -> str | None:
    """Return the first file or function that is not what it was `before`, wherever it now lies."""
    home, modules = reference.home(sources), PrivateModules(sources, reference.root(sources))
    for name, old in before.items():
        if not old.path:
            if name not in sources.functions or sources.functions[name].digest != old.sha256:
                return name
            continue
        file = Path(os.path.normpath(home / old.path))
        if old.path.startswith("..") or not sources.has(file):  # the search path may now lead elsewhere
            file = modules.locate(name) or file
        if not sources.has(file) or sources.digest(file) != old.sha256:
            return str(file)
    return None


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
