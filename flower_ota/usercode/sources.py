"""A copy of the user's code as it was when a run began.

Every worker and node of the run gets the same copy, so editing a file during the run changes no result.
"""

import ast
import contextlib
import hashlib
import json
import sys
import time
import zlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path

from flower_ota.channel.checks import InputError
from flower_ota.usercode.functions import GivenFunction
from flower_ota.usercode.places import SHARED, module_files, own_folders


@dataclass
class Sources:
    """The user's files and functions for one run.

    Each file is read from disk only once. The files that the code might import are found and read before
    `seal` marks the start of the run. A module whose name is only put together at run time cannot be found in
    advance. It is read when it is imported, and is refused if it has been edited since the start.

    Attributes:
        functions: Copies of the functions that have no file, by reference.
        folders: The user's own part of `sys.path`.
        files: The contents of the files that have been read, by path.
        sealed_at: The time at which the run started, as `time.time` gives it, or None before the start.
        digests: The digests of files that are too large to be copied, such as channel files, by path.
        libraries: The modules of flower-ota and of libraries that the code needs, to be imported in advance.
    """

    functions: dict[str, GivenFunction] = field(default_factory=dict)
    folders: list[str] = field(default_factory=lambda: own_folders(sys.path))
    files: dict[str, bytes] = field(default_factory=dict)
    sealed_at: float | None = None
    digests: dict[str, str] = field(default_factory=dict)
    libraries: set[str] = field(default_factory=set)

    def read(self, file: str | Path) -> bytes:
        """Return a file's contents at the start of the run."""
        if str(file) not in self.files:
            if self.sealed_at is not None and self.sealed_at < Path(file).stat().st_mtime <= time.time():
                raise InputError(
                    f"{file}: it was changed during the run, and is only now imported. Start the run again."
                )
            self.files[str(file)] = Path(file).read_bytes()
        return self.files[str(file)]

    def has(self, file: str | Path) -> bool:
        """Tell whether a file is in this copy or on the disk."""
        try:
            return str(file) in self.files or Path(file).is_file()
        except OSError:
            return False

    def digest(self, file: str | Path) -> str:
        """Return the SHA-256 digest of a file, which is the same for Windows and Unix line ends."""
        return hashlib.sha256(self.read(file).replace(b"\r\n", b"\n")).hexdigest()

    def read_ahead(self, files: Sequence[Path], folders: Sequence[str]) -> None:
        """Read these files, and recursively every module in `folders` that they might import."""
        waiting, seen = list(files), set(files)
        while waiting:
            file = waiting.pop()
            if file.suffix != ".py":
                continue
            # A file that cannot be read or parsed is no error here, since it may never be imported.
            with contextlib.suppress(OSError, SyntaxError, ValueError):
                for level, name in set(_named_modules(ast.parse(self.read(file)))):
                    if not level and name.partition(".")[0] in SHARED:
                        self.libraries |= {"torch"} if name in ("torch", "torchvision") else set()
                        continue
                    bases = file.parents[level - 1 : level] if level else folders
                    named = {each for base in bases for each in module_files(name, base)}
                    waiting += filter(self.has, named - seen)
                    seen |= named

    def seal(self) -> None:
        """Mark the start of the run."""
        self.sealed_at = time.time()

    def to_bytes(self) -> bytes:
        """Pack the files for a message to a Flower node. Functions that have no file are never sent."""
        files = {path: content.decode("latin-1") for path, content in self.files.items()}
        return zlib.compress(json.dumps([self.folders, files, self.sealed_at]).encode())

    @classmethod
    def from_bytes(cls, packed: bytes) -> "Sources":
        """Return the sources that `to_bytes` has packed."""
        folders, files, sealed_at = json.loads(zlib.decompress(packed))
        return cls({}, folders, {path: text.encode("latin-1") for path, text in files.items()}, sealed_at)


def _named_modules(tree: ast.AST) -> Iterator[tuple[int, str]]:
    """Yield every module that a file might import, as its number of leading dots and its name.

    Besides import statements, any string that looks like a module's name counts, since it may be passed to
    `importlib.import_module`. The packages above each module are yielded too.
    """
    for node in ast.walk(tree):
        level, names = 0, []
        if isinstance(node, ast.Import):
            names = [alias.name for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            level, names = node.level, [f"{node.module or ''}.{alias.name}" for alias in node.names]
        elif isinstance(node, ast.Constant) and isinstance(node.value, str) and len(node.value) < 200:
            level, names = len(node.value) - len(node.value.lstrip(".")), [node.value]
        for parts in (name.removesuffix(".*").strip(".").split(".") for name in names):
            if all(map(str.isidentifier, parts)):
                yield from ((level, ".".join(parts[: end + 1])) for end in range(len(parts)))
