"""The forms of data and models that a `Task` takes, each against the same task in the plainest form."""

import contextlib
import random
import weakref

import numpy as np
import pytest
import torch
from torch import nn
from torch.nn.utils.rnn import pad_sequence
from torch.utils.data import DataLoader, Dataset, TensorDataset

from flower_ota import Group, InputError, Task, read_metrics, run_experiment
from flower_ota.channel.randomness import Streams
from flower_ota.tasks import task_data
from flower_ota.tasks.task import GroupPlace
from flower_ota.tasks.torch_learner import TorchLearner
from tests.helpers import train_one
from tests.own_code import config

X = torch.randn(1200, 4, generator=torch.Generator().manual_seed(0))
Y = (X[:, 0] > X[:, 3]).long()
PAIRS = TensorDataset(X, Y)
DICTS = [{"left": x[:2], "right": x[2:], "all": x.tolist(), "note": None, "y": int(y)} for x, y in PAIRS]


def learner_of(task, **keys):
    group = Group("own.py:task", **{"devices": 2, "learning_rate": 0.5} | keys)
    data = task_data.TaskData(
        task_data.load_task("task", lambda: task), GroupPlace(group, 0, 0, Streams()), "cpu"
    )
    learner = TorchLearner(data, contextlib.nullcontext())
    learner.check_training()
    return learner


def scores_of(task, **keys):
    learner = learner_of(task, **keys)
    return learner.evaluate(train_one(learner, 0, learner.initial, 1)[0])


def linear(forward=None):
    """Return a class of Linear(4, 2), whose `forward` may call the plain one as `self.plain`."""
    methods = {"__init__": lambda self: nn.Linear.__init__(self, 4, 2), "plain": nn.Linear.forward}
    return type("Model", (nn.Linear,), methods | ({"forward": forward} if forward else {}))


def by_name(self, right, left):
    return self.plain(torch.cat([left, right], 1))


def in_order(self, first, second):
    return self.plain(torch.cat([first, second], 1))


def task_of(forward, rows, **options):
    return Task(linear(forward), rows, rows, **options)


