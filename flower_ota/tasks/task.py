"""The two descriptions of what a group learns: `Task` for users, and `Learner` for the training loop."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Protocol

from flower_ota.channel.randomness import Streams
from flower_ota.config.schema import Group
from flower_ota.strategies.layout import Arrays, Layout

if TYPE_CHECKING:
    from torch import Tensor, nn
    from torch.utils.data import Dataset


@dataclass(frozen=True)
class Task:
    """A PyTorch model and its data.

    Attributes:
        model: Returns a new model. Parameters with `requires_grad=False` stay frozen.
        train: (input, target) pairs, which are divided among the group's devices.
        test: (input, target) pairs on which the server evaluates.
        loss: Returns the mean loss of (outputs, targets). Cross-entropy by default.
        metrics: Functions of all (outputs, targets), by name; each gives a column `test_NAME`. By default
            accuracy with the default loss, and none otherwise.
    """

    model: "Callable[[], nn.Module]"
    train: "Dataset[Any]"
    test: "Dataset[Any]"
    loss: "Callable[[Tensor, Tensor], Tensor] | None" = None
    metrics: "Mapping[str, Callable[[Tensor, Tensor], Tensor | float]] | None" = None


@dataclass(frozen=True)
class Seat:
    """A group's place in a trial: it is number `index`, and its devices start at `first_device`."""

    group: Group
    index: int
    first_device: int
    streams: Streams


class Learner(Protocol):
    """One group in one job. It loads data when first needed, so a server needs no training data."""

    layout: Layout
    initial: Arrays

    @property
    def initial_loss(self) -> float:
        """The test loss of `initial`."""

    def check_training(self) -> int:
        """Raise `InputError` if the devices cannot train, and return the bytes of data that they hold."""

    def train(self, device: int, arrays: Arrays, server_round: int) -> tuple[Arrays, int]:
        """Return the model after the local steps of the group's `device`-th device, and its examples."""

    def evaluate(self, arrays: Arrays) -> dict[str, float]:
        """Return the test `loss` and other metrics."""
