"""The multi-task server loop."""

import time

from flower_ota.channel.link import Senders
from flower_ota.config.jobs import Job
from flower_ota.strategies.layout import Arrays
from flower_ota.strategies.strategy import OtAStrategy
from flower_ota.strategies.uplink import Uplink
from flower_ota.training.devices import Fleet, group_of_each_device
from flower_ota.training.learners import build_learners
from flower_ota.training.state import JobState, Row


class Server:
    """One job's server: a strategy for each group, and the uplink that they share."""

    def __init__(self, job: Job, fleet: Fleet) -> None:
        self._job, self._fleet, self._learners = job, fleet, build_learners(job)
        settings, layouts = job.settings, [learner.layout for learner in self._learners]
        self.initial_models = [learner.initial for learner in self._learners]
        self._groups = list(settings.groups.values())
        senders = [
            Senders(group.devices, layout.length, group.weight, group.max_power_dbm)
            for group, layout in zip(self._groups, layouts, strict=True)
        ]
        self.uplink = Uplink(settings.network, settings.radio, job.scheme, senders, layouts, job.streams)
        self._strategies = [OtAStrategy(job.scheme).join(self.uplink, group) for group in range(len(layouts))]

    def advance(self, rounds_done: int, models: list[Arrays], seconds: float) -> JobState:
        """Run at least one round, and go on for `seconds` or to the end. The result has only the new rows."""
        state = JobState(rounds_done, list(models or self.initial_models))
        deadline = time.monotonic() + seconds
        while state.rounds_done < self._job.settings.rounds:
            state.rounds_done += 1
            state.rows += self.run_round(state.rounds_done, state.models)
            if time.monotonic() >= deadline:
                break
        return state

    def run_round(self, server_round: int, models: list[Arrays]) -> list[Row]:
        """Replace each of `models` by its successor, and return one row a group."""
        settings = self._job.settings
        present = self._present_devices(server_round)
        self.uplink.load(server_round, self._fleet.collect(server_round, dict(enumerate(models)), present))
        evaluating = server_round % settings.evaluate_every == 0 or server_round == settings.rounds
        rows = []
        for group, name in enumerate(settings.groups):
            models[group], metrics = self._strategies[group].aggregate_fit(server_round, models[group])
            status = "diverged" if metrics.pop("diverged") else "ok" if metrics["devices"] else "no-uploads"
            tested = (
                self._learners[group].evaluate(models[group]) if evaluating and status != "diverged" else {}
            )
            tested = {f"test_{key}": value for key, value in tested.items()}
            rows.append({"round": server_round, "group": name, "status": status, **metrics, **tested})
        self.uplink.load(server_round, [])  # frees the uploads before the next ones are made
        return rows

    def _present_devices(self, server_round: int) -> list[int]:
        """Return the devices that do not drop out of this round."""
        chances = [self._groups[group].dropout for group in group_of_each_device(self._job)]
        streams = self._job.streams
        return [
            k
            for k, p in enumerate(chances)
            if p == 0 or streams.get("dropout", server_round, k).random() >= p
        ]
