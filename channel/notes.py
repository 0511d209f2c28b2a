"""What a scheme's hooks on the server share with each other, and the columns that they add to the results."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike

from flower_ota.channel.arrays import Memory, make_storable
from flower_ota.channel.checks import InputError
from flower_ota.channel.memory import JobMemory

# A recorded name stands in metrics.csv behind this prefix.
OWN_PREFIX = "own_"
_SHARED = "shared by hooks"
_RECORDS = "records"


@dataclass(frozen=True)
class Notes:
    """A hook's view of the job's memory.

    Attributes:
        shared: The numbers and arrays that all of the scheme's hooks on the server share, by name.
        records: For each group that the hook acts for, the sum and the count of each recorded value.
    """

    shared: Memory = field(default_factory=dict)
    records: Sequence[Memory] = ()

    @classmethod
    def of(cls, memory: JobMemory, groups: Sequence[int]) -> "Notes":
        """Return the view for a hook that acts for these groups."""
        records = [memory.setdefault(f"{_RECORDS} {group}", {}) for group in groups]
        return cls(memory.setdefault(_SHARED, {}), records)

    def record(self, name: str, value: ArrayLike) -> None:
        """Add a real number, or one for each group, to the column `own_NAME` of this round."""
        if not isinstance(name, str) or not re.fullmatch(r"\w+", name):
            raise ValueError(f"record takes a name of letters, digits and underscores, and not {name!r:.40}")
        values = np.asarray(value)
        if not self.records:  # There is no table, as when one design is solved by itself.
            return
        if values.dtype.kind not in "biuf" or values.shape not in ((), (len(self.records),)):
            raise ValueError(f"record takes one real number for '{name}', and not {value!r:.40}")
        for records, number in zip(self.records, np.broadcast_to(values, len(self.records)), strict=True):
            records[name] = records.get(name, 0) + np.array([number, 1], float)

    def make_storable(self, owner: str, called: str) -> None:
        """Refuse what a checkpoint cannot hold, after the hook `owner` has run with the object `called`."""
        make_storable(self.shared, owner, f"{called}.shared")

    def overwrite_with(self, other: "Notes") -> None:
        """Take over the contents of a copy on which a hook has run."""
        for kept, changed in zip([self.shared, *self.records], [other.shared, *other.records], strict=True):
            kept.clear()
            kept.update(changed)


def take_records(memory: JobMemory, group: int) -> dict[str, float]:
    """Return a group's recorded columns, each as the mean of its values, and begin anew."""
    records = memory.get(f"{_RECORDS} {group}", {})
    columns = {OWN_PREFIX + name: float(total / count) for name, (total, count) in records.items()}
    records.clear()
    return columns


def only_on_the_server(attribute: str) -> InputError:
    """Return the refusal of a device's attempt to use what belongs to the server."""
    return InputError(
        f"encoding: its encode uses context.{attribute}, which is on the server. A device can keep "
        "context.memory, and read context.broadcast and context.from_server."
    )
