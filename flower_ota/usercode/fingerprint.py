"""Walking through all that some objects hold, to tell whether it has changed and to put it back.

A task must have fresh globals in every job, yet load its data only once. So its modules are not run
again: what a job has changed in them is undone, and a second survey proves that nothing else differs.
"""

import functools
import hashlib
import marshal
import random
import sys
from collections import deque
from collections.abc import Callable, Collection, Iterable, Iterator
from types import CellType, CodeType, FunctionType, GeneratorType, MethodType, ModuleType
from typing import Any

import numpy as np

from flower_ota.usercode.places import is_own_module

_ATOMS = {type(None), bool, int, float, complex, str, bytes}
# Python and pickle keep these in modules and classes. They say where code is, or come and go with use.
_BOOKKEEPING = {
    *("__builtins__", "__cached__", "__file__", "__loader__", "__path__", "__spec__", "__warningregistry__"),
    *("__annotations__", "__dict__", "__firstlineno__", "__slotnames__", "__weakref__", "_abc_impl"),
}
_EMPTY = object()


class Survey:
    """A `digest` of everything that `roots` hold, and the means to `undo` later changes to it.

    The code of the `modules`, and code that has no module, is gone through; other code counts by name.
    Objects whose ids are in `shared` belong to a library, and are neither looked into nor put back.
    """

    def __init__(self, roots: object, modules: Collection[str] = (), shared: Collection[int] = ()) -> None:
        self._modules, self._undoing = modules, list[Callable[[], object]]()
        total, waiting = hashlib.sha256(), [roots]
        seen: dict[int, tuple[int, object]] = {}  # it keeps each object alive, so that no id comes twice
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
                    parts = [id(thing)] if id(thing) in shared else self._parts(thing)
                    waiting += [*parts, len(parts), type(thing).__qualname__]
        self.digest = total.hexdigest()

    def undo(self) -> None:
        """Put back globals, attributes, containers and generators. Arrays are not copied, and so stay."""
        for step in self._undoing:
            step()

    def _parts(self, thing: Any) -> list[Any]:
        kind = type(thing)  # `isinstance` would ask a proxy, and so load what it stands for
        if issubclass(kind, dict | list | set | deque):
            self._undoing.append(functools.partial(_refill, thing, _contents(thing)))
            inside = [*dict.keys(thing), *dict.values(thing)] if issubclass(kind, dict) else _contents(thing)
            return [*_members(set(inside) if issubclass(kind, set) else inside), _attributes(thing)]
        if issubclass(kind, ModuleType):
            name = object.__getattribute__(thing, "__dict__").get("__name__")
            return [name, *(self._namespace(vars(thing)) if name in self._modules else ())]
        if issubclass(kind, type | FunctionType) and self._is_named(thing):
            return [thing.__module__, thing.__qualname__]
        if issubclass(kind, type):
            self._undoing.append(functools.partial(_reset_class, thing, dict(vars(thing))))
            return [thing.__name__, thing.__bases__, *_entries(vars(thing))]
        if kind is FunctionType:
            return self._function(thing)
        if kind is CellType:
            return self._cell(thing)
        return _fixed_parts(thing) or self._pickled(thing)

    def _cell(self, cell: CellType) -> list[Any]:
        try:
            self._undoing.append(functools.partial(setattr, cell, "cell_contents", cell.cell_contents))
        except ValueError:  # it is empty
            return []
        return [cell.cell_contents]

    def _namespace(self, names: dict[str, Any]) -> list[Any]:
        self._undoing.append(functools.partial(_refill, names, list(names.items())))
        return _entries(names)

    def _is_named(self, code: Any) -> bool:
        """Tell whether a class or function is found by its name in a module that is not gone through."""
        if code.__module__ in self._modules or code.__module__ == "__main__":
            return False
        return isinstance(code, type) or "<" not in code.__qualname__

    def _function(self, function: FunctionType) -> list[Any]:
        parts = [function.__code__, function.__defaults__, function.__kwdefaults__, function.__closure__]
        names, home = function.__globals__, str(function.__globals__.get("__name__"))
        if home in self._modules or home == "__main__" or home not in sys.modules or is_own_module(home):
            if home not in self._modules:
                self._undoing.append(functools.partial(_refill, names, list(names.items())))
            used = sorted(_global_names(function.__code__) & names.keys())
            parts += _entries({name: names[name] for name in used})
        return [*parts, vars(function)]

    def _pickled(self, thing: Any) -> list[Any]:
        """Return what pickle would keep of an object: its own account of its state."""
        try:
            reduced = thing.__reduce_ex__(4)
            if isinstance(reduced, str):
                return [reduced]
            parts = [tuple(part) if isinstance(part, Iterator) else part for part in reduced]
        except Exception:  # open files, locks and the like
            return [_attributes(thing) or repr(thing)]
        generators = random.Random | np.random.BitGenerator | np.random.RandomState
        if isinstance(thing, generators) or type(thing) is getattr(
            sys.modules.get("torch"), "Generator", None
        ):
            self._undoing.append(functools.partial(thing.__setstate__, parts[2]))
        attributes = _attributes(thing)
        return parts if attributes else [*parts, attributes]  # pickle leaves out an empty __dict__


def _fixed_parts(thing: Any) -> list[Any] | None:
    """Return the parts of those objects that pickle refuses, or knows only by name."""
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
        except (TypeError, RuntimeError, ValueError):  # a type that NumPy lacks, or a lazy parameter
            return None
    return thing if kind is np.ndarray and not thing.dtype.hasobject else None


def _members(items: Collection[Any]) -> list[Any]:
    """Return a collection's items in a fixed order; a long run of plain values comes as one."""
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
    inner = (_global_names(each) for each in code.co_consts if isinstance(each, CodeType))
    return set(code.co_names).union(*inner)


def _contents(container: Any) -> list[Any]:
    return list(dict.items(container) if isinstance(container, dict) else container)


def _refill(container: Any, contents: Iterable[Any]) -> None:
    def ids(items: Iterable[Any]) -> list[Any]:
        return [(id(k), id(v)) for k, v in items] if isinstance(container, dict) else list(map(id, items))

    if ids(_contents(container)) != ids(contents):
        container.clear()
        if isinstance(container, dict):
            for key, value in contents:
                container[key] = value
        else:
            (container.update if isinstance(container, set) else container.extend)(contents)


def _reset_class(kind: type, attributes: dict[str, Any]) -> None:
    for name in vars(kind).keys() - attributes.keys() - _BOOKKEEPING:
        delattr(kind, name)
    for name in attributes.keys() - _BOOKKEEPING:
        if vars(kind).get(name, _EMPTY) is not attributes[name]:
            setattr(kind, name, attributes[name])


def library_globals() -> dict[int, object]:
    """Return, by id, the objects that libraries keep at their top, such as `sys.path` and `os.environ`."""
    modules = [each for name, each in list(sys.modules.items()) if name not in ("__main__", "__mp_main__")]
    own = {id(sys.modules[name]) for name in list(sys.modules) if is_own_module(name)}
    tops = (list((_attributes(module) or {}).values()) for module in modules if id(module) not in own)
    return {id(value): value for values in tops for value in values}
