"""Stand-ins for the arrays of single uploads, which can be weighed and added up but not read.

A strategy that is given these runs its own aggregation, whatever that is. When it first needs the numbers
of a sum, the weights that it has built up are known, and the round goes over the air with exactly those.
To read a second sum with other weights, or an upload by itself, is what the air cannot do.
"""

import numbers
import sys
from collections.abc import Callable, Iterator
from typing import Any, NoReturn

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from flower_ota.channel.arrays import AnyArray
from flower_ota.channel.checks import InputError
from flower_ota.strategies.layout import Arrays

Weights = dict[int, float]

NEEDS_EACH_UPLOAD = (
    "needs each upload by itself, but the air delivers only one weighted sum. Use a strategy that builds on "
    "the weighted average, such as FedAvg, FedProx or FedAdam, and clip on the clients."
)
STATE_THE_WEIGHTS = (
    "If it is a weighted average, set weights to examples or equal: every reply then holds the received "
    "average, and code of any style works."
)
# Marks an array that a sum is being built up in, so that any other use of it is noticed.
_IN_USE = 12345.0


class Superposition:
    """One round's uploads. `transmit` is called at most once, and returns their average by some weights."""

    def __init__(self, transmit: Callable[[Weights], Arrays]) -> None:
        self.senders: set[int] = set()
        self.is_open = True
        self._transmit, self._weights = transmit, Weights()
        self._average: Arrays = {}
        self._refusal: InputError | None = None
        self._building: dict[object, tuple[AnyArray, Summand]] = {}

    def refuse(self, reason: str) -> NoReturn:
        """Raise, and remember to raise again, since the strategy might catch it."""
        self._refusal = InputError(f"strategy: {reason}")
        raise self._refusal

    def total(self, name: str, terms: Weights) -> AnyArray | float:
        """Return Σ terms[k]·(array `name` of upload k)."""
        terms = {sender: factor for sender, factor in terms.items() if factor}
        if not terms:
            return 0.0
        scale = sum(terms.values())
        if not np.isfinite(scale):
            self.refuse("its weights for the uploads are not finite. Check the number of examples.")
        if not all(factor * scale > 0 for factor in terms.values()):
            self.refuse(f"it takes a difference of uploads, and so {NEEDS_EACH_UPLOAD} {STATE_THE_WEIGHTS}")
        weights = {sender: factor / scale for sender, factor in sorted(terms.items())}
        if not self._weights and not self.is_open:
            self.refuse(f"it keeps uploads for a later round, and so {NEEDS_EACH_UPLOAD}")
        if not self._weights:
            self._weights, self._average = weights, self._transmit(weights)
        if weights.keys() != self._weights.keys() or not np.allclose(
            [*weights.values()], [*self._weights.values()], rtol=1e-5, atol=0
        ):
            self.refuse(
                f"it reads uploads one by one, or weighs them in two ways, and so {NEEDS_EACH_UPLOAD} "
                + STATE_THE_WEIGHTS
            )
        return self._average[name] * scale

    def so_far(self, array: Any) -> Any:
        """Return what has been added up in an array, or else the array."""
        if type(array) is not np.ndarray or _place(array) not in self._building:
            return array
        if not (array == _IN_USE).all():
            self._refuse_partial_sum()
        return self._building.pop(_place(array))[1]

    def keep_in(self, array: AnyArray, value: Any) -> AnyArray:
        """Let `array += ...` work on a plain array, which gets its numbers once the sum is whole."""
        if type(value) is Summand:
            others = (each for _, each in self._building.values() if each.name == value.name)
            if any(each.terms.keys().isdisjoint(value.terms) for each in others):
                self.refuse(
                    "it adds each upload into a place of its own, as with sparse values and their indices, "
                    f"and so {NEEDS_EACH_UPLOAD} Let the devices send whole arrays, with zeros between."
                )
            self._building[_place(array)] = array, value
        array[...] = _IN_USE if type(value) is Summand else value
        return array

    def _refuse_partial_sum(self) -> NoReturn:
        self.refuse(
            "it uses a sum that it has built with += of only some uploads. Write total = total + ... "
            + STATE_THE_WEIGHTS
        )

    def close(self) -> None:
        """End the round, and raise what was refused in it."""
        self.is_open = False
        self.check()

    def check(self) -> None:
        """Raise what has been refused, and refuse a sum that is still only marked."""
        if self._refusal:
            raise self._refusal
        if self._building:
            self._refuse_partial_sum()


