"""Training several devices of a `Task` in one call of `torch.func.vmap`, for the key `batch_devices`.

A batch here is a set of devices, and the loop is `TorchLearner`, which trains them one by one. Not every
model gives the same result both ways, so the two are compared before a run, and a model that differs is
refused.
"""

import math
import warnings
from collections import defaultdict
from collections.abc import Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.func import functional_call, grad, vmap

from flower_ota.channel.arrays import FloatArray, IntArray
from flower_ota.channel.checks import InputError
from flower_ota.strategies.layout import Arrays
from flower_ota.tasks.batching import USUAL_BATCH, equal_batches, gains_from_batches, rows_of_steps
from flower_ota.tasks.samples import Batch, each_leaf, leaves, size_in_bytes, stack
from flower_ota.tasks.task import Learner
from flower_ota.tasks.task_data import TaskData
from flower_ota.tasks.torch_learner import TorchLearner
from flower_ota.usercode.calling import Generators, describe, seeded

Tensors = dict[str, Tensor]

# The check before a run takes at most this many samples of a device.
_CHECKED_SAMPLES = 8
# In that check, a batch and the loop may differ by this fraction of the update, plus a rounding error.
_TOLERANCE = 1e-2
_ROUNDING = 1e-5


def _refusal(cause: str) -> InputError:
    return InputError(f"batch_devices: {cause}. Leave the key out, and the devices train one by one.")


