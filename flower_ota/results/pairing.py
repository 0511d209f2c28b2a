"""Detecting a Flower app whose own randomness breaks the pairing of schemes.

The jobs of a trial are *paired*: they seed Python's, NumPy's and PyTorch's global generators alike, so their
devices train on the same data and their results differ only by the scheme. An app with a generator of its own
breaks this. It shows in the first training, which no channel has affected yet: the same device then gives
different replies in different jobs. The replies are compared by fingerprints (hosting/fingerprints.py).
"""

import logging
from collections.abc import Iterable

import numpy as np

from flower_ota.channel.arrays import AnyArray
from flower_ota.config.jobs import Job
from flower_ota.training.state import FINGERPRINTS, JobState

logger = logging.getLogger("flower_ota")

# This key of run.json lists the groups that are not paired.
UNPAIRED = "unpaired_groups"
# Fingerprints that differ by less than this share of their size may differ by rounding alone.
_TOLERANCE = 1e-3


def unpaired_warning(group: str) -> str:
    """Return the warning, for the terminal and the report, about a group that is not paired."""
    return (
        f"groups.{group}: the differences between schemes are not paired, which means that they include the "
        "app's own randomness. Its first training differs between jobs of the same trial, although no "
        "channel has acted yet, so it probably has a random generator of its own. Seed that generator from "
        "the global one in each call, as in np.random.default_rng(np.random.randint(2**31)), or run more "
        "trials."
    )


class PairingCheck:
    """Compares each job's first training with that of earlier jobs that should have trained identically.

    Attributes:
        unpaired: The names of the groups for which a difference has been found.
    """

    def __init__(self, unpaired: Iterable[str] = ()) -> None:
        self.unpaired = list(unpaired)
        self._seen: dict[str, AnyArray] = {}

    def note(self, job: Job, state: JobState) -> None:
        """Compare a job's fingerprints with earlier ones, and warn once of each group that differs."""
        settings = job.settings
        for index, rows in state.server.get(FINGERPRINTS, {}).items():
            group = list(settings.groups)[int(index)]
            # These are all the settings that an app or its random streams can see.
            key = repr((group, settings.groups, settings.rounds, settings.threads, job.streams))
            seen = self._seen.get(key, rows)
            self._seen[key] = np.where(np.isnan(seen), rows, seen)
            # A device that was absent in either job has NaN, for which the comparison is false.
            differs = np.linalg.norm(rows - seen, axis=1) > _TOLERANCE * np.linalg.norm(seen, axis=1)
            if differs.any() and group not in self.unpaired:
                self.unpaired.append(group)
                logger.warning("%s", unpaired_warning(group))
