"""Training the paper's network, which has one hidden tanh layer and a softmax output, in NumPy.

Its gradient is only a few matrix products. Writing them out avoids PyTorch's overhead, and a process that
trains only this network saves the seconds that importing PyTorch takes. Several devices are trained at once:
n is the number of devices in such a batch, and is the first axis of the stacked arrays.
"""

from collections.abc import Iterator
from functools import cached_property
from pathlib import Path
from typing import NamedTuple

import numpy as np

from flower_ota.channel.arrays import CROWD, FloatArray, IntArray, Vector
from flower_ota.strategies.layout import Arrays, Layout
from flower_ota.tasks.batching import devices_in_cache, equal_batches, rows_of_steps
from flower_ota.tasks.builtin import layer_sizes, load_samples, load_test_set
from flower_ota.tasks.partition import partition
from flower_ota.tasks.task import GroupPlace

# Per entry, a full matrix product is about this many times faster than computing selected entries alone.
_PRODUCT_SPEED_UP = 40


class Step(NamedTuple):
    """The data for one gradient step of n devices.

    Attributes:
        inputs: The devices' samples, (n, samples, features).
        labels: The samples' classes, (n, samples).
        learning_rate: The step size η.
        in_one_product: Whether devices that share a model also share one matrix product. See `forward`.
    """

    inputs: Vector
    labels: IntArray
    learning_rate: float
    in_one_product: bool


def initial_arrays(sizes: tuple[int, int, int], rng: np.random.Generator) -> Arrays:
    """Draw weights and biases as PyTorch's Linear does: uniform within ±1/√(inputs)."""
    arrays = {}
    for layer, inputs, outputs in (("hidden", *sizes[:2]), ("output", *sizes[1:])):
        for part, shape in (("weight", (outputs, inputs)), ("bias", (outputs,))):
            arrays[f"{layer}.{part}"] = (rng.uniform(-1, 1, shape) / np.sqrt(inputs)).astype(np.float32)
    return arrays


def forward(arrays: Arrays, inputs: Vector, in_one_product: bool = False) -> tuple[Vector, Vector]:
    """Return the hidden activations (..., samples, neurons), and the logits (..., classes, samples).

    `inputs` is (..., samples, features). For a batch of devices its first axis is the device, and the model's
    `arrays` may have that axis too. The largest logit of each sample is subtracted, so that exp cannot
    overflow.

    With `in_one_product`, devices that share a model share one matrix product. That is faster, but the
    rounding of a device's result then depends on which other devices are in its batch.
    """
    weight = arrays["hidden.weight"]
    if in_one_product and weight.ndim == 2:
        hidden = (inputs.reshape(-1, inputs.shape[-1]) @ weight.T).reshape(*inputs.shape[:-1], -1)
    else:
        hidden = inputs @ weight.mT
    hidden += arrays["hidden.bias"][..., None, :]
    np.tanh(hidden, out=hidden)
    logits = arrays["output.weight"] @ hidden.mT
    logits += arrays["output.bias"][..., None]
    logits -= logits.max(axis=-2, keepdims=True)
    return hidden, logits


def _backward(arrays: Arrays, step: Step) -> tuple[Arrays, Vector]:
    """Backpropagate the mean cross-entropy of one step's samples.

    Returns:
        The change −η∇F(θ) of every array but the hidden weights, and the hidden layer's error terms,
        (n, samples, neurons), from which the caller computes the change of those weights.
    """
    labels = step.labels
    hidden, logits = forward(arrays, step.inputs, step.in_one_product)
    output_errors = np.exp(logits, out=logits)
    output_errors /= output_errors.sum(axis=1, keepdims=True)
    output_errors -= labels[:, None, :] == np.arange(logits.shape[1])[:, None]
    output_errors *= np.float32(-step.learning_rate / labels.shape[1])
    ones = np.ones(labels.shape[1], np.float32)
    change = {"output.weight": output_errors @ hidden, "output.bias": output_errors @ ones}
    hidden_errors = output_errors.mT @ arrays["output.weight"]
    hidden_errors *= np.subtract(1, np.square(hidden, out=hidden), out=hidden)  # This is tanh's derivative.
    return change | {"hidden.bias": ones @ hidden_errors}, hidden_errors


