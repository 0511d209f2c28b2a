"""The two descriptions of what a group learns: `Task` for users, and `Learner` for the training loop."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from typing import TYPE_CHECKING, Any, Protocol

from flower_ota.channel.arrays import FloatArray, IntArray
from flower_ota.channel.randomness import Streams
from flower_ota.config.schema import GAUSSIAN, Group
from flower_ota.strategies.layout import Arrays, Layout

if TYPE_CHECKING:
    from torch import Tensor, nn
    from torch.optim import Optimizer
    from torch.utils.data import Dataset


@dataclass(frozen=True)
class Task:
    """A PyTorch model and its data.

    Attributes:
        model: Returns a new model. Parameters with `requires_grad=False` stay frozen.
        train: Samples to divide among the group's devices, or a list with a data set for each device.
        test: Samples on which the server evaluates. A sample is an (input, target) pair, or a dict.
        loss: Returns the mean loss of (outputs, targets). Cross-entropy by default.
        metrics: Functions of all (outputs, targets), by name; each gives a column `test_NAME`. By default
            accuracy with the default loss, and none otherwise.
        inputs: The field of a dict sample that the model is given, or a list of them.
        target: The field of a dict sample that is its target.
        collate: Makes a batch of a list of samples, as a DataLoader's `collate_fn` does.
        optimizer: Returns a `torch.optim.Optimizer` for (parameters, lr), for each device and round.
    """

    model: "Callable[[], nn.Module]"
    train: "Dataset[Any] | Sequence[Any]"
    test: "Dataset[Any] | Sequence[Any]"
    loss: "Callable[[Any, Any], Tensor] | None" = None
    metrics: "Mapping[str, Callable[[Any, Any], Tensor | float]] | None" = None
    _: KW_ONLY
    inputs: str | Sequence[str] | None = None
    target: str | None = None
    collate: Callable[[list[Any]], Any] | None = None
    optimizer: "Callable[[list[nn.Parameter], float], Optimizer] | None" = None


@dataclass(frozen=True)
class GroupPlace:
    """A group's place in a trial: it is number `index`, and its devices start at `first_device`."""

    group: Group
    index: int
    first_device: int
    streams: Streams

    def with_local_steps(self, local_steps: int | None) -> "GroupPlace":
        """Return the place of devices that have been told to take so many steps, or this one for None."""
        if local_steps is None or self.group.task == GAUSSIAN:
            return self
        return replace(self, group=replace(self.group, local_steps=local_steps, local_epochs=None))


class Learner(Protocol):
    """One group in one job. It loads data when first needed, so a server needs no training data."""

    layout: Layout
    initial: Arrays
    learns: bool

    @property
    def initial_loss(self) -> float:
        """The test loss of `initial`."""

    @property
    def sizes(self) -> IntArray:
        """Each device's number of samples."""

    def check_training(self) -> int:
        """Raise `InputError` if the devices cannot train, and return the bytes of data that they hold."""

    def batches(self, devices: IntArray) -> list[IntArray]:
        """Divide some devices, given by their numbers in the group, into the batches that train together."""

    def train(
        self, devices: IntArray, arrays: Arrays, server_round: int, local_steps: int | None = None
    ) -> tuple[Arrays, FloatArray]:
        """Return the models of a batch of n devices after their local steps, and their numbers of examples.

        Each array of the models is stacked as (n, ...). It may seed the global generators, and leaves it to
        its caller to restore them once for all devices. `local_steps` takes the place of the group's own
        setting.
        """

    def evaluate(self, arrays: Arrays) -> dict[str, float]:
        """Return the test `loss` and other metrics."""
