"""Passing the rows of metrics.csv to listeners, such as a user's `on_rows`, while a run is in progress."""

import itertools
from collections.abc import Callable, Iterable, Sequence
from operator import itemgetter

from flower_ota.config.jobs import Job
from flower_ota.results.folder import ResultsFolder
from flower_ota.results.table import Publisher
from flower_ota.training.state import Row

OnRows = Callable[[list[Row]], object]


class RowFeed:
    """Calls each listener with the rows of one round of one job at a time.

    Jobs that must give the same result are called twins, and only one of them is run. The listeners get its
    rows once for each twin, under that twin's scheme and sweep point.
    """

    def __init__(self, folder: ResultsFolder, listeners: Sequence[OnRows]) -> None:
        self._folder = folder
        self._listeners = listeners
        self._publishers: dict[str, list[Publisher]] = {}

    def begin(self, job: Job, rounds_done: int) -> None:
        """Prepare to send a job's rows from the round after `rounds_done`.

        The stored rounds are read but not sent. They are needed because the status `exploded` compares a
        round's loss with the first one.
        """
        if self._listeners:
            self._publishers[job.name] = [Publisher(twin) for twin in self._folder.twins(job)]
            stored = self._folder.rows(job, goes_on=True) if rounds_done else []
            for publisher, row in itertools.product(self._publishers[job.name], stored):
                publisher.publish(row)

    def send(self, job: Job, rows: Iterable[Row]) -> None:
        """Pass a job's new rows to the listeners, round by round."""
        for _, of_round in itertools.groupby(rows, itemgetter("round")):
            stored = list(of_round)
            for publisher in self._publishers.get(job.name, ()):
                published = [publisher.publish(row) for row in stored]
                for listener in self._listeners:
                    listener([dict(row) for row in published])

    def end(self, job: Job) -> None:
        """Drop what was kept for a job that has finished or failed."""
        self._publishers.pop(job.name, None)

    def replay(self) -> None:
        """Send the rounds in the checkpoints, except those of jobs that will have to start again."""
        for job in self._folder.distinct_jobs:
            is_done = self._folder.rounds_done(job) == job.settings.rounds
            if is_done or self._folder.can_go_on(job):
                self.begin(job, 0)
                self.send(job, self._folder.rows(job, goes_on=not is_done))
                self.end(job)
