"""The dataclasses that hold a config's top-level keys and its groups, and check their values.

The sections `network`, `radio` and `channel`, and the schemes, are defined in channel/. docs/configuration.md
is the reference for all keys.
"""

from dataclasses import KW_ONLY, dataclass, field
from typing import TYPE_CHECKING, Any

from flower_ota.channel.checks import (
    Function,
    InputError,
    is_own_code,
    normalise_choice,
    positive,
    suggestion,
    within,
)
from flower_ota.channel.keys import Idle, because
from flower_ota.channel.models.network import Network
from flower_ota.channel.models.settings import Channel
from flower_ota.channel.radio import Radio
from flower_ota.channel.scheme import HOOKS, Scheme
from flower_ota.config.compute import Compute

if TYPE_CHECKING:
    from flower_ota.strategies.apps.rules import Rules

IMAGE_TASKS = ("fashion-mnist", "mnist", "emnist-letters", "cifar10")
ATTACKS = ("sign-flip", "noise", "label-flip")
SMALL_TASKS = ("digits", "wine", "breast-cancer")
GAUSSIAN = "gaussian"
PAPERS_RATE = 0.005
DEFAULT_SCHEMES = ["error-free", "level3"]
# These keys of groups, schemes and impairments can name a user's code.
CODE_KEYS = ("task", "client_app", "model", "use", "attack", *HOOKS)
# These keys change only the report, and no job.
REPORT_KEYS = ("final_evaluations", "target_accuracy", "target_share")
# These keys hold settings for the user's own code. What is inside is never taken for a path or for code.
FREE_KEYS = ("app_config", "options")


