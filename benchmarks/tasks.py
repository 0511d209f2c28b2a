"""The paper's experiment as a user's PyTorch `Task`, against the built-in one and against pfl-research."""

import itertools
import statistics
import time
from collections.abc import Callable, Iterator

import torch
from torch import nn
from torch.utils.data import TensorDataset

from benchmarks.crowd import CROWD
from benchmarks.rounds import local_round
from benchmarks.setting import Row, duration, speed_up
from flower_ota import Task

_SAMPLES = 500


class Network(nn.Sequential):
    """The paper's network. pfl asks for the two methods."""

    def __init__(self) -> None:
        super().__init__(nn.Linear(784, 60), nn.Tanh(), nn.Linear(60, 10))

    def loss(self, inputs: torch.Tensor, labels: torch.Tensor) -> torch.Tensor:
        return nn.functional.cross_entropy(self(inputs), labels.long())

    def metrics(self, inputs: torch.Tensor, labels: torch.Tensor) -> dict[str, object]:
        return {}


def samples(count: int) -> TensorDataset:
    return TensorDataset(torch.randn(count, 784), torch.randint(10, (count,)))


def task() -> Task:
    return Task(Network, samples(10 * _SAMPLES), samples(10_000))


def in_turns_with_pfl(
    *functions: Callable[[], object], count: int = 30, size: int = _SAMPLES, repeats: int = 60
) -> list[float]:
    """Return the median seconds of a round of pfl's FedAvg, and of each function, run between its rounds.

    Its data is in tensors already, and it evaluates and reports nothing.
    """
    from pfl.aggregate.simulate import SimulatedBackend
    from pfl.algorithm import FederatedAveraging, NNAlgorithmParams
    from pfl.callback.base import TrainingProcessCallback
    from pfl.data import FederatedDataset, get_user_sampler
    from pfl.hyperparam import NNTrainHyperParams
    from pfl.metrics import Metrics
    from pfl.model.pytorch import PyTorchModel

    turns = [[time.perf_counter()]]

    class Turn(TrainingProcessCallback):
        def after_central_iteration(self, *_: object, **__: object) -> tuple[bool, Metrics]:
            turns.append([time.perf_counter()])
            for function in functions:
                function()
                turns[-1].append(time.perf_counter())
            return False, Metrics()

    data, network = {user: list(samples(size).tensors) for user in range(count)}, Network()
    users = FederatedDataset.from_slices(data, get_user_sampler("minimize_reuse", list(data)))
    FederatedAveraging().run(
        NNAlgorithmParams(repeats + 2, 10**9, count, None),
        SimulatedBackend(users, users),
        PyTorchModel(network, torch.optim.SGD, torch.optim.SGD(network.parameters(), 1.0)),
        NNTrainHyperParams(local_num_epochs=1, local_learning_rate=0.005, local_batch_size=None),
        callbacks=[Turn()],
        send_metrics_to_platform=False,
    )
    moments = [[before[-1], *turn] for before, turn in itertools.pairwise(turns[2:])]
    return [statistics.median(each[k + 1] - each[k] for each in moments) for k in range(len(functions) + 1)]


def own_task() -> Iterator[Row]:
    own = "group_overrides.task=benchmarks.tasks:task"
    torch.set_num_threads(1)
    pfl, ours, builtin, radio = in_turns_with_pfl(
        local_round("schemes=error-free", own), local_round("schemes=error-free"), local_round()
    )
    what, ratio = "An error-free round as a PyTorch `Task`, against the built-in one", ours / builtin
    yield Row(what, duration(ours), duration(builtin), f"{ratio:.2f}× its time", "at most 1.5×", ratio <= 1.5)
    yield speed_up("The same round, against pfl-research", ours, pfl, 1)
    yield speed_up("The built-in Level 3 round, against pfl-research with no radio", radio, pfl, None)


def crowd() -> Iterator[Row]:
    own, words = "group_overrides.task=benchmarks.tasks:task", ("schemes=error-free", CROWD)
    torch.set_num_threads(1)
    pfl, builtin, ours = in_turns_with_pfl(
        local_round(*words), local_round(*words, own), count=3000, size=5, repeats=3
    )
    yield speed_up("An error-free round of 3,000 devices, against pfl-research", builtin, pfl, 3)
    yield speed_up("The same as a PyTorch `Task`", ours, pfl, 1.5)
