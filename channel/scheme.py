"""A scheme: the independent choices that make up one way to aggregate over the air."""

from collections.abc import Iterator
from dataclasses import dataclass, fields

from flower_ota.channel.checks import Function, InputError, is_own_code, positive, settle_choice, within
from flower_ota.channel.design.published import BASELINES, Baseline

RECEIVERS = ("error-free", "level1", "level2", "level3", "cellular")
OPTIMISERS = ("alternating", "quasi-newton")
SOLVERS = ("auto", *OPTIMISERS, "full-power", "channel-inversion", *BASELINES)
COMBINERS = ("mmse", "lsfd", "maximum-ratio", "zero-forcing")
# These may stay in a preset whose solver is replaced.
_SOLVER_KEYS = ("max_iterations", "tolerance", "objective")
# The keys of what a device sends, which mean something even with no radio.
ENCODING_KEYS = ("payload", "keep", "step_size", "encoding")
ONE_TASK = "was published for one task, and cannot tell groups apart."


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

    def __post_init__(self) -> None:
        settle_choice(self, "receiver", RECEIVERS)
        settle_choice(self, "csi", ("estimated", "perfect"))
        settle_choice(self, "payload", ("model", "update", "sign"))
        settle_choice(self, "symbols", ("independent", "correlated"))
        settle_choice(self, "objective", ("absolute", "relative"))
        within("gain_feedback", self.gain_feedback, 0, 1)
        for key, options in (("solver", SOLVERS), ("combiner", COMBINERS)):
            if not is_own_code(getattr(self, key)):
                settle_choice(self, key, options)
        within("max_iterations", self.max_iterations, 0, 1e7)
        within("sketch_size", self.sketch_size, 2, 1e6)
        if self.tolerance is not None:
            within("tolerance", self.tolerance, 0, 1)
        if self.cluster_size is not None:
            within("cluster_size", self.cluster_size, 1)
        if self.max_power_dbm is not None:
            within("max_power_dbm", self.max_power_dbm, -150, 100)
        self._check_symbols()
        self._check_combination()

    def _check_symbols(self) -> None:
        settle_choice(self, "packing", ("real", "complex"))
        settle_choice(self, "sharing", ("together", "turns"))
        positive("step_size", self.step_size)
        within("cutoff", self.cutoff, 1e-9, 100)
        within("bits", self.bits, 1, 32)
        within("keep", self.keep, 1e-9, 1)
        if abs(self.keep * self.parts - 1) > 0.01:
            raise InputError(f"keep: {self.keep:g} is not one part in a whole number. Give 1/{self.parts}.")
        if self.mse_target_db is not None:
            within("mse_target_db", self.mse_target_db, -300, 300)
        if self.access is not None:
            settle_choice(self, "access", ("mmse", "tdma"))
        if self.encoding is not None and not is_own_code(self.encoding):
            raise InputError(f"encoding: '{self.encoding}' names no code. Write file.py:Class.")

    def _check_combination(self) -> None:
        local = self.receiver == "level1"
        for key in (field.name for field in fields(self)):
            reason = self.objection(key)
            allowed = (getattr(Scheme, key), "full-power") if key == "solver" else (getattr(Scheme, key),)
            if reason and key not in _SOLVER_KEYS and getattr(self, key) not in allowed:
                raise InputError(f"{key}: {getattr(self, key)} makes no sense here: {reason}. Leave it out.")
        if self.solver in OPTIMISERS and self.combiner != "mmse":
            raise InputError(
                f"solver: {self.solver} optimises for the mmse combiner, not for {self.combiner}. "
                "Use full-power, channel-inversion or your own function."
            )
        if local and self.combiner not in ("mmse", "lsfd"):
            raise InputError(
                f"combiner: Level 1 has mmse and lsfd, not {self.combiner}. Use level2 or level3."
            )
        if self.combiner == "lsfd" and not local:
            raise InputError("combiner: lsfd weighs Level 1's local estimates. Set receiver to level1.")

    def _idle_keys(self) -> Iterator[tuple[bool, str, str]]:
        """Yield whether some keys have no meaning, the keys, and why."""
        every = [field.name for field in fields(self)]
        is_coded = self.keep < 1 or self.payload == "sign" or self.encoding is not None
        radio = " ".join(key for key in every[1:] if not (is_coded and key in ENCODING_KEYS))
        yield self.receiver == "error-free", radio, "the error-free scheme has no radio"
        alone = "at Level 1 each AP works alone and the CPU knows no channel"
        yield self.receiver == "level1", "solver symbols real_part cluster_size access", alone
        yield self.receiver == "cellular", "cluster_size", "one base station serves each group"
        yield self.combiner == "lsfd", "csi", "LSFD weights come from the statistics of estimated channels"
        simple = self.combiner in ("maximum-ratio", "zero-forcing")
        yield simple, "symbols real_part", f"the {self.combiner} combiner does not minimise the MSE"
        analogue = "solver combiner symbols real_part unbiased gain_feedback packing"
        yield self.access is not None, analogue, "a digital uplink decodes each device's bits by themselves"
        yield self.access is None, "bits", "only a digital uplink, which has an access, sends bits"
        yield self.baseline is not None, "combiner symbols real_part", f"{self.solver} has its own combiner"
        for name, baseline in BASELINES.items():
            yield self.solver != name, " ".join(baseline.keys), f"it is for the solver {name}"
        yield self.payload == "model", "keep", "a part of a model cannot stand for the whole, so send updates"
        yield self.payload != "sign", "step_size", "it is for the payload sign"
        yield self.real_part or self.symbols == "correlated", "packing", "the design is for real symbols"
        searches = self.power_control in OPTIMISERS
        yield not searches, "max_iterations tolerance", "nothing is optimised"
        yield not searches and not self.has_own_design, "objective", "no solver weighs the groups"

    def objection(self, key: str) -> str | None:
        """Return why `key` has no meaning for this scheme, or None where it has one."""
        return next(
            (reason for holds, keys, reason in self._idle_keys() if holds and key in keys.split()), None
        )

    @property
    def own_code(self) -> dict[str, str | Function]:
        """The user's own solver, combiner and encoding, by key."""
        keys = ("solver", "combiner", "encoding")
        return {key: getattr(self, key) for key in keys if is_own_code(getattr(self, key))}

    @property
    def has_own_design(self) -> bool:
        """Whether the solver or the combiner is the user's."""
        return is_own_code(self.solver) or is_own_code(self.combiner)

    @property
    def baseline(self) -> Baseline | None:
        """The published design that the solver names, if it does."""
        return BASELINES.get(self.solver) if isinstance(self.solver, str) else None

    @property
    def parts(self) -> int:
        """The n of `keep: 1/n`."""
        return round(1 / self.keep)

    @property
    def power_control(self) -> str | Function:
        """The solver, with `auto` settled: the paper's algorithm wherever it applies."""
        if self.solver != "auto":
            return self.solver
        central = self.receiver in ("level2", "level3", "cellular") and not self.access
        return "alternating" if central and self.combiner == "mmse" else "full-power"

    @property
    def stopping_threshold(self) -> float:
        """The tolerance: absolute for the paper's algorithm, a fraction an iteration for quasi-Newton."""
        if self.tolerance is not None:
            return self.tolerance
        if self.power_control == "alternating":
            return 1e-10
        if self.receiver != "cellular":
            return 3e-3
        # The paper's algorithm all but solves its cellular problem, so matching it takes a fine search.
        return 1e-3 if self.real_part or self.symbols == "correlated" else 1e-5
