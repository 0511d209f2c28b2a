"""Each optimiser setting against a plain `torch.optim` loop."""

import numpy as np
import pytest
import torch
from torch import nn

from flower_ota import InputError, Task, load_config
from flower_ota.channel.randomness import Streams
from flower_ota.config.effects import Effects
from flower_ota.config.jobs import plan_jobs
from flower_ota.config.schema import Group
from flower_ota.tasks.builtin_torch import builtin_task
from flower_ota.tasks.mlp import MlpLearner
from flower_ota.tasks.partition import batches
from flower_ota.tasks.task import GroupPlace
from flower_ota.tasks.task_data import TaskData
from flower_ota.tasks.torch_learner import TorchLearner
from tests.helpers import train_one
from tests.own_code import config

WINE = builtin_task("wine", None)
SETTINGS = [
    {"momentum": 0.9, "local_steps": 4},
    {"weight_decay": 0.1},
    {"local_epochs": 3},
    {"local_epochs": 2, "batch_size": 10},
    {"learning_rate_decay": 0.5},
    {"momentum": 0.5, "weight_decay": 0.01, "local_epochs": 2, "batch_size": 16, "learning_rate_decay": 0.9},
]


def seat_of(**keys):
    return GroupPlace(Group("wine", devices=3, learning_rate=0.2, **keys), 0, 0, Streams())


def learner_of(task, place):
    return TorchLearner(TaskData(task, place, "cpu"), torch.enable_grad())


def assert_trains_as_a_plain_loop(learner, place, make_optimizer):
    inputs, labels = WINE.train[TaskData(WINE, place, "cpu").shares[1]]
    model, arrays = WINE.model(), learner.initial
    model.load_state_dict({name: torch.tensor(array) for name, array in arrays.items()})
    for number in (1, 2, 3):
        optimizer = make_optimizer(model.parameters(), 0.2 * place.group.learning_rate_decay ** (number - 1))
        for rows in batches(place.group, len(labels), place.streams, number, 1):

            def closure(rows=rows, optimizer=optimizer):
                optimizer.zero_grad()
                loss = nn.functional.cross_entropy(model(inputs[rows]), labels[rows])
                loss.backward()
                return loss

            optimizer.step(closure)
        arrays = train_one(learner, 1, arrays, number)[0]
    for name, value in model.state_dict().items():
        np.testing.assert_allclose(arrays[name], value, atol=2e-6)
        assert not np.allclose(arrays[name], learner.initial[name], atol=1e-4)


@pytest.mark.parametrize("keys", SETTINGS, ids=str)
@pytest.mark.parametrize("kind", ["built-in", "PyTorch"])
def test_the_group_keys_are_those_of_sgd(kind, keys):
    place = seat_of(**keys)
    learner = MlpLearner(place, None) if kind == "built-in" else learner_of(WINE, place)
    own = {key: keys[key] for key in keys.keys() & {"momentum", "weight_decay"}}
    assert_trains_as_a_plain_loop(learner, place, lambda each, lr: torch.optim.SGD(each, lr, **own))


@pytest.mark.parametrize(
    "make",
    [
        torch.optim.Adam,
        lambda each, lr: torch.optim.AdamW(each, lr, weight_decay=0.1),
        lambda each, lr: torch.optim.SGD(each, lr, momentum=0.9, nesterov=True),
        lambda each, lr: torch.optim.LBFGS(each, lr, max_iter=2),
    ],
    ids=["Adam", "AdamW", "Nesterov", "LBFGS"],
)
def test_a_tasks_own_optimiser_is_new_in_each_round(make):
    place = seat_of(local_steps=3, learning_rate_decay=0.5)
    assert_trains_as_a_plain_loop(
        learner_of(Task(WINE.model, WINE.train, WINE.test, optimizer=make), place), place, make
    )


def test_an_epoch_visits_every_sample_once_in_a_new_order():
    group = Group("wine", local_epochs=2, batch_size=4)
    steps = list(batches(group, 10, Streams(), 1, 0))
    first, second = np.concatenate(steps).reshape(2, 10).tolist()
    assert [len(step) for step in steps] == [4, 4, 2] * 2 and sorted(first) == sorted(second) == [*range(10)]
    assert first != second and len(list(batches(Group("wine", local_epochs=3), 10, Streams(), 1, 0))) == 3


def test_settings_that_would_be_ignored_are_refused():
    with pytest.raises(InputError, match="momentum: the task's own optimizer wins"):
        learner_of(Task(WINE.model, WINE.train, WINE.test, optimizer=torch.optim.Adam), seat_of(momentum=0.9))
    with pytest.raises(InputError, match="local_epochs sets the number of steps"):
        Group("wine", local_epochs=2, local_steps=2)
    with pytest.raises(InputError, match="momentum: it has no effect here"):
        Group(app="folder", momentum=0.9)
    experiment = load_config(config(sweep={"groups.g.momentum": [0, 0.9]}))
    with pytest.raises(InputError, match="a round has one step"):
        Effects(experiment, plan_jobs(experiment), "local").check_sweep()
