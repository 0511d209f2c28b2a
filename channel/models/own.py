"""A user's function as a channel model, and the checks on what it returns."""

import inspect
import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from flower_ota.channel.arrays import AnyArray, ComplexArray, adjoint
from flower_ota.channel.checks import Function, InputError, scope
from flower_ota.channel.covariance import checked_covariances
from flower_ota.channel.models.fading import Fading, Scene

# Where a model gives no R, it is estimated from at least this many draws, and at least 40 for each antenna.
_FEWEST_DRAWS = 1000
_DRAWS_PER_BATCH = 50


def _checked(result: Any, shape: tuple[int, ...], letters: str) -> ComplexArray:
    """Return a result as a finite complex array of this shape, which an error message spells as `letters`."""
    try:
        values = np.array(result, complex)
    except (TypeError, ValueError):
        raise InputError(
            f"channel.model: it gives {type(result).__name__}. Return an array {letters}."
        ) from None
    if values.shape != shape:
        raise InputError(f"channel.model: it gives the shape {values.shape}. Return {letters} = {shape}.")
    if not np.isfinite(values).all():
        index = np.argwhere(~np.isfinite(values))[0].tolist()
        raise InputError(f"channel.model: it gives NaN or infinity at {index}. A dead link is 0.")
    return values


def _takes_memory(draw: Function) -> bool:
    """Tell whether a user's `draw` has a second argument named `memory`, which it must be given."""
    try:
        parameters = list(inspect.signature(draw).parameters.values())[1:2]
    except (TypeError, ValueError):  # Compiled code may have no signature.
        return False
    return any(
        each.name == "memory" and (each.default is each.empty or each.default is None) for each in parameters
    )


@dataclass(frozen=True, eq=False)
class OwnModel:
    """A channel model that a user has written.

    Attributes:
        function: It is called as `function(scene, rng, **options)`. It returns either the correlation R, (K,
            L, N, N), of Rayleigh fading, or a function `draw(rng)` that returns one block's h, (K, L, N).
            A function `draw(rng, memory)` returns one round's h instead, and may keep anything in the dict.
        options: The keyword arguments from the config's `channel.options`.
    """

    function: Function
    options: dict[str, Any] = field(default_factory=dict)

    def __call__(self, scene: Scene) -> Fading:
        """Call the user's function for this trial, check its result, and return it as a `Fading`."""
        result = self.function(scene, scene.rng("channel"), **self.options)
        shape = (*scene.distance_m.shape, scene.antennas)
        if not callable(result):
            correlation = _checked(result, (*shape, shape[2]), "(K, L, N, N)")
            return Fading.gaussian(checked_covariances("channel.model: its R", correlation))

        has_memory = _takes_memory(result)

        def call(rng: np.random.Generator, memory: dict[str, Any]) -> AnyArray:
            return _checked(result(rng, memory) if has_memory else result(rng), shape, "(K, L, N)")

        def evolve(rng: np.random.Generator, memory: dict[str, Any]) -> AnyArray:
            with scope(self.function):
                return call(rng, memory)

        def draw(rng: np.random.Generator, count: int) -> AnyArray:
            """Each block is drawn with an empty memory, and so is independent of the others."""
            with scope(self.function):
                h = np.stack([call(rng, {}) for _ in range(count)], axis=-1)
            return np.moveaxis(h.astype(np.complex64) if count > 1 else h, -1, 0)

        def first_rounds() -> list[AnyArray]:
            rng = scene.rng("statistics")
            memory: dict[str, Any] = {}
            return [evolve(rng, memory) for _ in range(1 + has_memory)]

        if not np.array_equal(first_rounds(), first_rounds()):
            raise InputError(
                "channel.model: its draws differ for the same rng, so a run could not be resumed or paired. "
                "Draw only from the rng that it is given, and keep state only in an argument named memory."
            )

        # The receiver learns R as the mean of hhᴴ, over draws that are independent of the data's channels.
        rng = scene.rng("statistics")
        batches = math.ceil(max(_FEWEST_DRAWS, 40 * scene.antennas) / _DRAWS_PER_BATCH)
        total: AnyArray = np.zeros((*shape, shape[2]), complex)
        for _ in range(batches):
            columns = np.moveaxis(draw(rng, _DRAWS_PER_BATCH), 0, -1).astype(complex)
            total += columns @ adjoint(columns)
        total /= batches * _DRAWS_PER_BATCH
        return Fading(total, draw, evolve=evolve if has_memory else None)