@dataclass(frozen=True)
class Group:
    """A group of devices that train one model together.

    Give exactly one of `task`, `app` and `client_app`. A Flower app loads its data and trains in its own way,
    so the keys for data, local training and attacks are for tasks only, except for `learning_rate`.

    Attributes:
        task: What the group learns. The built-in tasks are `fashion-mnist`, `mnist`, `emnist-letters`,
            `cifar10`, `digits`, `wine`, `breast-cancer` and `gaussian`, which only sends random vectors. Your
            own is a function that returns a `Task`, or its name as `file.py:function` or
            `package.module:function`.
        client_app: A Flower ClientApp, or its name, which is run under plain federated averaging without its
            own server.
        model: For a `client_app`, the class or function that builds the initial PyTorch model, or its name.
        app_config: Changes to the run config of an `app` or a `client_app`.
        devices: The number of devices.
        samples_per_device: The number of training samples that a device holds: one number, or a list with one
            for each device. The default is 500 for the built-in image tasks, and otherwise an even share of
            the data set.
        learning_rate: The step size η of local training. The default is the paper's 0.005 for a task, and the
            app's own rate for an app.
        weight: The group's priority ω in the weighted sum of the groups' MSEs that the solver minimises.
        max_power_dbm: The limit on a device's transmit power, in dBm: one number, or a list with one for each
            device. The default is the scheme's limit, or else the radio's.
        local_steps: The number of SGD steps that a device takes in each round.
        batch_size: The number of samples in one step. By default a step uses all the device's samples.
        partition: How the training samples are divided among the devices: `iid` at random, `dirichlet` with
            random class proportions, or `shards` in runs of samples that are sorted by label.
        dirichlet_alpha: The α of the distribution Dir(α, …, α) from which each device's class proportions are
            drawn under `dirichlet`. A smaller α makes the devices differ more.
        shards_per_device: The number of runs that each device gets under `shards`.
        dropout: The probability that a device misses a round.
        app: The folder of a Flower app, which is run with its own ServerApp and ClientApp.
        momentum: The momentum of local SGD, as in `torch.optim.SGD`. It starts from zero in each round.
        weight_decay: The weight decay of local SGD, as in `torch.optim.SGD`.
        local_epochs: The number of shuffled passes through a device's samples in each round. It takes the
            place of `local_steps`.
        learning_rate_decay: The factor by which the learning rate is multiplied after each round.
        entries: The length of the vectors that the task `gaussian` sends.
        replies: What an app's training replies hold: the trained `model`, its `change`, or `auto` to find
            out.
        weights: How an app's replies are weighted: by their numbers of `examples`, all `equal`, or `auto` to
            follow the arithmetic of the app's strategy.
        buffers: The names, positions or patterns of an app's arrays that are averaged exactly, on the
            error-free side channel.
        frozen: The arrays of an app that are not trained, and so are not sent. They are named as for
            `buffers`.
        on_air: The arrays of an app that go over the air, even if they look like buffers. They are named as
            for `buffers`.
        architecture: The model of a built-in image task: `linear`, the paper's `mlp`, or `cnn`.
        server_momentum: The momentum that the server applies to the step that it has received.
        attackers: The number of devices that attack the training. They are the first devices of the group.
        attack: What an attacker does. With `sign-flip` it sends its negated update, with `noise` it sends
            Gaussian noise of ten times the update's norm, and with `label-flip` it trains on labels that are
            shifted by one class. Your own attack is a function of (update, rng), or its name.
        batch_devices: The largest number of devices that train together in one vectorised call, which changes
            the speed but not the mathematics. By default it is chosen automatically for a built-in task,
            and is 1 for your own.
        compute: The speed and power of the devices' processors. Setting it switches the simulated clock on.
    """

    task: str | Function | None = None
    client_app: str | Function | None = None
    model: str | Function | None = None
    app_config: dict[str, Any] = field(default_factory=dict)
    devices: int = 10
    samples_per_device: int | list[int] | None = None
    learning_rate: float | None = None
    weight: float = 1.0
    max_power_dbm: float | list[float] | None = None
    local_steps: int = 1
    batch_size: int | None = None
    partition: str = "iid"
    dirichlet_alpha: float = 0.5
    shards_per_device: int = 2
    dropout: float = 0.0
    app: str | None = None
    momentum: float = 0.0
    weight_decay: float = 0.0
    local_epochs: int | None = None
    learning_rate_decay: float = 1.0
    _: KW_ONLY
    entries: int = 1000
    replies: str = "auto"
    weights: str = "auto"
    buffers: str | list[str] | None = None
    frozen: str | list[str] | None = None
    on_air: str | list[str] | None = None
    architecture: str = "mlp"
    server_momentum: float = 0.0
    attackers: int = 0
    attack: str | Function = "sign-flip"
    batch_devices: int | None = None
    compute: Compute | None = None

    def __post_init__(self) -> None:
        normalise_choice(self, "replies", ("auto", "model", "change"))
        normalise_choice(self, "weights", ("auto", "examples", "equal"))
        normalise_choice(self, "architecture", ("linear", "mlp", "cnn"))
        if not is_own_code(self.attack):
            normalise_choice(self, "attack", ATTACKS)
        self._check_source()
        if self.task == GAUSSIAN and self.attack == "label-flip":
            raise InputError("attack: the task gaussian has no labels to flip. Use sign-flip or noise.")
        normalise_choice(self, "partition", ("iid", "dirichlet", "shards"))
        within("devices", self.devices, 1, 1e5)
        if self.task is not None:  # An app keeps None, which leaves it its own learning rate.
            object.__setattr__(self, "learning_rate", self.rate)
        for key in ("learning_rate", "weight", "dirichlet_alpha"):
            if getattr(self, key) is not None:
                positive(key, getattr(self, key))
        within("local_steps", self.local_steps, 1, 1e6)
        within("shards_per_device", self.shards_per_device, 1, 1e4)
        within("entries", self.entries, 1, 1e9)
        within("server_momentum", self.server_momentum, 0, 1)
        within("attackers", self.attackers, 0, self.devices)
        within("dropout", self.dropout, 0, 1)
        within("momentum", self.momentum, 0, 1)
        within("weight_decay", self.weight_decay, 0)
        within("learning_rate_decay", self.learning_rate_decay, 1e-3, 1)
        for key in ("batch_size", "local_epochs", "batch_devices"):
            if getattr(self, key) is not None:
                within(key, getattr(self, key), 1)
        if self.compute is not None:
            self.compute.check_devices(self.devices)
        if self.local_epochs is not None and self.local_steps != 1:
            raise InputError(
                "local_steps: local_epochs sets the number of steps too. Keep only one of the two."
            )
        for key, low, high in (("samples_per_device", 1, 1e9), ("max_power_dbm", -150, 100)):
            value = getattr(self, key)
            if isinstance(value, list) and len(value) != self.devices:
                raise InputError(
                    f"{key}: {len(value)} values are listed for {self.devices} devices. "
                    "Give one number, or one for each device."
                )
            for number in value if isinstance(value, list) else [] if value is None else [value]:
                within(key, number, low, high)

    @property
    def rate(self) -> float:
        """The group's learning rate, or the paper's if none is set."""
        return PAPERS_RATE if self.learning_rate is None else self.learning_rate

    @property
    def label_flippers(self) -> int:
        """The number of devices, from the group's first on, whose labels are shifted by one class."""
        return self.attackers if self.attack == "label-flip" else 0

    @property
    def rules(self) -> "Rules":
        """The keys that say how an app's training replies are read and sent, gathered in one object."""
        # A run without Flower apps must not import the code that serves them.
        from flower_ota.strategies.apps.rules import Rules

        return Rules(self.replies, self.weights, self.buffers, self.frozen, self.on_air)

    def rate_in(self, server_round: int) -> float:
        """Return the learning rate after its decay, in a round that is counted from 1."""
        return self.rate * self.learning_rate_decay ** (server_round - 1)

    @property
    def own_code(self) -> dict[str, str | Function]:
        """The keys of this group that name a user's code, with their values."""
        if self.app is not None:
            return {"app": self.app}
        if self.client_app is not None and self.model is not None:
            return {"client_app": self.client_app, "model": self.model}
        return {key: getattr(self, key) for key in ("task", "attack") if is_own_code(getattr(self, key))}

    def idle_keys(self, name: str, rounds: int) -> Idle:
        """Return the keys of this group that have no effect, each with the reason.

        `name` is the group's name, which the reasons quote, and `rounds` is the job's number of rounds.
        """
        idle: Idle = {}
        for partition, key in (("dirichlet", "dirichlet_alpha"), ("shards", "shards_per_device")):
            if self.partition != partition:
                idle[key] = f"groups.{name}.partition is {self.partition}"
        sizes = self.samples_per_device or (500 if self.task in IMAGE_TASKS else float("inf"))
        largest = max(sizes) if isinstance(sizes, list) else sizes
        is_whole = (self.batch_size or largest) >= largest
        if is_whole:
            idle["batch_size"] = "it is at least a device's number of samples, so every step uses all of them"
        if self.local_steps == 1 if self.local_epochs is None else self.local_epochs == 1 and is_whole:
            idle["momentum"] = "a round has one step, and the momentum starts from zero in each round"
        if not self.attackers:
            idle["attack"] = f"groups.{name}.attackers is 0"
        if self.compute and not self.compute.takes_time:
            reason = f"groups.{name}.compute.seconds_per_sample is 0"
            idle |= because(reason, "compute.spread", "compute.jitter", "compute.watts")
        if rounds == 1:
            idle["learning_rate_decay"] = "there is only one round"
        if self.task == GAUSSIAN:
            idle["learning_rate"] = "the task gaussian learns nothing"
        return idle

    def _check_source(self) -> None:
        """Require exactly one of `task`, `app` and `client_app`, and refuse keys that do not apply to it."""
        if [self.task, self.app, self.client_app].count(None) != 2:
            raise InputError(
                "task: give either a task, such as mnist or my_task.py:task, or an app, or a client_app."
            )
        if isinstance(self.task, str) and not is_own_code(self.task):
            if self.task.endswith(".py"):
                raise InputError(f"task: '{self.task}' names no function. Write {self.task}:task.")
            normalise_choice(self, "task", (*IMAGE_TASKS, *SMALL_TASKS, GAUSSIAN))
        if not isinstance(self.task, str | None) and not callable(self.task):
            raise InputError(
                f"task: it is a {type(self.task).__name__}. Give a function that returns the Task."
            )
        if self.client_app is not None and self.model is None:
            raise InputError(
                "model: a client_app needs an initial model. Name the model's class, as in task.py:Net."
            )
        training = ["local_steps", "batch_size", "partition", "momentum", "weight_decay", "local_epochs"]
        training += ["learning_rate_decay", "server_momentum", "batch_devices"]
        idle: Idle = {}
        if self.task is None:
            idle |= because(
                "a Flower app loads its own data and trains on its own",
                "samples_per_device",
                "attackers",
                "attack",
                *training,
            )
        else:
            idle |= because(
                "it is for an app", "app_config", "replies", "weights", "buffers", "frozen", "on_air"
            )
        if self.task == GAUSSIAN:
            idle |= because("the task gaussian learns nothing", *training)
        else:
            idle["entries"] = "it is for the task gaussian"
        if self.task not in IMAGE_TASKS:
            idle["architecture"] = "it is for the built-in image tasks"
        if self.client_app is None:
            idle["model"] = "it is for a client_app"
        for key, reason in idle.items():
            if getattr(self, key) not in (getattr(Group, key, None), {}):
                raise InputError(f"{key}: it has no effect here, since {reason}. Leave it out.")


