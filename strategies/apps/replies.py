"""The training replies of one exchange: their arrays are kept from the strategy, and turned into uploads."""

import contextlib
import traceback
from collections.abc import Callable, Iterator, Mapping
from functools import cached_property

import numpy as np
from flwr.app import Array, RecordDict

from flower_ota.channel.checks import InputError
from flower_ota.channel.exchange import Upload
from flower_ota.channel.schedule.messages import LOCAL_STEPS
from flower_ota.strategies.apps.contents import array_name, arrays_in, copy_of, metrics_in, scalars_in
from flower_ota.strategies.apps.evidence import counterparts
from flower_ota.strategies.apps.infinities import Infinities
from flower_ota.strategies.apps.plan import UploadPlan, entries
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
            actual = f"has no '{name}'" if shape is None else f"has '{name}' of the shape {shape}"
            wanted = f"has {expected[name]}" if name in expected else "has no place for it"
            raise InputError(
                f"model: a training reply {actual}, where {whose} {wanted}. All uploads must hold the same "
                "arrays."
            )


def with_floats_on_air(arrays: Arrays, layout: Layout) -> Arrays:
    """Return the arrays with floats in place of any integers that go over the air."""
    integers = [name for name in layout.air if arrays[name].dtype.kind != "f"]
    return arrays | {name: arrays[name].astype(np.float32) for name in integers}


def _is_about_a_placeholder(error: BaseException) -> bool:
    """NumPy and PyTorch name the type that they cannot take, or give its own error as their cause."""
    cause = "".join(traceback.format_exception(error.__cause__)) if error.__cause__ else ""
    return any(name in f"{error} {cause}".lower() for name in ("summand", "sealedbytes"))


