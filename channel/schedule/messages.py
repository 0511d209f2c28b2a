"""The messages that a user's scheduler sends to single devices before they train.

A message stays in the job's memory until its device has trained, which with `late: stale` may take rounds.
"""

from collections.abc import Iterable, Mapping

import numpy as np

from flower_ota.channel.arrays import (
    BoolArray,
    FloatArray,
    IntArray,
    Memory,
    count_real_numbers,
    make_storable,
)
from flower_ota.channel.hooks import Hook
from flower_ota.channel.memory import JobMemory

# A task's device takes this many local steps, if its message says so.
LOCAL_STEPS = "local_steps"
_MOST_LOCAL_STEPS = 1_000_000


def _name(device: int) -> str:
    return f"to device {device}"


def messages_for(devices: Iterable[int], memory: JobMemory) -> dict[int, Memory]:
    """Return the messages of those of the devices that have one, by the device's number among all."""
    return {device: memory[_name(device)] for device in devices if _name(device) in memory}


def forget_messages(is_done: BoolArray, memory: JobMemory) -> None:
    """Drop the messages of the marked devices, (K,)."""
    for device in np.flatnonzero(is_done).tolist():
        memory.pop(_name(device), None)


def send_messages(
    hook: Hook, to_device: Mapping[int, Memory], members: IntArray, chosen: IntArray, memory: JobMemory
) -> FloatArray:
    """Keep the messages for a group's `chosen` devices, and return each member's count of real numbers.

    A device that is not chosen does not train, so a message for it is neither sent nor counted.
    """
    scalars = np.zeros(len(members))
    for device, message in to_device.items():
        is_member = isinstance(device, int | np.integer) and 0 <= device < len(members)
        if not is_member or not isinstance(message, dict):
            raise hook.fault(
                f"puts {type(message).__name__} into context.to_device[{device!r}]",
                f"Put a dict there, for a device from 0 to {len(members) - 1}.",
            )
        if message and device in chosen:
            kept = dict(message)
            make_storable(kept, hook.name, f"context.to_device[{device}]")
            _check_local_steps(hook, device, kept)
            memory[_name(members[device])] = kept
            scalars[device] = count_real_numbers(kept)
    return scalars


def _check_local_steps(hook: Hook, device: int, message: Memory) -> None:
    steps = message.get(LOCAL_STEPS, np.array(1))
    if steps.shape or steps.dtype.kind not in "iuf" or steps % 1 or not 1 <= steps <= _MOST_LOCAL_STEPS:
        raise hook.fault(
            f"tells device {device} to take {steps} local steps",
            "Give a whole number of at least 1. To let a device rest, do not choose it.",
        )
