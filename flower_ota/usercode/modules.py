"""A private set of modules, in which one group's code, or a job's hooks, run.

Python keeps one module of each name in `sys.modules`, but two groups may each have their own `model.py`. So a
`PrivateModules` is used as a context manager. Inside the `with` block, `sys.modules` holds its modules under
their ordinary names, and other code's modules are set aside. Imports inside functions, `importlib`, pickle
and `inspect` then all work as they would in a separate program. Libraries such as NumPy stay shared.
"""

import functools
import importlib
import importlib.util
import itertools
import os
import pkgutil
import sys
from collections.abc import Sequence
from importlib.machinery import ModuleSpec, PathFinder, SourceFileLoader
from pathlib import Path
from types import CodeType, ModuleType
from typing import NamedTuple

from flower_ota.usercode.places import (
    SHARED,
    is_installed,
    is_own_module,
    location,
    module_files,
    own_folders,
)
from flower_ota.usercode.sources import Sources

# An editable install puts the top of the checkout on the search path. Its folders `channel` and `strategies`
# must not be mistaken for a user's modules of those names.
_CHECKOUT = str(Path(__file__).resolve().parents[2])
_OUR_FOLDERS = ("channel", "strategies")


class Mirror(NamedTuple):
    """A job's private stand-in for an app's folder, so that the files which the app writes stay in the job.

    Attributes:
        original: The top of the directory tree that is mirrored.
        copy: The top of the mirror, which consists of links to the original files.
        folder: The app's folder inside the mirror, which is the app's working directory.
    """

    original: Path
    copy: Path
    folder: Path


def _moved(path: str, old: Path, new: Path) -> str:
    """Return the path under `new` that corresponds to a path under `old`. Any other is left unchanged."""
    # `Path.resolve` would follow the mirror's links.
    whole = Path(os.path.abspath(path))  # noqa: PTH100
    return str(new / whole.relative_to(old)) if whole.is_relative_to(old) else path


class _Loader(SourceFileLoader):
    """A module loader that compiles the run's copy of a file.

    It uses no cached bytecode, because Python's cache misses a quick edit that keeps the file's length.
    """

    def __init__(self, name: str, path: str, sources: Sources, mirror: Mirror | None) -> None:
        super().__init__(name, path)
        self._sources, self._mirror = sources, mirror

    def get_code(self, fullname: str) -> CodeType:
        return compile(self._sources.read(self.path), self.path, "exec", dont_inherit=True)

    def exec_module(self, module: ModuleType) -> None:
        # Files that the code writes next to its own `__file__` then go into the job's mirror too.
        if self._mirror:
            module.__file__ = _moved(self.path, self._mirror.original, self._mirror.copy)
        super().exec_module(module)


