"""The multi-task server loop."""

import contextlib
import copy
import time
from dataclasses import replace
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
from flower_ota.usercode.record import merged

# Of a round's exchanges these add up, and the other measures are averaged.
_SUMMED = ("_scalars", "_uses", "_seconds", "_joules")


class Server:
    """One job's server: a server side and a strategy for each group, and the uplink that they share."""

    def __init__(self, setup: Setup, fleet: Fleet | None = None) -> None:
        self._setup, self._job, self._fleet = setup, setup.job, fleet or LocalDevices(setup)
        self._groups = [setup.group_server(index) for index in range(len(setup.places))]
        self._strategies = [OtAStrategy() for _ in self._groups]
        self._air = Air(setup.scenario)
        self._uplinks: list[Uplink] = []
        self._extra_uses = 0  # of the air, beyond one a round. Jobs with an app always start at round 1.

    @property
    def uplink(self) -> Uplink:
        """The uplink for the arrays that the groups now send."""
        layouts = [own.layout for own in self._groups if own.layout]
        if not any(each.layouts == layouts for each in self._uplinks):
            self._uplinks.append(Uplink(self._air, layouts))
        return next(each for each in self._uplinks if each.layouts == layouts)

    def first_state(self) -> JobState:
        """Return the state before the first round."""
        return JobState(models=[own.initial for own in self._groups])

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
            if all(own.has_ended for own in self._groups):
                state.rounds_done = rounds
            if time.monotonic() >= deadline:
                break
        if state.rounds_done == rounds:
            for own in self._groups:
                with within_group(own.name):
                    own.stop(rounds)
            state.files = self.close()
        state.plans = [plan for own in self._groups for plan in own.plans]
        state.code = merged(start.code, self._setup.imported(), self._fleet.imported())
        return state

    def close(self) -> dict[int, dict[str, bytes]]:
        """End the apps' servers, and return the files that they have written, by group."""
        with contextlib.closing(self._setup):
            return {group: files for group, own in enumerate(self._groups) if (files := own.close())}

    def run_round(self, state: JobState) -> list[Row]:
        """Take `state` through its next round, and return one row a group."""
        server_round = state.rounds_done + 1
        measures: dict[int, list[dict[str, float]]] = {}
        columns: dict[int, dict[str, float]] = {}
        groups = None
        while groups != []:
            rounds, previous = self.load_round(state, groups)
            uplink = self.uplink
            for group, round_ in rounds.items():
                own, strategy = self._groups[group], self._strategies[group].join(uplink, group)
                with self._seeded("design", round_.use):
                    recovered, found = strategy.aggregate_fit(round_.use, previous[group])
                with within_group(own.name):
                    state.models[group], columns[group] = own.finish(
                        round_, recovered, bool(found["diverged"])
                    )
                if exact := columns[group].pop("side_channel_scalars", 0):
                    found["side_channel_scalars"] = found.get("side_channel_scalars", 0) + exact
                measures.setdefault(group, []).append(found)
            uplink.load(server_round, [])  # frees the uploads before the next ones are made
            groups = [group for group in rounds if self._groups[group].has_another_exchange]
            self._extra_uses += bool(groups)
        state.rounds_done = server_round
        return [
            {"round": server_round, "group": own.name, **_outcome(measures.get(g, [])), **columns.get(g, {})}
            for g, own in enumerate(self._groups)
        ]

    def load_round(
        self, state: JobState, groups: list[int] | None = None
    ) -> tuple[dict[int, Round], dict[int, Arrays]]:
        """Train these groups or all, and load the uplink. Return their rounds, and their last arrays."""
        self._air.memory, use = state.server, self._use(state)
        with self._seeded("scheduler", use):
            self._air.schedule(use)
        groups = groups or [g for g, own in enumerate(self._groups) if not own.has_ended]
        rounds = {group: self._round(group, state) for group in groups}
        # An app's layout shows only in its replies, and the other devices' sketches depend on it.
        has_sketches = self._job.scheme.symbols == "correlated"
        apps = [group for group in groups if self._groups[group].place.group.app]
        first = [group for group in apps if has_sketches or self._groups[group].layout is None]
        self._train(state, rounds, first)
        self._train(state, rounds, [group for group in groups if group not in first])
        if self._job.trial == 0 and self._job.channel != Channel():
            state.server.setdefault(CHANNEL, self._air.scenario.fading.overview)
        uplink, uploads, previous = self.uplink, [], {}
        for group, round_ in rounds.items():
            own, previous[group] = self._groups[group].uploads(round_, uplink)
            uploads += own
        uplink.load(use, uploads)
        return rounds, previous

    def _use(self, state: JobState) -> int:
        return state.rounds_done + 1 + self._extra_uses

    def _round(self, group: int, state: JobState) -> Round:
        settings, number = self._job.settings, state.rounds_done + 1
        is_due, ask = number % settings.evaluate_every == 0, partial(self._ask, state, group)

        def aside(calls: dict[int, Call]) -> dict[int, Reply]:
            """A longer run would skip an evaluation that is not due, so it must leave no trace."""
            copied = JobState(state.rounds_done, devices={k: dict(each) for k, each in state.devices.items()})
            return self._ask(copied, group, calls)

        return Round(
            number,
            state.models[group],
            is_due or number == settings.rounds,
            ask,
            ask if is_due else aside,
            self._use(state),
        )

    def _train(self, state: JobState, rounds: dict[int, Round], groups: list[int]) -> None:
        """Wait once for all the devices of these groups."""
        uplink = self.uplink if all(own.layout for own in self._groups) else None
        calls = {}
        for group in groups:
            with within_group(self._groups[group].name):
                calls[group] = self._groups[group].calls(rounds[group], uplink)
        for group, replies in self._collect(state, calls).items():
            with within_group(self._groups[group].name):
                self._groups[group].take(rounds[group], replies)

    def _ask(self, state: JobState, group: int, calls: dict[int, Call]) -> dict[int, Reply]:
        return self._collect(state, {group: calls})[group]

    def _collect(self, state: JobState, calls: dict[int, dict[int, Call]]) -> dict[int, dict[int, Reply]]:
        """Call devices by group and number in it, but for those that miss this round's training."""
        present, firsts = self._present(state, calls), [place.first_device for place in self._setup.places]
        replies = self._fleet.collect(state.rounds_done + 1, present, state.devices) if present else {}
        return {
            group: {k: replies[firsts[group] + k] for k in sorted(own) if firsts[group] + k in replies}
            for group, own in calls.items()
        }

    def _present(self, state: JobState, calls: dict[int, dict[int, Call]]) -> dict[int, Call]:
        firsts = [place.first_device for place in self._setup.places]
        return {
            firsts[group] + device: call
            for group, own in calls.items()
            for device, call in sorted(own.items())
            if not (call.is_training and self._is_absent(group, firsts[group] + device, self._use(state)))
        }

    def next_calls(self, start: JobState) -> dict[int, Call]:
        """Return the training calls that the next round will make, in a job of built-in pieces alone."""
        state = replace(start, models=start.models or self.first_state().models)
        self._air.memory = dict(start.server)
        calls = {g: own.calls(self._round(g, state), self.uplink) for g, own in enumerate(self._groups)}
        return self._present(state, calls)

    def _is_absent(self, group: int, device: int, use: int) -> bool:
        """Tell whether a device is not scheduled, has no link, or drops out."""
        if not self._air.schedule(use).present[device]:
            return True
        chance = self._setup.places[group].group.dropout
        return chance > 0 and self._job.streams.get("dropout", use, device).random() < chance

    def _seeded(self, purpose: str, server_round: int) -> contextlib.AbstractContextManager[None]:
        """Users' hooks may draw from the global generators."""
        has_hooks = self._job.scheme.own_code or self._job.radio.own_code
        return seeded(self._job.streams.get(purpose, server_round)) if has_hooks else contextlib.nullcontext()


def _outcome(exchanges: list[dict[str, float]]) -> Row:
    """Return a group's status and measures for a round with these exchanges."""
    if not exchanges:
        return {"status": "ended", "devices": 0}
    row: Row = {}
    for key in dict.fromkeys(key for each in exchanges for key in each):
        values = [each[key] for each in exchanges if key in each]
        if key in ("devices", "diverged", "peak_block_power_db", "epsilon"):
            row[key] = max(values)
        else:
            row[key] = sum(values) if key.endswith(_SUMMED) or len(values) == 1 else sum(values) / len(values)
    status = "diverged" if row.pop("diverged") else "ok" if row["devices"] else "no-uploads"
    return {"status": status, **row}
