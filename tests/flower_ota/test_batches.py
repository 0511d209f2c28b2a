"""`batch_devices` against the loop over devices, which uses torch.optim.SGD, and what it refuses."""

import contextlib
import random

import numpy as np
import pytest
import torch
from torch import nn
from torch.nn.utils.rnn import pad_sequence
from torch.utils.data import Dataset, TensorDataset

from flower_ota import Group, InputError, Task
from flower_ota.channel.randomness import Streams
from flower_ota.tasks.task import GroupPlace
from flower_ota.tasks.task_data import TaskData
from flower_ota.tasks.torch_batches import BatchedTorchLearner, would_gain
from flower_ota.tasks.torch_learner import TorchLearner
from tests.helpers import train_one

X = torch.randn(600, 4, generator=torch.Generator().manual_seed(0))
Y = (X[:, 0] > X[:, 3]).long()
PAIRS = TensorDataset(X, Y)
SHARES = [6, 10, 6, 6, 14, 10, 6]
SEQUENCES = [(x.repeat(1 + number % 9, 1), y) for number, (x, y) in enumerate(PAIRS)]


def layers(*middle):
    return lambda: nn.Sequential(nn.Linear(4, 6), *(make() for make in middle), nn.Tanh(), nn.Linear(6, 2))


class Odd(nn.Module):
    """A linear model, with a `forward` that is given."""

    def __init__(self, forward):
        super().__init__()
        self.layer = nn.Linear(4, 2)
        self.tied = self.layer
        self.frozen = nn.Linear(4, 4).requires_grad_(False)
        self.first = nn.Parameter(torch.ones(2))
        self.second = nn.Parameter(torch.full((2,), 0.5))
        self.register_buffer("seen", torch.zeros(4))
        self.calls = 0
        self._forward = forward

    def forward(self, x):
        return self._forward(self, x)


def odd(forward):
    return lambda: Odd(forward)


def tied_frozen_and_added(model, x):
    return model.layer(model.frozen(x)) + model.tied(x) + (model.first + model.second)


def replacing_a_buffer(model, x):
    model.seen = model.seen + x.mean(dim=0)
    return model.layer(x + 0.1 * model.seen)


def clamping_its_weights(model, x):
    with torch.no_grad():
        model.layer.weight.clamp_(-0.2, 0.2)
    return model.layer(x)


def hooked():
    model = layers()()
    model[0].weight.register_hook(lambda gradient: gradient.clamp(-100, 100))
    return model


def named(device):
    """Return a data set whose two inputs come in another order on every second device."""
    names = ["left", "right"][:: 1 if device % 2 else -1]
    return [({name: x[:2] if name == "left" else x[2:] for name in names}, y) for x, y in list(PAIRS)[:20]]


TEACHER = nn.Linear(2, 2)


def counting_calls(model, x):
    model.calls += 1
    return model.calls * model.layer(x)


class TwoInputs(nn.Bilinear):
    def __init__(self):
        super().__init__(2, 2, 2)

    def forward(self, left, right):
        return self.bias + torch.einsum("ni,oij,nj->no", left, self.weight, right)


class Recurrent(nn.LSTM):
    def __init__(self):
        super().__init__(6, 6)

    def forward(self, x):
        return super().forward(x[None])[0][0]


class Augmented(Dataset):
    def __len__(self):
        return len(X)

    def __getitem__(self, index):
        return X[index] + torch.randn(4) * random.random(), Y[index]


def padded(samples):
    inputs, labels = zip(*samples, strict=True)
    return pad_sequence(inputs, batch_first=True), torch.stack(labels)


TASKS = {
    "plain": Task(layers(), PAIRS, PAIRS),
    "list": Task(layers(), list(PAIRS), PAIRS),
    "divided": Task(layers(), [TensorDataset(X[k::7], Y[k::7]) for k in range(7)], PAIRS),
    "augmented": Task(layers(), Augmented(), PAIRS),
    "batch norm": Task(layers(lambda: nn.BatchNorm1d(6)), PAIRS, PAIRS),
    "mean of zero": Task(
        layers(lambda: nn.BatchNorm1d(6), lambda: nn.BatchNorm1d(6, affine=False)), PAIRS, PAIRS
    ),
    "double": Task(lambda: layers()().double(), TensorDataset(X.double(), Y), PAIRS),
    "tied": Task(odd(tied_frozen_and_added), PAIRS, PAIRS),
    "regression": Task(layers(), TensorDataset(X, X[:, :2]), PAIRS, nn.MSELoss()),
    "teacher": Task(layers(), PAIRS, PAIRS, lambda out, y: nn.functional.cross_entropy(TEACHER(out), y)),
    "fields in any order": Task(TwoInputs, [named(device) for device in range(7)], PAIRS),
    "two inputs": Task(
        TwoInputs,
        [{"left": x[:2], "right": x[2:], "y": y} for x, y in PAIRS],
        PAIRS,
        inputs=["left", "right"],
        target="y",
    ),
}
TASKS_WITH_UNUSED_PARAMETERS = {
    "buffer": Task(odd(replacing_a_buffer), PAIRS, PAIRS),
    "clamped": Task(odd(clamping_its_weights), PAIRS, PAIRS),
    "inputs changed": Task(odd(lambda model, x: model.layer(x.div_(2))), PAIRS, PAIRS),
    "padded": Task(odd(lambda model, x: model.layer(x.mean(dim=1))), SEQUENCES, SEQUENCES, collate=padded),
}
TRAINING = [
    {},
    {"local_steps": 3, "batch_size": 8, "momentum": 0.5},
    {"local_epochs": 2, "batch_size": 4, "momentum": 0.9, "weight_decay": 0.1, "learning_rate_decay": 0.9},
]


