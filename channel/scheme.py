"""A scheme: the independent choices that make up one way to aggregate over the air."""

from collections.abc import Iterable, Mapping
from dataclasses import KW_ONLY, dataclass, field, fields
from typing import Any

from flower_ota.channel.checks import (
    Function,
    InputError,
    is_own_code,
    normalise_choice,
    within,
    within_if_set,
)
from flower_ota.channel.combinations import check_combination
from flower_ota.channel.design.pieces import COMBINERS, OPTIMISERS, SOLVERS
from flower_ota.channel.design.published import BASELINES
from flower_ota.channel.design.published.base import Baseline
from flower_ota.channel.hooks import Hook
from flower_ota.channel.keys import Idle, Key, Piece, because
from flower_ota.channel.link.access import ACCESSES, BITS, OWN_PILOTS
from flower_ota.channel.link.modulations import MODULATIONS
from flower_ota.channel.link.quantisers import EXACT_BITS, QUANTISERS
from flower_ota.channel.receive.detector import DETECTOR
from flower_ota.channel.receive.quantiser import MOST_BITS
from flower_ota.channel.receive.receivers import RECEIVERS, Receiver
from flower_ota.channel.schedule.schedulers import SCHEDULERS, check_participants
from flower_ota.channel.sound.pilots import ASSIGNMENTS
from flower_ota.channel.transmit.payloads import PAYLOADS, REAL_PART, SYMBOLS

# Each of these keys chooses one piece, such as a solver, from a table. keys.py says what a piece is.
CHOICES: dict[str, Mapping[str, Piece]] = {
    "receiver": RECEIVERS,
    "combiner": COMBINERS,
    "access": ACCESSES,
    "modulation": MODULATIONS,
    "solver": SOLVERS,
    "payload": PAYLOADS,
    "symbols": SYMBOLS,
    "scheduler": SCHEDULERS,
}
# The keys that can hold a user's code.
HOOKS = ("solver", "combiner", "encoding", "scheduler", "detector", "aggregator")
# The settings that only some pieces read, by name.
KEYS = {key.name: key for table in CHOICES.values() for piece in table.values() for key in piece.keys}

UNUSED_OPTION = "none of the scheme's hooks has an argument of that name. Add one, or leave it out."

# A key with no effect, called idle, is refused unless it has its default. These keys are exempt, so that they
# can stay in a preset whose solver or symbols are replaced.
_MAY_BE_IDLE = (
    *("max_iterations", "tolerance", "objective", "sketch_size", "options", "pilots", "robust"),
    *("late", "staleness_exponent"),
)
# The keys that act on the training around the uplink, and so need a run of a config.
TRAINING_KEYS = (
    *("deadline_seconds", "late", "staleness_exponent"),
    *("broadcast", "server_learning_rate", "server_momentum"),
)
# An error-free scheme still reads the schedule's keys, and the encoding's keys if that can alter the average.
_SCHEDULE_KEYS = (
    *("receiver", "scheduler", "participants", "options", "subgroups", "robust", "label"),
    *TRAINING_KEYS,
)
_ENCODING_KEYS = (
    *("payload", "keep", "step_size", "encoding", "rotate", "clip", "error_feedback"),
    *("aggregator", "normalise"),
)
_RECIPROCITY_IGNORES = because(
    "with reciprocity the devices send no pilots, and the receiver knows no channel",
    *("pilots", "radio.pilots", "radio.pilots_per_group"),
    *("unbiased", "gain_feedback", "detector", "cluster_size"),
)


