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

    Args:
        hook: The user's class.
        may_send_complex: Whether `encode` may return complex symbols.
        has_complex_vectors: Whether it is given complex vectors, so that `decode` may return one.
    """

    def __init__(self, hook: Hook, may_send_complex: bool = False, has_complex_vectors: bool = False) -> None:
        self._hook = hook
        self._may_be_complex = {"encode": may_send_complex, "decode": has_complex_vectors}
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
        if filled._notes and context._notes:
            filled._notes.make_storable(self._hook.name, "context")
            context._notes.overwrite_with(filled._notes)
        return result

    def _call_on_copies(
        self, instance: object, method: str, vector: Vector, context: Context, length: int
    ) -> tuple[Vector, Context]:
        """Call a method on copies of the vector and the context, and return its result and that context."""
        changeable = ("memory", "broadcast", "from_server", "_notes")
        copies = {name: copy.deepcopy(getattr(context, name)) for name in changeable}
        context_copy = replace(context, shapes=dict(context.shapes), **copies)
        with self._hook.running():
            values = np.asarray(getattr(instance, method)(vector.copy(), context_copy))
        is_complex = values.dtype.kind == "c" and self._may_be_complex[method]
        if values.shape != (length,) or not (values.dtype.kind in "biuf" or is_complex):
            other_length = ", or say how many in length(self, entries)" if method == "encode" else ""
            if method == "encode" and values.dtype.kind == "c" and not is_complex:
                other_length = ", or set normalise to false for complex ones"
            raise self._hook.fault(
                f"returns {values.dtype} of the shape {values.shape}",
                f"Return {length} real numbers{other_length}.",
                method,
            )
        if not np.isfinite(values).all() and np.abs(vector).max(initial=0) < _DIVERGING:
            raise self._hook.fault("returns NaN or infinity", "Return finite numbers.", method)
        return values.astype(np.complex64 if is_complex else np.float32), context_copy

    def _store_memory(self, filled: Memory, memory: Memory, name: str) -> None:
        """Replace the contents of `memory` by the copy that the user's code has `filled`."""
        make_storable(filled, self._hook.name, name)
        memory.clear()
        memory.update(filled)
