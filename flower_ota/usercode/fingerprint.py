"""Computing a digest of a function that has no file, such as one that is defined in a notebook.

A resumed run compares digests to notice that the code has changed. With no file to hash, the digest covers
the function's bytecode and all the values that it uses, such as its globals, defaults and closure.
"""

import functools
import hashlib
import marshal
import sys
from collections import deque
from collections.abc import Collection, Iterator
from types import CellType, CodeType, FunctionType, GeneratorType, MethodType, ModuleType
from typing import Any

import numpy as np

from flower_ota.usercode.places import is_own_module

_ATOMS = {type(None), bool, int, float, complex, str, bytes}
# Python and pickle keep these names in modules and classes. They only say where the code is, or they appear
# once it has been used, so they must not change the digest.
_BOOKKEEPING = {
    *("__builtins__", "__cached__", "__file__", "__loader__", "__path__", "__spec__", "__warningregistry__"),
    *("__annotations__", "__dict__", "__firstlineno__", "__slotnames__", "__weakref__", "_abc_impl"),
}


def fingerprint(root: object, modules: Collection[str] = ()) -> str:
    """Return the SHA-256 digest of `root` and of everything that it refers to.

    Functions and classes from `__main__` or from one of `modules` are digested with their code. Those of
    other modules count only by name, except for lambdas and nested functions, which a name does not identify.
    """
    total, waiting = hashlib.sha256(), [root]
    # Each visited object is kept alive here, so that Python cannot reuse its id for another.
    seen: dict[int, tuple[int, object]] = {}
    while waiting:
        thing = waiting.pop()
        if type(thing) in _ATOMS:
            total.update(marshal.dumps(thing, 2))  # type: ignore[arg-type]
        elif type(thing) in (tuple, frozenset):
            waiting += [*_members(thing), "tuple"]  # type: ignore[arg-type]
        elif id(thing) in seen:
            total.update(b"again %d" % seen[id(thing)][0])
        else:
            seen[id(thing)] = len(seen), thing
            if (values := _values(thing)) is not None:
                total.update(f"{values.dtype}{values.shape}".encode())
                total.update(np.ascontiguousarray(values).reshape(-1).view(np.uint8).data)
            else:
                parts = _parts(thing, modules)
                waiting += [*parts, len(parts), type(thing).__qualname__]
    return total.hexdigest()


def _parts(thing: Any, modules: Collection[str]) -> list[Any]:
    """Return the objects that make up `thing`, which are digested in its place."""
    kind = type(thing)  # `isinstance` would make a lazy proxy load the object that it stands for.
    if issubclass(kind, dict | list | set | deque):
        inside = [*dict.keys(thing), *dict.values(thing)] if issubclass(kind, dict) else list(thing)
        return [*_members(set(inside) if issubclass(kind, set) else inside), _attributes(thing)]
    if issubclass(kind, ModuleType):
        name = object.__getattribute__(thing, "__dict__").get("__name__")
        return [name, *(_entries(vars(thing)) if name in modules else ())]
    is_code = issubclass(kind, type | FunctionType)
    is_foreign = is_code and thing.__module__ not in (*modules, "__main__")
    if is_foreign and (issubclass(kind, type) or "<" not in thing.__qualname__):
        return [thing.__module__, thing.__qualname__]
    if issubclass(kind, type):
        return [thing.__name__, thing.__bases__, *_entries(vars(thing))]
    if kind is FunctionType:
        return _function(thing, modules)
    if kind is CellType:
        return [] if thing == CellType() else [thing.cell_contents]
    return _fixed_parts(thing) or _pickled(thing)


def _function(function: FunctionType, modules: Collection[str]) -> list[Any]:
    """Return a function's code, defaults and closure, and the globals it uses unless it is a library's."""
    parts = [function.__code__, function.__defaults__, function.__kwdefaults__, function.__closure__]
    names, home = function.__globals__, str(function.__globals__.get("__name__"))
    if home in modules or home == "__main__" or home not in sys.modules or is_own_module(home):
        parts += _entries({name: names[name] for name in _global_names(function.__code__) & names.keys()})
    return [*parts, vars(function)]


def _pickled(thing: Any) -> list[Any]:
    """Return the state that pickle would save for an object."""
    attributes = _attributes(thing)
    try:
        reduced = thing.__reduce_ex__(4)
        if isinstance(reduced, str):
            return [reduced]
        parts = [tuple(part) if isinstance(part, Iterator) else part for part in reduced]
    except Exception:  # Open files, locks and the like cannot be pickled.
        return [attributes or repr(thing)]
    return parts if attributes else [*parts, attributes]  # Pickle leaves out an empty __dict__.


def _fixed_parts(thing: Any) -> list[Any] | None:
    """Return the parts of an object that pickle would refuse or save only by name, or else None."""
    kind = type(thing)
    if kind is CodeType:
        return [thing.co_code, thing.co_consts, thing.co_names]
    if kind is MethodType:
        return [thing.__func__, thing.__self__]
    if kind in (staticmethod, classmethod):
        return [thing.__func__]
    if kind is property:
        return [thing.fget, thing.fset]
    if kind is functools.cached_property:
        return [thing.func]
    if kind is GeneratorType:
        return [thing.gi_frame and (thing.gi_frame.f_lasti, tuple(thing.gi_frame.f_locals.values()))]
    if kind is functools._lru_cache_wrapper:
        return [thing.__wrapped__, thing.cache_info().currsize]
    if issubclass(kind, np.memmap):
        return [str(thing.filename), thing.offset, thing.shape]
    return None


def _values(thing: Any) -> Any:
    """Return the numbers of an array or a tensor that lies in memory, or else None."""
    torch, kind = sys.modules.get("torch"), type(thing)
    if torch and issubclass(kind, torch.Tensor) and thing.layout == torch.strided and not thing.is_meta:
        try:
            return thing.numpy(force=True)
        except (TypeError, RuntimeError, ValueError):
            # The tensor has a dtype that NumPy lacks, or it is a lazy parameter with no values yet.
            return None
    return thing if kind is np.ndarray and not thing.dtype.hasobject else None


def _members(items: Collection[Any]) -> list[Any]:
    """Return a collection's items in a fixed order. If all are plain values, they are packed into one."""
    ordered = sorted(items, key=repr) if isinstance(items, set | frozenset) else list(items)
    return [marshal.dumps(ordered, 2)] if set(map(type, ordered)) <= _ATOMS else [*ordered, len(ordered)]


def _entries(names: Any) -> list[Any]:
    return [(name, names[name]) for name in sorted(names.keys() - _BOOKKEEPING, key=str)]


def _attributes(thing: object) -> dict[str, Any] | None:
    try:
        return object.__getattribute__(thing, "__dict__")  # type: ignore[no-any-return]
    except AttributeError:
        return None


def _global_names(code: CodeType) -> set[str]:
    """Return the names that a piece of code, or any function nested in it, may look up as globals."""
    inner = (_global_names(each) for each in code.co_consts if isinstance(each, CodeType))
    return set(code.co_names).union(*inner)
