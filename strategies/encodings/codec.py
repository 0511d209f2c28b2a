"""How trained models become an upload on the devices, and how the received average becomes the next model.

    device:  model → vector θ → encodings → normalisation → symbols s, with θ̄ and ν
    server:  Σγν·s + Σγθ̄ → encodings, in reverse → vector → model

In the paper the vector is the flattened model, and there are no encodings. With `payload: update` it is the
model's change. The encodings are `keep`, `rotate`, signs, and a user's own.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from flower_ota.channel.arrays import AnyArray, FloatArray, IntArray, Memory, Vector
from flower_ota.channel.checks import InputError
from flower_ota.channel.exchange import Upload
from flower_ota.channel.notes import Notes
from flower_ota.channel.privacy import privacy_leak
from flower_ota.channel.randomness import Streams
from flower_ota.channel.schedule.messages import LOCAL_STEPS
from flower_ota.channel.scheme import Scheme
from flower_ota.channel.sketch import sections
from flower_ota.strategies.encodings import error_feedback
from flower_ota.strategies.encodings.base import Context
from flower_ota.strategies.encodings.built_in import Parts, encodings_of
from flower_ota.strategies.encodings.normalisation import energies
from flower_ota.strategies.encodings.own import OwnEncoding
from flower_ota.strategies.encodings.uploads import FEWEST_ENTRIES, Normaliser
from flower_ota.strategies.layout import Arrays, Layout


@dataclass(frozen=True)
class Downlink:
    """What the server broadcasts to a group's devices before they train.

    Attributes:
        server_round: The round, from 1.
        stream_counter: The running count of exchanges, by which the random streams are picked.
        model: The arrays from which the devices train.
        lengths: The number of symbols of each group that sends at the same time. A sketch is cut by them.
        broadcast: The message of the scheme's encoding, if it has one.
        earlier: For devices that send a stale update, the downlink from which they began to train.
        messages: What a user's scheduler has sent to single devices, by the device's number among all.
    """

    server_round: int
    stream_counter: int
    model: Arrays
    lengths: tuple[int, ...] = ()
    broadcast: Memory = field(default_factory=dict)
    earlier: "Downlink | None" = None
    messages: Mapping[int, Memory] = field(default_factory=dict)
    _flat: list[Vector] = field(default_factory=list, init=False, repr=False, compare=False)

    def flat(self, layout: Layout) -> Vector:
        """Return the model's trainable entries as one vector, which is built once for all devices."""
        if not self._flat:
            self._flat.append(layout.flatten(self.model))
        return self._flat[0]

    def local_steps(self, devices: IntArray) -> IntArray:
        """Return the local steps that each of the devices has been told to take, or 0 if it has not."""
        if not self.messages:
            return np.zeros(len(devices), np.int64)
        return np.array([self.messages.get(k, {}).get(LOCAL_STEPS, 0) for k in devices.tolist()], np.int64)


