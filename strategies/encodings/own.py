"""A user's class as an encoding, and the checks on what it does."""

import copy
import inspect
from dataclasses import replace
from typing import Any

import numpy as np

from flower_ota.channel.arrays import Memory, Vector, make_storable
from flower_ota.channel.hooks import Hook, attributes_of
from flower_ota.strategies.encodings.base import Context, Shapes

# With entries this large, a sum of squares can overflow. A result that is not finite is then the fault of the
# diverging training, and not of the encoding.
_DIVERGING = 1e15


class OwnEncoding:
    """A user's encoding, behind the checks that keep a run reproducible.

    Each call gets a new instance of the user's class, so state can last only in the context's memory. The
    first call of `encode` and of `decode` is made twice, to detect hidden state or unseeded randomness.
    """

    def __init__(self, hook: Hook) -> None:
        self._hook = hook
        self._checked_methods: set[str] = set()
        for method in ("encode", "decode"):
            if not callable(getattr(self._instance(), method, None)):
                raise hook.fault(f"has no method {method}(self, vector, context)", "Add one.")

    def _instance(self) -> Any:
        """Return a new instance of the user's class, or a copy if the user gave an object."""
        return self._hook() if callable(self._hook.target) else copy.deepcopy(self._hook.target)

    def length(self, entries: int, shapes: Shapes) -> int:
        """Return the encoded length by the user's `length` method, or `entries` if the class has none."""
        method = getattr(self._instance(), "length", None)
        if method is None:
            return entries
        with self._hook.running():
            takes_shapes = "shapes" in inspect.signature(method).parameters
            length = method(entries, shapes=dict(shapes)) if takes_shapes else method(entries)
        if not isinstance(length, int | np.integer) or length < 1:
            raise self._hook.fault(
                f"returns {length!r} for {entries}", "Return a whole number above 0.", "length"
            )
        return int(length)

    def encode(self, vector: Vector, context: Context) -> Vector:
        """Return what the user's `encode` makes of a device's vector, which must have the declared length."""
        return self._call("encode", vector, context, self.length(context.entries, context.shapes))

    def decode(self, average: Vector, context: Context) -> Vector:
        """Return what the user's `decode` makes of the average, which must have the original length."""
        return self._call("decode", average, context, context.entries)

    def _call(self, method: str, vector: Vector, context: Context, length: int) -> Vector:
        """Call `encode` or `decode`, and store in `context` what the call has remembered."""
        result, filled = self._call_on_copies(self._instance(), method, vector, context, length)
        if method not in self._checked_methods:
            self._checked_methods.add(method)
            instance = self._instance()
            before = attributes_of(instance)
            repeated = self._call_on_copies(instance, method, vector, context, length)[0]
            if not np.array_equal(repeated, result, equal_nan=True) or attributes_of(instance) != before:
                raise self._hook.fault(
                    "keeps state or draws at random by itself, so a run could not be resumed",
                    "Remember in context.memory, and draw from context.rng or context.shared_rng.",
                    method,
                )
        self._store_memory(filled.memory, context.memory, "context.memory")
        if method == "decode":
            self._store_memory(filled.broadcast, context.broadcast, "context.broadcast")
        return result

    def _call_on_copies(
        self, instance: object, method: str, vector: Vector, context: Context, length: int
    ) -> tuple[Vector, Context]:
        """Call a method on copies of the vector and the context, and return its result and that context."""
        memory, broadcast = copy.deepcopy((context.memory, context.broadcast))
        context_copy = replace(context, memory=memory, broadcast=broadcast, shapes=dict(context.shapes))
        with self._hook.running():
            values = np.asarray(getattr(instance, method)(vector.copy(), context_copy))
        if values.shape != (length,) or values.dtype.kind not in "biuf":
            other_length = ", or say how many in length(self, entries)" if method == "encode" else ""
            raise self._hook.fault(
                f"returns {values.dtype} of the shape {values.shape}",
                f"Return {length} real numbers{other_length}.",
                method,
            )
        if not np.isfinite(values).all() and np.abs(vector).max() < _DIVERGING:
            raise self._hook.fault("returns NaN or infinity", "Return finite numbers.", method)
        return values.astype(np.float32), context_copy

    def _store_memory(self, filled: Memory, memory: Memory, name: str) -> None:
        """Replace the contents of `memory` by the copy that the user's code has `filled`."""
        make_storable(filled, self._hook.name, name)
        memory.clear()
        memory.update(filled)