class PrivateModules:
    """The modules of one piece of a user's code, which are visible only inside a `with` block.

    A module belongs to the set if it lies under `root` or in the user's own part of the search path, or if
    its package has been passed to `claim`. Inside the block, this object is also a finder on `sys.meta_path`.

    Args:
        sources: The run's copy of the user's files.
        root: The folder in which modules are looked for first.
        mirror: For a Flower app, the job's mirror of its folder.

    Attributes:
        modules: The imported modules by name, which are kept here between `with` blocks.
        files: Every file that has been imported or read, by the name of its module or else its file name.
    """

    def __init__(self, sources: Sources, root: Path | None = None, mirror: Mirror | None = None) -> None:
        self.sources, self.modules, self.files = sources, dict[str, ModuleType](), dict[str, Path]()
        self._root, self._mirror = [] if root is None else [str(root)], mirror
        self._packages: set[str] = set()
        self._tops: set[str] = set()  # These top-level module names belong to this set.
        self._left: set[str] = set()  # These top-level module names are left to the libraries.
        # The user's code has added these folders to the front and to the end of `sys.path`.
        self._before: list[str] = []
        self._after: list[str] = []
        self._others: tuple[int, list[str]] = (-1, [])
        self._depth = 0

    def claim(self, package: str | None) -> None:
        """Count a package as the user's, even if pip has installed it."""
        self._packages |= {package} if package else set()
        self._others = (-1, [])

    def _original(self, path: str) -> str:
        """Return the original of a path inside the mirror. Any other path is left unchanged."""
        return _moved(path, self._mirror.copy, self._mirror.original) if self._mirror else path

    def read_ahead(self) -> None:
        """Copy into `sources` the files that the imported modules may import later.

        The folders that those modules have added to `sys.path` are searched too.
        """
        folders = own_folders([*self._before, *self._root, *self.sources.folders, *self._after])
        self.sources.read_ahead(list(self.files.values()), [*map(self._original, folders)])

    @functools.cached_property
    def _beside(self) -> set[str]:
        """The names of the modules that lie directly in the root folder."""
        importlib.invalidate_caches()
        return {module.name for module in pkgutil.iter_modules(self._root)} - SHARED

    def __enter__(self) -> None:
        self._depth += 1
        if self._depth > 1:
            return
        self._aside = {name: sys.modules.pop(name) for name in self._in_the_way() if name in sys.modules}
        sys.modules.update(self.modules)
        self._count, self._outer_path = len(sys.modules), list(sys.path)
        # The root goes after the existing path, so that it hides no module from the libraries. `find_spec`
        # still searches it first for the user's own imports.
        self._lent = [each for each in (*self._root, *self.sources.folders) if each not in sys.path]
        sys.path[:] = [*self._before, *sys.path, *self._lent, *self._after]
        self._inner_path = list(sys.path)
        sys.meta_path.insert(0, self)

    def __exit__(self, *error: object) -> None:
        self._depth -= 1
        if self._depth:
            return
        sys.meta_path.remove(self)
        if len(sys.modules) != self._count:
            self._adopt_new_modules()
        self.modules.update({name: sys.modules.pop(name) for name in self.modules if name in sys.modules})
        if sys.path != self._inner_path:
            self._adopt_new_folders()
        sys.path[:] = self._outer_path
        sys.modules.update(self._aside)

    def _in_the_way(self) -> list[str]:
        """Return the names of imported modules that must be set aside, since they could pass for ours."""
        if self._others[0] != len(sys.modules):
            names, claimed = list(sys.modules), self._beside | self._packages | self._tops
            tops = {name for name in names if "." not in name and (name in claimed or is_own_module(name))}
            tops -= self._left
            self._others = len(names), [name for name in names if name.partition(".")[0] in tops]
        return self._others[1]

    def _adopt_new_modules(self) -> None:
        """Add to this set the user's modules that were imported, or put into `sys.modules` by hand."""
        names = list(sys.modules)
        self._tops |= {name for name in names if "." not in name and is_own_module(name)} - self._left
        for name in names:
            if name.partition(".")[0] in self._tops and name not in self.modules:
                module = self.modules[name] = sys.modules[name]
                if str(file := getattr(module, "__file__", "")).endswith(".py") and self.sources.has(file):
                    self.files.setdefault(name, Path(self._original(file)))

    def _adopt_new_folders(self) -> None:
        """Remember what the user's code has added to `sys.path`. A library's additions stay for everyone."""
        self._before, self._after = self._front(), []
        for index, entry in enumerate(sys.path):
            if entry not in self._inner_path and isinstance(entry, str) and is_installed(entry):
                self._outer_path.insert(index, entry)
            elif entry not in (*self._outer_path, *self._before, *self._lent):
                self._after.append(entry)

    def _front(self) -> list[str]:
        """Return the folders that the user's code has put at the front of `sys.path`."""
        return own_folders(itertools.takewhile(lambda entry: entry not in self._outer_path, sys.path))

    def find_spec(
        self, name: str, path: Sequence[str] | None = None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        """Find one of the user's modules for the import system, or return None for any other module."""
        top = name.partition(".")[0]
        if top in SHARED or top in self._left or (path is not None and top not in self._tops):
            return None
        folders = list(path) if path is not None else self._search_path(name)
        spec = self._find(name, folders, path)
        if spec is None or (place := location(spec)) is None:
            return None
        if path is None and top not in self._packages and not self._is_own(place):
            self._left |= set() if is_installed(place) else {top}
            return None
        self._tops.add(top)
        if isinstance(spec.loader, SourceFileLoader):
            spec.loader = _Loader(name, place, self.sources, self._mirror)
            self.files[name] = Path(place)
        elif spec.submodule_search_locations is not None:
            spec.submodule_search_locations = list(spec.submodule_search_locations)
        return spec

    def _search_path(self, name: str) -> list[str]:
        folders = [self._original(str(each)) for each in (*self._front(), *self._root, *sys.path)]
        return [each for each in folders if name not in _OUR_FOLDERS or each != _CHECKOUT]

    def _find(self, name: str, folders: list[str], path: Sequence[str] | None) -> ModuleSpec | None:
        """Return the spec of a module in one of `folders`, or None.

        The run's copy of the files is searched too, since the originals may be gone or be on another machine.
        """
        last = name.rpartition(".")[2]
        spec = PathFinder.find_spec(name, folders)
        if spec is not None and spec.has_location:
            return spec
        for file in (each for folder in folders for each in module_files(last, Path(folder).absolute())):
            if str(file) in self.sources.files:
                return importlib.util.spec_from_file_location(name, file)
        if spec is not None:
            return spec
        places = [Path(folder, last).absolute() for folder in folders]
        known = {folder for file in self.sources.files for folder in Path(file).parents}
        if packages := [str(place) for place in places if place in known]:
            spec = ModuleSpec(name, None, is_package=True)
            spec.submodule_search_locations = packages
            return spec
        # Some editable installs are found by a finder of their own.
        finders = (
            each for each in sys.meta_path if not isinstance(each, PrivateModules) and each is not PathFinder
        )
        return next(filter(None, (finder.find_spec(name, path) for finder in finders)), None)

    def _is_own(self, place: str) -> bool:
        """Tell whether the module at `place`, which is being imported, belongs to the user's code.

        Some libraries write modules into temporary folders and import them. So outside the user's known
        folders, the answer depends on whose code has asked for the import.
        """
        if any(Path(place).is_relative_to(folder) for folder in self._root):
            return not is_installed(place) or is_installed(self._root[0])
        if is_installed(place):
            return False
        if any(Path(place).is_relative_to(folder) for folder in self.sources.folders):
            return True
        frame = sys._getframe(2)
        while frame.f_back and str(frame.f_globals.get("__name__")).startswith("importlib"):
            frame = frame.f_back
        is_ours = str(frame.f_globals.get("__name__")).startswith("flower_ota")
        return is_ours or not is_installed(frame.f_code.co_filename)

    def import_file(self, file: Path) -> ModuleType:
        """Import a file under the root, and return its module.

        A file that is named like a library is imported under another name, so that it does not hide the
        library.
        """
        name = ".".join(file.relative_to(self._root[0]).with_suffix("").parts).removesuffix(".__init__")
        with self:
            if file.parent != Path(self._root[0]):
                return importlib.import_module(name)
            libraries = [each for each in sys.path if is_installed(each) and each not in self._root]
            rival = PathFinder.find_spec(name, libraries)
            if name in SHARED or "." in name or (rival is not None and rival.has_location):
                self._left.add(name)
                sys.modules.update({k: each for k, each in self._aside.items() if k.split(".")[0] == name})
                name, self._others = f"flower_ota_plugin_{name.replace('.', '_')}", (-1, [])
            if name not in sys.modules:
                loader = _Loader(name, str(file), self.sources, self._mirror)
                spec = ModuleSpec(name, loader, origin=str(file))
                spec.has_location = True
                self._tops.add(name)
                self.files[name], self._count = file, -1
                sys.modules[name] = importlib.util.module_from_spec(spec)
                loader.exec_module(sys.modules[name])
            return sys.modules[name]

    def read(self, file: Path) -> bytes:
        """Read a file that belongs with the code, such as an app's pyproject.toml, and add it to `files`."""
        self.files[file.name] = file
        return self.sources.read(file)

    def locate(self, name: str) -> Path | None:
        """Return the file that importing `name` would run, as far as that can be told without running it."""
        top = name.partition(".")[0]
        if top in SHARED or not top.isidentifier():
            return None
        folders = [*self._root, *sys.path, *self.sources.folders]
        folders = [each for each in folders if top not in _OUR_FOLDERS or each != _CHECKOUT]
        if (place := location(self._find(top, folders, None))) is None:
            return None
        above = Path(place).absolute().parents[place.endswith("__init__.py")]
        return next(filter(self.sources.has, module_files(name, above)), None)