SPLIT = [((x[:2], x[2:]), y) for x, y in PAIRS]
NAMED = [({"left": x[:2], "right": x[2:]}, y) for x, y in PAIRS]
FORMS = {
    "a field of lists": task_of(None, DICTS, inputs="all", target="y"),
    "fields by name": task_of(by_name, DICTS, inputs=["left", "right"], target="y"),
    "fields in order": task_of(in_order, DICTS, inputs=["left", "right"], target="y"),
    "a tuple": task_of(in_order, SPLIT),
    "a tuple as one": task_of(lambda self, pair: in_order(self, *pair), SPLIT),
    "a dict": task_of(by_name, NAMED),
    "a dict as one": task_of(lambda self, parts: by_name(self, **parts), NAMED),
    "tuple outputs": task_of(lambda self, x: (self.plain(x), x), PAIRS),
    "dict outputs": task_of(lambda self, x: {"logits": self.plain(x)}, PAIRS),
    "a collate of dicts": task_of(
        None,
        list(range(1200)),
        collate=lambda rows: {"x": X[rows], "labels": Y[rows]},
        inputs="x",
        target="labels",
    ),
    "tuple outputs with a loss": task_of(
        lambda self, x: (x, self.plain(x)),
        PAIRS,
        loss=lambda outputs, y: nn.functional.cross_entropy(outputs[1], y),
        metrics={"accuracy": lambda outputs, y: (outputs[1].argmax(1) == y).double().mean()},
    ),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_trains_as_plain_pairs_do(form):
    keys = {"partition": "dirichlet", "batch_size": 50, "local_steps": 5}
    expected = scores_of(task_of(None, PAIRS), **keys)
    assert scores_of(FORMS[form], **keys) == pytest.approx(expected, rel=1e-5) and expected["accuracy"] > 0.6


def test_each_device_holds_its_own_data_set():
    writers = [TensorDataset(X[:10], Y[:10]), list(zip(X[10:40], Y[10:40], strict=True))]
    learner = learner_of(Task(linear(), writers, PAIRS))
    alone = learner_of(Task(linear(), writers[1], PAIRS), devices=1)
    (trained, count), (expected, _) = (
        train_one(learner, 1, learner.initial, 1),
        train_one(alone, 0, alone.initial, 1),
    )
    np.testing.assert_allclose(trained["weight"], expected["weight"], atol=1e-6)
    assert (train_one(learner, 0, learner.initial, 1)[1], count) == (10, 30)
    assert train_one(learner_of(Task(linear(), writers, PAIRS), samples_per_device=7), 1, trained, 1)[1] == 7


class Tagger(nn.Embedding):
    def __init__(self):
        super().__init__(9, 3)

    def forward(self, tokens):
        return super().forward(tokens).transpose(1, 2)


SENTENCES = [(torch.arange(1 + n // 200) % 8 + 1, torch.arange(1 + n // 200) % 3) for n in range(1200)]


def padded(rows):
    tokens, tags = zip(*rows, strict=True)
    return pad_sequence(tokens, batch_first=True), pad_sequence(tags, batch_first=True, padding_value=-100)


@pytest.mark.parametrize("own", [False, True])
def test_ragged_text_scores_as_one_padded_batch_without_its_padding(own):
    def accuracy(outputs, tags):
        return (outputs.argmax(1) == tags)[tags >= 0].double().mean()

    options = {"loss": nn.functional.cross_entropy, "metrics": {"accuracy": accuracy}} if own else {}
    learner = learner_of(Task(Tagger, SENTENCES, SENTENCES, collate=padded, **options))
    model, (tokens, tags) = Tagger().requires_grad_(False), padded(SENTENCES)
    for arrays in (learner.initial, train_one(learner, 0, learner.initial, 1)[0]):
        model.weight.copy_(torch.tensor(arrays["weight"]))
        loss = nn.functional.cross_entropy(model(tokens), tags)
        expected = {"loss": float(loss), "accuracy": float(accuracy(model(tokens), tags))}
        assert learner.evaluate(arrays) == pytest.approx(expected, rel=1e-5)


class Jittered(Dataset):
    def __init__(self, draw):
        self.draw, self.drawn = draw, []

    def __len__(self):
        return 8

    def __getitem__(self, index):
        self.drawn.append(float(self.draw()))
        return X[index] + self.drawn[-1], Y[index]


@pytest.mark.parametrize(
    "draw",
    [lambda: torch.rand(()), random.random, np.random.rand, np.random.default_rng(0).random],
    ids=["torch", "random", "NumPy", "its own"],
)
def test_random_transforms_are_drawn_anew_in_every_round(draw):
    learner = learner_of(Task(linear(), Jittered(draw), PAIRS))
    first, second, again = (train_one(learner, 0, learner.initial, n)[0]["weight"] for n in (1, 2, 1))
    assert not np.allclose(first, second)
    assert np.array_equal(first, again) != isinstance(getattr(draw, "__self__", 0), np.random.Generator)


def test_a_large_test_set_is_never_in_memory_at_once(monkeypatch):
    alive, peaks = weakref.WeakSet(), []

    def collate(rows):
        alive.add(inputs := X[rows] + 0.1 * torch.rand(len(rows), 4))
        peaks.append(len(alive))
        return inputs, Y[rows]

    task = Task(linear(), [0, 1], list(range(1200)) * 5, collate=collate)
    expected = scores_of(task)
    monkeypatch.setattr(task_data, "_KEPT_TEST_BYTES", 20_000)
    alive, peaks = weakref.WeakSet(), []
    learner = learner_of(task)
    trained = train_one(learner, 0, learner.initial, 1)[0]
    assert learner.evaluate(trained) == learner.evaluate(trained) == expected and max(peaks) <= 3


@pytest.mark.usefixtures("no_report")
@pytest.mark.parametrize("kind", [torch.bfloat16, torch.float16])
def test_a_half_precision_model_trains_over_the_air(kind, tmp_path):
    def task():
        rows = TensorDataset(X.to(kind), Y)
        return Task(lambda: nn.Linear(4, 2).to(kind), rows, rows)

    groups = {"g": {"task": task, "devices": 2, "learning_rate": 1}}
    experiment = config(rounds=10, schemes=["level3-balanced"], groups=groups)
    assert read_metrics(run_experiment(experiment, tmp_path, workers=1))["test_accuracy"].iloc[-1] > 0.95


class Partitioner:
    load_partition = None


@pytest.mark.parametrize(
    ("train", "options", "keys", "message"),
    [
        (DICTS, {}, {}, "inputs='left', target='y'"),
        ([{"label": 0, "x": X[0], "writer": 1}] * 40, {}, {}, "inputs='x', target='label'"),
        ([{"x": X[0], "price": 0, "writer": 1}] * 40, {}, {}, "inputs='x', target='FIELD'"),
        (DICTS, {"inputs": "lef", "target": "y"}, {}, "Did you mean 'left'"),
        (DICTS, {"inputs": "left"}, {}, "Give both"),
        (DICTS, {"inputs": "note", "target": "y"}, {}, "hold a NoneType"),
        (PAIRS, {"inputs": "x", "target": "y"}, {}, "are not dicts"),
        (SENTENCES, {}, {}, r"Give Task\(collate="),
        (TensorDataset(X, X, Y), {}, {}, r"3 things. Give \(input, target\)"),
        (DataLoader(PAIRS), {}, {}, "Give its .dataset"),
        (Partitioner(), {}, {}, r"p.load_partition\(k\)"),
        ({"first": PAIRS}, {}, {}, "a list with one for each device"),
        ((X, Y), {}, {}, "Give TensorDataset"),
        (iter(PAIRS), {}, {}, "Give a map-style Dataset"),
        ([PAIRS] * 3, {}, {}, "Set devices to 3"),
        ([PAIRS] * 2, {}, {"partition": "shards"}, "divided among the devices already"),
        ([PAIRS] * 2, {}, {"samples_per_device": 2000}, "device 0 holds only 1,200"),
        (TensorDataset(X.view(-1, 3, 4), Y.view(-1, 3)), {}, {}, "have the classes last"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_form_that_is_not_taken_is_refused_with_the_one_that_is(train, options, keys, message):
    with pytest.raises(InputError, match=message) as caught:
        learner_of(Task(linear(), train, PAIRS, **options), **keys)
    assert "Mend that code" not in str(caught.value)


def test_dropout_layers_act_in_training_and_not_in_evaluation():
    learner = learner_of(
        task_of(lambda self, x: self.plain(nn.functional.dropout(x, 0.9, self.training)), PAIRS)
    )
    plain = learner_of(task_of(None, PAIRS))
    assert learner.evaluate(plain.initial) == plain.evaluate(plain.initial)
    assert not np.allclose(*(train_one(each, 0, plain.initial, 1)[0]["weight"] for each in (learner, plain)))
