"""The multi-task server. `Server.run_round` is one round of federated learning, for all groups together."""

import contextlib
import copy
import time
from collections import defaultdict
from dataclasses import replace

import numpy as np

from flower_ota.channel.exchange import Exchange, Schedule
from flower_ota.channel.ledger import Ledger
from flower_ota.channel.models.settings import Channel
from flower_ota.channel.uplink import Uplink
from flower_ota.strategies.columns import DEVICE_ROWS
from flower_ota.strategies.layout import Arrays
from flower_ota.strategies.measures import device_columns, round_columns
from flower_ota.strategies.multi_task import MultiTaskStrategy
from flower_ota.strategies.strategy import Aggregate
from flower_ota.tasks.calls import Call, Reply
from flower_ota.training.attendance import Attendance
from flower_ota.training.backlog import Backlog
from flower_ota.training.clock import Clock
from flower_ota.training.devices import Fleet, LocalDevices
from flower_ota.training.groups import GroupResult, Round
from flower_ota.training.setup import Setup
from flower_ota.training.speeds import seconds_for_scheduler
from flower_ota.training.state import CHANNEL, JobState, Row
from flower_ota.training.workspace import within_group
from flower_ota.usercode.calling import seeded
from flower_ota.usercode.record import merged


class Server:
    """One job's server. Each group has a `GroupServer` for its task, and an `OtAStrategy` for the air.

    Attributes:
        uplink: The channel that the groups' strategies share.
    """

    def __init__(self, setup: Setup, fleet: Fleet | None = None) -> None:
        self.uplink = Uplink(setup.scenario)
        self._setup = setup
        self._job = setup.job
        self._fleet = fleet or LocalDevices(setup)
        self._groups = [setup.group_server(place.index) for place in setup.places]
        self._speeds = [setup.speeds(place.index) for place in setup.places]
        self._multi_task: MultiTaskStrategy | None = None

    def run_round(self, state: JobState) -> list[Row]:
        """Take `state` through its next round, and return one row of results for each group."""
        groups = [index for index, group in enumerate(self._groups) if not group.has_ended]
        schedule = self._schedule(state, groups)
        outcomes: dict[int, list[tuple[Aggregate, GroupResult]]] = defaultdict(list)
        ledgers: list[Ledger] = []

        # There is one exchange, unless a Flower app asks for another sum in the same round.
        while groups:
            attendance = self._attendance(state, schedule)
            rounds = {group: self._round(state, group, attendance) for group in groups}
            self._train(state, rounds, attendance)
            exchange, previous_models = self._exchange(state, rounds, attendance, index=len(ledgers))

            for group in groups:
                strategy = self._strategies(state).strategies[group]
                with self._seeded("design", state):
                    aggregate = strategy.aggregate_fit(exchange, previous_models[group])
                with within_group(self._groups[group].name):
                    result = self._groups[group].finish(
                        rounds[group], aggregate.model, aggregate.has_diverged
                    )
                state.models[group] = result.model
                outcomes[group].append((aggregate, result))
            app_scalars = {group: outcomes[group][-1][1].app_scalars for group in groups}
            ledger = aggregate.reception.ledger
            ledger = self.uplink.with_app_scalars(exchange, ledger, app_scalars, state.server)
            ledgers.append(attendance.clock.charge(ledger) if attendance.clock else ledger)
            del exchange  # This frees the uploads before the next ones are made.

            groups = [group for group in groups if self._groups[group].has_another_exchange]
            if groups:
                state.extra_exchanges += 1
                schedule = schedule.for_later_exchange().among(self.uplink.scenario.members_of(groups))

        state.rounds_done += 1
        ledger = Ledger.total(ledgers)
        computing = replace(Ledger.empty(ledger.group), compute_joules=ledger.compute_joules)
        self.uplink.note_spending(computing, state.server)
        return [self._row(state, group, outcomes[group], ledger) for group in range(len(self._groups))]

    def _schedule(self, state: JobState, groups: list[int]) -> Schedule:
        backlog = self._backlog(state)
        busy = backlog.busy if backlog else None
        seconds = seconds_for_scheduler(self._job.scheme, self._speeds)
        with self._seeded("scheduler", state):
            return self.uplink.schedule(
                state.next_round, state.stream_counter, state.server, groups, busy, seconds
            )

    def _attendance(self, state: JobState, schedule: Schedule) -> Attendance:
        clock = self._clock(state, schedule) if self.uplink.scenario.has_clock else None
        places = self._setup.places
        return Attendance(self._fleet, places, schedule, state.next_round, state.stream_counter, clock)

    def _backlog(self, state: JobState) -> Backlog | None:
        scenario = self.uplink.scenario
        return Backlog(state.server, scenario.group) if scenario.scheme.keeps_late_work else None

    def _clock(self, state: JobState, schedule: Schedule) -> Clock:
        """Return the clock of the next exchange. Devices that are busy go on working during its broadcast."""
        scenario = self.uplink.scenario
        backlog = self._backlog(state)
        scalars = 0
        if backlog:
            strategies = self._strategies(state).strategies
            scalars = sum(
                strategies[g].downlink_scalars() for g in np.unique(scenario.group[schedule.present])
            )
        return Clock(
            scenario, self._speeds, state.next_round, backlog, scenario.radio.downlink_seconds(scalars)
        )

    def _round(self, state: JobState, group: int, attendance: Attendance) -> Round:
        """Return what a group's server is told of the exchange."""

        def ask(calls: dict[int, Call]) -> dict[int, Reply]:
            return attendance.collect({group: calls}, state.devices)[group]

        def ask_on_copy(calls: dict[int, Call]) -> dict[int, Reply]:
            return attendance.collect({group: calls}, state.copy_of_devices())[group]

        settings = self._job.settings
        is_due = state.next_round % settings.evaluate_every == 0
        return Round(
            number=state.next_round,
            model=state.models[group],
            evaluating=is_due or state.next_round == settings.rounds,
            ask=ask,
            ask_to_evaluate=ask if is_due else ask_on_copy,
            stream_counter=state.stream_counter,
            memory=state.server,
            is_late=attendance.is_late if attendance.clock else None,
        )

    def _train(self, state: JobState, rounds: dict[int, Round], attendance: Attendance) -> None:
        """Let the devices of these groups train, and give each group its replies."""
        # An app's layout shows only in its replies. The strategies need it, and so do other groups' sketches.
        has_sketches = self._job.scheme.symbols == "correlated"
        apps = [group for group in rounds if self._groups[group].place.group.app]
        first = [group for group in apps if has_sketches or self._groups[group].layout is None]
        for groups in (first, [group for group in rounds if group not in first]):
            strategies = self._strategies(state) if all(group.layout for group in self._groups) else None
            calls = {}
            for group in groups:
                with within_group(self._groups[group].name):
                    calls[group] = self._groups[group].calls(rounds[group], strategies)
            for group, replies in attendance.collect(calls, state.devices).items():
                with within_group(self._groups[group].name):
                    self._groups[group].take(rounds[group], replies)

    def _exchange(
        self, state: JobState, rounds: dict[int, Round], attendance: Attendance, index: int
    ) -> tuple[Exchange, dict[int, Arrays]]:
        """Return one exchange with the uploads of all these groups, and each group's previous model."""
        strategies = self._strategies(state)
        uploads = []
        previous_models = {}
        for group, round_ in rounds.items():
            group_uploads, previous_models[group] = self._groups[group].uploads(round_, strategies)
            uploads += group_uploads
        staleness = attendance.clock.staleness if attendance.clock else None
        exchange = strategies.exchange(
            state.next_round, attendance.schedule, uploads, index, state.stream_counter, staleness
        )
        return exchange, previous_models

    def _strategies(self, state: JobState) -> MultiTaskStrategy:
        """Return each group's strategy, with the job's scheme and a codec for its present arrays."""
        layouts = [group.layout for group in self._groups if group.layout]
        kept = self._multi_task
        if kept is None or kept.layouts != layouts or kept.memory is not state.server:
            kept = self._multi_task = MultiTaskStrategy(self.uplink, layouts, state.server)
        return kept

    def _seeded(self, purpose: str, state: JobState) -> contextlib.AbstractContextManager[None]:
        """Seed the global random generators, from which users' hooks may draw."""
        if not (self._job.scheme.own_code or self._job.radio.own_code):
            return contextlib.nullcontext()
        return seeded(self._job.streams.get(purpose, state.stream_counter))

    def _row(
        self, state: JobState, group: int, outcomes: list[tuple[Aggregate, GroupResult]], ledger: Ledger
    ) -> Row:
        """Return a group's row of results, from what each of its exchanges gave and the round's ledger."""
        scenario = self.uplink.scenario
        row: Row = {"round": state.rounds_done, "group": self._groups[group].name}
        if outcomes:
            aggregates, results = zip(*outcomes, strict=True)
            row |= round_columns(aggregates, ledger, scenario, group)
            if any(aggregate.has_diverged for aggregate in aggregates):
                row["status"] = "diverged"
            else:
                row["status"] = "ok" if row["devices"] else "no-uploads"
            row |= results[-1].columns
        else:
            row |= {"status": "ended", "devices": 0}
        if self._job.settings.record_devices:
            row[DEVICE_ROWS] = device_columns(ledger, scenario, group, has_ended=not outcomes)
        return row

    def first_state(self) -> JobState:
        """Return the state before the first round."""
        return JobState(models=[group.initial for group in self._groups])

    def advance(self, start: JobState, seconds: float) -> JobState:
        """Run at least one round, and go on for `seconds` or to the end. The result has only the new rows.

        `start` is left as it is, so that a failure cannot spoil it.
        """
        state = self._copy_of(start)
        if self._job.trial == 0 and self._job.channel != Channel():
            state.server.setdefault(CHANNEL, self.uplink.scenario.fading.overview)
        deadline = time.monotonic() + seconds
        rounds = self._job.settings.rounds
        while state.rounds_done < rounds:
            state.rows += self.run_round(state)
            if all(group.has_ended for group in self._groups):
                state.rounds_done = rounds
            if time.monotonic() >= deadline:
                break
        if state.rounds_done == rounds:
            for group in self._groups:
                with within_group(group.name):
                    group.stop(rounds)
            state.files = self.close()
        state.plans = [plan for group in self._groups for plan in group.plans]
        state.code = merged(start.code, self._setup.imported(), self._fleet.imported())
        return state

    def next_calls(self, start: JobState) -> dict[int, Call]:
        """Return the training calls that the next round will make, in a job of built-in pieces alone.

        Jobs that share their messages to Flower's nodes need to know them beforehand.
        """
        state = self._copy_of(start)
        groups = list(range(len(self._groups)))
        attendance = self._attendance(state, self._schedule(state, groups))
        calls = {}
        for group in groups:
            calls[group] = self._groups[group].calls(
                self._round(state, group, attendance), self._strategies(state)
            )
        return attendance.calls_that_arrive(calls)

    def first_exchange(self) -> Exchange:
        """Train the first round, and return its exchange without sending it, for a look inside the link."""
        state = self.first_state()
        groups = list(range(len(self._groups)))
        attendance = self._attendance(state, self._schedule(state, groups))
        rounds = {group: self._round(state, group, attendance) for group in groups}
        self._train(state, rounds, attendance)
        return self._exchange(state, rounds, attendance, index=0)[0]

    def close(self) -> dict[int, dict[str, bytes]]:
        """End the apps' servers, and return the files that they have written, by group."""
        with contextlib.closing(self._setup):
            return {index: files for index, group in enumerate(self._groups) if (files := group.close())}

    def _copy_of(self, state: JobState) -> JobState:
        return replace(
            state,
            models=list(state.models or self.first_state().models),
            rows=[],
            server=copy.deepcopy(state.server),
            devices=state.copy_of_devices(),
        )
