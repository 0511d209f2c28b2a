"""`OtAStrategy`: one group's federated averaging, through the simulated radio channel.

This is the strategy that every run uses, one for each group. It needs no Flower. The class of the same name
that users put into their own ServerApp wraps one of these, in `apps/fedavg.py`.
"""

import copy
import math
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from flower_ota.channel.arrays import FloatArray, IntArray, Memory, Vector, count_real_numbers
from flower_ota.channel.exchange import Exchange, Reception, Upload
from flower_ota.channel.memory import JobMemory
from flower_ota.channel.notes import Notes, take_records
from flower_ota.channel.uplink import Uplink
from flower_ota.strategies.dependent_sums import DependentSums
from flower_ota.strategies.encodings.codec import Codec, Downlink
from flower_ota.strategies.encodings.normalisation import energy, inner_product
from flower_ota.strategies.layout import Arrays, Layout, batch_of_one


@dataclass(frozen=True)
class Aggregate:
    """What one exchange has given one group.

    Attributes:
        model: The recovered global model. It is the very same object as the previous model if nothing has
            arrived, or if the result is not finite.
        reception: What the uplink returned, with the ledger of all groups' costs.
        has_diverged: Whether the result, or else every upload, held NaN or infinity.
        errors: The error columns of metrics.csv, by name.
        recorded: The columns that the scheme's hooks have recorded, by name.
    """

    model: Arrays
    reception: Reception
    has_diverged: bool = False
    errors: dict[str, float] = field(default_factory=dict)
    recorded: dict[str, float] = field(default_factory=dict)


class _DecoderState(NamedTuple):
    """All that a user's `decode` can change."""

    memory: Memory
    broadcast: Memory
    notes: Notes