def data_of(task, **keys):
    keys = {"devices": 7, "samples_per_device": SHARES, "learning_rate": 0.05} | keys
    return TaskData(task, GroupPlace(Group("own.py:task", **keys), 1, 20, Streams(3)), "cpu")


def assert_equals_the_loop(task, keys):
    loop = TorchLearner(data_of(task, **keys), contextlib.nullcontext())
    batched = BatchedTorchLearner(data_of(task, **keys), contextlib.nullcontext(), 3)
    batched.check_training()
    batches = batched.batches(np.array([0, 1, 2, 3, 5, 6]))
    assert [batch.tolist() for batch in batches] == [[0, 2, 3], [6], [1, 5]]
    before = {name: array.copy() for name, array in loop.initial.items()}
    for batch in batches:
        models, examples = batched.train(batch, loop.initial, 4)
        for row, device in enumerate(batch):
            expected, count = train_one(loop, device, before, 4)
            assert examples[row] == count
            assert np.abs(loop.layout.flatten(expected) - loop.layout.flatten(before)).max() > 1e-3
            for name, array in expected.items():
                np.testing.assert_allclose(models[name][row], array, rtol=1e-4, atol=1e-5, strict=True)
    np.testing.assert_equal(loop.initial, before)


@pytest.mark.parametrize("keys", TRAINING)
@pytest.mark.parametrize("name", TASKS)
def test_a_batch_gives_the_models_of_the_loop(name, keys):
    assert_equals_the_loop(TASKS[name], keys)


@pytest.mark.parametrize("keys", TRAINING[:2])
@pytest.mark.parametrize("name", TASKS_WITH_UNUSED_PARAMETERS)
def test_so_it_does_with_unused_parameters_and_no_decay(name, keys):
    assert_equals_the_loop(TASKS_WITH_UNUSED_PARAMETERS[name], keys)


@pytest.mark.parametrize(
    ("task", "keys", "cause"),
    [
        (Task(layers(nn.Dropout), PAIRS, PAIRS), {}, "draws random numbers, as dropout does"),
        (Task(odd(lambda model, x: model.layer(x) * random.random()), PAIRS, PAIRS), {}, "random numbers"),
        (Task(layers(), PAIRS, PAIRS, optimizer=torch.optim.Adam), {}, "an optimizer of its own"),
        (Task(odd(lambda model, x: model.layer(x / x.max().item())), PAIRS, PAIRS), {}, "torch.func cannot"),
        (
            Task(odd(lambda model, x: model.layer(x)), PAIRS, PAIRS),
            {"weight_decay": 0.1},
            "depend on 'first'",
        ),
        (Task(hooked, PAIRS, PAIRS), {}, "a hook on its gradient"),
        (
            Task(odd(counting_calls), PAIRS, PAIRS),
            {},
            "other values of 'layer.weight' than training one device",
        ),
        (Task(lambda: layers()().bfloat16(), TensorDataset(X.bfloat16(), Y), PAIRS), {}, "half precision"),
        (
            Task(odd(lambda model, x: model.layer(x[0])), [((x, "a"), y) for x, y in PAIRS], PAIRS),
            {},
            "the samples hold a str",
        ),
    ],
)
def test_what_a_batch_would_get_wrong_is_refused_by_name(task, keys, cause):
    TorchLearner(data_of(task, **keys), contextlib.nullcontext()).check_training()
    with pytest.raises(InputError, match=f"^batch_devices: .*{cause}.*Leave the key out"):
        BatchedTorchLearner(data_of(task, **keys), contextlib.nullcontext(), 3).check_training()


@pytest.mark.parametrize(
    ("middle", "devices", "samples", "gains"),
    [([], 120, 5, True), ([], 10, 5, False), ([nn.Dropout], 120, 5, False), ([Recurrent], 120, 5, False)],
)
def test_batches_are_advised_only_where_they_work_and_pay(middle, devices, samples, gains):
    data = data_of(Task(layers(*middle), PAIRS, PAIRS), devices=devices, samples_per_device=samples)
    assert would_gain(TorchLearner(data, contextlib.nullcontext())) == gains


@pytest.mark.parametrize("samples", [PAIRS, list(PAIRS)])
def test_a_model_that_changes_its_inputs_in_place_spoils_no_later_step(samples):
    results = []
    for forward in (lambda model, x: model.layer(x / 2), lambda model, x: model.layer(x.div_(2))):
        data = data_of(Task(odd(forward), samples, samples), local_steps=3)
        learner = TorchLearner(data, contextlib.nullcontext())
        models = [train_one(learner, 0, learner.initial, number)[0] for number in (1, 2)]
        results.append((models, [learner.evaluate(model) for model in models]))
    np.testing.assert_equal(*results)
