"""Users' code as it was when a run began. Every worker and node of the run gets the same copy."""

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
    """Files by path, functions that have no file by reference, and the user's part of the search path.

    A file is read once. Those that code might import later are read before `seal`; one whose name is
    only put together at run time is read when it is imported, and refused if it has changed since.
    """

    functions: dict[str, GivenFunction] = field(default_factory=dict)
    folders: list[str] = field(default_factory=lambda: own_folders(sys.path))
    files: dict[str, bytes] = field(default_factory=dict)
    sealed_at: float | None = None
    digests: dict[str, str] = field(default_factory=dict)  # of files that are too large to be copied
    libraries: set[str] = field(default_factory=set)  # the modules of ours and of libraries that it needs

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
        """Tell whether the file is there, or was."""
        try:
            return str(file) in self.files or Path(file).is_file()
        except OSError:
            return False

    def digest(self, file: str | Path) -> str:
        """Return the SHA-256 of a file, whatever its line ends."""
        return hashlib.sha256(self.read(file).replace(b"\r\n", b"\n")).hexdigest()

    def read_ahead(self, files: Sequence[Path], folders: Sequence[str]) -> None:
        """Read every module in `folders` that these files name, even inside a function, and so on."""
        waiting, seen = list(files), set(files)
        while waiting:
            file = waiting.pop()
            if file.suffix != ".py":
                continue
            with contextlib.suppress(OSError, SyntaxError, ValueError):  # it may never be imported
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
        """Return the files for a message. Functions that have no file never go to a Flower node."""
        files = {path: content.decode("latin-1") for path, content in self.files.items()}
        return zlib.compress(json.dumps([self.folders, files, self.sealed_at]).encode())

    @classmethod
    def from_bytes(cls, packed: bytes) -> "Sources":
        """Undo `to_bytes`."""
        folders, files, sealed_at = json.loads(zlib.decompress(packed))
        return cls({}, folders, {path: text.encode("latin-1") for path, text in files.items()}, sealed_at)


def _named_modules(tree: ast.AST) -> Iterator[tuple[int, str]]:
    """Yield the leading dots and the name of all that imports, or text for `import_module`, could mean."""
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
