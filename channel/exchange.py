"""One use of the air: an `Exchange` goes into the uplink, and a `Reception` comes back.

The notation is that of Section III of arXiv:2501.17874. Device k has a vector θ_k of D entries, with the
mean θ̄_k and the standard deviation ν_k. It sends the normalised symbols s_k = (θ_k − θ̄_k)/ν_k over the air.
It reports θ̄_k, ν_k and its number of examples on an error-free side channel. With the weights γ_k, which
are the devices' shares of the examples, its group wants

    Σ_k γ_k θ_k = Σ_k γ_k ν_k s_k + Σ_k γ_k θ̄_k.

The air computes the first sum on the right. The server knows the second from the reports.

There are K devices in G groups. The devices are numbered from 0, group by group.
"""

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from flower_ota.channel.arrays import AnyArray, BoolArray, ComplexArray, FloatArray, IntArray, Vector
from flower_ota.channel.design.problem import Design, DesignProblem
from flower_ota.channel.ledger import Ledger
from flower_ota.channel.transmit.transmission import superpose

# Every device reports its mean, its standard deviation and its number of examples.
_REPORTED_NUMBERS = 3


@dataclass(frozen=True)
class Upload:
    """All that a batch of n devices of one group sends, with a row for each.

    A single device is a batch of one. Only `symbols` goes over the air.

    Attributes:
        devices: The devices' numbers, (n,).
        symbols: Their normalised symbols s, (n, D). With `normalise: false`, they may be complex.
        mean: The means θ̄ that the normalisation took out, (n,).
        std: The standard deviations ν by which it divided, (n,).
        examples: The numbers of training examples, from which the weights γ follow, (n,).
        buffers: Arrays that are averaged exactly, such as BatchNorm statistics, each as (n, ...).
        sketch: With `symbols: correlated`, short summaries from which the server estimates the correlation.
        not_finite: For a device whose model holds NaN or infinity, the name of that array.
        reference: With a noisy downlink, the upload that the devices would have made from the exact model.
            It is not sent. Only the measure `relative_error` reads it.
    """

    devices: IntArray
    symbols: Vector
    mean: FloatArray
    std: FloatArray
    examples: FloatArray
    buffers: Mapping[str, AnyArray] = field(default_factory=dict)
    _: KW_ONLY
    sketch: FloatArray | None = None
    not_finite: Mapping[int, str] = field(default_factory=dict)
    reference: "Upload | None" = None

    def rows(self, rows: IntArray | slice) -> "Upload":
        """Return the upload of some of the devices."""
        return Upload(
            self.devices[rows],
            self.symbols[rows],
            self.mean[rows],
            self.std[rows],
            self.examples[rows],
            {name: array[rows] for name, array in self.buffers.items()},
            sketch=None if self.sketch is None else self.sketch[rows],
            not_finite=self.not_finite,
            reference=self.reference and self.reference.rows(rows),
        )

    @classmethod
    def joined(cls, parts: Sequence["Upload"], symbols: Vector | None = None) -> "Upload":
        """Return several uploads of one group as one. Give `symbols` if the parts' are its rows already."""
        if len(parts) == 1:
            return parts[0]
        sketches = [part.sketch for part in parts if part.sketch is not None]
        references = [part.reference for part in parts if part.reference]
        if symbols is None or any(np.iscomplexobj(part.symbols) for part in parts):
            symbols = np.concatenate([part.symbols for part in parts])
        return cls(
            np.concatenate([part.devices for part in parts]),
            symbols,
            np.concatenate([part.mean for part in parts]),
            np.concatenate([part.std for part in parts]),
            np.concatenate([part.examples for part in parts]),
            {name: np.concatenate([part.buffers[name] for part in parts]) for name in parts[0].buffers},
            sketch=np.concatenate(sketches) if sketches else None,
            not_finite={device: name for part in parts for device, name in part.not_finite.items()},
            reference=cls.joined(references) if references else None,
        )