class BatchedTorchLearner(TorchLearner):
    """A learner that trains `size` devices at a time. It gives the loop's results, up to rounding."""

    def __init__(self, data: TaskData, modules: AbstractContextManager[None], size: int) -> None:
        super().__init__(data, modules)
        self._size = size
        parameters = dict(self._model.named_parameters())
        self._trainable = [name for name, parameter in parameters.items() if parameter.requires_grad]
        self._frozen = [name for name, parameter in parameters.items() if not parameter.requires_grad]
        self._buffers = [name for name in self.initial if name not in parameters]
        if data.task.optimizer is not None:
            raise _refusal("the task has an optimizer of its own, and only SGD with momentum can be batched")
        if not self._state.is_plain:
            raise _refusal("the model builds its state_dict in a way of its own, which cannot be batched")
        if any(each._backward_hooks or each._post_accumulate_grad_hooks for each in self._trained):
            raise _refusal("a parameter has a hook on its gradient, which torch.func would not call")
        if any(parameter.itemsize < 4 for parameter in self._trained):
            raise _refusal("the model trains in half precision, where a batch would round differently")

    def batches(self, devices: IntArray) -> list[IntArray]:
        """Return batches of at most `size` devices, which hold equally many samples."""
        return equal_batches(devices, self.data.sizes[devices], self._size)

    def train(
        self, devices: IntArray, arrays: Arrays, server_round: int, local_steps: int | None = None
    ) -> tuple[Arrays, FloatArray]:
        """Train a batch of devices together. `Learner.train` describes the arguments and the result."""
        rate = self._place.group.rate_in(server_round)
        examples = self.data.sizes[devices].astype(float)
        with self.modules:
            parts = [
                (rows, self._batched_steps(arrays, steps, len(rows), rate))
                for rows, steps in self._stacked_steps(devices, server_round, local_steps)
            ]
        if len(parts) == 1:
            return parts[0][1], examples
        order = np.argsort(np.concatenate([rows for rows, _ in parts]))
        return {name: np.concatenate([part[name] for _, part in parts])[order] for name in arrays}, examples

    def check_training(self) -> int:
        """Check as the loop does, and refuse a model for which two batched steps differ from the loop's."""
        data_bytes = super().check_training()
        if self._place.group.weight_decay:
            for name, parameter in self._model.named_parameters():
                if parameter.requires_grad and parameter.grad is None:
                    raise _refusal(
                        f"the loss does not depend on '{name}', to which batched training would still apply "
                        "weight decay"
                    )

        rate = self._place.group.rate
        with self.modules, seeded(np.random.default_rng(0)):
            rows = np.arange(min(self.data.sizes[0], _CHECKED_SAMPLES))
            first = self.data.batch(0, rows)
            _require_tensors(first)
            steps = [stack([first, first]) for _ in range(2)]
            before = Generators()
            self._state.load(self.initial)
            self._steps([each_leaf(torch.clone, first) for _ in range(2)], rate)
            in_the_loop = self._state.arrays()
            if before.have_moved():
                raise _refusal("the model or the loss draws random numbers, as dropout does")
            in_a_batch = self._batched_steps(self.initial, steps, 2, rate)

        second_device = {name: array[1] for name, array in in_a_batch.items()}
        for names in (self._trainable, self._buffers):
            self._require_alike(names, second_device, in_the_loop)
        return data_bytes + self._bytes_of_a_batch(size_in_bytes(first) // len(rows))

    def _bytes_of_a_batch(self, bytes_of_a_sample: int) -> int:
        """Return the memory for a batch's samples. Only a TensorDataset is read one step at a time."""
        group = self._place.group
        samples = int(self.data.sizes.max())
        in_a_step = min(samples, group.batch_size or samples)
        in_all_steps = group.local_epochs * samples if group.local_epochs else group.local_steps * in_a_step
        held = in_a_step if self.data.is_one_tensor_set else in_a_step + in_all_steps
        return min(self._size, group.devices) * held * bytes_of_a_sample

    def _require_alike(self, names: list[str], in_a_batch: Arrays, in_the_loop: Arrays) -> None:
        """Refuse if one of these arrays differs between the batch and the loop.

        The tolerance is relative to the change of all of them together, since one array's own change may be
        no larger than its rounding error.
        """
        expected = {name: in_the_loop[name].astype(float) for name in names}
        change = math.hypot(*(np.linalg.norm(expected[name] - self.initial[name]) for name in names))
        for name in names:
            allowed = _TOLERANCE * change + _ROUNDING * np.linalg.norm(expected[name])
            if np.linalg.norm(in_a_batch[name] - expected[name]) > allowed:
                raise _refusal(
                    f"in a test before the run, batched training gave other values of '{name}' than training "
                    "one device at a time"
                )

    def _stacked_steps(
        self, devices: IntArray, server_round: int, local_steps: int | None
    ) -> Iterator[tuple[IntArray, Iterable[Batch]]]:
        """Split the devices into sets whose samples have equal shapes, so that they can be stacked.

        For each set, yield its positions in `devices`, and its stacked samples for each local step.
        """
        data = self.data
        if data.is_one_tensor_set:
            place = self._place.with_local_steps(local_steps)
            steps = rows_of_steps(place, devices, int(data.sizes[devices[0]]), server_round)
            yield np.arange(len(devices)), data.stacked_batches(devices, steps)
            return

        # A collate function may pad each device's samples to another length.
        alike: dict[object, dict[int, list[Batch]]] = defaultdict(dict)
        for row, device in enumerate(devices.tolist()):
            if data.may_be_random(device):
                self._reseed(device, server_round)
            own = list(self._batches_of(device, server_round, local_steps))
            _require_tensors(own)
            form = repr(each_leaf(lambda leaf: leaf.shape, own))
            alike[form][row] = own
        for members in alike.values():
            yield np.array(list(members)), map(stack, zip(*members.values(), strict=True))

    def _batched_steps(self, arrays: Arrays, steps: Iterable[Batch], devices: int, rate: float) -> Arrays:
        """Take the steps of torch.optim.SGD on each device, and return the models, stacked as (n, ...)."""
        group = self._place.group
        self._start_training()
        model = {name: _tensor(array).to(self.data.hardware) for name, array in arrays.items()}
        parameters = {name: model[name] for name in self._trainable}
        frozen = {name: model[name] for name in self._frozen}
        buffers = {name: _for_each(model[name], devices).clone() for name in self._buffers}

        velocity: Tensors = {}
        for number, batch in enumerate(steps):
            # In the first step, all devices still share the parameters.
            axes = (0 if number else None, None, 0, 0)
            with _refusing_failures(), torch.no_grad():  # `grad` still differentiates inside.
                gradients, buffers = vmap(grad(self._loss_of, has_aux=True), axes)(
                    parameters, frozen, buffers, batch
                )
            gradients = _unshared(gradients)
            for name, gradient in gradients.items():
                if group.weight_decay:
                    gradient.add_(parameters[name], alpha=group.weight_decay)
                if group.momentum:
                    if number:
                        gradient.add_(velocity[name], alpha=group.momentum)
                    velocity[name] = gradient.clone()
                # The new parameters overwrite the gradient, since new memory would cost as much as the step.
                parameters[name] = torch.sub(parameters[name], gradient, alpha=rate, out=gradient)

        trained = parameters | buffers | {name: _for_each(each, devices) for name, each in frozen.items()}
        return {name: trained[name].cpu().numpy() for name in arrays}

    def _loss_of(self, parameters: Tensors, frozen: Tensors, buffers: Tensors, batch: Batch) -> Any:
        """Return one device's loss, and its buffers after the forward pass."""
        state = parameters | frozen | buffers
        arguments, keywords = self._arguments(batch.inputs)
        outputs = functional_call(self._model, state, arguments, keywords)
        loss = self._loss(outputs, batch.targets)
        return loss.reshape(()), {name: state[name] for name in buffers}


def would_gain(learner: Learner) -> bool:
    """Tell whether a learner that loops over its devices could be batched, and would then be faster."""
    if not isinstance(learner, TorchLearner):
        return False
    data = learner.data
    if not gains_from_batches(data.place.group, data.sizes):
        return False
    # PyTorch warns of a "performance drop" for layers, such as an LSTM, over which vmap itself has to loop.
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            BatchedTorchLearner(data, learner.modules, USUAL_BATCH).check_training()
        except Exception:  # Advice must never stop a run.
            return False
    return not any("performance drop" in str(each.message) for each in caught)


def _unshared(gradients: Tensors) -> Tensors:
    """Return gradients that may be overwritten. Autograd can give several of them the same memory."""
    seen = set()
    unshared = {}
    for name, gradient in gradients.items():
        memory = gradient.untyped_storage().data_ptr()
        unshared[name] = gradient.clone() if memory in seen else gradient
        seen.add(memory)
    return {name: gradient.contiguous() for name, gradient in unshared.items()}


def _require_tensors(samples: Any) -> None:
    for leaf in leaves(samples):
        if not isinstance(leaf, Tensor):
            raise _refusal(f"the samples hold a {type(leaf).__name__}, and only tensors can be stacked")


def _tensor(array: Any) -> Tensor:
    """Return a copy, since a model may change its weights in place, and the array is the server's."""
    return torch.from_numpy(np.array(array))


def _for_each(tensor: Tensor, devices: int) -> Tensor:
    """Return a view that repeats a tensor along a new first axis, once for each device."""
    return tensor.expand(devices, *tensor.shape)


@contextmanager
def _refusing_failures() -> Iterator[None]:
    """Report an error as a model that cannot be batched, since the same step has worked in the loop."""
    try:
        yield
    except Exception as error:
        raise _refusal(f"torch.func cannot batch this model or its loss ({describe(error)})") from error
