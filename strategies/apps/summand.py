"""Placeholders for the arrays of single uploads, which can be scaled and added up, but not read.

A strategy that is given these runs its own aggregation, whatever that is. When it first needs the numbers
of a sum, the weights that it has built up are known, and the exchange goes over the air with exactly those.
The air cannot deliver a second sum with other weights, or an upload by itself, so those are refused.
"""

import numbers
from collections.abc import Callable, Iterator
from typing import Any, NoReturn

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from flower_ota.channel.arrays import AnyArray
from flower_ota.channel.checks import InputError
from flower_ota.strategies.apps.disguise import is_summed_in_a_list, passes_for
from flower_ota.strategies.layout import Arrays

# A weight for each sender.
Weights = dict[int, float]

NEEDS_EACH_UPLOAD = (
    "needs each upload by itself, but the air delivers only one weighted sum. Use a strategy that builds on "
    "the weighted average, such as FedAvg, FedProx or FedAdam, and clip on the clients."
)
STATE_THE_WEIGHTS = (
    "If the strategy only takes a weighted average, set weights to examples or equal. Every reply then "
    "holds the received average, so it does not matter how the code computes it."
)
NO_LATE_REPLIES = (
    "The air cannot carry late replies, since all uploads of a sum are sent at the same moment. Average "
    "each round's replies in that round, and discard those that come late."
)
# This value fills a plain array in which a sum is being built up, so that any other use of it is noticed.
_IN_USE = 12345.0
_SHAPE_ATTRIBUTES = ("shape", "dtype", "ndim", "size", "nbytes")
_SHAPE_FUNCTIONS = (np.zeros_like, np.ones_like, np.empty_like, np.shape, np.can_cast, np.result_type)


class Superposition:
    """The uploads of one exchange, of which the strategy may read one weighted sum.

    Args:
        transmit: Sends the uploads with these weights, which add up to 1, and returns the received average.
            It is called at most once.

    Attributes:
        senders: Those who have an upload.
        is_open: Whether the exchange is still under way.
    """

    def __init__(self, transmit: Callable[[Weights], Arrays]) -> None:
        self.senders: set[int] = set()
        self.is_open = True
        self._transmit = transmit
        self._weights: Weights = {}
        self._average: Arrays = {}
        self._refusal: InputError | None = None
        # The sums that are being built with += in plain arrays, by their place in memory.
        self._partial_sums: dict[object, tuple[AnyArray, Summand]] = {}

    def refuse(self, reason: str) -> NoReturn:
        """Raise, and remember to raise again, since the strategy might catch it."""
        self._refusal = InputError(f"strategy: {reason}")
        raise self._refusal

    def total(self, name: str, factors: Weights) -> AnyArray | float:
        """Return Σ_k factors[k]·(the array `name` of upload k), as it is received."""
        factors = {sender: factor for sender, factor in factors.items() if factor}
        if not factors:
            return 0.0
        scale = sum(factors.values())
        if not np.isfinite(scale):
            self.refuse("its weights for the uploads are not finite. Check the number of examples.")
        if not all(factor * scale > 0 for factor in factors.values()):
            self.refuse(f"it takes a difference of uploads, and so {NEEDS_EACH_UPLOAD} {STATE_THE_WEIGHTS}")

        weights = {sender: factor / scale for sender, factor in sorted(factors.items())}
        if self.is_open and not self._weights:
            self._average = self._transmit(weights)
            self._weights = weights
        if self._was_sent_with(weights):
            return self._average[name] * scale
        if not self.is_open:
            self.refuse(f"it keeps uploads for a later round. {NO_LATE_REPLIES}")
        self.refuse(
            f"it reads uploads one by one, or weighs them in two ways, and so {NEEDS_EACH_UPLOAD} "
            + STATE_THE_WEIGHTS
        )

    def _was_sent_with(self, weights: Weights) -> bool:
        return weights.keys() == self._weights.keys() and np.allclose(
            [*weights.values()], [*self._weights.values()], rtol=1e-5, atol=0
        )

    def take_partial_sum(self, array: Any) -> Any:
        """Return what has been added up in a plain array with +=, or else the array itself."""
        if type(array) is not np.ndarray or _place_in_memory(array) not in self._partial_sums:
            return array
        if not (array == _IN_USE).all():
            self._refuse_partial_sum()
        return self._partial_sums.pop(_place_in_memory(array))[1]

    def store_in(self, array: AnyArray, value: Any) -> AnyArray:
        """Let `array += ...` work on a plain array, which gets its numbers once the sum is complete."""
        if type(value) is Summand:
            others = [other for _, other in self._partial_sums.values() if other.name == value.name]
            if any(other.factors.keys().isdisjoint(value.factors) for other in others):
                self.refuse(
                    "it adds each upload into a place of its own, as with sparse values and their indices, "
                    f"and so {NEEDS_EACH_UPLOAD} Let the devices send whole arrays, with zeros in the "
                    "entries that they leave out."
                )
            self._partial_sums[_place_in_memory(array)] = array, value
        array[...] = _IN_USE if type(value) is Summand else value
        return array

    def _refuse_partial_sum(self) -> NoReturn:
        self.refuse(
            "it uses an array in which it has added up the arrays of only some uploads with +=. Write total "
            "= total + ... instead. " + STATE_THE_WEIGHTS
        )

    def close(self) -> None:
        """End the exchange, and raise what was refused in it."""
        self.is_open = False
        self.check()

    def check(self) -> None:
        """Raise what has been refused, and refuse a plain array that still waits for its numbers."""
        if self._refusal:
            raise self._refusal
        if self._partial_sums:
            self._refuse_partial_sum()


