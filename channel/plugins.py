"""Loading users' code, named as `package.module:name` or `path/to/file.py:name`."""

import functools
import importlib
import importlib.util
import sys
import zlib
from pathlib import Path
from types import ModuleType
from typing import Any

from flower_ota.channel.checks import InputError, suggestion


def is_reference(text: str) -> bool:
    """Tell whether `text` names users' code, as opposed to a built-in choice."""
    return ":" in text


def anchored(reference: str, folder: Path) -> str:
    """Return a reference to a file with its path made absolute from `folder`; others are unchanged."""
    source, _, name = reference.rpartition(":")
    return f"{(folder / Path(source).expanduser()).resolve()}:{name}" if source.endswith(".py") else reference


@functools.cache
def load_callable(key: str, reference: str) -> Any:
    """Import what `reference` names. `key` is the setting that holds it, for error messages."""
    source, _, name = reference.rpartition(":")
    if not source or not name:
        raise InputError(f"{key}: '{reference}' names no code. Write file.py:name or package.module:name.")
    if source.endswith(".py") and not Path(source).is_file():
        raise InputError(f"{key}: the file {source} does not exist. Paths are relative to the config file.")
    try:
        module = (
            _import_file(Path(source).resolve())
            if source.endswith(".py")
            else importlib.import_module(source)
        )
    except (Exception, SystemExit) as error:
        raise InputError(
            f"{key}: {source} does not import ({type(error).__name__}: {error}). "
            "Mend it, or install what it needs."
        ) from error
    found = getattr(module, name, None)
    if not callable(found):
        public = [word for word, value in vars(module).items() if callable(value) and word[0] != "_"]
        raise InputError(f"{key}: {source} has no function '{name}'. {suggestion(name, public)}")
    return found


def _import_file(path: Path) -> ModuleType:
    """Import a file so that it finds its own package, or else the modules beside it."""
    root = path.parent
    while (root / "__init__.py").is_file():
        root = root.parent
    if str(root) not in sys.path:
        sys.path.append(str(root))
    if root != path.parent:
        return importlib.import_module(".".join(path.relative_to(root).with_suffix("").parts))
    name = f"flower_ota_plugin_{zlib.crc32(bytes(path)):08x}"
    if name not in sys.modules:
        spec = importlib.util.spec_from_file_location(name, path)
        if spec is None or spec.loader is None:
            raise ImportError("not a Python file")
        sys.modules[name] = importlib.util.module_from_spec(spec)
        try:
            spec.loader.exec_module(sys.modules[name])
        except BaseException:
            del sys.modules[name]
            raise
    return sys.modules[name]
