"""A user's class as an encoding, and the checks on what it does."""

import copy
import inspect
from dataclasses import replace
from typing import Any

import numpy as np

from flower_ota.channel.arrays import Memory, Vector, make_storable
from flower_ota.channel.hooks import Hook, attributes_of
from flower_ota.strategies.encodings.base import Context, Shapes

# From here on a square overflows, which is the fault of the training and not of the encoding.
_DIVERGING = 1e15


class OwnEncoding:
    """Each call gets a new instance, and the first call of each half is checked for state."""

    def __init__(self, hook: Hook) -> None:
        self._hook = hook
        self._checked: set[str] = set()
        for half in ("encode", "decode"):
            if not callable(getattr(self._instance(), half, None)):
                raise hook.fault(f"has no method {half}(self, vector, context)", "Add one.")

    def _instance(self) -> Any:
        return self._hook() if callable(self._hook.target) else copy.deepcopy(self._hook.target)

    def length(self, entries: int, shapes: Shapes) -> int:
        """See `Encoding`."""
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
        """See `Encoding`."""
        return self._call("encode", vector, context, self.length(context.entries, context.shapes))

    def decode(self, average: Vector, context: Context) -> Vector:
        """See `Encoding`."""
        return self._call("decode", average, context, context.entries)

    def _call(self, half: str, vector: Vector, context: Context, length: int) -> Vector:
        result, after = self._run(self._instance(), half, vector, context, length)
        if half not in self._checked:
            self._checked.add(half)
            instance = self._instance()
            before = attributes_of(instance)
            again = self._run(instance, half, vector, context, length)[0]
            if not np.array_equal(again, result, equal_nan=True) or attributes_of(instance) != before:
                raise self._hook.fault(
                    "keeps state or draws at random by itself, so a run could not be resumed",
                    "Remember in context.memory, and draw from context.rng or context.shared_rng.",
                    half,
                )
        self._keep(after.memory, context.memory, "context.memory")
        if half == "decode":
            self._keep(after.broadcast, context.broadcast, "context.broadcast")
        return result

    def _run(
        self, instance: object, half: str, vector: Vector, context: Context, length: int
    ) -> tuple[Vector, Context]:
        """Call one half on copies, and return its result and its context."""
        memory, broadcast = copy.deepcopy((context.memory, context.broadcast))
        own = replace(context, memory=memory, broadcast=broadcast, shapes=dict(context.shapes))
        with self._hook.running():
            values = np.asarray(getattr(instance, half)(vector.copy(), own))
        if values.shape != (length,) or values.dtype.kind not in "biuf":
            other_length = ", or say how many in length(self, entries)" if half == "encode" else ""
            raise self._hook.fault(
                f"returns {values.dtype} of the shape {values.shape}",
                f"Return {length} real numbers{other_length}.",
                half,
            )
        if not np.isfinite(values).all() and np.abs(vector).max() < _DIVERGING:
            raise self._hook.fault("returns NaN or infinity", "Return finite numbers.", half)
        return values.astype(np.float32), own

    def _keep(self, filled: Memory, kept: Memory, called: str) -> None:
        make_storable(filled, self._hook.name, called)
        kept.clear()
        kept.update(filled)