class Summand(NDArrayOperatorsMixin):
    """`constant` plus Σ terms[k]·(array `name` of upload k). It passes for a NumPy array."""

    def __init__(
        self, round_: Superposition, name: str, like: AnyArray, terms: Weights, constant: Any = 0.0
    ) -> None:
        self.round, self.name, self.terms, self.constant = round_, name, terms, constant
        self.like = np.broadcast_to(np.zeros((), like.dtype), like.shape)

    @property  # type: ignore[misc]
    def __class__(self) -> type:
        return np.ndarray

    def value(self) -> AnyArray:
        """Return the numbers, which sends the round if it has not been sent."""
        total = self.round.total(self.name, self.terms) + self.constant
        return np.array(np.broadcast_to(total, self.like.shape), self.like.dtype)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> AnyArray:
        if _is_reduced_in_a_list(sys._getframe(1)):  # np.mean([...], axis=0) then adds the objects up
            held = np.empty((), object)
            held.fill(self)
            return held
        return np.asarray(self.value(), dtype)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__"):
            raise AttributeError(name)
        return getattr(
            self.like if name in ("shape", "dtype", "ndim", "size", "nbytes") else self.value(), name
        )

    def __len__(self) -> int:
        return len(self.like)

    def __iter__(self) -> Iterator[Any]:
        return iter(self.value())

    def __getitem__(self, key: Any) -> Any:
        return self.value()[key]

    def __float__(self) -> float:
        return float(self.value())

    def __bool__(self) -> bool:
        return bool(self.value())

    def __reduce_ex__(self, protocol: Any) -> Any:
        return self.value().__reduce_ex__(protocol)

    def astype(self, dtype: Any, *_: Any, **__: Any) -> Any:
        """As NumPy's."""
        if np.dtype(dtype).kind != "f":
            return self.value().astype(dtype)
        return Summand(
            self.round, self.name, np.broadcast_to(np.zeros((), dtype), self.shape), self.terms, self.constant
        )

    def copy(self, *_: Any) -> Any:
        """As NumPy's."""
        return self.astype(self.dtype)

    __copy__ = __deepcopy__ = copy

    def __array_function__(self, function: Any, types: Any, arguments: Any, options: Any) -> Any:
        if function is np.copy:
            return self.copy()
        blind = function in (
            np.zeros_like,
            np.ones_like,
            np.empty_like,
            np.shape,
            np.can_cast,
            np.result_type,
        )
        return function(
            *_plain(arguments, blind), **{key: _plain(item, blind) for key, item in options.items()}
        )

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, out: Any = (), **options: Any) -> Any:
        live = next((each for each in (*inputs, *out) if type(each) is Summand and each.round.is_open), self)
        inputs = tuple(live.round.so_far(each) for each in inputs)
        result = live._linear(ufunc, inputs) if method == "__call__" and not options else None
        if result is None:
            result = getattr(ufunc, method)(*_plain(inputs), **options)
        if not out:
            return result
        if type(out[0]) is not Summand:
            return live.round.keep_in(out[0], result)
        is_sum = type(result) is Summand
        out[0].terms, out[0].constant = (result.terms, result.constant) if is_sum else ({}, result)
        if is_sum:
            out[0].round, out[0].name = result.round, result.name
        return out[0]

    def _linear(self, ufunc: Any, inputs: tuple[Any, ...]) -> Any:
        """Return a sum or a multiple as a `Summand`, or as numbers once it holds every upload; else None."""
        own = [
            type(each) is Summand and (each.round, each.name) == (self.round, self.name) for each in inputs
        ]
        if ufunc in (np.add, np.subtract):
            factors = [1.0, 1.0 if ufunc is np.add else -1.0]
        elif ufunc in (np.negative, np.positive):
            factors = [1.0 if ufunc is np.positive else -1.0]
        elif ufunc in (np.multiply, np.divide) and _is_number(inputs[1]) and own[0]:
            with np.errstate(divide="ignore"):
                factors = [float(ufunc(1.0, float(inputs[1])))]
        elif ufunc is np.multiply and _is_number(inputs[0]):
            factors = [0.0, float(inputs[0])]
        else:
            return None
        terms: Weights = {}
        constant: Any = 0.0
        for factor, each, is_own in zip(factors, inputs, own, strict=False):
            for sender, weight in each.terms.items() if is_own else ():
                terms[sender] = terms.get(sender, 0.0) + factor * weight
            if factor:
                constant = constant + factor * (each.constant if is_own else np.asarray(_plain(each)))
        if np.broadcast_shapes(np.shape(constant), self.shape) != self.shape:
            return None
        kind = np.result_type(*(each.dtype if type(each) is Summand else each for each in inputs))
        result = Summand(
            self.round, self.name, np.broadcast_to(np.zeros((), kind), self.shape), terms, constant
        )
        is_whole = not terms or terms.keys() == self.round.senders
        return result.value() if is_whole else result


def _place(array: AnyArray) -> object:
    """Return what is equal for all views of the same entries."""
    return array.ctypes.data, array.shape, array.strides


def _is_number(value: Any) -> bool:
    return type(value) is not Summand and (isinstance(value, numbers.Real) or np.shape(value) == ())


def _plain(value: Any, blind: bool = False) -> Any:
    """Return `value` with numbers in place of each `Summand`, or with zeros if only its shape matters."""
    if type(value) is Summand:
        return value.like if blind else value.value()
    return type(value)(_plain(each, blind) for each in value) if type(value) in (list, tuple) else value


def _is_reduced_in_a_list(frame: Any) -> bool:
    """Tell whether the caller is NumPy's mean, average or sum, along a list of arrays."""
    name, names = frame.f_code.co_name, frame.f_locals
    is_numpy = frame.f_globals.get("__name__", "").startswith("numpy.")
    if not is_numpy or not (name in ("_mean", "average") or names.get("ufunc") is np.add):
        return False
    return names.get("axis") == 0 and type(names.get("a", names.get("obj"))) in (list, tuple)