@dataclass(frozen=True)
class Scheme:
    """One way to aggregate the devices' models: what they send, how it is designed, and how it is received.

    The defaults are Level 3 of arXiv:2501.17874, Section III-A. A combination that makes no sense raises an
    `InputError`. Code of your own is given as the object itself, or named as `file.py:name`.
    docs/configuration.md lists the presets and has the details.

    Attributes:
        receiver: The level of cooperation: `level1`, `level2`, `level3`, `cellular` or `error-free`.
        solver: What chooses the transmit coefficients b. `auto` is the paper's algorithm where that applies.
        combiner: What chooses the combiners v: `mmse`, `lsfd`, `maximum-ratio`, `zero-forcing` or your own.
        cluster_size: How many of each device's strongest APs its group uses. None uses all APs.
        csi: Whether the receiver's channel knowledge is `estimated` from pilots or `perfect`. With
            `reciprocity` it has none, and each device estimates its own channel from a downlink pilot.
        max_iterations: The largest number of iterations that the solver may take.
        tolerance: The decrease of the objective at which the solver stops. None takes the solver's default.
        payload: Whether a device sends its `model`, its `update`, or the update's `sign`.
        symbols: Whether the design takes the devices' symbols to be `independent` or `correlated`.
        real_part: Whether the design minimises the error of only the real part of the combiner's output.
        sketch_size: The numbers in each sketch from which the symbols' correlation is estimated.
        max_power_dbm: The power limit P for data in dBm, in place of the radio's.
        unbiased: Whether the combiner is rescaled so that the group's sum arrives with the gain 1.
        gain_feedback: The rate, from 0 to 1, at which each device's gain is steered to 1 over the rounds.
        objective: Whether each group's MSE counts as it is, `absolute`, or `relative` to its signal's power.
        keep: The share 1/n of an update's entries that is sent in each round.
        packing: Whether a symbol is `real` and carries one entry, or `complex` and carries two.
        step_size: The size of the server's step under `payload: sign`.
        encoding: A class of your own that encodes at the devices and decodes at the server.
        sharing: Whether the groups send `together`, or one after another in `turns`.
        cutoff: The threshold on |h|²/β below which truncated channel inversion silences a device.
        mse_target_db: Uniform forcing drops devices until its MSE over Σ(γν)² is below this, in dB.
        access: The multiple access of a digital uplink, `mmse` or `tdma`. None is the analogue uplink.
        bits: The bits for each entry on a digital uplink.
        scheduler: What chooses the participants: `random`, `round-robin`, `best-channel` or your own.
        participants: The devices of each group in a round: a count, a fraction, or a list. None is all.
        detector: A function of your own that takes the combiner's place on the antennas' signals.
        options: Keyword arguments for your own code. Each goes to the hooks that take it.
        rotate: Whether a seeded random rotation spreads the entries evenly over the symbols.
        pilots: The assignment of pilots, in place of the radio's.
        pilot_power_dbm: The pilot power in dBm, in place of the radio's.
        quantiser: Whether a digital uplink quantises over the entries' `range`, or once they are `rotated`.
        at_once: How many devices a digital uplink serves at a time. None serves all of them together.
        power_limit: Whether truncated channel inversion limits the `peak` or the `average` power.
        clip: The bound to which the norm of each device's update is clipped.
        epsilon: The differential privacy budget ε of the whole run. It needs `clip`.
        subgroups: The number of parts into which each group is split. They send one after another.
        robust: Whether the server takes the `median` or the `geometric-median` of the subgroups' averages.
        label: The name that figures and LaTeX tables show for the scheme.
        deadline_seconds: The longest simulated time for which the server waits for the devices to train.
        late: Whether a device that misses the deadline loses its work, `drop`, or sends it later, `stale`.
        staleness_exponent: The exponent a in the factor (1 + s)^(−a) on the weight of an update that is s
            rounds old.
        side_channel: Whether the devices' reports are `free`, go as `digital` bits, or there are `none`.
        broadcast: Whether the server broadcasts the whole `model`, or only the `step` that it has received.
        error_feedback: Whether a device adds what `keep` or the quantiser has left out to its next update.
        server_learning_rate: The factor by which the server multiplies the step that it has received.
        server_momentum: The server's momentum, in place of the groups' own.
        strongest_share: The share of each group's devices that may take part at all. They are those with the
            highest large-scale fading, summed over the sites.
        modulation: A digital form of over-the-air computation: `qam` points that add up on a lattice, or
            votes by `fsk`. None sends the entries as analogue amplitudes.
        levels: The number q of values to which `qam` rounds an entry. It is a square number.
        aggregator: A generator function of your own that takes several dependent sums in place of the
            round's one average.
        normalise: Whether a device normalises what it sends. Otherwise it sends its symbols as they are, real
            or complex, and the design takes them to have unit power.
    """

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
    deadline_seconds: float | None = None
    late: str = "drop"
    staleness_exponent: float = 0.5
    side_channel: str = "free"
    broadcast: str = "model"
    error_feedback: bool = False
    server_learning_rate: float = 1.0
    server_momentum: float | None = None
    strongest_share: float = 1.0
    modulation: str | None = None
    levels: int = 64
    aggregator: str | Function | None = None
    normalise: bool = True

    def __post_init__(self) -> None:
        for key, table in CHOICES.items():
            is_unset = getattr(self, key) is None and getattr(Scheme, key) is None
            if not is_unset and key not in self.own_code:
                normalise_choice(self, key, ("auto", *table) if key == "solver" else table)
        for declared in KEYS.values():
            declared.check(self)
        self._check_values()
        self._refuse_idle_keys()
        check_combination(self)

    def _check_values(self) -> None:
        """Refuse a value that is outside its range, and bring each choice into its standard spelling."""
        normalise_choice(self, "csi", ("estimated", "perfect", "reciprocity"))
        normalise_choice(self, "late", ("drop", "stale"))
        normalise_choice(self, "side_channel", ("free", "digital", "none"))
        normalise_choice(self, "broadcast", ("model", "step"))
        within_if_set(self, "deadline_seconds", 1e-12, 1e9)
        within("strongest_share", self.strongest_share, 1e-9, 1)
        within("staleness_exponent", self.staleness_exponent, 0, 10)
        within("server_learning_rate", self.server_learning_rate, 1e-9, 1e9)
        within_if_set(self, "server_momentum", 0, 1)
        normalise_choice(self, "objective", ("absolute", "relative"))
        normalise_choice(self, "packing", ("real", "complex"))
        normalise_choice(self, "sharing", ("together", "turns"))
        within("gain_feedback", self.gain_feedback, 0, 1)
        within_if_set(self, "cluster_size", 1)
        within_if_set(self, "max_power_dbm", -150, 100)
        within_if_set(self, "pilot_power_dbm", -150, 100)
        if self.pilots is not None:
            normalise_choice(self, "pilots", ASSIGNMENTS)
        normalise_choice(self, "quantiser", QUANTISERS)
        if self.quantiser == "rotated" and MOST_BITS < self.bits < EXACT_BITS:
            raise InputError(
                f"bits: the rotated quantiser has up to {MOST_BITS}. Give fewer, or 32 for exact."
            )
        within_if_set(self, "clip", 1e-9, 1e9)
        within_if_set(self, "epsilon", 1e-9, 1e9)
        within("subgroups", self.subgroups, 1, 1e5)
        normalise_choice(self, "robust", ("median", "geometric-median"))
        within("keep", self.keep, 1e-9, 1)
        if abs(self.keep * self.parts - 1) > 0.01:
            raise InputError(f"keep: {self.keep:g} is not one part in a whole number. Give 1/{self.parts}.")
        for key in ("encoding", "detector", "aggregator"):
            if getattr(self, key) is not None and key not in self.own_code:
                raise InputError(f"{key}: '{getattr(self, key)}' names no code. Write file.py:name.")
        check_participants(self.scheduler, self.participants, self.has_radio)

    def _refuse_idle_keys(self) -> None:
        """Refuse a setting that the scheme would ignore."""
        idle = self.idle_keys()
        for key in (setting.name for setting in fields(self) if setting.name in idle):
            value = getattr(self, key)
            # Where no solver applies, the devices do send at full power, so a scheme may say so.
            if key in _MAY_BE_IDLE or (key, value) == ("solver", "full-power"):
                continue
            default = getattr(Scheme, key)
            if value != default:
                remedy = "Leave it out" if default is None else f"Leave it at {str(default).lower()}"
                raise InputError(f"{key}: {value} makes no sense here: {idle[key]}. {remedy}.")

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
        """Return the keys that have no effect in this scheme, each with the reason.

        Keys of the radio are dotted, as in `radio.pilots`. Where several reasons apply, the last one wins.
        """
        # Some keys belong to pieces that the scheme has not chosen.
        pieces = self._pieces()
        keys_read = {key for piece in pieces for key in piece.keys}
        idle = {key.name: key.unused or _readers_of(key) for key in KEYS.values() if key not in keys_read}

        # Some keys depend on another key.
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
        if self.csi == "reciprocity":
            idle |= _RECIPROCITY_IGNORES
        if not self.has_pilots and self.side_channel != "digital" and not self.may_probe:
            idle |= because("nobody sends a pilot", "pilot_power_dbm", "radio.pilot_power_dbm")
        idle |= self._idle_control_keys()
        for key in ("pilots", "pilot_power_dbm"):
            if getattr(self, key) is not None:
                idle[f"radio.{key}"] = f"the scheme's own {key} wins over it"
        if not self.own_code:
            idle["options"] = "the scheme has no code of yours"

        # Some keys are ruled out by a chosen piece. The receiver comes last, so that its reason wins.
        for piece in reversed(pieces):
            idle |= piece.ignores
        if not self.has_radio:
            is_set = [value is not None for value in (self.encoding, self.clip, self.aggregator)]
            is_coded = self.keep < 1 or self.payload == "sign" or any(is_set) or not self.normalise
            effective = (*_SCHEDULE_KEYS, *_ENCODING_KEYS) if is_coded else _SCHEDULE_KEYS
            radio_keys = (setting.name for setting in fields(self) if setting.name not in effective)
            idle |= because("the error-free scheme has no radio", *radio_keys)
        return idle

    def _idle_control_keys(self) -> Idle:
        """Return the idle keys among those of the clock, the side channel and the error feedback."""
        idle: Idle = {}
        if self.late != "stale":
            idle["staleness_exponent"] = "late is not stale"
        if self.deadline_seconds is None:
            idle |= because("the scheme has no deadline_seconds", "late", "staleness_exponent")
        if self.side_channel != "digital":
            idle["radio.side_channel_bits"] = "side_channel is not digital"
        if self.keep == 1 and not (self.access and self.bits < EXACT_BITS):
            idle["error_feedback"] = "neither keep nor a quantiser leaves anything out"
        if self.payload != "update" or self.encoding is not None or self.clip is not None:
            idle["error_feedback"] = "it needs the payload update, with no clip and no encoding of your own"
        return idle

    def hook(self, key: str) -> Hook:
        """Return the user's code at one of the `HOOKS`, with the scheme's options."""
        return Hook(key, getattr(self, key), self.options)

    def values_of(self, keys: Iterable[Key]) -> dict[str, Any]:
        """Return the scheme's values for some keys, such as those that one piece reads, by name."""
        return {key.name: getattr(self, key.name) for key in keys}

    @property
    def unused_options(self) -> list[str]:
        """The names of the options that none of the scheme's hooks takes. The hooks must be loaded."""
        taken = {name for key in self.own_code for name in self.hook(key).arguments}
        return [name for name in self.options if name not in taken]

    @property
    def level(self) -> Receiver:
        """The receiver's level of cooperation."""
        return RECEIVERS[self.receiver]

    @property
    def has_radio(self) -> bool:
        """Whether the uploads go through a channel, as they do with every receiver but `error-free`."""
        return self.level.has_radio

    @property
    def own_code(self) -> dict[str, str | Function]:
        """The user's code in this scheme, under the keys that hold it."""
        return {key: getattr(self, key) for key in HOOKS if is_own_code(getattr(self, key))}

    @property
    def has_own_design(self) -> bool:
        """Whether a user's solver, combiner or detector is given the design problem."""
        return any(map(is_own_code, (self.solver, self.combiner, self.detector)))

    @property
    def weighs_groups(self) -> bool:
        """Whether the groups' priorities ω in the weighted sum-MSE can affect the design."""
        return self.has_own_design or self.power_control in OPTIMISERS

    @property
    def baseline(self) -> Baseline | None:
        """The published baseline that the solver names, or None for any other solver."""
        return BASELINES.get(self.solver) if isinstance(self.solver, str) else None

    @property
    def averages_senders(self) -> bool:
        """Whether the weights γ are renormalised over the senders when the design silences some devices."""
        return self.unbiased or self.baseline is not None or self.access is not None

    @property
    def has_reports(self) -> bool:
        """Whether the server is told each sender's weight, mean and standard deviation."""
        return self.side_channel != "none"

    @property
    def has_control_symbols(self) -> bool:
        """Whether symbols on the air take the place of the reports. Votes by `fsk` need neither."""
        return not self.has_reports and self.modulation is None

    @property
    def control_numbers(self) -> int:
        """The numbers that go with each broadcast to devices that send control symbols.

        They are the nominal number of examples, and the scale unless that is fixed.
        """
        return self.has_control_symbols * self.subgroups * (1 if self.has_fixed_scale else 2)

    @property
    def may_probe(self) -> bool:
        """Whether the scheduler may ask the devices for a pilot, to see their channels."""
        return self.scheduler not in (None, "random", "round-robin")

    @property
    def passes_detections_on(self) -> bool:
        """Whether the detector's output goes to the encoding's `decode` as it is, whatever its shape."""
        return not self.normalise and self.detector is not None and self.encoding is not None

    @property
    def has_pilots(self) -> bool:
        """Whether each coherence block has pilots, as it does unless the receiver only compares energies."""
        return self.modulation != "fsk"

    @property
    def has_fixed_scale(self) -> bool:
        """Whether all devices divide by one known number, and not by the size of their own vectors."""
        return self.payload == "sign" or self.clip is not None

    @property
    def keeps_late_work(self) -> bool:
        """Whether a device that misses the deadline goes on, and sends a stale update in a later round."""
        return self.late == "stale" and self.deadline_seconds is not None

    @property
    def set_size(self) -> int | None:
        """The largest number of devices that a digital uplink serves at a time, or None if it serves all."""
        return 1 if self.access == "tdma" else self.at_once

    @property
    def entries_per_slot(self) -> int:
        """How many entries of a vector one data symbol carries."""
        return 2 if self.packing == "complex" else 1

    @property
    def parts(self) -> int:
        """The number n of parts into which `keep: 1/n` splits an update."""
        return round(1 / self.keep)

    @property
    def power_control(self) -> str | Function:
        """The solver, with `auto` resolved to the paper's algorithm where that applies, or to full power."""
        if self.solver != "auto":
            return self.solver
        is_joint = self.level.is_central and self.combiner == "mmse" and self.has_pilots
        return "alternating" if is_joint and not self.access and not self.detector else "full-power"

    def stopping_threshold(self, few_antennas: bool = False) -> float:
        """Return the solver's `tolerance`, or the default for this solver and receiver.

        For the paper's alternating optimisation, it is an absolute decrease of the weighted sum-MSE. For the
        quasi-Newton solver, it is the fraction by which the objective falls in an iteration.

        Args:
            few_antennas: Whether the network has one AP, or under 64 antennas that are fewer than the
                senders. Such a problem needs a finer search.
        """
        if self.tolerance is not None:
            return self.tolerance
        if self.power_control == "alternating":
            return 1e-10
        if not self.level.is_cellular:
            return 1e-5 if few_antennas else 3e-3
        # The paper's algorithm all but solves its cellular problem, so matching it takes a fine search.
        return 1e-3 if self.real_part or self.symbols == "correlated" else 1e-5


def _readers_of(key: Key) -> str:
    """Return the reason why a key has no effect, by naming the pieces that do read it."""
    choice = next(name for name in CHOICES if any(key in piece.keys for piece in CHOICES[name].values()))
    readers = [name for name, piece in CHOICES[choice].items() if key in piece.keys]
    return f"it is for the {choice} {' or '.join(readers)}"