@dataclass(frozen=True)
class Schedule:
    """Who may send. Each mask has the shape (K,).

    Attributes:
        chosen: The devices that the scheduler has chosen. Pilots are assigned only to these.
        present: The chosen devices that have a link. They are asked to train and to send.
        probed: The devices that sent one pilot symbol, because the scheduler wanted to see their channels.
        probed_channels: The true channels (K, L, N) that those probes saw, which the first block then has.
        announced: The real numbers that each device was sent: one to tell it that it is chosen, and those of
            the scheduler's message. It is None if all could foresee the choice.
    """

    chosen: BoolArray
    present: BoolArray
    probed: BoolArray
    probed_channels: AnyArray | None = None
    announced: FloatArray | None = None

    def among(self, devices: BoolArray) -> "Schedule":
        """Return the schedule in which only the marked devices may send."""
        return replace(self, chosen=self.chosen & devices, present=self.present & devices)

    def for_later_exchange(self) -> "Schedule":
        """Return the same choice for a later exchange of the round, which has new fading and no probes."""
        return replace(self, probed=np.zeros_like(self.probed), probed_channels=None, announced=None)


@dataclass(frozen=True)
class Reports:
    """What the side channel carried. Each array has the shape (K,), and is 0 for a device with no upload.

    Attributes:
        group: Each device's group.
        examples: Its number of training examples.
        mean: Its mean θ̄.
        std: Its standard deviation ν.
        scalars: How many real numbers it has reported in all.
        row: Its row in the upload of its group.
        buffers: The buffers in the upload of each group that has one.
        sketches: The sketches in them, if there are any.
        discount: The factor by which the weight of a stale update is lowered. It is 1 for all others.
    """

    group: IntArray
    examples: FloatArray
    mean: FloatArray
    std: FloatArray
    scalars: FloatArray
    row: IntArray
    buffers: Mapping[int, Mapping[str, AnyArray]]
    sketches: Mapping[int, FloatArray]
    discount: FloatArray | float = 1.0

    @classmethod
    def of(
        cls, uploads: Mapping[int, Upload], group: IntArray, discount: FloatArray | float = 1.0
    ) -> "Reports":
        """Collect the reports from one upload for each group. `group` gives each device's group, (K,)."""
        examples, mean, std, scalars = np.zeros((4, len(group)))
        row = np.zeros(len(group), np.int64)
        for upload in uploads.values():
            devices = upload.devices
            examples[devices] = upload.examples
            mean[devices] = upload.mean
            std[devices] = upload.std
            row[devices] = np.arange(len(devices))
            scalars[devices] = _REPORTED_NUMBERS + sum(array[0].size for array in upload.buffers.values())
            if upload.sketch is not None:
                scalars[devices] += upload.sketch[0].size
        buffers = {number: upload.buffers for number, upload in uploads.items()}
        sketches = {number: upload.sketch for number, upload in uploads.items() if upload.sketch is not None}
        return cls(group, examples, mean, std, scalars, row, buffers, sketches, discount)

    @cached_property
    def weight(self) -> FloatArray:
        """The weights γ: each device's share of the examples that its group has reported."""
        return shares(self.examples * self.discount, self.group)

    @cached_property
    def target(self) -> FloatArray:
        """The gains γν with which the devices' symbols should arrive. A device with 0 sends no symbols."""
        return self.weight * self.std

    def devices_of(self, group: int) -> IntArray:
        """Return the numbers of the group's devices that have reported."""
        return np.flatnonzero((self.group == group) & (self.weight > 0))

    def group_mean(self, group: int) -> np.float32:
        """Return Σγθ̄, which the server adds to every entry of the sum that it has received."""
        devices = self.devices_of(group)
        return np.float32(self.weight[devices] @ self.mean[devices])

    def mean_shift(self, group: int, silent: AnyArray) -> AnyArray:
        """Return how far Σγθ̄ moves if the `silent` devices (..., K) leave their weight to the others."""
        devices = self.devices_of(group)
        weight = self.weight[devices] * ~silent[..., devices]
        total = weight.sum(axis=-1)
        mean_of_senders = weight @ self.mean[devices] / np.where(total > 0, total, 1)
        return np.asarray(mean_of_senders - self.weight[devices] @ self.mean[devices])


def shares(amounts: FloatArray, group: IntArray) -> FloatArray:
    """Divide each device's amount by the total of its group. A group whose total is 0 gets zeros."""
    totals = np.bincount(group, amounts)[group]
    return np.asarray(amounts / np.where(totals > 0, totals, 1))


