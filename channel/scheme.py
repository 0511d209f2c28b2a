"""A scheme: the independent choices that make up one way to aggregate over the air."""

from collections.abc import Iterable, Mapping
from dataclasses import KW_ONLY, dataclass, field, fields
from typing import Any

from flower_ota.channel.checks import Function, InputError, is_own_code, normalise_choice, within
from flower_ota.channel.design.pieces import COMBINERS, OPTIMISERS, SOLVERS
from flower_ota.channel.design.published import BASELINES
from flower_ota.channel.design.published.base import Baseline
from flower_ota.channel.hooks import Hook
from flower_ota.channel.keys import Idle, Key, Piece, because
from flower_ota.channel.link.access import ACCESSES, BITS, OWN_PILOTS
from flower_ota.channel.link.quantisers import EXACT_BITS, QUANTISERS
from flower_ota.channel.receive.detector import DETECTOR
from flower_ota.channel.receive.quantiser import MOST_BITS
from flower_ota.channel.receive.receivers import RECEIVERS, Receiver
from flower_ota.channel.schedule.schedulers import SCHEDULERS, check_participants
from flower_ota.channel.sound.pilots import ASSIGNMENTS
from flower_ota.channel.transmit.payloads import PAYLOADS, REAL_PART, SYMBOLS

# The pieces among which each of these keys chooses.
CHOICES: dict[str, Mapping[str, Piece]] = {
    "receiver": RECEIVERS,
    "combiner": COMBINERS,
    "access": ACCESSES,
    "solver": SOLVERS,
    "payload": PAYLOADS,
    "symbols": SYMBOLS,
    "scheduler": SCHEDULERS,
}
# The keys that can hold a user's code.
HOOKS = ("solver", "combiner", "encoding", "scheduler", "detector")
# The pieces' own keys.
KEYS = {key.name: key for table in CHOICES.values() for piece in table.values() for key in piece.keys}

UNUSED_OPTION = "none of the scheme's hooks has an argument of that name. Add one, or leave it out."

# These may stay in a preset whose solver or symbols are replaced.
_HARMLESS = ("max_iterations", "tolerance", "objective", "sketch_size", "options", "pilots", "robust")
# These mean something even with no radio: the first always, and the others where an encoding does something.
_SCHEDULE_KEYS = ("receiver", "scheduler", "participants", "options", "subgroups", "robust", "label")
_ENCODING_KEYS = ("payload", "keep", "step_size", "encoding", "rotate", "clip")


