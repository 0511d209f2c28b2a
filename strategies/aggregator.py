"""One group's run of a user's `aggregator`: a generator whose every `yield` is a sum over the air."""

import inspect
import pickle
import random
import sys
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from flower_ota.channel.arrays import AnyArray, FloatArray, IntArray, Memory, make_storable
from flower_ota.channel.exchange import Exchange
from flower_ota.channel.hooks import Hook
from flower_ota.channel.memory import JobMemory
from flower_ota.channel.notes import Notes
from flower_ota.channel.scenario import Scenario
from flower_ota.strategies.encodings.uploads import FEWEST_ENTRIES

_MOST_SUMS = 1000
# With entries this large, what is not finite is the fault of the diverging training, and not of the hook.
_DIVERGING = 1e15


@dataclass(frozen=True)
class AggregatorContext:
    """What an aggregator knows of one group's n senders in one round.

    Attributes:
        updates: Each sender's update after the encoding, `keep` and `rotate`, (n, entries). Only the sender
            itself knows its row, so a row of a yield may depend on that row alone.
        devices: The senders' numbers within the group, (n,).
        weights: Their weights γ in each average, which add up to 1, (n,).
        server_round: The round, from 1.
        group: The group's number, from 0.
        rng: The random stream of this group and round.
        memory: Numbers and arrays that the aggregator keeps for this group from round to round, by name.
    """

    updates: AnyArray
    devices: IntArray
    weights: FloatArray
    server_round: int
    group: int
    rng: np.random.Generator
    memory: Memory
    _notes: Notes

    @property
    def shared(self) -> Memory:
        """Numbers and arrays that all of the scheme's hooks on the server share, by name."""
        return self._notes.shared

    def record(self, name: str, value: ArrayLike) -> None:
        """Put a number into this group's column `own_NAME` of metrics.csv."""
        self._notes.record(name, value)


def _global_generators() -> bytes:
    """Return the state of Python's and NumPy's global random generators, and of PyTorch's if it is in use."""
    torch = sys.modules.get("torch")
    of_torch = torch.get_rng_state().numpy() if torch else None
    return pickle.dumps((random.getstate(), np.random.get_state(), of_torch))  # noqa: NPY002


class GroupAggregator:
    """Drives one group's generator through a round, and checks what it gives.

    Attributes:
        devices: The senders' numbers among all devices.
        rows: What they send in the next sum, (n, entries), or None once the generator has ended.
        step: What the generator has returned, (entries,). It is NaN if the iteration has diverged.
    """

    def __init__(
        self, scenario: Scenario, exchange: Exchange, group: int, memory: JobMemory, is_noisy: bool
    ) -> None:
        reports = exchange.reports
        self.devices = reports.devices_of(group)
        self._scheme = scenario.scheme
        self._hook: Hook = scenario.scheme.hook("aggregator")
        updates = reports.std[self.devices, None] * exchange.symbols_of(self.devices)
        updates += reports.mean[self.devices, None]
        self._context = AggregatorContext(
            updates=updates,
            devices=self.devices - np.searchsorted(scenario.group, group),
            weights=reports.weight[self.devices],
            server_round=exchange.server_round,
            group=group,
            rng=scenario.streams.get("aggregator", exchange.stream_counter, group),
            memory=memory.setdefault(f"aggregator {group}", {}),
            _notes=Notes.of(memory, [group]),
        )
        self._shape = updates.shape
        self._is_noisy = is_noisy
        self._has_huge_updates = not np.abs(updates).max() < _DIVERGING
        self._sums = 0
        self.rows: AnyArray | None = None
        self.step: AnyArray = np.full(updates.shape[1], np.nan)

        self._generator = self._hook(self._context)
        if not inspect.isgenerator(self._generator):
            raise self._without_a_sum()
        self.advance(None)

    def advance(self, average: AnyArray | None) -> None:
        """Give the generator the `average` of its last rows, and let it run to its next yield or its end."""
        # Numbers that are not finite are the hook's fault, unless noise or the training may have caused them.
        may_diverge = self._has_huge_updates or (self._is_noisy and average is not None)
        has_ended = False
        generators_before = _global_generators()
        with self._hook.running():
            try:
                result = self._generator.send(average)
            except StopIteration as end:
                result = end.value
                has_ended = True
        if _global_generators() != generators_before:
            raise self._hook.fault(
                "draws from a global random generator, so the run that measures its error would get other "
                "draws",
                "Draw from context.rng.",
            )
        make_storable(self._context.memory, self._hook.name, "context.memory")
        self._context._notes.make_storable(self._hook.name, "context")

        self.rows = None
        if has_ended and not self._sums:
            raise self._without_a_sum()
        if has_ended:
            self.step = self._checked_step(result)
            if not np.isfinite(self.step).all() and not may_diverge:
                raise self._hook.fault("returns NaN or infinity", "Return finite numbers.")
            return
        self._sums += 1
        rows = self._checked_rows(result)
        if np.abs(rows).max() < _DIVERGING:
            self.rows = rows.astype(np.complex64 if np.iscomplexobj(rows) else np.float32)
        elif not may_diverge:
            raise self._hook.fault("yields NaN, infinity or huge numbers", "Yield numbers below 1e15.")

    def _without_a_sum(self) -> Exception:
        return self._hook.fault(
            "returns without a yield, so nothing would go over the air",
            "Yield what the devices send, at least once.",
        )

    def _checked_rows(self, result: object) -> AnyArray:
        hook = self._hook
        scheme = self._scheme
        rows = np.asarray(result)
        senders = self._shape[0]
        if self._sums > _MOST_SUMS:
            raise hook.fault(f"yields more than {_MOST_SUMS} times in a round", "Let it return sooner.")
        if rows.dtype.kind not in "biufc" or rows.ndim != 2 or len(rows) != senders or not rows.size:
            raise hook.fault(
                f"yields {rows.dtype} of the shape {rows.shape}",
                f"Yield numbers of the shape (senders, entries), with a row for each of {senders} senders.",
            )
        if scheme.normalise and np.iscomplexobj(rows):
            raise hook.fault("yields complex numbers", "Yield real ones, or set normalise to false.")
        if scheme.normalise and scheme.has_radio and scheme.has_reports and rows.shape[1] < FEWEST_ENTRIES:
            raise hook.fault(
                f"yields only {rows.shape[1]} entries for each device, which the side channel would carry "
                "for free as their mean and deviation",
                f"Yield at least {FEWEST_ENTRIES} together, or set normalise to false.",
            )
        return rows

    def _checked_step(self, result: object) -> AnyArray:
        step = np.asarray(result)
        kinds = "biufc" if np.iscomplexobj(self._context.updates) else "biuf"
        if step.dtype.kind not in kinds or step.shape != self._shape[1:]:
            what = "nothing" if result is None else f"{step.dtype} of the shape {step.shape}"
            raise self._hook.fault(
                f"returns {what}",
                f"Return the step, with {self._shape[1]} numbers like a row of the updates.",
            )
        return step