class Summand(NDArrayOperatorsMixin):
    """The placeholder for `constant` + Σ_k factors[k]·(the array `name` of upload k).

    It behaves as a NumPy array with the shape and the dtype of `template`. Whatever is not a sum or a
    multiple asks the `superposition` for the numbers.
    """

    __class__ = passes_for(np.ndarray)

    def __init__(
        self,
        superposition: Superposition,
        name: str,
        template: AnyArray,
        factors: Weights,
        constant: Any = 0.0,
    ) -> None:
        self.superposition = superposition
        self.name = name
        self.template = _zeros(template.shape, template.dtype)
        self.factors = factors
        self.constant = constant

    def value(self) -> AnyArray:
        """Return the numbers, which sends the exchange if it has not been sent."""
        total = self.superposition.total(self.name, self.factors) + self.constant
        return np.array(np.broadcast_to(total, self.shape), self.dtype)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> AnyArray:
        if is_summed_in_a_list():  # NumPy then adds up the placeholders themselves, as objects.
            boxed = np.empty((), object)
            boxed.fill(self)
            return boxed
        return np.asarray(self.value(), dtype)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__"):
            raise AttributeError(name)
        return getattr(self.template if name in _SHAPE_ATTRIBUTES else self.value(), name)

    def __len__(self) -> int:
        return len(self.template)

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
        """Return a placeholder of another float type. Any other type rounds, and so needs the numbers."""
        if np.dtype(dtype).kind != "f":
            return self.value().astype(dtype)
        return Summand(self.superposition, self.name, _zeros(self.shape, dtype), self.factors, self.constant)

    def copy(self, *_: Any) -> Any:
        """Return a placeholder that can be changed in place without changing this one."""
        return self.astype(self.dtype)

    __copy__ = __deepcopy__ = copy

    def __array_function__(self, function: Any, types: Any, arguments: Any, options: Any) -> Any:
        if function is np.copy:
            return self.copy()
        only_shapes = function in _SHAPE_FUNCTIONS
        options = {key: _numbers(option, only_shapes) for key, option in options.items()}
        return function(*_numbers(arguments, only_shapes), **options)

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, out: Any = (), **options: Any) -> Any:
        # A placeholder of an earlier exchange, such as the last model, counts as plain numbers.
        summands = (operand for operand in (*inputs, *out) if type(operand) is Summand)
        current = next((summand for summand in summands if summand.superposition.is_open), self)
        inputs = tuple(map(current.superposition.take_partial_sum, inputs))
        result = current._linear(ufunc, inputs) if method == "__call__" and not options else None
        if result is None:
            result = getattr(ufunc, method)(*_numbers(inputs), **options)
        if not out:
            return result

        target = out[0]
        if type(target) is not Summand:
            return current.superposition.store_in(target, result)
        if type(result) is Summand:
            vars(target).update(vars(result), template=target.template)
        else:
            target.factors = {}
            target.constant = result
        return target

    def _linear(self, ufunc: Any, inputs: tuple[Any, ...]) -> Any:
        """Return a sum or a multiple as a `Summand`, or as numbers once it holds every upload; else None."""
        if ufunc in (np.add, np.subtract):
            multipliers = [1.0, 1.0 if ufunc is np.add else -1.0]
        elif ufunc in (np.negative, np.positive):
            multipliers = [1.0 if ufunc is np.positive else -1.0]
        elif ufunc in (np.multiply, np.divide) and _is_number(inputs[1]) and self._matches(inputs[0]):
            with np.errstate(divide="ignore"):
                multipliers = [float(ufunc(1.0, float(inputs[1])))]
        elif ufunc is np.multiply and _is_number(inputs[0]):
            multipliers = [0.0, float(inputs[0])]
        else:
            return None

        factors: Weights = {}
        constant: Any = 0.0
        for multiplier, operand in zip(multipliers, inputs, strict=False):
            matches = self._matches(operand)
            if matches:
                for sender, factor in operand.factors.items():
                    factors[sender] = factors.get(sender, 0.0) + multiplier * factor
            if multiplier:
                offset = operand.constant if matches else np.asarray(_numbers(operand))
                constant = constant + multiplier * offset
        if np.broadcast_shapes(np.shape(constant), self.shape) != self.shape:
            return None

        dtype = np.result_type(*(item.dtype if type(item) is Summand else item for item in inputs))
        result = Summand(self.superposition, self.name, _zeros(self.shape, dtype), factors, constant)
        is_complete = not factors or factors.keys() == self.superposition.senders
        return result.value() if is_complete else result

    def _matches(self, other: Any) -> bool:
        """Tell whether `other` is a placeholder for the same array in the same exchange."""
        return type(other) is Summand and (other.superposition, other.name) == (self.superposition, self.name)


def _zeros(shape: tuple[int, ...], dtype: Any) -> AnyArray:
    """Return an array of zeros that takes no memory."""
    return np.broadcast_to(np.zeros((), dtype), shape)


def _place_in_memory(array: AnyArray) -> object:
    """Return what is equal for all views of the same entries."""
    return array.ctypes.data, array.shape, array.strides


def _is_number(value: Any) -> bool:
    return type(value) is not Summand and (isinstance(value, numbers.Real) or np.shape(value) == ())


def _numbers(value: Any, only_shapes: bool = False) -> Any:
    """Return `value` with numbers in place of each `Summand`, or with zeros if only its shape matters."""
    if type(value) is Summand:
        return value.template if only_shapes else value.value()
    if type(value) in (list, tuple):
        return type(value)(_numbers(item, only_shapes) for item in value)
    return value
