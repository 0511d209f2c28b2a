"""A user's class as an impairment: its entry in a config, and the checks on what it returns."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from flower_ota.channel.arrays import AnyArray, make_storable
from flower_ota.channel.checks import InputError, is_own_code
from flower_ota.channel.hooks import Hook, attributes_of
from flower_ota.channel.impairments.base import Impairment, ImpairmentContext

# The methods that a user's class can have, with the shape of the signal that each takes and returns.
_SHAPES = {"transmit": "(senders, slots)", "receive": "(L, N, slots)"}


def as_entries(listed: Any) -> list[dict[str, Any]]:
    """Return the radio's `impairments` as mappings, each with its code under `use`."""
    if not isinstance(listed, list | tuple):
        raise InputError("impairments: it is not a list. Write [{use: file.py:Class, ARGUMENT: VALUE}].")
    entries = [dict(entry) if isinstance(entry, Mapping) else {"use": entry} for entry in listed]
    for number, entry in enumerate(entries):
        if not is_own_code(entry.get("use")):
            raise InputError(f"impairments[{number}]: it names no code. Write {{use: file.py:Class}}.")
    return entries


@dataclass(frozen=True)
class OwnImpairment(Impairment):
    """An impairment that a user has written, as a class with the method `transmit`, `receive` or both.

    Attributes:
        number: Its index in the radio's list `impairments`.
    """

    is_analogue = True
    number: int

    @property
    def name(self) -> str:
        """The key of its entry in the radio, such as `impairments[0]`."""
        return f"impairments[{self.number}]"

    @cached_property
    def _hook(self) -> Hook:
        return Hook(f"radio.{self.name}", self.radio.own_code[self.name])

    @cached_property
    def _instance(self) -> Any:
        """The user's object. A class is instantiated with the entry's other keys as its arguments."""
        hook = self._hook
        entry = self.radio.impairments[self.number]
        arguments = {name: value for name, value in entry.items() if name != "use"}
        if not any(callable(getattr(hook.target, method, None)) for method in _SHAPES):
            raise hook.fault(
                "has no method transmit(self, x, context) or receive(self, y, context)", "Add one."
            )
        if isinstance(hook.target, type):
            with hook.running():
                return hook.target(**arguments)
        if arguments:
            raise hook.fault(f"is built already, and cannot take {', '.join(arguments)}", "Give its class.")
        return hook.target

    def has(self, method: str) -> bool:
        """Tell whether the user's class has this method, which can only be `transmit` or `receive`."""
        return method in _SHAPES and hasattr(self._instance, method)

    def transmit(self, x: AnyArray, context: ImpairmentContext) -> AnyArray:
        """Return the user's version of the transmitted signal x in √mW, (senders, slots)."""
        return self._call("transmit", x, context)

    def receive(self, y: AnyArray, context: ImpairmentContext) -> AnyArray:
        """Return the user's version of the antennas' signals y in √mW, (L, N, slots)."""
        return self._call("receive", y, context)

    def _call(self, method: str, signal: AnyArray, context: ImpairmentContext) -> AnyArray:
        """Call a user's method, and check its result and that it keeps no state outside its memory."""
        hook = self._hook
        instance = self._instance
        with hook.running():
            before = attributes_of(instance)
            result = getattr(instance, method)(signal, context)
            has_changed = attributes_of(instance) != before
        if has_changed:
            remedy = "Remember in context.memory, and draw from context.rng."
            raise hook.fault("keeps state in itself, so a run could not be resumed", remedy, method)
        make_storable(context.memory, hook.name, "context.memory")
        return hook.array(result, signal.shape, _SHAPES[method], method).astype(signal.dtype, copy=False)
