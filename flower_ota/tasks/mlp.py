"""The paper's network, one tanh layer under a softmax, trained in NumPy.

Its gradient is a few matrix products. Written out, it runs at their speed, and a process that trains
only built-in tasks never spends seconds on importing PyTorch.
"""

from functools import cached_property
from pathlib import Path

import numpy as np

from flower_ota.channel.arrays import IntArray, Vector
from flower_ota.strategies.layout import Arrays, Layout
from flower_ota.tasks.builtin import layer_sizes, load_samples, load_test_set
from flower_ota.tasks.partition import batches, partition
from flower_ota.tasks.task import GroupPlace


def initial_arrays(sizes: tuple[int, int, int], rng: np.random.Generator) -> Arrays:
    """Draw weights and biases as PyTorch's Linear does: uniform within ±1/√(inputs)."""
    arrays = {}
    for layer, inputs, outputs in (("hidden", *sizes[:2]), ("output", *sizes[1:])):
        for part, shape in (("weight", (outputs, inputs)), ("bias", (outputs,))):
            arrays[f"{layer}.{part}"] = (rng.uniform(-1, 1, shape) / np.sqrt(inputs)).astype(np.float32)
    return arrays


def forward(arrays: Arrays, inputs: Vector) -> tuple[Vector, Vector]:
    """Return the hidden activations (samples, neurons), and the logits (classes, samples) less their top."""
    hidden = inputs @ arrays["hidden.weight"].T
    hidden += arrays["hidden.bias"]
    np.tanh(hidden, out=hidden)
    logits = arrays["output.weight"] @ hidden.T
    logits += arrays["output.bias"][:, None]
    logits -= logits.max(axis=0)
    return hidden, logits


def descent(arrays: Arrays, inputs: Vector, labels: IntArray, learning_rate: float) -> Arrays:
    """Return −η∇F(θ) for the mean cross-entropy of these samples."""
    hidden, logits = forward(arrays, inputs)
    outer = np.exp(logits, out=logits)
    outer /= outer.sum(axis=0)
    outer -= labels == np.arange(len(outer))[:, None]
    outer *= np.float32(-learning_rate / len(labels))
    ones = np.ones(len(labels), np.float32)
    step = {"output.weight": outer @ hidden, "output.bias": outer @ ones}
    inner = outer.T @ arrays["output.weight"]
    inner *= np.subtract(1, np.square(hidden, out=hidden), out=hidden)
    return step | {"hidden.bias": ones @ inner, "hidden.weight": inner.T @ inputs}


class MlpLearner:
    """A built-in task on the CPU. It holds only data, so a trial's jobs can share one."""

    learns = True

    def __init__(self, place: GroupPlace, folder: Path) -> None:
        self._place, self._group, self._task, self._folder = place, place.group, str(place.group.task), folder
        rng = place.streams.get("initial model", index=place.index)
        self.initial = initial_arrays(layer_sizes(self._task), rng)
        self.layout = Layout.of(self.initial)
        self._local: dict[int, tuple[Vector, IntArray]] = {}

    @cached_property
    def _shares(self) -> list[IntArray]:
        labels = load_samples(self._task, self._folder, train=True).labels
        return partition(
            self._group, len(labels), lambda: labels, self._place.streams.get("data", index=self._place.index)
        )

    @cached_property
    def initial_loss(self) -> float:
        """See `Learner`."""
        return self.evaluate(self.initial)["loss"]

    def check_training(self) -> int:
        """See `Learner`."""
        return 4 * sum(map(len, self._shares)) * layer_sizes(self._task)[0]

    def local_data(self, device: int) -> tuple[Vector, IntArray]:
        """Return a device's inputs and labels."""
        if device not in self._local:
            samples, share = load_samples(self._task, self._folder, train=True), self._shares[device]
            self._local[device] = samples.prepare(samples.rows[share]), samples.labels[share]
        return self._local[device]

    def train(self, device: int, arrays: Arrays, server_round: int) -> tuple[Arrays, int]:
        """See `Learner`."""
        inputs, labels = self.local_data(device)
        group, rate, velocity = self._group, self._group.rate_in(server_round), Arrays()
        steps = batches(
            group, len(labels), self._place.streams, server_round, self._place.first_device + device
        )
        with np.errstate(over="ignore", invalid="ignore"):
            for batch in steps:  # as torch.optim.SGD takes them
                step = descent(arrays, inputs[batch], labels[batch], rate)
                if group.weight_decay:
                    step = {name: step[name] - rate * group.weight_decay * arrays[name] for name in step}
                if group.momentum:
                    velocity = {name: step[name] + group.momentum * velocity.get(name, 0) for name in step}
                    step = {name: each.copy() for name, each in velocity.items()}
                arrays = {name: np.add(step[name], array, out=step[name]) for name, array in arrays.items()}
        return arrays, len(labels)

    def evaluate(self, arrays: Arrays) -> dict[str, float]:
        """See `Learner`."""
        inputs, labels = load_test_set(self._task, self._folder)
        with np.errstate(over="ignore", invalid="ignore"):
            logits = forward(arrays, inputs)[1]
            losses = np.log(np.exp(logits).sum(axis=0)) - logits[labels, np.arange(len(labels))]
        return {
            "loss": float(losses.mean(dtype=float)),
            "accuracy": float(np.mean(logits.argmax(axis=0) == labels)),
        }
