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
    """A PyTorch model and its data, which one group of devices trains.

    Write a function without arguments that returns a `Task`, and give it as a group's `task`. A sample is an
    (input, target) pair, or a dict whose fields are named by `inputs` and `target`.

    Attributes:
        model: A class or function that returns a new `torch.nn.Module` when it is called without arguments.
            Parameters with `requires_grad=False` are neither trained nor sent.
        train: The training data. Give one map-style data set, which is divided among the group's devices, or
            a list with one data set for each device.
        test: The data set on which the server evaluates the model.
        loss: A function of (outputs, targets) that returns their mean loss. The default is cross-entropy.
        metrics: Functions of the (outputs, targets) of the whole test set, by name. Each returns one number,
            which becomes the column `test_NAME` of metrics.csv. The default is the accuracy if `loss` is not
            given, and no metric otherwise.
        inputs: For samples that are dicts, the field that the model is given, or a list of such fields.
        target: For samples that are dicts, the field that holds the target.
        collate: A function that makes a batch from a list of samples, as a DataLoader's `collate_fn` does.
        optimizer: A function of (parameters, lr) that returns a `torch.optim.Optimizer`. It is called anew
            for each device and round. The default is SGD with the group's `momentum` and `weight_decay`.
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
    """A group's settings, together with what it needs to find its own random streams in a trial.

    Attributes:
        group: The group's settings.
        index: Its position among the groups, counted from 0.
        first_device: The number of its first device, when the devices of all groups are counted together.
        streams: The trial's random streams.
    """

    group: Group
    index: int
    first_device: int
    streams: Streams

    def with_local_steps(self, local_steps: int | None) -> "GroupPlace":
        """Return a copy whose group takes `local_steps` steps in a round. None keeps the group's setting."""
        if local_steps is None or self.group.task == GAUSSIAN:
            return self
        return replace(self, group=replace(self.group, local_steps=local_steps, local_epochs=None))


class Learner(Protocol):
    """What the training loop needs from a group's task: local training and evaluation.

    A learner loads its data only when it is first needed, so a server can work without the training data.

    Attributes:
        layout: Which of the model's arrays go over the air, and how they form one vector.
        initial: The arrays of the initial model, by name.
        learns: Whether the model changes from round to round. It does not for the task `gaussian`.
    """

    layout: Layout
    initial: Arrays
    learns: bool

    @property
    def initial_loss(self) -> float:
        """The test loss of the initial model."""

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
        """Train a batch of n devices for one round.

        This may seed the global random generators. The caller restores them, once for all devices.

        Args:
            devices: The devices' numbers in their group, (n,).
            arrays: The model from which they all start.
            server_round: The round, which sets the learning rate and the random streams.
            local_steps: A number of steps that replaces the group's own setting.

        Returns:
            The trained models, with each array stacked as (n, ...), and each device's number of samples,
            (n,).
        """

    def evaluate(self, arrays: Arrays) -> dict[str, float]:
        """Return the `loss` of a model on the test data, and its other metrics, by name."""
