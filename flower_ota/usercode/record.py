"""The record of which of the user's files a job has imported, and of their contents.

A checkpoint stores this record, so that a run is not resumed with code that has changed.
"""

import os
from pathlib import Path
from typing import Any, NamedTuple

from flower_ota.channel.checks import InputError
from flower_ota.usercode.modules import PrivateModules
from flower_ota.usercode.references import Reference
from flower_ota.usercode.sources import Sources


class ImportedFile(NamedTuple):
    """One file that a job has imported.

    Attributes:
        path: Its path, relative to the app's folder or to the folder of the file that the config names. It is
            empty for a function that has no file.
        sha256: The digest of its contents.
    """

    path: str
    sha256: str


# The files of one piece of code are listed by module name.
Imported = dict[str, ImportedFile]
# A job's record lists those files by the key that names the code, such as `groups.mine.task` or `solver`.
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
    except ValueError:  # On Windows, no relative path leads to another drive.
        return str(file)


def changed(reference: Reference, before: Imported, sources: Sources) -> str | None:
    """Return the first file or function that differs from the record `before`, or None if none does.

    The files are looked for relative to the code's present place, so moving a project is not a change.
    """
    home, modules = reference.home(sources), PrivateModules(sources, reference.root(sources))
    for name, old in before.items():
        if not old.path:
            if name not in sources.functions or sources.functions[name].digest != old.sha256:
                return name
            continue
        file = Path(os.path.normpath(home / old.path))
        # The search path may now lead to the module in another place.
        if old.path.startswith("..") or not sources.has(file):
            file = modules.locate(name) or file
        if not sources.has(file) or sources.digest(file) != old.sha256:
            return str(file)
    return None


def merged(*records: CodeRecord) -> CodeRecord:
    """Return the union of several records, and refuse them if they disagree on a module's contents."""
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
    """Rebuild a record that was stored as JSON, in which each `ImportedFile` became a list."""
    return {key: {name: ImportedFile(*file) for name, file in files.items()} for key, files in data.items()}
