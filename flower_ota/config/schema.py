"""The keys of a config. docs/configuration.md gives each one's meaning and unit."""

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
# The keys of groups, schemes and impairments that can name users' code.
CODE_KEYS = ("task", "client_app", "model", "use", "attack", *HOOKS)
# The keys that change only the report.
REPORT_KEYS = ("final_evaluations", "target_accuracy", "target_share")
# The keys whose contents are the user's own, whatever they are called.
FREE_KEYS = ("app_config", "options")


@dataclass(frozen=True)
class Group:
    """Devices that train one task, or run a Flower app or its ClientApp."""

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
        if self.task is not None:  # an app has a rate of its own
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
            raise InputError("local_steps: local_epochs sets the number of steps too. Keep one.")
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
        """The learning rate, or else the paper's."""
        return PAPERS_RATE if self.learning_rate is None else self.learning_rate

    @property
    def label_flippers(self) -> int:
        """How many of the group's first devices train on labels that are shifted by one class."""
        return self.attackers if self.attack == "label-flip" else 0

    @property
    def rules(self) -> "Rules":
        """What the user says of an app's replies."""
        from flower_ota.strategies.apps.rules import Rules  # a run of tasks imports nothing of the apps'

        return Rules(self.replies, self.weights, self.buffers, self.frozen, self.on_air)

    def rate_in(self, server_round: int) -> float:
        """Return a round's learning rate."""
        return self.rate * self.learning_rate_decay ** (server_round - 1)

    @property
    def own_code(self) -> dict[str, str | Function]:
        """The user's task and attack, or app, or ClientApp and model, by key."""
        if self.app is not None:
            return {"app": self.app}
        if self.client_app is not None and self.model is not None:
            return {"client_app": self.client_app, "model": self.model}
        return {key: getattr(self, key) for key in ("task", "attack") if is_own_code(getattr(self, key))}

    def idle_keys(self, name: str, rounds: int) -> Idle:
        """Return why each key that has no effect in a job of so many rounds has none."""
        idle: Idle = {}
        for partition, key in (("dirichlet", "dirichlet_alpha"), ("shards", "shards_per_device")):
            if self.partition != partition:
                idle[key] = f"groups.{name}.partition is {self.partition}"
        sizes = self.samples_per_device or (500 if self.task in IMAGE_TASKS else float("inf"))
        largest = max(sizes) if isinstance(sizes, list) else sizes
        is_whole = (self.batch_size or largest) >= largest
        if is_whole:
            idle["batch_size"] = "it is at least a device's samples"
        if self.local_steps == 1 if self.local_epochs is None else self.local_epochs == 1 and is_whole:
            idle["momentum"] = "a round has one step, and each round's optimiser is new"
        if not self.attackers:
            idle["attack"] = f"groups.{name}.attackers is 0"
        if self.compute and not self.compute.takes_time:
            reason = f"groups.{name}.compute.seconds_per_sample is 0"
            idle |= because(reason, "compute.spread", "compute.jitter", "compute.watts")
        if rounds == 1:
            idle["learning_rate_decay"] = "there is one round"
        if self.task == GAUSSIAN:
            idle["learning_rate"] = "the task gaussian learns nothing"
        return idle

    def _check_source(self) -> None:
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
            raise InputError("model: a client_app needs its first model. Name its class, as in task.py:Net.")
        training = ["local_steps", "batch_size", "partition", "momentum", "weight_decay", "local_epochs"]
        training += ["learning_rate_decay", "server_momentum", "batch_devices"]
        idle: Idle = {}
        if self.task is None:
            idle |= because(
                "an app loads and trains on its own", "samples_per_device", "attackers", "attack", *training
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
            idle["architecture"] = "it is for the built-in images"
        if self.client_app is None:
            idle["model"] = "it is for a client_app"
        for key, reason in idle.items():
            if getattr(self, key) not in (getattr(Group, key, None), {}):
                raise InputError(f"{key}: it has no effect here, since {reason}. Leave it out.")


@dataclass(frozen=True)
class Resolved:
    """What `${…}` gave `at` one sweep point and case: plain `values`, by dotted key."""

    at: dict[str, Any] = field(default_factory=dict)
    values: dict[str, Any] = field(default_factory=dict)


@dataclass(frozen=True)
class Experiment:
    """Schemes × sweep points × trials. Load one with `load_config`."""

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
