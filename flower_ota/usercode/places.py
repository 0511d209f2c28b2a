"""Telling a user's own code from libraries, by where its files lie.

Libraries are imported once and shared by all groups. A user's own modules are private to each group.
"""

import functools
import os
import sys
import sysconfig
from collections.abc import Callable, Iterable
from importlib.machinery import ModuleSpec
from pathlib import Path

# These modules always count as libraries, even if they come from a checkout on the search path or the user
# has a file of the same name.
SHARED = sys.stdlib_module_names | {
    *("flower_ota", "flwr", "ray", "torch", "torchvision", "numpy", "scipy", "sklearn", "pandas"),
    *("__main__", "__mp_main__"),
}

# A reference to a function of a script or a notebook starts with this.
MAIN = "__main__:"

_STANDARD = {Path(sysconfig.get_path(name)) for name in ("stdlib", "platstdlib")}


@functools.lru_cache(maxsize=4096)
def is_installed(path: str) -> bool:
    """Tell whether a file or folder belongs to Python, or to a package that pip has put somewhere."""
    folders = Path(path), *Path(path).parents
    if any(each.name in ("site-packages", "dist-packages") or each in _STANDARD for each in folders):
        return True
    # `pip install --target` leaves its records beside the packages.
    return any(str(each) in sys.path and any(each.glob("*.dist-info/RECORD")) for each in folders)


def own_folders(entries: Iterable[object]) -> list[str]:
    """Return those entries of a search path that hold no libraries, as absolute paths."""
    folders = (str(Path(entry).absolute()) for entry in entries if isinstance(entry, str))
    return [folder for folder in dict.fromkeys(folders) if not is_installed(folder)]


def location(spec: ModuleSpec | None) -> str | None:
    """Return a module's file, or the first folder of a package that has no `__init__.py`."""
    if not isinstance(spec, ModuleSpec):
        return None
    return spec.origin if spec.has_location else next(iter(spec.submodule_search_locations or ()), None)


def is_own_module(name: str) -> bool:
    """Tell whether a module has been imported already, and comes from one of the user's folders."""
    top = name.partition(".")[0]
    if top in SHARED or top not in sys.modules:
        return False
    try:  # Ordinary attribute access would make a lazy module load itself.
        place = location(object.__getattribute__(sys.modules[top], "__spec__"))
    except AttributeError:
        return False
    return place is not None and not is_installed(os.fspath(place))


def module_files(name: str, folder: str | Path) -> list[Path]:
    """Return the files that a dotted name could mean under a folder of the search path."""
    stem = Path(folder, *name.split("."))
    return [stem / "__init__.py", stem.with_name(f"{stem.name}.py")]


def import_root(file: Path, exists: Callable[[Path], bool]) -> Path:
    """Return the folder from which a file is imported: its own, or the one above its package."""
    root = file.parent
    while exists(root / "__init__.py") and root != root.parent:
        root = root.parent
    return root
