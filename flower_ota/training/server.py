"""The multi-task server loop."""

import contextlib
import copy
import logging
import time
from functools import partial

from flower_ota.channel.air import Air
from flower_ota.channel.models.settings import Channel
from flower_ota.strategies.layout import Arrays
from flower_ota.strategies.strategy import OtAStrategy
from flower_ota.strategies.uplink import Uplink
from flower_ota.tasks.calls import Call, Reply
from flower_ota.training.devices import Fleet, LocalDevices
from flower_ota.training.groups import Round
from flower_ota.training.setup import Setup
from flower_ota.training.state import CHANNEL, JobState, Row
from flower_ota.training.workspace import within_group
from flower_ota.usercode.calling import seeded
from flower_ota.usercode.imported import merged

logger = logging.getLogger("flower_ota")


class Server:
    """One job's server: a lead and a strategy for each group, and the uplink that they share."""

    def __init__(self, setup: Setup, fleet: Fleet | None = None) -> None:
        self._setup, self._job, self._fleet = setup, setup.job, fleet or LocalDevices(setup)
        self._leads = [setup.group_server(index) for index in range(len(setup.places))]
        self._strategies = [OtAStrategy() for _ in self._leads]
        self._air = Air(setup.scenario)
        self._uplink: Uplink | None = None

    @property
    def uplink(self) -> Uplink:
        """The uplink, which is made once every group's layout is known."""
        if self._uplink is None:
            self._uplink = Uplink(self._air, [lead.layout for lead in self._leads if lead.layout])
            for group, strategy in enumerate(self._strategies):
                strategy.join(self._uplink, group)
        return self._uplink

    def first_state(self) -> JobState:
        """Return the state before the first round."""
        return JobState(models=[lead.initial for lead in self._leads])

    def advance(self, start: JobState, seconds: float) -> JobState:
        """Run at least one round, and go on for `seconds` or to the end. The result has only the new rows.

        `start` is left as it is, so that a failure cannot spoil it.
        """
        state = JobState(
            rounds_done=start.rounds_done,
            models=list(start.models or self.first_state().models),
            server=copy.deepcopy(start.server),
            devices={device: dict(memory) for device, memory in start.devices.items()},
        )
        deadline, rounds = time.monotonic() + seconds, self._job.settings.rounds
        while state.rounds_done < rounds:
            state.rows += self.run_round(state)
            if all(lead.has_ended for lead in self._leads):
                state.rounds_done = rounds
            if time.monotonic() >= deadline:
                break
        if state.rounds_done == rounds:
            for lead in (lead for lead in self._leads if lead.place.group.app and not lead.has_ended):
                logger.warning(
                    "groups.%s: its server wants more than %d rounds, and is stopped.", lead.name, rounds
                )
            state.files = self.close()
        state.code = merged(start.code, self._setup.imported(), self._fleet.imported())
        return state

    def close(self) -> dict[int, dict[str, bytes]]:
        """End the apps' servers, and return the files that they have written, by group."""
        return {group: files for group, lead in enumerate(self._leads) if (files := lead.close())}

    def run_round(self, state: JobState) -> list[Row]:
        """Take `state` through its next round, and return one row a group."""
        turns, previous = self.load_round(state)
        server_round, rows = state.rounds_done + 1, []
        for group, lead in enumerate(self._leads):
            row: Row = {"round": server_round, "group": lead.name, "status": "ended", "devices": 0}
            if group in turns:
                with self._seeded("design", server_round):
                    recovered, metrics = self._strategies[group].aggregate_fit(server_round, previous[group])
                diverged = bool(metrics.pop("diverged"))
                with within_group(lead.name):
                    state.models[group], own = lead.finish(turns[group], recovered, diverged)
                status = "diverged" if diverged else "ok" if metrics["devices"] else "no-uploads"
                row |= {"status": status, **metrics, **own}
            rows.append(row)
        self.uplink.load(server_round, [])  # frees the uploads before the next ones are made
        state.rounds_done = server_round
        return rows

    def load_round(self, state: JobState) -> tuple[dict[int, Round], dict[int, Arrays]]:
        """Train, and load the uplink. Return the turns of the groups in it, and their last arrays."""
        self._air.memory = state.server
        with self._seeded("scheduler", state.rounds_done + 1):
            self._air.schedule(state.rounds_done + 1)
        turns = {g: self._turn(g, state) for g, lead in enumerate(self._leads) if not lead.has_ended}
        # An app's layout shows only in its first replies, and the other devices' encoding depends on it.
        first = [group for group in turns if self._leads[group].layout is None]
        self._train(state, turns, first)
        self._train(state, turns, [group for group in turns if group not in first])
        if self._job.trial == 0 and self._job.channel != Channel():
            state.server.setdefault(CHANNEL, self._air.scenario.fading.overview)
        parts = {group: self._leads[group].uploads(turn, self.uplink) for group, turn in turns.items()}
        self.uplink.load(
            state.rounds_done + 1, [upload for uploads, _ in parts.values() for upload in uploads]
        )
        return turns, {group: previous for group, (_, previous) in parts.items()}

    def _turn(self, group: int, state: JobState) -> Round:
        settings, number = self._job.settings, state.rounds_done + 1
        is_due, reach = number % settings.evaluate_every == 0, partial(self._reach, state, group)

        def aside(calls: dict[int, Call]) -> dict[int, Reply]:
            """A longer run would skip an evaluation that is not due, so it must leave no trace."""
            copied = JobState(state.rounds_done, devices={k: dict(each) for k, each in state.devices.items()})
            return self._reach(copied, group, calls)

        return Round(
            number,
            state.models[group],
            is_due or number == settings.rounds,
            reach,
            reach if is_due else aside,
        )

    def _train(self, state: JobState, turns: dict[int, Round], groups: list[int]) -> None:
        """Wait once for all the devices of these groups."""
        uplink = self.uplink if all(lead.layout for lead in self._leads) else None
        calls = {}
        for group in groups:
            with within_group(self._leads[group].name):
                calls[group] = self._leads[group].calls(turns[group], uplink)
        for group, replies in self._collect(state, calls).items():
            with within_group(self._leads[group].name):
                self._leads[group].take(turns[group], replies)

    def _reach(self, state: JobState, group: int, calls: dict[int, Call]) -> dict[int, Reply]:
        return self._collect(state, {group: calls})[group]

    def _collect(self, state: JobState, calls: dict[int, dict[int, Call]]) -> dict[int, dict[int, Reply]]:
        """Call devices by group and number in it, but for those that miss this round's training."""
        server_round, firsts = state.rounds_done + 1, [place.first_device for place in self._setup.places]
        present = {
            firsts[group] + device: call
            for group, own in calls.items()
            for device, call in sorted(own.items())
            if not (call.is_training and self._is_absent(group, firsts[group] + device, server_round))
        }
        replies = self._fleet.collect(server_round, present, state.devices) if present else {}
        return {
            group: {k: replies[firsts[group] + k] for k in sorted(own) if firsts[group] + k in replies}
            for group, own in calls.items()
        }

    def _is_absent(self, group: int, device: int, server_round: int) -> bool:
        """Tell whether a device is not scheduled, has no link, or drops out."""
        if not self._air.schedule(server_round).present[device]:
            return True
        chance = self._setup.places[group].group.dropout
        return chance > 0 and self._job.streams.get("dropout", server_round, device).random() < chance

    def _seeded(self, purpose: str, server_round: int) -> contextlib.AbstractContextManager[None]:
        """Users' hooks may draw from the global generators."""
        has_hooks = self._job.scheme.own_code or self._job.radio.own_code
        return seeded(self._job.streams.get(purpose, server_round)) if has_hooks else contextlib.nullcontext()
