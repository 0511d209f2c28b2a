"""The built-in schedulers, which use the hook that users get, and the key `participants`."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from numbers import Integral

import numpy as np

from flower_ota.channel.arrays import ComplexArray, FloatArray, IntArray, Memory
from flower_ota.channel.checks import InputError, is_own_code, positive
from flower_ota.channel.keys import Piece

Participants = int | float | list[int | float] | None


@dataclass(frozen=True)
class ScheduleContext:
    """What a scheduler knows of one group of K devices, before they train.

    Attributes:
        server_round: The round, from 1.
        group: The group's number, from 0.
        participants: The most devices that it may choose.
        devices: The numbers within the group of those that have a link.
        last_std: The ν that each device last reported, or NaN if it has never sent, (K).
        rng: The stream of this group and round.
        memory: The scheduler's own numbers and arrays for this group, which last from round to round.
    """

    server_round: int
    group: int
    participants: int
    devices: IntArray
    last_std: FloatArray
    rng: np.random.Generator
    memory: Memory
    _gain: Callable[[], FloatArray]
    _probe: Callable[[], ComplexArray]

    @property
    def gain(self) -> FloatArray:
        """The large-scale fading β, (K, L). It costs nothing."""
        return self._gain()

    @property
    def h_hat(self) -> ComplexArray:
        """Estimates of the round's first block, (K, L, N). Each device sends a pilot symbol for them."""
        return self._probe()


@dataclass(frozen=True)
class Scheduler(Piece):
    """`choose` returns device numbers within the group."""

    choose: Callable[[ScheduleContext], IntArray]
    needs_channels: bool = False


def at_random(context: ScheduleContext) -> IntArray:
    """Choose without replacement."""
    return context.rng.permutation(context.devices)[: context.participants]


def round_robin(context: ScheduleContext) -> IntArray:
    """Go on from where the last round stopped."""
    done = (context.server_round - 1) * context.participants
    return np.roll(context.devices, -done)[: context.participants]


def best_channel(context: ScheduleContext) -> IntArray:
    """Choose the largest ‖ĥ‖."""
    strength = np.linalg.norm(context.h_hat, axis=(1, 2))[context.devices]
    return context.devices[np.argsort(-strength, kind="stable")[: context.participants]]


SCHEDULERS = {
    "random": Scheduler(at_random),
    "round-robin": Scheduler(round_robin),
    "best-channel": Scheduler(best_channel, needs_channels=True),
}


def check_participants(scheduler: object, participants: Participants, has_radio: bool) -> None:
    """Require that a scheme's `scheduler` and `participants` make sense together."""
    if scheduler is not None and not is_own_code(scheduler):
        if participants is None:
            raise InputError(f"scheduler: {scheduler} needs participants. Give a number, or a fraction.")
        if SCHEDULERS[str(scheduler)].needs_channels and not has_radio:
            raise InputError(f"scheduler: {scheduler} needs channels, and error-free has none. Use random.")
    for number in participants if isinstance(participants, list) else [participants]:
        if number is not None:
            positive("participants", number)
            if number > 1 and number != int(number):
                raise InputError(f"participants: {number} is neither a whole number nor a fraction up to 1.")


def participants_of(participants: Participants, sizes: Sequence[int]) -> list[int]:
    """Return how many devices of each group are scheduled. 1 is one device, and 1.0 is all."""
    if participants is None:
        return list(sizes)
    listed = participants if isinstance(participants, list) else [participants] * len(sizes)
    if len(listed) != len(sizes):
        raise InputError(
            f"participants: {len(listed)} numbers are listed for {len(sizes)} groups. Give one, or one each."
        )
    counts = []
    for number, size in zip(listed, sizes, strict=True):
        is_fraction = number <= 1 and not isinstance(number, Integral)
        counts.append(max(1, round(number * size)) if is_fraction else min(int(number), size))
    return counts
