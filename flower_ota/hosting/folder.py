"""The private working folder of one job's Flower app, which keeps jobs from seeing each other's files.

The folder is a *mirror* of the app's own: its code and saved models are copied, and the rest are symbolic
links. A Python audit hook replaces a link with a copy just before the app writes to it.
"""

import contextlib
import functools
import logging
import os
import shutil
import sys
import tempfile
from collections import deque
from pathlib import Path
from typing import Any

from flower_ota.usercode.modules import Mirror

logger = logging.getLogger("flower_ota")

_LEVELS_ABOVE = 2
_MOST_ENTRIES = 500
_MOST_COPIED_BYTES = 50e6
_MOST_KEPT_BYTES = 1e9
# Compiled code writes these files without triggering the audit hook, and so would overwrite the original
# through a link. They are therefore copied in advance.
_SAVED_MODELS = (".pt", ".pth", ".ckpt", ".safetensors", ".h5", ".keras", ".db", ".sqlite")

_open_trees: set[Path] = set()


class AppFolder:
    """A mirror of the app's folder `original`, built inside the folder `tree`.

    The two folders above `original` are mirrored too, so that paths such as `../data` work. If `tree` exists,
    another process of the same job has built it, and it is used as it is.
    """

    def __init__(self, original: Path, tree: Path) -> None:
        top = [original, *original.parents][: _LEVELS_ABOVE + 1][-1]
        self.mirror = Mirror(top, tree, tree / original.relative_to(top))
        self._original = original
        if not tree.exists():
            self._build()
        _watch_writes()
        _open_trees.add(tree)

    def _build(self) -> None:
        """Build the mirror under a temporary name and rename it, since several nodes may do this at once."""
        top = self.mirror.original
        tree = self.mirror.copy
        tree.parent.mkdir(parents=True, exist_ok=True)
        draft = Path(tempfile.mkdtemp(dir=tree.parent))
        folder = draft / self._original.relative_to(top)
        folder.mkdir(parents=True, exist_ok=True)
        if self._original.is_dir():  # On a node, the path may exist only on the server's machine.
            _fill(folder, self._original)
            for copy, above in zip(folder.parents[:_LEVELS_ABOVE], self._original.parents, strict=False):
                if copy.is_relative_to(draft):
                    _link_children(copy, above)
        with contextlib.suppress(OSError):
            draft.rename(tree)

    def written(self) -> dict[str, bytes]:
        """Return the files that the job has written, by their path in the folder."""
        files = {}
        bytes_left = _MOST_KEPT_BYTES
        for parent, _, names in os.walk(self.mirror.folder):
            for file in (Path(parent, name) for name in sorted(names)):
                path = file.relative_to(self.mirror.folder)
                original = self._original / path
                if not file.is_file():
                    continue
                if file.is_symlink():
                    if file.suffix in _SAVED_MODELS and file.stat().st_mtime > file.lstat().st_mtime:
                        logger.warning(
                            "The app has overwritten the original file %s, which all jobs share. Move that "
                            "file out of the app's folder.",
                            original,
                        )
                elif original.is_file() and file.stat().st_mtime_ns == original.stat().st_mtime_ns:
                    continue
                elif file.stat().st_size > bytes_left:
                    logger.warning(
                        "The app's file %s is not kept with the results, since the files that the app has "
                        "written exceed 1 GB in all.",
                        path,
                    )
                elif file.suffix != ".py" or not original.exists():
                    files[path.as_posix()] = file.read_bytes()
                    bytes_left -= file.stat().st_size
        return files

    def close(self) -> None:
        """Stop watching for writes to the folder. It is deleted by whoever made the folder above `tree`."""
        _open_trees.discard(self.mirror.copy)


def _link_children(copy: Path, original: Path) -> None:
    with contextlib.suppress(OSError):  # We may not have permission to list it.
        for child in original.iterdir():
            if not (copy / child.name).exists():
                (copy / child.name).symlink_to(child, child.is_dir())


def _link(link: Path, original: Path) -> None:
    try:
        link.symlink_to(original, original.is_dir())
    except OSError:  # Windows allows links only with a privilege.
        if not original.name.startswith("."):
            (shutil.copytree if original.is_dir() else shutil.copy2)(original, link)


def _fill(folder: Path, original: Path) -> None:
    """Mirror `original` into `folder`, breadth first.

    Code and saved models are copied up to a total size, and other files are linked. A subfolder becomes a
    single link if it holds results, or if it would take the mirror past `_MOST_ENTRIES` entries.
    """
    waiting = deque([(original, folder)])
    entries = 0
    bytes_left = _MOST_COPIED_BYTES
    while waiting:
        source, target = waiting.popleft()
        is_results = (source / "run.json").exists()  # Other jobs may be writing there.
        children = [] if is_results and source != original else sorted(source.iterdir())
        if source != original and (is_results or entries + len(children) > _MOST_ENTRIES):
            _link(target, source)
            continue
        target.mkdir(exist_ok=True)
        entries += len(children)
        for child in children:
            is_plain = not child.name.startswith(".") and not child.is_symlink() and os.access(child, os.R_OK)
            is_copied = is_plain and child.is_file() and child.suffix in (".py", *_SAVED_MODELS)
            if is_plain and child.is_dir():
                waiting.append((child, target / child.name))
            elif is_copied and child.stat().st_size <= bytes_left:
                bytes_left -= child.stat().st_size
                shutil.copy2(child, target / child.name)
            else:
                _link(target / child.name, child)


@functools.cache
def _watch_writes() -> None:
    sys.addaudithook(_before_writing)


def _before_writing(event: str, arguments: tuple[Any, ...]) -> None:
    if event == "open" and arguments[2] & (os.O_WRONLY | os.O_RDWR):
        _unshare(arguments[0], is_opened=True)
    elif event in ("os.mkdir", "os.remove", "os.rmdir", "os.rename"):
        for path in arguments[: 2 if event == "os.rename" else 1]:
            _unshare(path, is_opened=False)


def _unshare(named: Any, is_opened: bool) -> None:
    """Replace the links along a path that is about to change, so that the original files stay untouched.

    The last part of the path is replaced only if it `is_opened` for writing, since removing or renaming a
    link does not affect its target.
    """
    if not _open_trees or isinstance(named, int):
        return
    try:
        path = Path(os.path.abspath(os.fsdecode(named)))  # noqa: PTH100  # `resolve` would follow the links
    except OSError:  # The working directory is gone.
        return
    tree = next((parent for parent in path.parents if parent in _open_trees), None)
    if tree is None:
        return
    for step in [*reversed(path.parents), path]:
        if tree not in step.parents or not step.is_symlink() or (step == path and not is_opened):
            continue
        original = step.resolve()
        if original.is_relative_to(tree):  # The app has made this link itself.
            continue
        step.unlink()
        if original.is_dir():
            step.mkdir()
            _link_children(step, original)
        elif original.is_file():
            shutil.copyfile(original, step)
