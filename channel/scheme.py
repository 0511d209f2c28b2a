"""A scheme: the independent choices that make up one way to aggregate over the air."""

from dataclasses import dataclass, fields

from flower_ota.channel.checks import Function, InputError, is_own_code, settle_choice, within

RECEIVERS = ("error-free", "level1", "level2", "level3", "cellular")
OPTIMISERS = ("alternating", "quasi-newton")
SOLVERS = ("auto", *OPTIMISERS, "full-power", "channel-inversion")
COMBINERS = ("mmse", "lsfd", "maximum-ratio", "zero-forcing")
# These may stay in a preset whose solver is replaced.
_SOLVER_KEYS = ("max_iterations", "tolerance", "objective")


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

    def __post_init__(self) -> None:
        settle_choice(self, "receiver", RECEIVERS)
        settle_choice(self, "csi", ("estimated", "perfect"))
        settle_choice(self, "payload", ("model", "update"))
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
        self._check_combination()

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

    def objection(self, key: str) -> str | None:
        """Return why `key` has no meaning for this scheme, or None where it has one."""
        if self.receiver == "error-free" and key != "receiver":
            return "the error-free scheme has no radio"
        if self.receiver == "level1" and key in ("solver", "symbols", "real_part", "cluster_size"):
            return "at Level 1 each AP works alone and the CPU knows no channel"
        if self.receiver == "cellular" and key == "cluster_size":
            return "one base station serves each group"
        if self.combiner == "lsfd" and key == "csi":
            return "LSFD weights come from the statistics of estimated channels"
        if self.combiner in ("maximum-ratio", "zero-forcing") and key in ("symbols", "real_part"):
            return f"the {self.combiner} combiner does not minimise the MSE"
        if key in ("max_iterations", "tolerance") and self.power_control not in OPTIMISERS:
            return "nothing is optimised"
        if key == "objective" and self.power_control not in OPTIMISERS and not self.own_code:
            return "no solver weighs the groups"
        return None

    @property
    def own_code(self) -> dict[str, str | Function]:
        """The user's own solver and combiner, by key."""
        return {key: getattr(self, key) for key in ("solver", "combiner") if is_own_code(getattr(self, key))}

    @property
    def power_control(self) -> str | Function:
        """The solver, with `auto` settled: the paper's algorithm wherever it applies."""
        if self.solver != "auto":
            return self.solver
        central = self.receiver in ("level2", "level3", "cellular")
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