def descent(arrays: Arrays, step: Step) -> Arrays:
    """Return each device's change −η∇F(θ) for the mean cross-entropy of its samples, stacked as (n, ...).

    `arrays` is the model θ that all n devices share, or their own models, stacked.
    """
    change, hidden_errors = _backward(arrays, step)
    return change | {"hidden.weight": hidden_errors.mT @ step.inputs}


def descent_at(arrays: Arrays, step: Step, entries: IntArray) -> Vector:
    """Return only some `entries` of the flattened `descent`, (n, entries).

    The hidden weights come first and are nearly all of the model. The change of the weight from feature f to
    neuron j is Σ_samples error_j·input_f, which is computed for just the weights that are asked for.
    """
    devices, _, features = step.inputs.shape
    change, hidden_errors = _backward(arrays, step)
    hidden_weights = arrays["hidden.weight"].size
    is_hidden_weight = entries < hidden_weights
    neuron, feature = np.divmod(entries[is_hidden_weight], features)
    products = hidden_errors.take(neuron, axis=2)
    products *= step.inputs.take(feature, axis=2)
    others = np.concatenate([change[name].reshape(devices, -1) for name in list(arrays)[1:]], axis=1)

    changes = np.empty((devices, len(entries)), np.float32)
    changes[:, is_hidden_weight] = products.sum(axis=1)
    changes[:, ~is_hidden_weight] = others[:, entries[~is_hidden_weight] - hidden_weights]
    return changes


