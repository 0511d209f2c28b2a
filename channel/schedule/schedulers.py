"""The built-in schedulers, which choose the devices that train and send in a round.

A scheduler is a function of a `ScheduleContext`, whether it is built in or a user's. The scheme's key
`participants` says how many devices it may choose. In arXiv:2501.17874, all devices send in every round.
"""

from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass, field
from numbers import Integral

import numpy as np
from numpy.typing import ArrayLike

from flower_ota.channel.arrays import ComplexArray, FloatArray, IntArray, Memory
from flower_ota.channel.checks import InputError, is_own_code, positive
from flower_ota.channel.keys import Piece
from flower_ota.channel.notes import Notes

Participants = int | float | list[int | float] | None


@dataclass(frozen=True)
class ScheduleContext:
    """What a scheduler knows about one group of K devices, before they train.

    Attributes:
        server_round: The round, from 1.
        group: The group's number, from 0.
        participants: The largest number of devices that the scheduler may choose. It is 0 if devices that are
            still training take up all places.
        devices: The devices that it may choose from, numbered within the group. They have a link, and are
            not still training for an earlier round.
        last_std: The standard deviation ν that each device last reported, or NaN if it has never sent, (K,).
        rng: The random stream of this group and round.
        memory: Numbers and arrays that the scheduler keeps for this group from round to round, by name.
        last_energy_joules: What each device radiated in the last round, as in devices.csv, (K,).
        last_compute_joules: What it spent on training in the last round, (K,). It is 0 without the clock.
        compute_seconds: How long its training takes, with the group's local steps and without the round's
            jitter, (K,). It is 0 without the clock, and NaN for a Flower app.
        to_device: For each device, a dict of numbers and arrays that reaches it before it trains, if it is
            chosen. An encoding reads it as `context.from_server`, and a task obeys its `local_steps`.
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
    _: KW_ONLY
    last_energy_joules: FloatArray = field(default_factory=lambda: np.zeros(0))
    last_compute_joules: FloatArray = field(default_factory=lambda: np.zeros(0))
    compute_seconds: FloatArray = field(default_factory=lambda: np.zeros(0))
    to_device: dict[int, Memory] = field(default_factory=lambda: defaultdict(dict))
    _notes: Notes = field(default_factory=Notes)

    @property
    def shared(self) -> Memory:
        """Numbers and arrays that all of the scheme's hooks on the server share, by name."""
        return self._notes.shared

    def record(self, name: str, value: ArrayLike) -> None:
        """Put a number into this group's column `own_NAME` of metrics.csv."""
        self._notes.record(name, value)

    @property
    def gain(self) -> FloatArray:
        """The large-scale fading β as a ratio of powers, (K, L). Reading it costs no air time."""
        return self._gain()

    @property
    def h_hat(self) -> ComplexArray:
        """The channel estimates ĥ of the round's first coherence block, (K, L, N).

        Reading them costs one pilot symbol from each of the group's devices.
        """
        return self._probe()


@dataclass(frozen=True)
class Scheduler(Piece):
    """A scheduler that a scheme can name.

    Attributes:
        choose: The function that returns the chosen devices, numbered within their group.
        needs_channels: Whether it reads the channels, which an error-free scheme does not have.
    """

    choose: Callable[[ScheduleContext], IntArray]
    needs_channels: bool = False


def at_random(context: ScheduleContext) -> IntArray:
    """Choose the participants uniformly at random, without replacement."""
    return context.rng.permutation(context.devices)[: context.participants]


def round_robin(context: ScheduleContext) -> IntArray:
    """Choose the devices in cyclic order, starting where the last round stopped."""
    turns_taken = (context.server_round - 1) * context.participants
    return np.roll(context.devices, -turns_taken)[: context.participants]


def round_robin_among_idle(context: ScheduleContext) -> IntArray:
    """Choose in cyclic order where some devices may be busy, so that the last choice must be remembered."""
    start = np.searchsorted(context.devices, context.memory.get("next", 0))
    chosen = np.roll(context.devices, -start)[: context.participants]
    if len(chosen):
        context.memory["next"] = np.array(chosen[-1] + 1)
    return chosen


def best_channel(context: ScheduleContext) -> IntArray:
    """Choose the devices with the largest norm ‖ĥ‖ over the antennas of all sites."""
    strength = np.linalg.norm(context.h_hat, axis=(1, 2))[context.devices]
    return context.devices[np.argsort(-strength, kind="stable")[: context.participants]]


SCHEDULERS = {
    "random": Scheduler(at_random),
    "round-robin": Scheduler(round_robin),
    "best-channel": Scheduler(best_channel, needs_channels=True),
}


def check_participants(scheduler: object, participants: Participants, has_radio: bool) -> None:
    """Refuse invalid `participants`, and a `scheduler` without the participants or channels it needs."""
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
    """Return how many devices of each group are scheduled, given the groups' `sizes`.

    `participants` is a count or a fraction, or a list with one for each group. The integer 1 means one
    device, whereas the fraction 1.0 means all of them, as None does.
    """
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