class Codec:
    """Both halves of one group's encoding. A device and the server build equal codecs.

    Attributes:
        layout: Which of the model's arrays go over the air, and which are buffers for the side channel.
        length: The number of symbols D that a device sends.
    """

    def __init__(self, scheme: Scheme, layout: Layout, group: int, streams: Streams) -> None:
        self.layout = layout
        self._scheme = scheme
        self._group = group
        self._streams = streams
        self._encodings = encodings_of(scheme, layout.is_complex)
        self._sketch_size = scheme.sketch_size if scheme.symbols == "correlated" else 0
        # The length of the vector before each encoding, and after the last.
        self._lengths = [layout.length]
        for encoding in self._encodings:
            self._lengths.append(encoding.length(self._lengths[-1], layout.air))
        self.length = self._lengths[-1]
        if scheme.has_radio:
            self._check_side_channel()

    def encode(
        self,
        devices: IntArray,
        trained: Arrays,
        examples: FloatArray,
        downlink: Downlink,
        memory_of: Callable[[int], Memory],
        symbols: Vector | None = None,
    ) -> Upload:
        """Return the upload of a batch of n devices.

        A model that has diverged, or changed its size, gives an upload that the screening leaves out.

        Args:
            devices: Their numbers, (n,).
            trained: The models that they have trained, with each array stacked as (n, ...).
            examples: Their numbers of training examples, (n,).
            downlink: What they were sent.
            memory_of: Returns a device's own memory, for a user's encoding.
            symbols: An array (n, D) into which to write the symbols, which saves a copy.
        """
        vectors = self.layout.flatten_batch(trained)
        buffers = {name: np.array(trained[name]) for name in self.layout.side}
        if vectors.shape[1] != self.layout.length:
            unknown = np.full(len(devices), np.nan)
            return Upload(devices, vectors, unknown, unknown, examples, buffers)

        with np.errstate(over="ignore", invalid="ignore"):
            if self._scheme.payload != "model":
                vectors -= downlink.flat(self.layout)
            if self._scheme.clip is not None:
                _clip(vectors, self._scheme.clip)
            if self._scheme.error_feedback:
                upload = self._with_error_feedback(vectors, devices, examples, downlink, memory_of, symbols)
            else:
                vectors = self._apply_encodings(vectors, devices, downlink, memory_of)
                upload = self._normalised(vectors, devices, examples, downlink, symbols)

        not_finite = {}
        for row in np.flatnonzero(~np.isfinite(upload.std + upload.symbols[:, 0])):
            not_finite[int(devices[row])] = first_not_finite(
                {name: trained[name][row] for name in self.layout.air}
            )
        return replace(upload, buffers=buffers, not_finite=not_finite)

    def needed_entries(self, downlink: Downlink) -> IntArray | None:
        """Return the indices of the update's entries that `keep` sends now, or None if all entries matter."""
        first = self._encodings[0] if self._encodings else None
        needs_whole_update = self._scheme.clip is not None or self._scheme.error_feedback
        if not isinstance(first, Parts) or needs_whole_update or self.layout.side:
            return None
        return first.part(self._context(0, None, downlink, {}))

    def encode_needed(
        self, devices: IntArray, entries: Vector, examples: FloatArray, downlink: Downlink, symbols: Vector
    ) -> Upload:
        """Return what `encode` would, from only the `needed_entries` of the updates, (n, entries)."""
        keep = self._encodings[0]
        assert isinstance(keep, Parts)
        with np.errstate(over="ignore", invalid="ignore"):
            vectors = keep.padded(entries, self._context(0, None, downlink, {}))
            vectors = self._apply_encodings(vectors, devices, downlink, lambda device: {}, first_stage=1)
            return self._normalised(vectors, devices, examples, downlink, symbols)

    def decode(
        self, average: Vector, downlink: Downlink, memory: Memory, notes: Notes | None = None
    ) -> Vector:
        """Undo the encodings on the average of what was sent, and return the average model or update.

        A user's encoding may change `memory`, which is the server's own, `downlink.broadcast` and `notes`.
        """
        notes = notes or Notes()
        for stage, encoding in reversed(list(enumerate(self._encodings))):
            average = encoding.decode(
                average, replace(self._context(stage, None, downlink, memory), _notes=notes)
            )
        return average

    def next_model(
        self, vector: Vector, previous: Arrays, buffers: Mapping[str, AnyArray], weights: FloatArray
    ) -> Arrays | None:
        """Return the model that a decoded `vector` makes of the `previous` one, or None if it is not finite.

        The devices' `buffers` came over the side channel, and are averaged exactly with their `weights`.
        """
        if self._scheme.payload != "model":
            vector = vector + self.layout.flatten(previous)
        if not np.isfinite(vector).all():
            return None
        model = self.layout.unflatten(vector, previous)
        for name in self.layout.side:
            mean = np.tensordot(weights, buffers[name], axes=1)
            dtype = model[name].dtype
            model[name] = np.asarray(mean if dtype.kind == "f" else np.rint(mean), dtype)
        return model

    def step(self, vector: Vector, previous: Arrays) -> Vector:
        """Return how far a decoded `vector` moves the trainable entries of the `previous` model."""
        return vector - self.layout.flatten(previous) if self._scheme.payload == "model" else vector

    def sketch_shape(self, lengths: Sequence[int]) -> tuple[int, ...] | None:
        """Return the shape of a device's sketch beside groups of these lengths, or None if it sends none."""
        count = sum(section.stop <= self.length for section in sections(lengths))
        return (count, self._sketch_size) if self._sketch_size else None

    def _with_error_feedback(
        self,
        updates: Vector,
        devices: IntArray,
        examples: FloatArray,
        downlink: Downlink,
        memory_of: Callable[[int], Memory],
        symbols: Vector | None,
    ) -> Upload:
        """Return the upload of the updates with their residuals, and keep what it leaves out."""
        memories = [memory_of(device) for device in devices.tolist()]
        error_feedback.add_residuals(updates, memories)
        encoded = self._apply_encodings(updates.copy(), devices, downlink, memory_of)
        upload = self._normalised(encoded, devices, examples, downlink, symbols)
        error_feedback.quantise(upload, self._scheme, self._streams, downlink.stream_counter)
        error_feedback.keep_residuals(updates, upload, lambda sent: self.decode(sent, downlink, {}), memories)
        return upload

    def _apply_encodings(
        self,
        vectors: Vector,
        devices: IntArray,
        downlink: Downlink,
        memory_of: Callable[[int], Memory],
        first_stage: int = 0,
    ) -> Vector:
        """Encode all rows at once. Only a user's encoding is called for one device at a time."""
        if not self._encodings:
            return vectors
        has_diverged = ~np.isfinite(energies(vectors))
        for stage, encoding in list(enumerate(self._encodings))[first_stage:]:
            if isinstance(encoding, OwnEncoding):
                encoded: AnyArray = np.zeros((len(vectors), self._lengths[stage + 1]), np.float32)
                for row in np.flatnonzero(~has_diverged):
                    device = int(devices[row])
                    sent = encoding.encode(
                        vectors[row], self._context(stage, device, downlink, memory_of(device))
                    )
                    encoded = encoded.astype(np.result_type(encoded, sent), copy=False)  # It may be complex.
                    encoded[row] = sent
                vectors = encoded
            else:
                vectors = encoding.encode(vectors, self._context(stage, None, downlink, {}))
        vectors[has_diverged] = np.nan  # An encoding could have hidden the divergence.
        return vectors

    def _normalised(
        self,
        vectors: Vector,
        devices: IntArray,
        examples: FloatArray,
        downlink: Downlink,
        symbols: Vector | None,
    ) -> Upload:
        """Return the upload with the symbols and the reports for some encoded `vectors`."""
        normaliser = Normaliser(self._scheme, self._streams, downlink.stream_counter, downlink.lengths)
        return normaliser.upload(vectors, devices, examples, symbols)

    def _context(self, stage: int, device: int | None, downlink: Downlink, memory: Memory) -> Context:
        return Context(
            server_round=downlink.server_round,
            entries=self._lengths[stage],
            memory=memory,
            streams=self._streams,
            device=device,
            group=self._group,
            shapes=self.layout.air,
            broadcast=downlink.broadcast,
            stream_counter=downlink.stream_counter,
            from_server={} if device is None else downlink.messages.get(device, {}),
        )

    def _check_side_channel(self) -> None:
        """Refuse a model of which the error-free side channel would carry what the air is meant to."""
        scheme = self._scheme
        if scheme.clip is not None and not scheme.access and self.layout.side:
            raise privacy_leak(
                f"the buffer '{next(iter(self.layout.side))}' reaches the server without the channel's noise",
                "Use a model without buffers, such as one with GroupNorm.",
            )
        if not scheme.has_reports:
            if self.layout.side:
                raise InputError(
                    f"side_channel: with none, nothing carries the buffer '{next(iter(self.layout.side))}'. "
                    "Set it to digital, or use a model without buffers, such as one with GroupNorm."
                )
            return
        if not scheme.normalise or scheme.aggregator is not None:
            return  # No statistics of these entries are reported.
        if self.length < min(FEWEST_ENTRIES, self.layout.length):
            raise InputError(
                f"{'keep' if scheme.parts > 1 else 'encoding'}: it leaves {self.length} of "
                f"{self.layout.length:,} entries, which the side channel would carry for free as their mean "
                f"and deviation. Send at least {FEWEST_ENTRIES}."
            )
        reports_statistics = not scheme.has_fixed_scale
        if self.length < FEWEST_ENTRIES and reports_statistics:
            raise InputError(
                f"entries: a device sends only {self.length}, which the side channel would carry for free as "
                f"their mean and deviation, whatever the noise. Send at least {FEWEST_ENTRIES} at a time, or "
                "set normalise to false."
            )


def first_not_finite(arrays: Mapping[str, AnyArray]) -> str:
    """Return the name of the first array that holds NaN or infinity, or an empty text."""
    return next((name for name, array in arrays.items() if not np.isfinite(array).all()), "")


def _clip(updates: Vector, largest_norm: float) -> None:
    """Bound each row's norm in place.

    A row that is not finite becomes 0, since a missing upload would reveal something of the device's data.
    """
    norms = np.sqrt(energies(updates))
    updates *= (largest_norm / np.maximum(norms, largest_norm)).astype(np.float32)[:, None]
    updates[~np.isfinite(norms)] = 0