class MlpLearner:
    """The `Learner` of a built-in task with the paper's network, on the CPU.

    Training does not change it, so all the jobs of a trial can share one.
    """

    learns = True

    def __init__(self, place: GroupPlace, folder: Path) -> None:
        self._place = place
        self._group = place.group
        self._task = str(place.group.task)
        self._folder = folder
        rng = place.streams.get("initial model", index=place.index)
        self.initial = initial_arrays(layer_sizes(self._task), rng)
        self.layout = Layout.of(self.initial)

    @cached_property
    def _shares(self) -> list[IntArray]:
        """The indices of each device's samples in the training set."""
        labels = load_samples(self._task, self._folder, train=True).labels
        rng = self._place.streams.get("data", index=self._place.index)
        return partition(self._group, len(labels), lambda: labels, rng)

    @cached_property
    def sizes(self) -> IntArray:
        """Each device's number of samples."""
        return np.array([len(share) for share in self._shares])

    @cached_property
    def _data(self) -> tuple[Vector, IntArray, IntArray]:
        """All devices' inputs and labels, one device after another, and the row at which each begins."""
        samples = load_samples(self._task, self._folder, train=True)
        rows = np.concatenate(self._shares)
        labels = samples.labels[rows]
        flipped = slice(self.sizes[: self._group.label_flippers].sum())
        labels[flipped] = (labels[flipped] + 1) % layer_sizes(self._task)[2]
        return samples.prepare(samples.rows[rows]), labels, np.cumsum(self.sizes) - self.sizes

    @cached_property
    def initial_loss(self) -> float:
        """The test loss of the initial model."""
        return self.evaluate(self.initial)["loss"]

    def check_training(self) -> int:
        """Divide the samples among the devices, and return the bytes of memory that they take."""
        return 4 * int(self.sizes.sum()) * layer_sizes(self._task)[0]

    def local_data(self, devices: IntArray) -> tuple[Vector, IntArray]:
        """Return the inputs (n, samples, features) and labels (n, samples) of n devices.

        The devices must be in rising order, and hold equally many samples.
        """
        inputs, labels, first_rows = self._data
        size = self.sizes[devices[0]]
        rows: IntArray | slice
        if devices[-1] - devices[0] == len(devices) - 1:  # Consecutive devices need no copy.
            rows = slice(first_rows[devices[0]], first_rows[devices[-1]] + size)
        else:
            rows = first_rows[devices, None] + np.arange(size)
        return inputs[rows].reshape(len(devices), size, -1), labels[rows].reshape(len(devices), size)

    def batches(self, devices: IntArray, entries: int | None = None) -> list[IntArray]:
        """Divide devices into batches whose samples and updates fit into the processor's cache.

        `entries` is the number of entries of each update that will be computed, or None for all.
        """
        sizes = self.sizes[devices]
        # The samples are read only twice, so they may lie in a larger and slower cache than the updates.
        entries_of_each = sizes * layer_sizes(self._task)[0] // 8 + (entries or self.layout.length)
        return equal_batches(devices, sizes, self._group.batch_devices or devices_in_cache(entries_of_each))

    def train(
        self, devices: IntArray, arrays: Arrays, server_round: int, local_steps: int | None = None
    ) -> tuple[Arrays, FloatArray]:
        """Take the local steps of a batch of devices, as torch.optim.SGD would."""
        group = self._group
        velocity: Arrays = {}
        with np.errstate(over="ignore", invalid="ignore"):
            for step in self._steps(devices, server_round, local_steps):
                change = descent(arrays, step)
                if group.weight_decay:
                    decay = step.learning_rate * group.weight_decay
                    change = {name: change[name] - decay * arrays[name] for name in change}
                if group.momentum:
                    velocity = {
                        name: change[name] + group.momentum * velocity.get(name, 0) for name in change
                    }
                    change = {name: array.copy() for name, array in velocity.items()}
                arrays = {
                    name: np.add(change[name], array, out=change[name]) for name, array in arrays.items()
                }
        return arrays, self.sizes[devices].astype(float)

    def is_faster_at(self, entries: int) -> bool:
        """Tell whether `update_at` can compute this many entries of an update faster than `train` does all.

        It can only if a round has one local step. The answer depends on the group's settings alone, so every
        engine makes the same choice.
        """
        group = self._group
        largest = int(self.sizes.max())
        samples = min(largest, group.batch_size or largest)
        is_one_step = (group.local_epochs or group.local_steps) == 1 and not (
            group.local_epochs and samples < largest
        )
        return is_one_step and entries * samples <= self.layout.length * (1 + samples / _PRODUCT_SPEED_UP)

    def update_at(
        self, devices: IntArray, arrays: Arrays, server_round: int, entries: IntArray, before: Vector
    ) -> tuple[Vector, FloatArray]:
        """Compute only some entries of the updates of a batch of devices, for a scheme that sends only those.

        Args:
            devices: The numbers of the n devices in their group.
            arrays: The model from which they start.
            server_round: The round.
            entries: The indices of the wanted entries in the flattened model.
            before: The model's values at those indices.

        Returns:
            The entries of the updates, (n, entries), and each device's number of samples, (n,).
        """
        [step] = self._steps(devices, server_round)
        with np.errstate(over="ignore", invalid="ignore"):
            change = descent_at({name: arrays[name] for name in self.initial}, step, entries)
            change -= step.learning_rate * self._group.weight_decay * before
            # A device holds its new model in single precision, which rounds the update too.
            return (change + before) - before, self.sizes[devices].astype(float)

    def _steps(self, devices: IntArray, server_round: int, local_steps: int | None = None) -> Iterator[Step]:
        """Yield each local step. Each device draws its own minibatches."""
        inputs, labels = self.local_data(devices)
        # A group of up to CROWD devices gets identical results from every engine, however it is batched.
        whole = Step(inputs, labels, self._group.rate_in(server_round), self._group.devices > CROWD)
        in_batch = np.arange(len(devices))[:, None]
        place = self._place.with_local_steps(local_steps)
        for rows in rows_of_steps(place, devices, labels.shape[1], server_round):
            if rows is None:
                yield whole
            else:
                yield whole._replace(inputs=inputs[in_batch, rows], labels=labels[in_batch, rows])

    def evaluate(self, arrays: Arrays) -> dict[str, float]:
        """Return the model's mean cross-entropy and its accuracy on the test set."""
        inputs, labels = load_test_set(self._task, self._folder)
        with np.errstate(over="ignore", invalid="ignore"):
            logits = forward(arrays, inputs)[1]
            losses = np.log(np.exp(logits).sum(axis=0)) - logits[labels, np.arange(len(labels))]
        return {
            "loss": float(losses.mean(dtype=float)),
            "accuracy": float(np.mean(logits.argmax(axis=0) == labels)),
        }
