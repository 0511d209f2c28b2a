"""A user's function as a channel model, and the checks on what it returns."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from flower_ota.channel.arrays import AnyArray, ComplexArray, adjoint
from flower_ota.channel.checks import Function, InputError, scope
from flower_ota.channel.covariance import checked_covariances
from flower_ota.channel.models.fading import Fading, Scene

# Draws behind the correlation of a model that gives none, in batches; at least 40 for each antenna.
_DRAWS, _BATCH = 1000, 50


def _checked(result: Any, shape: tuple[int, ...], letters: str) -> ComplexArray:
    try:
        values = np.array(result, complex)
    except (TypeError, ValueError):
        raise InputError(
            f"channel.model: it gives {type(result).__name__}. Return an array {letters}."
        ) from None
    if values.shape != shape:
        raise InputError(f"channel.model: it gives the shape {values.shape}. Return {letters} = {shape}.")
    if not np.isfinite(values).all():
        place = np.argwhere(~np.isfinite(values))[0].tolist()
        raise InputError(f"channel.model: it gives NaN or infinity at {place}. A dead link is 0.")
    return values


@dataclass(frozen=True, eq=False)
class OwnModel:
    """`function(scene, rng, **options)` returns R (K, L, N, N), or `draw(rng)` for a block's h (K, L, N)."""

    function: Function
    options: dict[str, Any] = field(default_factory=dict)

    def __call__(self, scene: Scene) -> Fading:
        """Return the trial's channels. A receiver learns R from draws of its own."""
        result = self.function(scene, scene.rng("channel"), **self.options)
        shape = (*scene.distance_m.shape, scene.antennas)
        if not callable(result):
            correlation = _checked(result, (*shape, shape[2]), "(K, L, N, N)")
            return Fading.gaussian(checked_covariances("channel.model: its R", correlation))

        def draw(rng: np.random.Generator, count: int) -> AnyArray:
            with scope(self.function):
                h = np.stack([_checked(result(rng), shape, "(K, L, N)") for _ in range(count)], axis=-1)
            return np.moveaxis(h.astype(np.complex64) if count > 1 else h, -1, 0)

        if not np.array_equal(draw(scene.rng("statistics"), 1), draw(scene.rng("statistics"), 1)):
            raise InputError(
                "channel.model: its draws differ for the same rng, so a run could not be resumed or paired. "
                "Draw only from the rng that it is given, and keep no state."
            )
        rng, batches = scene.rng("statistics"), -(-max(_DRAWS, 40 * scene.antennas) // _BATCH)
        total: AnyArray = np.zeros((*shape, shape[2]), complex)
        for _ in range(batches):
            columns = np.moveaxis(draw(rng, _BATCH), 0, -1).astype(complex)
            total += columns @ adjoint(columns)
        total /= batches * _BATCH
        return Fading(total, draw)