class OtAStrategy:
    """The server's side of one group: it asks the uplink for the group's sum, and decodes it into a model.

    Attributes:
        uplink: The channel that all groups share.
        group: The group's number, from 0.
        scheme: How the group aggregates.
        codec: The group's encoding and normalisation.
    """

    def __init__(
        self, uplink: Uplink, group: int, layout: Layout, memory: JobMemory, sums: DependentSums | None = None
    ) -> None:
        self.uplink = uplink
        # An aggregator's several sums stand in for the uplink's one.
        self._air = sums or uplink
        self.group = group
        self.scheme = uplink.scenario.scheme
        self.codec = Codec(self.scheme, layout, group, uplink.scenario.streams)
        self._memory = memory
        self._last_broadcast = f"last broadcast {group}"

    @np.errstate(over="ignore", invalid="ignore")
    def aggregate_fit(self, exchange: Exchange, model: Arrays) -> Aggregate:
        """Return the global model that follows `model`, as it is recovered from the air.

        Args:
            exchange: The uploads of all groups, since they send at once and disturb each other. The server
                builds it with `MultiTaskStrategy.exchange`, and gives the same one to each group's strategy.
            model: The group's global model, from which its devices have trained.
        """
        # The channel module simulates the estimation error, the design, the superposition and the noise. For
        # the paper's schemes, that happens in channel/link/analogue.py.
        reception = self._air.receive(exchange, self._memory)

        if self.scheme.broadcast == "step" and reception.ledger.downlink_scalars[self.group]:
            received = reception.detections.get(self.group, reception.sums[self.group])
            self._memory[self._last_broadcast] = {"round": np.array(exchange.server_round)}
            if not self.scheme.normalise:  # What has been received may be complex, or a detector's output.
                self._memory[self._last_broadcast]["numbers"] = np.array(count_real_numbers({"": received}))

        reports = exchange.reports
        devices = reports.devices_of(self.group)
        weights = reception.ledger.weight[devices]
        if not weights.any():  # Nothing of this group has arrived.
            has_diverged = not len(devices) and self.group in exchange.diverged
            return Aggregate(model, reception, has_diverged, recorded=take_records(self._memory, self.group))

        # The air gives a noisy estimate of Σγν·s, in which the transmit coefficients and the combiner have
        # already applied the weights γ. Adding Σγθ̄, from the side channel, undoes the normalisation
        # s = (θ − θ̄)/ν. The result is the paper's recovered parameter vector θ̂ ≈ Σγθ.
        average = reception.sums[self.group] + reports.group_mean(self.group)
        average = reception.detections.get(self.group, average)

        # The paper has no encodings and no buffers. Then these steps only give θ̂ the shapes of the model.
        vector, decoder_state = self._decode(average, exchange, model)
        recovered = self.codec.next_model(vector, model, reports.buffers[self.group], weights)

        # Nothing tells what a detector's own output would have been with no channel.
        errors = {} if reception.detections else self._measure_errors(exchange, reception, vector, model)
        self._keep(decoder_state)
        recorded = take_records(self._memory, self.group)
        return Aggregate(recovered or model, reception, recovered is None, errors, recorded)

    def encode_batch(
        self, devices: IntArray, trained: Arrays, examples: FloatArray, downlink: Downlink
    ) -> Upload:
        """Encode for devices that cannot do so themselves, as in a Flower app. Their memory is kept here."""
        return self.codec.encode(
            devices,
            trained,
            examples,
            downlink,
            lambda device: self._memory.setdefault(f"encoder {device}", {}),
        )

    def encode(self, device: int, trained: Arrays, examples: float, downlink: Downlink) -> Upload:
        """Return `encode_batch` for a single device."""
        return self.encode_batch(
            np.array([device]), batch_of_one(trained), np.array([examples], float), downlink
        )

    def broadcast(self) -> Memory:
        """Return a copy of the message that a user's encoding has left for the devices."""
        return dict(self._memory.get(f"broadcast {self.group}", {}))

    def downlink_scalars(self) -> int:
        """Return the real numbers in the next broadcast.

        It holds the model without its frozen arrays, and that message. With `broadcast: step`, devices that
        have a model need only the average that the server has received, and decode it by themselves. Devices
        that report nothing also need the nominal number of examples, and the scale unless that is fixed.
        """
        layout = self.codec.layout
        entries = int(self._memory.get(self._last_broadcast, {}).get("numbers", self.codec.length))
        if self._last_broadcast not in self._memory:
            entries = layout.length
        buffers = sum(math.prod(shape) for shape in layout.side.values())
        return entries + self.scheme.control_numbers + buffers + count_real_numbers(self.broadcast())

    def _decode(self, average: Vector, exchange: Exchange, model: Arrays) -> tuple[Vector, _DecoderState]:
        """Undo the encodings. Return the vector, and what a user's encoding would then have remembered.

        The job's memory is not changed. The encoding is told what its devices were told on the downlink.
        """
        downlink = Downlink(exchange.server_round, exchange.stream_counter, model, broadcast=self.broadcast())
        memory = dict(self._memory.get(f"decoder {self.group}", {}))
        notes = copy.deepcopy(Notes.of(self._memory, [self.group]))
        vector = self.codec.decode(average, downlink, memory, notes)
        return vector, _DecoderState(memory, downlink.broadcast, notes)

    def _keep(self, state: _DecoderState) -> None:
        """Let what the encoding has remembered while it decoded the received average last."""
        self._memory[f"decoder {self.group}"] = state.memory
        self._memory[f"broadcast {self.group}"] = state.broadcast
        Notes.of(self._memory, [self.group]).overwrite_with(state.notes)

    def _measure_errors(
        self, exchange: Exchange, reception: Reception, vector: Vector, model: Arrays
    ) -> dict[str, float]:
        """Compare what has arrived with what would have without a channel. None of this reaches the model.

        A measure that does not exist, such as a ratio to 0, is left out.
        """
        received_sum = reception.sums[self.group]
        exact_sum = self._air.error_free_sum(exchange, self.group) if self.scheme.has_radio else received_sum
        targets = exchange.reports.target[exchange.reports.devices_of(self.group)]
        errors = {
            "mse_measured": energy(exact_sum - received_sum) / len(exact_sum),
            "signal_power": float(targets @ targets),
        }
        if not math.isnan(reception.predicted_mse[self.group]):
            errors["mse_predicted"] = float(reception.predicted_mse[self.group])
        if (exact_energy := energy(exact_sum)) > 0:
            errors["gain"] = inner_product(received_sum, exact_sum) / exact_energy

        # The desired model is that of the same encoding with no channel, on the uplink or on the downlink.
        if exchange.reference:
            exchange = exchange.reference
            exact_sum = self._air.error_free_sum(exchange, self.group)
        desired, _ = self._decode(exact_sum + exchange.reports.group_mean(self.group), exchange, model)
        if (desired_step := energy(self.codec.step(desired, model))) > 0:
            errors["relative_error"] = energy(vector - desired) / desired_step
        return errors