@dataclass(frozen=True)
class Scheme:
    """The defaults are the paper's Level 3. docs/configuration.md describes every key."""

    receiver: str = "level3"
    solver: str | Function = "auto"
    combiner: str | Function = "mmse"
    cluster_size: int | None = None
    csi: str = "estimated"
    max_iterations: int = 500
    tolerance: float | None = None
    payload: str = "model"
    symbols: str = "independent"
    real_part: bool = False
    sketch_size: int = 128
    max_power_dbm: float | None = None
    unbiased: bool = False
    gain_feedback: float = 0.0
    objective: str = "absolute"
    keep: float = 1.0
    packing: str = "real"
    step_size: float = 1e-3
    encoding: str | Function | None = None
    sharing: str = "together"
    cutoff: float = 0.2
    mse_target_db: float | None = None
    access: str | None = None
    bits: int = 8
    _: KW_ONLY
    scheduler: str | Function | None = None
    participants: int | float | list[int | float] | None = None
    detector: str | Function | None = None
    options: dict[str, Any] = field(default_factory=dict, hash=False)
    rotate: bool = False
    pilots: str | None = None
    pilot_power_dbm: float | None = None
    quantiser: str = "range"
    at_once: int | None = None
    power_limit: str = "peak"
    clip: float | None = None
    epsilon: float | None = None
    subgroups: int = 1
    robust: str = "median"
    label: str | None = field(default=None, compare=False, repr=False)

    def __post_init__(self) -> None:
        for key, table in CHOICES.items():
            is_unset = getattr(self, key) is None and getattr(Scheme, key) is None
            if not is_unset and key not in self.own_code:
                normalise_choice(self, key, ("auto", *table) if key == "solver" else table)
        for declared in KEYS.values():
            declared.check(self)
        self._check_values()
        self._check_combination()

    def _check_values(self) -> None:
        normalise_choice(self, "csi", ("estimated", "perfect"))
        normalise_choice(self, "objective", ("absolute", "relative"))
        normalise_choice(self, "packing", ("real", "complex"))
        normalise_choice(self, "sharing", ("together", "turns"))
        within("gain_feedback", self.gain_feedback, 0, 1)
        if self.cluster_size is not None:
            within("cluster_size", self.cluster_size, 1)
        for key in ("max_power_dbm", "pilot_power_dbm"):
            if getattr(self, key) is not None:
                within(key, getattr(self, key), -150, 100)
        if self.pilots is not None:
            normalise_choice(self, "pilots", ASSIGNMENTS)
        normalise_choice(self, "quantiser", QUANTISERS)
        if self.quantiser == "rotated" and MOST_BITS < self.bits < EXACT_BITS:
            raise InputError(
                f"bits: the rotated quantiser has up to {MOST_BITS}. Give fewer, or 32 for exact."
            )
        for key in ("clip", "epsilon"):
            if getattr(self, key) is not None:
                within(key, getattr(self, key), 1e-9, 1e9)
        within("subgroups", self.subgroups, 1, 1e5)
        normalise_choice(self, "robust", ("median", "geometric-median"))
        within("keep", self.keep, 1e-9, 1)
        if abs(self.keep * self.parts - 1) > 0.01:
            raise InputError(f"keep: {self.keep:g} is not one part in a whole number. Give 1/{self.parts}.")
        for key in ("encoding", "detector"):
            if getattr(self, key) is not None and key not in self.own_code:
                raise InputError(f"{key}: '{getattr(self, key)}' names no code. Write file.py:name.")
        check_participants(self.scheduler, self.participants, self.has_radio)

    def _check_combination(self) -> None:
        idle = self.idle_keys()
        for key in (each.name for each in fields(self) if each.name in idle and each.name not in _HARMLESS):
            value, default = getattr(self, key), getattr(Scheme, key)
            if value != default and (key, value) != ("solver", "full-power"):
                mend = "Leave it out" if default is None else f"Leave it at {str(default).lower()}"
                raise InputError(f"{key}: {value} makes no sense here: {idle[key]}. {mend}.")
        if self.solver in OPTIMISERS and self.combiner != "mmse":
            raise InputError(
                f"solver: {self.solver} optimises for the mmse combiner, not for {self.combiner}. "
                "Use full-power, channel-inversion or your own function."
            )
        is_local = self.has_radio and not self.level.is_central
        if is_local and self.combiner not in ("mmse", "lsfd"):
            raise InputError(
                f"combiner: Level 1 has mmse and lsfd, not {self.combiner}. Use level2 or level3."
            )
        if self.combiner == "lsfd" and not is_local:
            raise InputError("combiner: lsfd weighs Level 1's local estimates. Set receiver to level1.")

    def _pieces(self) -> list[Piece]:
        """Return the built-in pieces that the scheme has chosen."""
        names = {key: getattr(self, key) for key in CHOICES} | {"solver": self.power_control}
        pieces = [CHOICES[key][str(name)] for key, name in names.items() if name and not is_own_code(name)]
        if self.real_part:
            pieces.append(REAL_PART)
        if self.detector is not None:
            pieces.append(DETECTOR)
        return pieces

    def idle_keys(self) -> Idle:
        """Return why each key that has no meaning for this scheme has none."""
        pieces = self._pieces()
        read = {key for piece in pieces for key in piece.keys}
        idle = {key.name: key.unused or _owners(key) for key in KEYS.values() if key not in read}
        if not self.weighs_groups:
            idle["objective"] = "no solver weighs the groups"
        if not self.access:
            idle["quantiser"] = BITS.unused
        if self.clip is None:
            idle["epsilon"] = "without clip, an update could be of any size"
        if self.payload != "update" or self.encoding is not None:
            idle["clip"] = "it bounds an update as it is, so it needs the payload update and no own encoding"
        if self.subgroups == 1:
            idle["robust"] = "there is one subgroup"
        if self.at_once:
            idle |= OWN_PILOTS
        for key in ("pilots", "pilot_power_dbm"):
            if getattr(self, key) is not None:
                idle[f"radio.{key}"] = f"the scheme's own {key} wins over it"
        if not self.own_code:
            idle["options"] = "the scheme has no code of yours"
        for piece in reversed(pieces):
            idle |= piece.ignores
        if not self.has_radio:
            is_coded = (
                self.keep < 1 or self.payload == "sign" or self.encoding is not None or self.clip is not None
            )
            meant = (*_SCHEDULE_KEYS, *_ENCODING_KEYS) if is_coded else _SCHEDULE_KEYS
            radio_keys = (each.name for each in fields(self) if each.name not in meant)
            idle |= because("the error-free scheme has no radio", *radio_keys)
        return idle

    def hook(self, key: str) -> Hook:
        """Return the user's code at one of the `HOOKS`, with the scheme's options."""
        return Hook(key, getattr(self, key), self.options)

    def values_of(self, keys: Iterable[Key]) -> dict[str, Any]:
        """Return a piece's own settings, by name."""
        return {key.name: getattr(self, key.name) for key in keys}

    @property
    def unused_options(self) -> list[str]:
        """The options that none of its hooks takes. The hooks must be loaded."""
        taken = {name for key in self.own_code for name in self.hook(key).arguments}
        return [name for name in self.options if name not in taken]

    @property
    def level(self) -> Receiver:
        """The receiver's level of cooperation."""
        return RECEIVERS[self.receiver]

    @property
    def has_radio(self) -> bool:
        """Whether it is not error-free."""
        return self.level.has_radio

    @property
    def own_code(self) -> dict[str, str | Function]:
        """The user's own hooks, by key."""
        return {key: getattr(self, key) for key in HOOKS if is_own_code(getattr(self, key))}

    @property
    def has_own_design(self) -> bool:
        """Whether code of the user's is given the design problem."""
        return any(is_own_code(each) for each in (self.solver, self.combiner, self.detector))

    @property
    def weighs_groups(self) -> bool:
        """Whether the groups' priorities can reach the design."""
        return self.has_own_design or self.power_control in OPTIMISERS

    @property
    def baseline(self) -> Baseline | None:
        """The published design that the solver names, if it does."""
        return BASELINES.get(self.solver) if isinstance(self.solver, str) else None

    @property
    def averages_senders(self) -> bool:
        """Whether a device that its design silences leaves its weight to those that send."""
        return self.unbiased or self.baseline is not None or self.access is not None

    @property
    def set_size(self) -> int | None:
        """The most devices that a digital link serves at a time, if it does not serve all."""
        return 1 if self.access == "tdma" else self.at_once

    @property
    def parts(self) -> int:
        """The n of `keep: 1/n`."""
        return round(1 / self.keep)

    @property
    def power_control(self) -> str | Function:
        """The solver, with `auto` settled: the paper's algorithm wherever it applies."""
        if self.solver != "auto":
            return self.solver
        is_joint = self.level.is_central and self.combiner == "mmse"
        return "alternating" if is_joint and not self.access and not self.detector else "full-power"

    def stopping_threshold(self, few_antennas: bool = False) -> float:
        """Return the tolerance: absolute for the paper's algorithm, a fraction an iteration otherwise."""
        if self.tolerance is not None:
            return self.tolerance
        if self.power_control == "alternating":
            return 1e-10
        if not self.level.is_cellular:
            return 1e-5 if few_antennas else 3e-3
        # The paper's algorithm all but solves its cellular problem, so matching it takes a fine search.
        return 1e-3 if self.real_part or self.symbols == "correlated" else 1e-5


def _owners(key: Key) -> str:
    """Say which pieces read a key."""
    choice = next(name for name, table in CHOICES.items() if any(key in each.keys for each in table.values()))
    owners = [name for name, piece in CHOICES[choice].items() if key in piece.keys]
    return f"it is for the {choice} {' or '.join(owners)}"
