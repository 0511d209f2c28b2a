"""Rounds of 3,000 devices that train in batches, against a vmap script and against a loop over devices."""

from collections.abc import Iterator
from unittest import mock

import torch
from torch import nn
from torch.utils.data import TensorDataset

from benchmarks.crowd import CROWD
from benchmarks.rounds import local_round
from benchmarks.setting import Row, at_most, median_seconds, speed_up
from benchmarks.tasks import Network
from benchmarks.vmap_script import fastest_script
from flower_ota import Task
from flower_ota.tasks.mlp import MlpLearner

_IMAGE = (1, 28, 28)


def cnn() -> nn.Module:
    first = nn.Conv2d(1, 8, 3), nn.ReLU(), nn.MaxPool2d(2)
    second = nn.Conv2d(8, 16, 3), nn.ReLU(), nn.MaxPool2d(2)
    return nn.Sequential(*first, *second, nn.Flatten(), nn.Linear(400, 10))


def cnn_task() -> Task:
    images = TensorDataset(torch.randn(5000, *_IMAGE), torch.randint(10, (5000,)))
    return Task(cnn, images, images)


def own_tasks() -> Iterator[Row]:
    torch.set_num_threads(1)
    for name, task, model, shape in (
        ("MLP", "benchmarks.tasks:task", Network(), (784,)),
        ("CNN", "benchmarks.batches:cnn_task", cnn(), _IMAGE),
    ):
        words = (CROWD, "schemes=error-free", f"group_overrides.task={task}")
        batched, script, loop = median_seconds(
            local_round(*words, "group_overrides.batch_devices=64"),
            fastest_script(model, shape, devices=3000, samples=5),
            local_round(*words),
            repeats=5,
        )
        what = f"An error-free round of 3,000 devices with the {name} as a `Task`, against the vmap script"
        yield at_most(what, batched, script, 1.3)
        yield speed_up("The same, against no `batch_devices`", batched, loop, None)


def built_in() -> Iterator[Row]:
    torch.set_num_threads(1)
    words = (CROWD, "schemes=level3-crowd")
    one_by_one = local_round(*words, "scheme_overrides.keep=1/200", "group_overrides.batch_devices=1")

    def loop_over_whole_updates() -> None:
        with mock.patch.object(MlpLearner, "is_faster_at", return_value=False):
            one_by_one()

    kept, loop, whole, script = median_seconds(
        local_round(*words, "scheme_overrides.keep=1/200"),
        loop_over_whole_updates,
        local_round(*words),
        fastest_script(Network(), (784,), devices=3000, samples=5),
        repeats=5,
    )
    yield speed_up(
        "A `level3-crowd` round with `keep: 1/200`, against a loop over whole updates", kept, loop, 4
    )
    yield at_most("A `level3-crowd` round with whole updates, against the vmap script", whole, script, 3)
