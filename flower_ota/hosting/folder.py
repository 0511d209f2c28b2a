"""A working directory for one run of a ServerApp, so that parallel jobs do not write over each other."""

import logging
import shutil
import tempfile
from collections import deque
from pathlib import Path

logger = logging.getLogger("flower_ota")

_MOST_ENTRIES, _MOST_COPIED_BYTES, _MOST_KEPT_BYTES = 500, 50e6, 1e9


class AppFolder:
    """A likeness of the app's folder: its top is copied, and what is deep, large or hidden is linked."""

    def __init__(self, original: Path) -> None:
        self._scratch = tempfile.TemporaryDirectory(prefix="flower-ota-", ignore_cleanup_errors=True)
        self.path, self._copies = Path(self._scratch.name), dict[Path, int]()
        try:
            self._mirror(original)
        except OSError:  # the folder is on another machine, or this one allows no links
            self.path = original if original.is_dir() else self.path

    def _mirror(self, original: Path) -> None:
        waiting, entries, room = deque([(original, self.path)]), 0, _MOST_COPIED_BYTES
        while waiting:
            source, target = waiting.popleft()
            children = sorted(source.iterdir())
            if source != original and entries + len(children) > _MOST_ENTRIES:
                target.symlink_to(source, target_is_directory=True)
                continue
            target.mkdir(exist_ok=True)
            entries += len(children)
            for child in children:
                copy, is_plain = target / child.name, not (child.name.startswith(".") or child.is_symlink())
                if is_plain and child.is_dir():
                    waiting.append((child, copy))
                elif is_plain and child.is_file() and child.stat().st_size <= room:
                    room -= child.stat().st_size
                    self._copies[copy] = Path(shutil.copy2(child, copy)).stat().st_mtime_ns
                else:
                    copy.symlink_to(child, target_is_directory=child.is_dir())

    def written(self) -> dict[str, bytes]:
        """Return the files that the server has written, by their path in the folder."""
        top, files, room = Path(self._scratch.name), {}, _MOST_KEPT_BYTES
        for file in sorted(top.rglob("*")):
            is_own = file.is_file() and file.resolve() == top.resolve() / file.relative_to(top)
            if is_own and file.stat().st_mtime_ns != self._copies.get(file):
                if (room := room - file.stat().st_size) < 0:
                    logger.warning(
                        "The app's %s is not kept: its files are over 1 GB.", file.relative_to(top)
                    )
                else:
                    files[file.relative_to(top).as_posix()] = file.read_bytes()
        return files

    def remove(self) -> None:
        """Delete it."""
        self._scratch.cleanup()
