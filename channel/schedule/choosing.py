"""Choosing a round's devices, before they train."""

import functools
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from flower_ota.channel.arrays import (
    AnyArray,
    BoolArray,
    ComplexArray,
    FloatArray,
    IntArray,
    Memory,
    make_storable,
)
from flower_ota.channel.checks import InputError
from flower_ota.channel.hooks import Hook
from flower_ota.channel.scenario import Scenario
from flower_ota.channel.schedule.schedulers import SCHEDULERS, ScheduleContext
from flower_ota.channel.schedule.senders import Senders
from flower_ota.channel.sound.sounding import Blocks


@dataclass
class Schedule:
    """One round's choice. The arrays have an entry for each device.

    Attributes:
        server_round: The round.
        chosen: The devices that are dealt a pilot.
        present: Those of them that have a link, which train and send.
        probed: The devices that sent a pilot symbol for the scheduler.
        first_block: The true channels (K, L, N) that those pilots saw, if there were any.
        part: Which of the round's subgroups these are, from 0.
    """

    server_round: int
    chosen: BoolArray
    present: BoolArray
    probed: BoolArray
    first_block: AnyArray | None = None
    part: int = 0


class Chooser:
    """Runs a scheme's scheduler. A device with no link is never present."""

    def __init__(self, scenario: Scenario) -> None:
        self._scenario, self._scheme = scenario, scenario.scheme
        self._hook = self._scheme.hook("scheduler") if "scheduler" in self._scheme.own_code else None
        everyone = np.ones(len(scenario.group), bool)
        self._linked = np.asarray(scenario.gain.any(axis=1)) if self._scheme.has_radio else everyone
        self._estimators: dict[int, Any] = {}

    def choose(self, server_round: int, memory: dict[str, Memory]) -> Schedule:
        """Return a round's schedule. `memory` holds what lasts from round to round, by owner."""
        everyone = np.ones(len(self._linked), bool)
        schedule = Schedule(server_round, everyone, self._linked, probed=~everyone)
        if self._scheme.scheduler is None and self._scheme.participants is None:
            return schedule
        schedule.chosen = ~everyone
        for group in range(len(self._scenario.groups)):
            members = np.flatnonzero(self._scenario.group == group)
            context = self._context(schedule, group, members, memory)
            schedule.chosen[members[self._chosen(context)]] = True
        schedule.present = schedule.chosen & self._linked
        return schedule

    def remember(self, senders: Senders, memory: dict[str, Memory]) -> None:
        """Keep the round's reports for a user's scheduler."""
        if self._hook:
            last_std = self._last_std(memory)
            last_std[list(senders.signals)] = senders.std[list(senders.signals)]
            memory["reports"] = {"std": last_std}

    def _last_std(self, memory: dict[str, Memory]) -> FloatArray:
        return np.array(memory.get("reports", {}).get("std", np.full(len(self._linked), np.nan)))

    def _context(
        self, schedule: Schedule, group: int, members: IntArray, memory: dict[str, Memory]
    ) -> ScheduleContext:
        def gain() -> FloatArray:
            self._require_radio("gain")
            return self._scenario.gain[members]

        return ScheduleContext(
            server_round=schedule.server_round,
            group=group,
            participants=self._scenario.participants[group],
            devices=np.flatnonzero(self._linked[members]),
            last_std=self._last_std(memory)[members],
            rng=self._scenario.streams.get("schedule", schedule.server_round, group),
            memory=memory.setdefault(f"scheduler {group}", {}),
            _gain=gain,
            _probe=functools.cache(lambda: self._probe(schedule, group, members)),
        )

    def _require_radio(self, attribute: str) -> None:
        if not self._scheme.has_radio:
            raise InputError(
                f"scheduler: it reads context.{attribute}, and error-free has no channels. Use a scheme with "
                "a radio, such as digital with 32 bits."
            )

    def _probe(self, schedule: Schedule, group: int, members: IntArray) -> ComplexArray:
        """Let each of the group's devices send one pilot symbol in turn, and return the estimates."""
        self._require_radio("h_hat")
        scenario, number = self._scenario, schedule.server_round
        if schedule.first_block is None:
            schedule.first_block = scenario.draw(number, 0, 1)[0]
        if group not in self._estimators:
            own = scenario.statistics(
                members, slice(None), replace(scenario.pilot_radio, pilots="orthogonal")
            )
            # K orthogonal pilots at a Kth of the power give the estimates of one symbol each.
            self._estimators[group] = replace(
                own, pilot_power=own.pilot_power / len(members), power_control=None
            )
        statistics, h = self._estimators[group], schedule.first_block[None, members]
        noise = statistics.pilot_noise(scenario.streams.get("probe noise", number, group), 1)
        schedule.probed[members] = self._linked[members]
        h_hat: ComplexArray = Blocks(h, h, noise).estimate(statistics)[0]
        return h_hat * (scenario.gain[members] > 0)[..., None]

    def _chosen(self, context: ScheduleContext) -> IntArray:
        if self._hook is None:
            return SCHEDULERS[str(self._scheme.scheduler or "random")].choose(context)
        result = self._hook(context)
        make_storable(context.memory, self._hook.name, "context.memory")
        return _checked(self._hook, result, context)


def _checked(hook: Hook, result: Any, context: ScheduleContext) -> IntArray:
    size = len(context.last_std)
    mend = f"Return at most {context.participants} different whole numbers from 0 to {size - 1}."
    try:
        chosen = np.array(list(result))
    except (TypeError, ValueError):
        raise hook.fault(f"returns {type(result).__name__}", mend) from None
    if chosen.ndim != 1 or (chosen.size and chosen.dtype.kind not in "iu"):
        raise hook.fault(f"returns {chosen.dtype} of the shape {chosen.shape}", mend)
    is_outside = ((chosen < 0) | (chosen >= size)).any()
    if is_outside or len(np.unique(chosen)) < len(chosen) or len(chosen) > context.participants:
        raise hook.fault(f"returns the {len(chosen)} devices {chosen.tolist()!s:.60}", mend)
    return chosen.astype(np.int64)