class Replies:
    """One group's training replies in one exchange, by sender.

    Each reply is given to `add`, and the strategy gets what `for_strategy` makes of it. Once the weights are
    known, `uploads` go through the channel, and `received_average` turns the result into the app's arrays.

    Args:
        sent: The arrays that the devices were given.
        plan: The app's plan.
        transmit: Sends the exchange with the strategy's weights, and returns the `received_average`.

    Attributes:
        arrays: The arrays of each sender that has any.
        layout: Their routes, once a reply has had arrays.
        lack_arrays: Whether some replies have examples, and yet none has arrays.
        superposition: What the placeholders ask for their sum.
    """

    def __init__(self, sent: Arrays, plan: UploadPlan, transmit: Callable[[Weights], Arrays]) -> None:
        self.sent = sent
        self.plan = plan
        self.arrays: dict[int, Arrays] = {}
        self.layout: Layout | None = None
        self.lack_arrays = False
        self.superposition = Superposition(transmit)
        self._examples: dict[int, float | None] = {}
        self._other_scalars: dict[int, int] = {}
        self._uploaded: set[int] = set()

    def add(self, sender: int, content: RecordDict, other_scalars: int | None = None) -> None:
        """Keep a reply's arrays, and count the numbers in its other records unless they are given."""
        stored = (array.data for record in content.array_records.values() for array in record.values())
        if any(isinstance(data, SealedBytes) for data in stored):
            raise InputError(
                "strategy: it is over the air already, since over_the_air is applied twice, or is used in "
                "an app that flower-ota runs. Remove one call of over_the_air."
            )
        arrays = arrays_in(content)
        self._examples[sender] = metrics_in(content)[1]
        self._other_scalars[sender] = scalars_in(content) if other_scalars is None else other_scalars
        self.lack_arrays = not (arrays or self.arrays) and (self.lack_arrays or self._examples[sender] != 0)
        if not arrays:
            return
        self.layout = self.layout or self.plan.layout(arrays, self.sent)
        check_arrays(arrays, self.layout.shapes, "another")
        self.arrays[sender] = with_floats_on_air(arrays, self.layout)
        self.superposition.senders.add(sender)
        exact = self._other_scalars[sender] + entries(self.layout.side)
        self.plan.warn_of_exact(exact, self.layout.length, "a training reply")

    def for_strategy(self, sender: int, content: RecordDict, average: Arrays | None = None) -> RecordDict:
        """Return a reply in which the `average`, or else placeholders, stand for the arrays on the air."""
        content = copy_of(content)
        if self.layout is None or sender not in self.arrays:
            return content
        arrays = self.arrays[sender]
        for key, record in content.array_records.items():
            for short_name, array in list(record.items()):
                name = array_name(content, key, short_name)
                if name in self.layout.frozen:
                    record[short_name] = Array(self.plan.frozen_value(name, arrays[name], self._counterparts))
                elif name in self.layout.air and average is not None:
                    record[short_name] = Array(np.asarray(average[name]))
                elif name in self.layout.air:
                    summand = Summand(self.superposition, name, arrays[name], {sender: 1.0})
                    record[short_name] = sealed_array(array, summand)
        return content

    def stated_weights(self) -> Weights:
        """Return the weights that the key `weights` states, or none if the strategy is to show its own."""
        if self.plan.rules.weights == "auto":
            return {}
        if self.plan.rules.weights == "equal":
            return dict.fromkeys(self.arrays, 1.0)
        counts = {sender: self._examples[sender] for sender in self.arrays}
        if None in counts.values():
            raise InputError(
                "weights: a training reply gives no num-examples to weight it by. Add that to the reply's "
                "MetricRecord, or set weights to equal."
            )
        # If none has examples, the uplink leaves them all out, and the round is lost.
        return {sender: count for sender, count in counts.items() if count} or dict.fromkeys(counts, 0.0)

    @cached_property
    def _counterparts(self) -> Arrays:
        return counterparts(next(iter(self.arrays.values())), self.sent)

    @cached_property
    def bases(self) -> Arrays:
        """Each array's base, which is what a lost round gives."""
        assert self.layout is not None
        return self.plan.bases(list(self.arrays.values()), self._counterparts, self.layout)

    @cached_property
    def infinities(self) -> Infinities:
        """The constant entries that are not finite, and so go past the channel."""
        assert self.layout is not None
        return self.plan.infinities(self._counterparts, self.layout)

    @cached_property
    def previous_model(self) -> Arrays:
        """The bases as the codec and the channel's strategy take them, with finite entries."""
        return self.infinities.finite_base(self.bases)

    def magnitudes(self, sender: int) -> list[float]:
        """Return Σ|x| for each of a sender's arrays, by which senders can be put into a fixed order."""
        return [abs(array[np.isfinite(array)]).sum() for array in self.arrays[sender].values()]

    def uploads(
        self, weights: Weights, device_of: Mapping[int, int], strategy: OtAStrategy, downlink: Downlink
    ) -> list[Upload]:
        """Return the uploads of the senders that have a weight. The downlink holds `previous_model`."""
        self.plan.check_scheme(strategy.scheme, strategy.codec.layout)
        if any(LOCAL_STEPS in message for message in downlink.messages.values()):
            raise InputError(
                "scheduler: it tells a device its local_steps, but a Flower app chooses those by itself. "
                "Leave them out of context.to_device, or write the app as a task."
            )
        self._uploaded = set(weights)
        uploads = []
        for sender, weight in weights.items():
            arrays = self.infinities.finite_reply(self.arrays[sender])
            uploads.append(strategy.encode(device_of[sender], arrays, weight, downlink))
        return uploads

    def received_average(self, recovered: Arrays) -> Arrays:
        """Return what the app gets for the model that the uplink has recovered, and tell the plan of it."""
        is_lost = recovered is self.previous_model
        average = self.bases if is_lost else self.infinities.put_back(recovered)
        self.plan.note_average(self._counterparts, average, is_lost)
        return average

    @property
    def uncounted_scalars(self) -> int:
        """The numbers that have passed exactly, and that no upload counts."""
        buffers = entries(self.layout.side) if self.layout else 0
        return sum(self._other_scalars.values()) + buffers * len(self.arrays.keys() - self._uploaded)

    def plan_text(self) -> str:
        """Return the plan as these replies show it."""
        assert self.layout is not None
        _ = self.bases  # This settles the kinds.
        return self.plan.text(self.layout, max(self._other_scalars.values()))

    @contextlib.contextmanager
    def explaining_errors(self) -> Iterator[None]:
        """Give advice if the strategy fails on a placeholder, which is no fault of its own."""
        try:
            yield
        except (TypeError, ValueError, RuntimeError) as error:
            if isinstance(error, InputError) or not _is_about_a_placeholder(error):
                raise
            self.superposition.refuse(
                "it uses the replies' arrays in a way that cannot be followed to find the weights of their "
                f"sum ({error}). " + STATE_THE_WEIGHTS
            )
