"""The input of a design, which is what the receiver knows of one coherence block, and its output."""

from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from flower_ota.channel.arrays import BoolArray, ComplexArray, FloatArray, IntArray, Memory, make_storable
from flower_ota.channel.checks import InputError
from flower_ota.channel.covariance import ErrorCovariance
from flower_ota.channel.hooks import read_only
from flower_ota.channel.notes import Notes
from flower_ota.channel.sound.estimation import ChannelStatistics


@dataclass(frozen=True)
class DesignProblem:
    """All that a design may know: channel estimates, statistics and the devices' side-channel reports.

    It holds no true channel and no symbols. There are K devices in G groups, and L sites (access points or
    base stations) with N antennas each. Powers are in mW, and channels are ratios of amplitudes. For symbols
    s_k of unit variance, site l receives (14) of arXiv:2501.17874, Section III:

        y_l = Σ_k h_kl b_k s_k + n_l

    Group g's estimate Σ_l v_glᴴ y_l should be close to Σ_{k in g} γ_k ν_k s_k, where γ_k is the device's
    weight in the average and ν_k the standard deviation of what it uploads.

    Attributes:
        h_hat: The channel estimates ĥ, (K, L, N).
        errors: The covariances of their errors. `error_cov` gives them as an array.
        group: Each device's group, from 0 to G − 1, (K,).
        target: The gain t_k = γ_k ν_k with which each device's symbols should arrive, (K,).
        max_power: The limits P_k on |b_k|² in mW, (K,). A silent device has the limit 0.
        weight: The groups' priorities ω in the weighted sum-MSE, (G,).
        noise_power: The noise power δ² at one antenna, in the unit of `max_power`.
        symbol_correlation: The symbols' correlation matrix S, (K, K), or None for independent symbols.
        statistics: The channel statistics, or None where they are not known. Among them are `correlation` R,
            (K, L, N, N), `gain` β, (K, L), and each device's `pilot`, (K,).
        memory: Arrays that a design keeps from round to round, by name.
        share: Each device's weight γ in its group, (K,). None stands for equal weights.
        devices: The index of each of these K scheduled devices among all devices of the trial, (K,).
        hardware_power: The limits in mW before a privacy budget lowered them, (K,), or None without a budget.
        notes: What `shared` and `record` work on.
    """

    h_hat: ComplexArray
    errors: ErrorCovariance
    group: IntArray
    target: FloatArray
    max_power: FloatArray
    weight: FloatArray
    noise_power: float
    symbol_correlation: FloatArray | None = None
    statistics: ChannelStatistics | None = None
    memory: Memory = field(default_factory=dict)
    share: FloatArray | None = None
    devices: IntArray | None = None
    hardware_power: FloatArray | None = None
    notes: Notes = field(default_factory=Notes)

    @property
    def shared(self) -> Memory:
        """Numbers and arrays that all of the scheme's hooks on the server share, by name."""
        return self.notes.shared

    def record(self, name: str, value: ArrayLike) -> None:
        """Put a number, or one for each group, into the column `own_NAME` of metrics.csv.

        A round's column holds the mean of all that has been recorded under the name in that round.
        """
        self.notes.record(name, value)

    def make_storable(self, owner: str) -> None:
        """Refuse what a checkpoint cannot hold, after the hook `owner` has had this problem."""
        make_storable(self.memory, owner, "problem.memory")
        self.notes.make_storable(owner, "problem")

    @property
    def error_cov(self) -> ComplexArray:
        """The covariances C of the estimation errors, (K, L, N, N)."""
        return self.errors.matrices

    @cached_property
    def members(self) -> BoolArray:
        """Which devices belong to each group, (G, K)."""
        members: BoolArray = self.group == np.arange(len(self.weight))[:, None]
        return members

    @cached_property
    def targets(self) -> FloatArray:
        """The vectors t_g, (G, K), which hold γ_k ν_k for the devices of group g and 0 for the others."""
        return self.members * self.target

    def silent(self, b: ComplexArray) -> BoolArray:
        """Mark the devices that have something to send but get no power from b, in b's shape (..., K)."""
        return np.asarray((b == 0) & (self.target > 0))

    def factor(self, b: ComplexArray) -> FloatArray:
        """Return the factor, (G,), that turns each group's sum over the devices that send into an average.

        It is Σγ over the whole group divided by Σγ over the devices that b, (K,), does not silence, or 1 if
        b silences them all.
        """
        share = (self.target > 0).astype(float) if self.share is None else self.share
        total = self.members @ share
        of_senders = self.members @ (share * ~self.silent(b))
        return np.asarray(np.where(of_senders > 0, total, 1) / np.where(of_senders > 0, of_senders, 1))

    def among_senders(self, b: ComplexArray) -> "DesignProblem":
        """Return the problem in which the devices that b, (K,), silences leave their weight to the rest."""
        silent = self.silent(b)
        if not silent.any():
            return self
        scale = self.factor(b)[self.group] * ~silent
        share = None if self.share is None else self.share * scale
        return replace(self, target=self.target * scale, max_power=self.max_power * ~silent, share=share)

    def of_devices(self, devices: BoolArray | slice) -> "DesignProblem":
        """Return the problem of some of the devices, with independent symbols and without the statistics."""
        return DesignProblem(
            h_hat=self.h_hat[devices],
            errors=ErrorCovariance(self.error_cov[devices], self.errors.interference),
            group=self.group[devices],
            target=self.target[devices],
            max_power=self.max_power[devices],
            weight=self.weight,
            noise_power=self.noise_power,
        )

    def read_only(self) -> "DesignProblem":
        """Return a view of the problem for a user's hook, through which only its memories can be changed."""
        values = {entry.name: getattr(self, entry.name) for entry in fields(self)}
        arrays: dict[str, Any] = {key: read_only(x) for key, x in values.items() if isinstance(x, np.ndarray)}
        errors = ErrorCovariance(read_only(self.error_cov), self.errors.interference)
        return replace(self, errors=errors, **arrays)

    def known_statistics(self, needed_by: str) -> ChannelStatistics:
        """Return `statistics`, or refuse the design named `needed_by` if they are not known."""
        if self.statistics is None:
            raise InputError(
                f"scheme: {needed_by} needs channel statistics, which estimates alone do not give. Use `run`."
            )
        return self.statistics

    def disturbance(self, b: ComplexArray) -> ComplexArray:
        """Return the covariance in mW of all that the estimates do not explain at each site, (L, N, N).

        It is A_l = Σ_k |b_k|² C_kl + δ² I for b in √mW, (K,), plus any interference from outside the network.
        """
        return self.errors.weighted_sum(np.abs(b) ** 2) + self.noise_power * np.eye(self.h_hat.shape[2])


@dataclass(frozen=True)
class Design:
    """The transmit coefficients and combiners of one coherence block.

    Attributes:
        b: Transmit coefficients in √mW, (K,).
        v: Combiners, (G, L, N). Group g's estimate is Σ_l v[g, l]ᴴ y_l.
        trace: The weighted sum-MSE, given the estimates, at the start and after each iteration of the solver.
    """

    b: ComplexArray
    v: ComplexArray
    trace: FloatArray