@dataclass(frozen=True, eq=False)
class Exchange:
    """One use of the air, by all the groups that take part in it.

    A round normally has one exchange. It has several if a Flower app asks for several sums. The uplink also
    splits an exchange into smaller ones if the groups take turns, or are divided into subgroups.

    Attributes:
        server_round: The training round, from 1. This is the number that schedulers and users' hooks see.
        index: The number of the exchange within its round, from 0.
        stream_counter: The running count of exchanges, which picks the fading and the noise from the random
            streams. It equals `server_round` until an app has asked for two sums in a round.
        schedule: Who may send.
        reports: What the side channel carried.
        symbols: The symbols s of each group that has an upload, (n, D). No design ever receives these.
        lengths: The number of symbols D that a device of each group sends.
        downlink_scalars: How many real numbers were broadcast to each group before the exchange, (G,).
        diverged: The groups that lost an upload because it held NaN or infinity.
        reference: With a noisy downlink, the exchange that exact models would have led to. It is not sent.
        turn: The only group that sends, if the groups take turns.
        subgroup: The number of the subgroup that sends, from 0.
        unannounced: With no side channel, the devices that stay silent although the receiver expects them.
        control_entries: With no side channel, how many of the first symbols carry no part of an update.
        is_packed: Whether each two entries form a complex symbol, whatever the scheme's `packing` says.
        sum_number: Which of an aggregator's sums this is, from 0.
    """

    server_round: int
    index: int
    stream_counter: int
    schedule: Schedule
    reports: Reports
    symbols: Mapping[int, Vector]
    lengths: tuple[int, ...]
    downlink_scalars: IntArray
    _: KW_ONLY
    diverged: frozenset[int] = frozenset()
    reference: "Exchange | None" = None
    turn: int | None = None
    subgroup: int = 0
    unannounced: BoolArray | None = None
    control_entries: int = 0
    is_packed: bool = False
    sum_number: int = 0

    @cached_property
    def entries(self) -> IntArray:
        """How many symbols each device sends, (K,). One whose entries are all equal needs only its mean."""
        lengths = np.array(self.lengths)[self.reports.group]
        return np.where(self.reports.target > 0, lengths, 0)

    def symbols_of(self, devices: IntArray) -> Vector:
        """Return the symbols of some devices of one group, which are given in rising order, (n, D)."""
        symbols = self.symbols[int(self.reports.group[devices[0]])]
        return symbols if len(devices) == len(symbols) else symbols[self.reports.row[devices]]

    def exact_sum(self, group: int) -> Vector:
        """Return the group's Σγν·s with no channel, (D,). Only a simulation can know it."""
        devices = self.reports.devices_of(group)
        if not len(devices):
            return np.zeros(self.lengths[group], np.float32)
        symbols = self.symbols_of(devices)
        # The real and imaginary parts of complex symbols are added up like separate entries.
        exact: Vector = superpose(self.reports.target[None, devices], [symbols.view(np.float32)])[0]
        return exact.view(symbols.dtype)


class BlockDesign(NamedTuple):
    """What the receiver knew of one coherence block, and the b (K,) and v (G, L, N) that it chose."""

    problem: DesignProblem
    b: ComplexArray
    v: ComplexArray


@dataclass(frozen=True)
class Reception:
    """What the uplink has made of an exchange.

    Attributes:
        sums: Each group's estimate of its weighted sum Σγν·s, (D,).
        predicted_mse: The closed-form error of one entry of each sum, (G,). It is NaN where none is known.
            It is the paper's formula, which also counts the imaginary error, except with `real_part`.
        ledger: Who sent, with what weight and at what cost.
        designs: The designs of the first coherence block with their solver's progress, if a solver ran.
        first_block: The very first design, on an analogue link.
        detections: Where the detector's output goes to the encoding as it is, that output for each group.
    """

    sums: list[Vector]
    predicted_mse: FloatArray
    ledger: Ledger
    designs: list[Design] = field(default_factory=list)
    first_block: BlockDesign | None = None
    detections: Mapping[int, AnyArray] = field(default_factory=dict)

    @classmethod
    def silence(cls, exchange: Exchange) -> "Reception":
        """Return the reception of an exchange in which nobody has a symbol to send."""
        sums = [np.zeros(length, np.float32) for length in exchange.lengths]
        return cls(sums, np.zeros(len(sums)), Ledger.empty(exchange.reports.group))

    @classmethod
    def of_parts(cls, parts: list["Reception"], sums: list[Vector], predicted_mse: FloatArray) -> "Reception":
        """Return one reception with these sums, for an exchange that was sent in consecutive parts."""
        ledger = Ledger.total([part.ledger for part in parts])
        designs = [design for part in parts for design in part.designs]
        first_block = next((part.first_block for part in parts if part.first_block), None)
        detections = {group: output for part in parts for group, output in part.detections.items()}
        return cls(sums, predicted_mse, ledger, designs, first_block, detections)