@dataclass(frozen=True)
class Resolved:
    """The values that a config's placeholders have at one sweep point.

    Attributes:
        at: The point's case and swept values.
        values: The plain values of the placeholders that vary between points, by dotted key.
    """

    at: dict[str, Any] = field(default_factory=dict)
    values: dict[str, Any] = field(default_factory=dict)


@dataclass(frozen=True)
class Experiment:
    """The settings of an experiment, which trains its groups for each scheme, sweep point and trial.

    Each such training is called a job. Use `load_config` to build an experiment from a file or a mapping.

    Attributes:
        seed: The seed from which all random numbers are derived.
        trials: The number of independent repetitions. Each has new positions, channels, data partitions and
            initial models.
        rounds: The number of training rounds in a job.
        evaluate_every: The number of rounds between evaluations on the test data. The last round is always
            evaluated.
        schemes: The aggregation schemes to compare, by name.
        scheme_overrides: Keys of `Scheme` that are set in every scheme to which they apply.
        network: The positions and sizes of the access points and base stations, and the propagation model.
        radio: The transmit powers, the noise, the pilots and the hardware impairments.
        groups: The groups of devices, by name. In a cellular network, the first cell serves the first group,
            and so on.
        group_overrides: Keys of `Group` that replace those of every group. `load_config` applies them.
        sweep: A list of values for each of some dotted keys, such as `radio.max_power_dbm`. Every combination
            of these values is a sweep point.
        data_dir: The folder that holds the built-in image data sets. The default is the environment variable
            FLOWER_OTA_DATA, or else the user's cache folder.
        device: The hardware on which tasks train: `cpu`, `cuda`, or `auto` for a GPU if there is one.
        threads: The number of threads that each job may use.
        save_models: Whether the final models are kept. Without them, a finished job has to start again if
            `rounds` is raised later.
        checkpoint_seconds: The real time between two checkpoints of a job, in seconds. With 0, every round is
            saved.
        round_timeout_seconds: Under Flower, how long a round waits for a node's reply, in real seconds.
        node_timeout_seconds: Under Flower, how long the server waits for all nodes to connect at the start,
            or for any node later, in real seconds.
        channel: The fading model, or the file from which the channels are read.
        cases: Named sets of changes to the other keys.
        case: The name of the one case to run. By default all cases are swept.
        final_evaluations: The number of last evaluations over which the report averages a final score.
        target_accuracy: The accuracy, from 0 to 1, for which the report gives the time and energy needed to
            reach it.
        target_share: If `target_accuracy` is not set, the target is this fraction of the final accuracy of
            the error-free scheme.
        privacy_delta: The δ of the (ε, δ) differential privacy for which the column `epsilon` is computed.
        resolved: The values of those placeholders `${…}` that vary between sweep points. `load_config` fills
            this in.
        record_devices: Whether to write devices.csv, which has a row for each device in each round.
    """

    seed: int = 0
    trials: int = 1
    rounds: int = 500
    evaluate_every: int = 10
    schemes: dict[str, Scheme] = field(default_factory=dict)
    scheme_overrides: dict[str, Any] = field(default_factory=dict)
    network: Network = field(default_factory=Network)
    radio: Radio = field(default_factory=Radio)
    groups: dict[str, Group] = field(default_factory=dict)
    group_overrides: dict[str, Any] = field(default_factory=dict)
    sweep: dict[str, list[Any]] = field(default_factory=dict)
    data_dir: str | None = None
    device: str = "cpu"
    threads: int = 1
    save_models: bool = True
    checkpoint_seconds: float = 10.0
    round_timeout_seconds: float = 120.0
    node_timeout_seconds: float = 180.0
    channel: Channel = field(default_factory=Channel)
    cases: dict[str, dict[str, Any]] = field(default_factory=dict)
    case: str | None = None
    final_evaluations: int = 1
    target_accuracy: float | None = None
    _: KW_ONLY
    target_share: float = 0.95
    privacy_delta: float = 1e-5
    resolved: list[Resolved] = field(default_factory=list)
    record_devices: bool = False

    def __post_init__(self) -> None:
        within("seed", self.seed, 0, 2**63)
        within("trials", self.trials, 1, 1e5)
        within("rounds", self.rounds, 1, 1e6)
        within("evaluate_every", self.evaluate_every, 1)
        within("threads", self.threads, 1, 1024)
        within("checkpoint_seconds", self.checkpoint_seconds, 0)
        positive("round_timeout_seconds", self.round_timeout_seconds)
        positive("node_timeout_seconds", self.node_timeout_seconds)
        normalise_choice(self, "device", ("cpu", "cuda", "auto"))
        within("final_evaluations", self.final_evaluations, 1)
        if self.target_accuracy is not None:
            within("target_accuracy", self.target_accuracy, 0, 1)
        within("privacy_delta", self.privacy_delta, 1e-15, 0.5)
        within("target_share", self.target_share, 0, 1)
        if self.case is not None and self.case not in self.cases:
            mend = suggestion(self.case, self.cases) if self.cases else "Define it under cases."
            raise InputError(f"case: '{self.case}' is not known. {mend}")
        if self.cases and self.case is None and "case" not in self.sweep:
            object.__setattr__(self, "sweep", {"case": list(self.cases), **self.sweep})
        if not self.groups:
            raise InputError("groups: there is none. Add one, as in `groups: {digits: {task: mnist}}`.")
        if not self.schemes:
            raise InputError("schemes: there is none. List some, as in `schemes: [error-free, level3]`.")

    @property
    def has_computing(self) -> bool:
        """Whether the devices of any group take simulated time to train."""
        return any(group.compute and group.compute.takes_time for group in self.groups.values())

    @property
    def has_clock(self) -> bool:
        """Whether the run counts simulated time."""
        has_compute = any(group.compute is not None for group in self.groups.values())
        return has_compute or self.radio.downlink_mbps is not None

    @property
    def group_sizes(self) -> list[int]:
        """Each group's number of devices."""
        return [group.devices for group in self.groups.values()]
