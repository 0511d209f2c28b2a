"""The arrays of one exchange's training replies: kept from the strategy, and turned into uploads."""

import contextlib
import traceback
from collections.abc import Callable, Iterator, Mapping

import numpy as np
from flwr.app import Array, RecordDict

from flower_ota.channel.checks import InputError
from flower_ota.channel.exchange import Upload
from flower_ota.strategies.apps.contents import array_name, arrays_in, copy_of, metrics_in, scalars_in
from flower_ota.strategies.apps.evidence import counterparts
from flower_ota.strategies.apps.plan import Plan, entries
from flower_ota.strategies.apps.sealed import SealedBytes, sealed_array
from flower_ota.strategies.apps.summand import STATE_THE_WEIGHTS, Summand, Superposition, Weights
from flower_ota.strategies.encodings.codec import Downlink
from flower_ota.strategies.layout import Arrays, Layout
from flower_ota.strategies.strategy import OtAStrategy

NO_ARRAYS = (
    "its training replies hold no arrays, so nothing goes over the air. Put what is averaged into an "
    "ArrayRecord."
)


def check_arrays(arrays: Arrays, expected: Mapping[str, tuple[int, ...]], whose: str) -> None:
    """Refuse a reply whose arrays are not those of `whose`, since none may be dropped."""
    for name in {**expected, **arrays}:
        shape = arrays[name].shape if name in arrays else None
        if shape != expected.get(name):
            found = f"has no '{name}'" if shape is None else f"has '{name}' of the shape {shape}"
            wanted = f"has {expected[name]}" if name in expected else "has no place for it"
            raise InputError(
                f"model: a training reply {found}, where {whose} {wanted}. All uploads must hold the same "
                "arrays."
            )


def _is_over_a_stand_in(error: BaseException) -> bool:
    """NumPy and PyTorch name the type that they cannot take, or give its own error as their cause."""
    told = "".join(traceback.format_exception(error.__cause__)) if error.__cause__ else ""
    return any(name in f"{error} {told}".lower() for name in ("summand", "sealedbytes"))


class Replies:
    """One exchange of one group, by sender. `sent` is what the devices were given.

    `transmit` sends the exchange, once the strategy's weights are known.
    """

    def __init__(self, sent: Arrays, plan: Plan, transmit: Callable[[Weights], Arrays]) -> None:
        self.sent, self.plan, self._round = sent, plan, Superposition(transmit)
        self.arrays: dict[int, Arrays] = {}
        self.layout: Layout | None = None
        self.lack_arrays = False  # some have examples, and none has arrays
        self._examples: dict[int, float | None] = {}
        self._in_records: dict[int, int] = {}
        self._previous: Arrays | None = None
        self._uploaded: set[int] = set()

    def hold(self, sender: int, content: RecordDict, in_records: int | None = None) -> None:
        """Keep a reply's arrays, and count the numbers in its other records unless `in_records` does."""
        stored = (each.data for record in content.array_records.values() for each in record.values())
        if any(isinstance(each, SealedBytes) for each in stored):
            raise InputError("strategy: it is over the air already. Take out one of the two over_the_air.")
        arrays, self._examples[sender] = arrays_in(content), metrics_in(content)[1]
        self._in_records[sender] = scalars_in(content) if in_records is None else in_records
        self.lack_arrays = not (arrays or self.arrays) and (self.lack_arrays or self._examples[sender] != 0)
        if not arrays:
            return
        self.layout = layout = self.layout or self.plan.layout(arrays, self.sent)
        check_arrays(arrays, layout.shapes, "another")
        whole = [name for name in layout.air if arrays[name].dtype.kind != "f"]
        self.arrays[sender] = arrays | {name: arrays[name].astype(np.float32) for name in whole}
        self._round.senders.add(sender)
        exact = self._in_records[sender] + entries(layout.side.values())
        self.plan.note_exact(exact, layout.length, "a training reply")

    def shown(self, sender: int, content: RecordDict, average: Arrays | None = None) -> RecordDict:
        """Return a held reply with the `average`, or else stand-ins, for what is on the air."""
        content, layout = copy_of(content), self.layout
        if layout is None or sender not in self.arrays:
            return content
        own = self.arrays[sender]
        before = counterparts(own, self.sent) if layout.frozen else {}
        for key, record in content.array_records.items():
            for own_name, array in list(record.items()):
                name = array_name(content, key, own_name)
                if name in layout.frozen:
                    record[own_name] = Array(self.plan.unsent(name, own[name], before))
                elif name in layout.air and average is not None:
                    record[own_name] = Array(np.asarray(average[name]))
                elif name in layout.air:
                    record[own_name] = sealed_array(
                        array, Summand(self._round, name, own[name], {sender: 1.0})
                    )
        return content

    def stated_weights(self) -> Weights:
        """Return the weights that the key `weights` states, or none if the strategy is to show its own."""
        if self.plan.rules.weights != "examples":
            return dict.fromkeys(self.arrays if self.plan.rules.weights == "equal" else (), 1.0)
        counts = {sender: self._examples[sender] for sender in self.arrays}
        if None in counts.values():
            raise InputError(
                "weights: a training reply gives no num-examples. Add it, or set weights to equal."
            )
        # If none has examples, the uplink leaves them all out, and the round is lost.
        return {sender: count for sender, count in counts.items() if count} or dict.fromkeys(counts, 0.0)

    def previous(self) -> Arrays:
        """Return each array's base, which is what a lost round gives."""
        assert self.layout is not None
        if self._previous is None:
            self._previous = self.plan.bases(list(self.arrays.values()), self.sent, self.layout)
        return self._previous

    def uploads(
        self, weights: Weights, device_of: Callable[[int], int], strategy: OtAStrategy, downlink: Downlink
    ) -> list[Upload]:
        """Return the uploads of the senders that have a weight. The downlink's model is `previous()`."""
        self.plan.check_scheme(strategy.scheme, strategy.codec.layout)
        self._uploaded = set(weights)
        return [
            strategy.encode(device_of(sender), self.arrays[sender], weight, downlink)
            for sender, weight in weights.items()
        ]

    def note_average(self, average: Arrays) -> None:
        """Tell the plan what the uplink has recovered."""
        self.plan.note_average(self.sent, average, is_lost=average is self._previous)

    @property
    def uncounted_scalars(self) -> int:
        """The numbers that have passed exactly, and that no upload counts."""
        buffers = entries(self.layout.side.values()) if self.layout else 0
        return sum(self._in_records.values()) + buffers * len(self.arrays.keys() - self._uploaded)

    def plan_text(self) -> str:
        """Return the plan as these replies show it."""
        assert self.layout is not None
        self.previous()
        return self.plan.text(self.layout, max(self._in_records.values()))

    @contextlib.contextmanager
    def explained(self) -> Iterator[None]:
        """Say so if a strategy has stumbled over the stand-ins, which is no fault of its own."""
        try:
            yield
        except (TypeError, ValueError, RuntimeError) as error:
            if isinstance(error, InputError) or not _is_over_a_stand_in(error):
                raise
            self._round.refuse(
                f"it reads the uploads in a way that cannot be followed to their weighted sum ({error}). "
                + STATE_THE_WEIGHTS
            )

    def check(self) -> None:
        """Raise what has been refused so far, before the strategy goes on to use its result."""
        self._round.check()

    def close(self) -> None:
        """End the exchange, and raise what was refused in it."""
        self._round.close()
