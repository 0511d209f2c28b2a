"""The multi-task server loop."""

import contextlib
import copy
import time

from flower_ota.channel.link import Senders
from flower_ota.plugins.calling import seeded
from flower_ota.plugins.imported import merged
from flower_ota.strategies.strategy import OtAStrategy
from flower_ota.strategies.uplink import Uplink
from flower_ota.training.devices import Fleet, LocalDevices, group_of_each_device
from flower_ota.training.setup import Setup
from flower_ota.training.state import JobState, Row


class Server:
    """One job's server: a strategy for each group, and the uplink that they share."""

    def __init__(self, setup: Setup, fleet: Fleet | None = None) -> None:
        self._setup, self._job, self._learners = setup, setup.job, setup.learners
        self.fleet = fleet or LocalDevices(setup)
        settings, layouts = self._job.settings, [learner.layout for learner in self._learners]
        self._groups = list(settings.groups.values())
        senders = [
            Senders(group.devices, layout.length, group.weight, group.max_power_dbm)
            for group, layout in zip(self._groups, layouts, strict=True)
        ]
        streams, cache = self._job.streams, setup.workspace.statistics
        self.uplink = Uplink(settings.network, settings.radio, setup.scheme, senders, layouts, streams, cache)
        self._strategies = [OtAStrategy(setup.scheme).join(self.uplink, g) for g in range(len(layouts))]

    def first_state(self) -> JobState:
        """Return the state before the first round."""
        return JobState(models=[learner.initial for learner in self._learners])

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
        deadline = time.monotonic() + seconds
        while state.rounds_done < self._job.settings.rounds:
            state.rows += self.run_round(state)
            if time.monotonic() >= deadline:
                break
        state.code = merged(start.code, self._setup.imported(), self.fleet.imported())
        return state

    def run_round(self, state: JobState) -> list[Row]:
        """Take `state` through its next round, and return one row a group."""
        settings, models, server_round = self._job.settings, state.models, state.rounds_done + 1
        present = self._present_devices(server_round)
        self.uplink.load(
            server_round, self.fleet.collect(server_round, dict(enumerate(models)), present, state.devices)
        )
        if self.uplink.link:
            self.uplink.link.memory = state.server.setdefault("design", {})
        evaluating = server_round % settings.evaluate_every == 0 or server_round == settings.rounds
        rows = []
        for group, name in enumerate(settings.groups):
            with self._design_seeded(server_round):
                models[group], metrics = self._strategies[group].aggregate_fit(server_round, models[group])
            status = "diverged" if metrics.pop("diverged") else "ok" if metrics["devices"] else "no-uploads"
            tested = self._evaluate(group, state, server_round) if evaluating and status != "diverged" else {}
            rows.append({"round": server_round, "group": name, "status": status, **metrics, **tested})
        self.uplink.load(server_round, [])  # frees the uploads before the next ones are made
        state.rounds_done = server_round
        return rows

    def _design_seeded(self, server_round: int) -> contextlib.AbstractContextManager[None]:
        own = self._job.scheme.own_code
        return seeded(self._job.streams.get("design", server_round)) if own else contextlib.nullcontext()

    def _evaluate(self, group: int, state: JobState, server_round: int) -> Row:
        members = [k for k, own in enumerate(group_of_each_device(self._job)) if own == group]
        memories = [state.devices.setdefault(device, {}) for device in members]
        if server_round % self._job.settings.evaluate_every:  # a longer run would skip this evaluation
            memories = [dict(memory) for memory in memories]
        scores = self._learners[group].evaluate(state.models[group], memories)
        return {f"test_{key}": value for key, value in scores.items()}

    def _present_devices(self, server_round: int) -> list[int]:
        """Return the devices that do not drop out of this round."""
        chances = [self._groups[group].dropout for group in group_of_each_device(self._job)]
        streams = self._job.streams
        return [
            k
            for k, p in enumerate(chances)
            if p == 0 or streams.get("dropout", server_round, k).random() >= p
        ]
