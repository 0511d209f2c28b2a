"""Running a scheme's scheduler, once in each round and before any device trains."""

import functools
from collections.abc import Collection, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from flower_ota.channel.arrays import AnyArray, BoolArray, ComplexArray, FloatArray, IntArray, make_storable
from flower_ota.channel.checks import InputError
from flower_ota.channel.exchange import Reports, Schedule
from flower_ota.channel.grid.rules import ONE_PROBE
from flower_ota.channel.hooks import Hook
from flower_ota.channel.ledger import Ledger
from flower_ota.channel.memory import JobMemory
from flower_ota.channel.notes import Notes
from flower_ota.channel.scenario import Scenario
from flower_ota.channel.schedule.messages import forget_messages, send_messages
from flower_ota.channel.schedule.schedulers import SCHEDULERS, ScheduleContext, round_robin_among_idle
from flower_ota.channel.sound.estimation import ChannelStatistics
from flower_ota.channel.sound.sounding import BlockChannels

# The part of the job's memory that holds each device's energies since the last schedule.
_SPENT = "spent since the schedule"


class RoundScheduler:
    """Asks the scheme's scheduler for each group's devices, and shows it only what a server could know."""

    def __init__(self, scenario: Scenario) -> None:
        self._scenario = scenario
        self._scheme = scenario.scheme
        self._hook = self._scheme.hook("scheduler") if "scheduler" in self._scheme.own_code else None
        self._probe_statistics: dict[int, ChannelStatistics] = {}

    def choose(
        self,
        server_round: int,
        stream_counter: int,
        groups: Collection[int],
        memory: JobMemory,
        busy: BoolArray | None = None,
        compute_seconds: FloatArray | None = None,
    ) -> Schedule:
        """Return a round's schedule. The devices of other groups than these get no pilots, and send none.

        A device marked in `busy` stays among the chosen, and the scheduler fills the places that are left.
        `compute_seconds`, (K,), is how long each device's training takes, where there is a clock.
        """
        scenario = self._scenario
        chosen = scenario.members_of(groups) & scenario.is_strong_enough
        probed = np.zeros(len(chosen), bool)
        if self._scheme.scheduler is None and self._scheme.participants is None:
            return Schedule(chosen, chosen & scenario.has_link, probed)

        is_eligible = scenario.has_link & scenario.is_strong_enough
        first_block = functools.cache(lambda: scenario.channels.draw(stream_counter, 0, 1)[0])

        @functools.cache
        def probe(group: int) -> ComplexArray:
            """A scheduler that reads `context.h_hat` makes each eligible device of its group send a pilot."""
            self._require_radio("h_hat")
            if scenario.radio.ofdm is not None:
                raise InputError(f"scheduler: it reads context.h_hat, but {ONE_PROBE}")
            probed[(scenario.group == group) & is_eligible] = True
            return self._estimate_from_probes(group, first_block(), stream_counter)

        busy = np.zeros(len(chosen), bool) if busy is None else busy
        chosen = busy.copy()
        compute_seconds = np.zeros(len(chosen)) if compute_seconds is None else compute_seconds
        spent = memory.pop(_SPENT, {})
        message_scalars = np.zeros(len(chosen))
        if self._hook:
            forget_messages(~busy, memory)
        for group in groups:
            members = np.flatnonzero(scenario.group == group)
            free_places = scenario.participants[group] - int(busy[members].sum())
            if not free_places and not self._hook:  # A user's scheduler may keep accounts in every round.
                continue
            context = ScheduleContext(
                server_round=server_round,
                group=group,
                participants=free_places,
                devices=np.flatnonzero(is_eligible[members] & ~busy[members]),
                last_std=self._last_std(memory)[members],
                rng=scenario.streams.get("schedule", stream_counter, group),
                memory=memory.setdefault(f"scheduler {group}", {}),
                _gain=functools.partial(self._gain, members),
                _probe=functools.partial(probe, group),
                last_energy_joules=self._for_all_devices(spent.get("radiated", ()), 0)[members],
                last_compute_joules=self._for_all_devices(spent.get("computing", ()), 0)[members],
                compute_seconds=compute_seconds[members],
                _notes=Notes.of(memory, [group]),
            )
            choice = self._run_scheduler(context)
            chosen[members[choice]] = True
            if self._hook:
                reached = np.intersect1d(choice, context.devices)
                message_scalars[members] = send_messages(
                    self._hook, context.to_device, members, reached, memory
                )

        # The devices can work out a random or a cyclic choice by themselves, unless some of them are busy.
        is_foreseeable = not self._scheme.may_probe and not busy.any()
        announced = None if is_foreseeable else (chosen & ~busy) + message_scalars
        probed_channels = first_block() if probed.any() else None
        return Schedule(chosen, chosen & scenario.has_link, probed, probed_channels, announced)

    def remember(self, reports: Reports, memory: JobMemory) -> None:
        """Keep each device's last reported standard deviation, which a user's scheduler may read."""
        if self._hook:
            memory["reports"] = {"std": np.where(reports.weight > 0, reports.std, self._last_std(memory))}

    def _last_std(self, memory: JobMemory) -> FloatArray:
        """A device that has not reported yet, such as a node that has just joined, has NaN."""
        return self._for_all_devices(memory.get("reports", {}).get("std", ()), np.nan)

    def add_spending(self, ledger: Ledger, memory: JobMemory) -> None:
        """Add a ledger's energies to those of the round, which a user's scheduler reads in the next one."""
        if self._hook:
            spent = memory.setdefault(_SPENT, {})
            radiated = self._scenario.radio.air_seconds(1.0) * ledger.energy / 1000
            for name, joules in (("radiated", radiated), ("computing", ledger.compute_joules)):
                spent[name] = self._for_all_devices(spent.get(name, ()), 0) + joules

    def _for_all_devices(self, remembered: Sequence[float] | FloatArray, missing: float) -> FloatArray:
        values = np.full(len(self._scenario.group), missing, float)
        values[: len(remembered)] = remembered
        return values

    def _gain(self, members: IntArray) -> FloatArray:
        self._require_radio("gain")
        return self._scenario.gain[members]

    def _require_radio(self, attribute: str) -> None:
        if not self._scheme.has_radio:
            raise InputError(
                f"scheduler: it reads context.{attribute}, and error-free has no channels. Use a scheme with "
                "a radio, such as digital with 32 bits."
            )

    def _estimate_from_probes(self, group: int, first_block: AnyArray, stream_counter: int) -> ComplexArray:
        """Return the group's estimates (K, L, N), after each of its devices has sent one pilot symbol."""
        scenario = self._scenario
        members = np.flatnonzero(scenario.group == group)
        if group not in self._probe_statistics:
            # K orthogonal pilots at a Kth of the power give the same estimates as one symbol each.
            radio = replace(scenario.pilot_radio, pilots="orthogonal")
            statistics = scenario.statistics(members, slice(None), radio)
            pilot_power = statistics.pilot_power / len(members)
            self._probe_statistics[group] = replace(statistics, pilot_power=pilot_power, power_control=None)
        statistics = self._probe_statistics[group]
        h = first_block[None, members]
        noise = statistics.pilot_noise(scenario.streams.get("probe noise", stream_counter, group), 1)
        h_hat: ComplexArray = BlockChannels(h, h, noise, np.zeros(h.shape[:2])).estimate(statistics)[0]
        is_heard = (scenario.gain[members] > 0) & scenario.is_strong_enough[members, None]
        return h_hat * is_heard[..., None]

    def _run_scheduler(self, context: ScheduleContext) -> IntArray:
        if self._scheme.scheduler == "round-robin" and self._scheme.keeps_late_work:
            return round_robin_among_idle(context)
        if self._hook is None:
            return SCHEDULERS[str(self._scheme.scheduler or "random")].choose(context)
        result = self._hook(context)
        make_storable(context.memory, self._hook.name, "context.memory")
        context._notes.make_storable(self._hook.name, "context")
        return _checked_choice(self._hook, result, context)


def _checked_choice(hook: Hook, result: Any, context: ScheduleContext) -> IntArray:
    """Return what a user's scheduler has returned as device numbers, or refuse it."""
    size = len(context.last_std)
    remedy = f"Return at most {context.participants} different whole numbers from 0 to {size - 1}."
    try:
        chosen = np.array(list(result))
    except (TypeError, ValueError):
        raise hook.fault(f"returns {type(result).__name__}", remedy) from None
    if chosen.ndim != 1 or (chosen.size and chosen.dtype.kind not in "iu"):
        raise hook.fault(f"returns {chosen.dtype} of the shape {chosen.shape}", remedy)
    is_outside = ((chosen < 0) | (chosen >= size)).any()
    if is_outside or len(np.unique(chosen)) < len(chosen) or len(chosen) > context.participants:
        raise hook.fault(f"returns the {len(chosen)} devices {chosen.tolist()!s:.60}", remedy)
    return chosen.astype(np.int64)
