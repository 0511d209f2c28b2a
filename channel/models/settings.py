"""The settings that choose a channel model, and the table of the built-in models."""

from dataclasses import KW_ONLY, dataclass, field, fields, replace
from typing import Any

from flower_ota.channel.checks import (
    Function,
    InputError,
    is_own_code,
    normalise_choice,
    within,
    within_if_set,
)
from flower_ota.channel.keys import Idle, because
from flower_ota.channel.models.drift import Drifting
from flower_ota.channel.models.fading import ChannelModel, Fading, Scene
from flower_ota.channel.models.multipath import PROFILES, DelayProfile
from flower_ota.channel.models.network import Network
from flower_ota.channel.models.rayleigh import rayleigh
from flower_ota.channel.models.rician import rician
from flower_ota.channel.models.textbook import awgn, iid

# The models that need only the network. A file and a user's function are loaded outside this package.
MODELS: dict[str, ChannelModel] = {"rayleigh": rayleigh, "rician": rician, "awgn": awgn, "iid": iid}
# The models with no geometry. Unless a config gives more, they have one site with one antenna.
TEXTBOOK = ("awgn", "iid")
# What a file's array can hold: large-scale gains, or else h itself or its correlation matrices.
GAINS = ("gain", "gain_db")
_HOLDS = ("h", "correlation", *GAINS)
# The keys that only the model `file` reads.
_FILE_KEYS = ("path", "array", "axes", "antennas", "gain_db", "holds", "frequencies_hz")


def draws_exact_shadowing(model: str | Function, network: Network) -> bool:
    """Tell whether the model of this name takes the square root of a matrix of all pairs of devices."""
    is_shadowed = model == "rician" or (model == "rayleigh" and network.propagation.shadowing_db > 0)
    return is_shadowed and network.propagation.shadowing_method == "exact"


@dataclass(frozen=True)
class _WithDelayProfile:
    """A channel model whose links each consist of the paths of a delay profile."""

    model: ChannelModel
    profile: str
    delay_spread_ns: float

    def __call__(self, scene: Scene) -> Fading:
        fading = self.model(scene)
        if not fading.is_gaussian:
            raise InputError(
                f"channel.delay_profile: the paths of {self.profile} have Rayleigh fading, which this "
                "channel is not. Use rayleigh, iid or correlation matrices, or leave it at flat."
            )
        return replace(fading, paths=DelayProfile.named(self.profile, self.delay_spread_ns))


@dataclass(frozen=True)
class Channel:
    """The settings that say where the channels come from. docs/channels.md has examples.

    Attributes:
        model: `rayleigh`, which is the paper's, `rician`, `awgn`, `iid`, `file`, or a function of your own.
        path: The file that the model `file` reads.
        array: The name of the array in that file, if it holds several.
        axes: The names of the array's axes, in order.
        antennas: The number N of antennas at each AP, if the array has no axis for them alone.
        gain_db: A gain that is applied to all of the file's links, in dB.
        options: Keyword arguments for a function of your own.
        round_correlation: The correlation between one round's channels and the next one's. 1 is static.
        holds: What the array holds: `h`, `correlation`, `gain` or `gain_db`. By default its axes decide.
        delay_profile: The paths of each link on the OFDM grid: `flat`, `exponential`, `tdl-a`, `tdl-b` or
            `tdl-c`.
        delay_spread_ns: The root mean square of those paths' delays about their mean, in nanoseconds.
        frequencies_hz: The frequencies of a file's axis `subcarrier`, or the name of its array that has them.
        independent_blocks: Whether, in a channel with memory, each of a round's coherence blocks has a
            fading process of its own. Otherwise they all have the same channel.
    """

    model: str | Function = "rayleigh"
    path: str | None = None
    array: str | None = None
    axes: list[str] | None = None
    antennas: int | None = None
    gain_db: float = 0.0
    options: dict[str, Any] = field(default_factory=dict)
    _: KW_ONLY
    round_correlation: float = 0.0
    holds: str | None = None
    delay_profile: str = "flat"
    delay_spread_ns: float = 100.0
    frequencies_hz: str | list[float] | None = None
    independent_blocks: bool = False

    def __post_init__(self) -> None:
        if not self.own_code:
            normalise_choice(self, "model", (*MODELS, "file"))
        within("gain_db", self.gain_db, -400, 400)
        within("round_correlation", self.round_correlation, 0, 1)
        normalise_choice(self, "delay_profile", PROFILES)
        within("delay_spread_ns", self.delay_spread_ns, 0, 1e6)
        if self.delay_profile == "flat" and self.delay_spread_ns not in (0, Channel.delay_spread_ns):
            raise InputError("delay_spread_ns: a flat channel has none. Set delay_profile, as to tdl-c.")
        if self.holds is not None:
            holds = self.holds.strip().lower().replace("-", "_")
            if holds not in _HOLDS:
                raise InputError(f"holds: '{self.holds}' is not known. Choose from: {', '.join(_HOLDS)}.")
            object.__setattr__(self, "holds", holds)
        within_if_set(self, "antennas", 1)
        for key in (setting.name for setting in fields(self) if getattr(self, setting.name)):
            if (key in _FILE_KEYS and self.model != "file") or (key == "options" and not self.own_code):
                owner = "a function of your own" if key == "options" else "the model file"
                raise InputError(
                    f"{key}: it is for {owner}, not for {self.model}. Set model, or leave it out."
                )
        if self.model == "file" and not self.path:
            raise InputError("path: the model file needs one. Name a .npz, .npy, .mat, .h5 or .csv file.")

    def applied_to(self, model: ChannelModel) -> ChannelModel:
        """Return the loaded `model` with the `delay_profile` and the `round_correlation` applied to it."""
        if self.delay_profile != "flat":
            model = _WithDelayProfile(model, self.delay_profile, self.delay_spread_ns)
        return self.over_rounds(model)

    def over_rounds(self, model: ChannelModel) -> ChannelModel:
        """Return the loaded `model` with the `round_correlation` applied to it."""
        if not self.round_correlation and not self.independent_blocks:
            return model
        return Drifting(model, self.round_correlation, self.independent_blocks)

    def idle_network_keys(self, network: Network, cellular: bool) -> Idle:
        """Return the keys of the network that have no effect with this model, each with the reason."""
        keys = [setting.name for setting in fields(network)]
        keys += [f"propagation.{setting.name}" for setting in fields(network.propagation)]
        if self.path is not None:
            return because("the channel file gives the network", *keys)
        idle = network.idle_keys(cellular)
        if self.model in TEXTBOOK:
            geometry = (key for key in keys if key not in ("aps", "ap_antennas", "bs_antennas", "cells"))
            idle |= because(f"the model {self.model} has no geometry", *geometry)
        if self.model == "rician":
            losses = ("propagation.reference_gain_db", "propagation.exponent", "propagation.shadowing_db")
            idle |= because("the model rician has its own path loss", *losses)
        if self.model == "rayleigh" and network.propagation.shadowing_db == 0:
            shadowing = ("propagation.decorrelation_m", "propagation.shadowing_method")
            idle |= because("network.propagation.shadowing_db is 0", *shadowing)
        if self.model == "rayleigh" and (network.bs_antennas if cellular else network.ap_antennas) == 1:
            idle["propagation.angular_spread_deg"] = "each site has one antenna"
        return idle

    @property
    def own_code(self) -> dict[str, str | Function]:
        """The user's function under the key `model`, or an empty mapping for a built-in model."""
        return {"model": self.model} if is_own_code(self.model) else {}
