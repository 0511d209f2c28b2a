"""`AirComp`, which simulates over-the-air averaging of any vectors, for use in a script or a notebook.

It uses the same radio as a training run, but involves no learning, and imports neither PyTorch nor Flower.
"""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from numbers import Integral
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from flower_ota.channel.arrays import AnyArray, ComplexArray, FloatArray, IntArray
from flower_ota.channel.checks import InputError
from flower_ota.channel.design.problem import DesignProblem
from flower_ota.channel.exchange import Exchange
from flower_ota.channel.ledger import Status
from flower_ota.channel.memory import JobMemory
from flower_ota.channel.models.network import Network
from flower_ota.channel.radio import Radio
from flower_ota.channel.randomness import Streams
from flower_ota.channel.scenario import RadioGroup, Scenario
from flower_ota.loaded import (
    AnyChannel,
    AnyScheme,
    checked_uplink,
    loaded_channel_settings,
    loaded_network,
    loaded_radio,
    loaded_scheme,
)
from flower_ota.monte_carlo import MonteCarloResult, run_monte_carlo
from flower_ota.strategies.layout import Layout
from flower_ota.strategies.measures import exchange_columns
from flower_ota.strategies.multi_task import MultiTaskStrategy
from flower_ota.strategies.strategy import Aggregate
from flower_ota.usercode.channels import channel_model

logger = logging.getLogger("flower_ota")

_LARGEST = 1e15


@dataclass(frozen=True)
class AirCompResult:
    """The estimates, errors and costs of one round of `AirComp.average`.

    There are G groups, and L sites (access points or base stations) with N antennas each. An MSE is a mean
    over the entries of a vector, in the square of the vectors' own unit. A number that does not exist, such
    as the predicted MSE of a user's own detector, is NaN.

    Attributes:
        estimates: For each group, the receiver's estimate of the weighted average, (entries,).
        exact: For each group, the true weighted average over the devices that were scheduled and have a link,
            (entries,).
        mse_predicted: The value of `mse_measured` that the closed-form expression predicts, (G,).
        mse_measured: The MSE that the channel alone causes, (G,). It compares the entries that are sent with
            what the same scheme would deliver over a perfect channel. So it leaves out the errors of `clip`,
            `keep`, sending signs, an encoding, and the median over `subgroups`.
        mse_total: The MSE between `estimates` and `exact`, which includes all those errors, (G,).
        channel_uses: The number of pilot and data symbols that pass until each group has finished, (G,).
        energy_joules: The energy that each group's devices have radiated, in joules, (G,).
        devices: For each group, the devices that have transmitted, counted from 0 within the group.
        b: The transmit coefficients in the first coherence block, in √mW, (K,), for the K devices that were
            scheduled in that block. It is None for a scheme that has no such coefficients.
        v: The receive combiners in that block, (G, L, N), or None.
        problem: The design problem of that block, which holds what the receiver knew, or None.
        recorded: For each group, the values that the scheme's own functions have stored with
            `record(NAME, value)`, under the names `own_NAME`.
    """

    estimates: list[FloatArray]
    exact: list[FloatArray]
    mse_predicted: FloatArray
    mse_measured: FloatArray
    channel_uses: FloatArray
    energy_joules: FloatArray
    devices: list[IntArray]
    b: ComplexArray | None = None
    v: ComplexArray | None = None
    problem: DesignProblem | None = None
    mse_total: FloatArray = field(default_factory=lambda: np.zeros(0), kw_only=True)
    recorded: list[dict[str, float]] = field(default_factory=list, kw_only=True)


class AirComp:
    """Over-the-air averaging of several groups' vectors, with no learning.

    An object stands for one network, whose positions and shadowing are drawn once. Each call of `average` is
    one round, with new small-scale fading and noise.

    Args:
        scheme: How the vectors are aggregated. Give the name of a preset, a `Scheme`, or a mapping of a
            scheme's keys, in which `base` names the preset to start from.
        groups: The number of devices in each group. Each group has an average of its own.
        network: The positions and sizes of the access points and base stations, as a `Network` or a mapping
            of its keys. The default is the paper's network, or a single antenna for the channels `awgn` and
            `iid`.
        radio: The powers, the noise and the impairments, as a `Radio` or a mapping of its keys. The default
            is the paper's radio.
        channel: The fading, as a `Channel`, a mapping of its keys, or only its `model`, which is a name or
            your own function. The default is the paper's correlated Rayleigh fading.
        seed: The seed from which the positions, the fading and the noise are drawn.
    """

    def __init__(
        self,
        scheme: AnyScheme = "level3-balanced",
        groups: Sequence[int] = (10, 10, 10),
        network: Network | Mapping[str, Any] | None = None,
        radio: Radio | Mapping[str, Any] | None = None,
        channel: AnyChannel = None,
        seed: int = 0,
    ) -> None:
        if (
            np.ndim(groups) != 1
            or not len(groups)
            or not all(isinstance(n, Integral) and n > 0 for n in groups)
        ):
            raise InputError(
                f"groups: {groups!r:.60} is not valid. List each group's number of devices, as in [10, 10]."
            )
        channel_settings = loaded_channel_settings(channel)
        model = channel_model(channel_settings)
        scenario = Scenario(
            network=loaded_network(network, channel),
            radio=loaded_radio(radio),
            scheme=loaded_scheme(scheme),
            groups=[RadioGroup(int(size)) for size in groups],
            streams=Streams(seed),
            model=channel_settings.applied_to(model),
        )
        self._uplink = checked_uplink(scenario, channel_settings, model)
        if not scenario.scheme.has_reports and not scenario.scheme.has_fixed_scale:
            logger.warning(
                "side_channel: with none, the receiver has to learn the scale of the vectors during the "
                "first rounds, so their estimates are poor. Leave about ten rounds out of any mean."
            )
        self._memory: JobMemory = {}
        self._strategies: MultiTaskStrategy | None = None
        self._rounds_done = 0

    def average(
        self, vectors: Sequence[ArrayLike], weights: Sequence[ArrayLike] | None = None
    ) -> AirCompResult:
        """Send one vector from each device, and return each group's estimate of its weighted average.

        The average is Σ_k γ_k x_k, where x_k is the vector of device k, and γ_k is its weight divided by the
        sum of the weights of the group's devices that take part. The vectors are treated as model updates.

        Args:
            vectors: One array of the shape (devices, entries) for each group. The groups may differ in their
                numbers of entries. The numbers must be real, unless the scheme has `normalise: false`.
            weights: One array of the shape (devices,) for each group, in any unit, such as numbers of
                samples. A device with the weight 0 does not send. By default all devices have equal weights.

        Returns:
            The estimates, with their errors and the cost of the round.
        """
        scenario = self._uplink.scenario
        rows = _checked("vectors", vectors, scenario.sizes, 2, may_be_complex=not scenario.scheme.normalise)
        if weights is None:
            weights = [np.ones(size) for size in scenario.sizes]
        amounts = _checked("weights", weights, scenario.sizes, 1)
        if any((amount < 0).any() or not amount.any() for amount in amounts):
            raise InputError(
                "weights: some are negative, or all of a group's are 0. Give numbers of at least 0, with at "
                "least one above 0 in each group."
            )

        # Each vector is an update to a model of zeros, so the recovered model is the estimate.
        real_rows = [_as_real(group_rows) for group_rows in rows]
        zeros = [{"entries": np.zeros(group_rows.shape[1], np.float32)} for group_rows in real_rows]
        layouts = [
            replace(Layout.of(model), is_complex=np.iscomplexobj(group_rows))
            for model, group_rows in zip(zeros, rows, strict=True)
        ]
        if self._strategies is None or self._strategies.layouts != layouts:
            self._strategies = MultiTaskStrategy(self._uplink, layouts, self._memory)
        strategies = self._strategies

        self._rounds_done += 1
        server_round = self._rounds_done
        schedule = self._uplink.schedule(server_round, server_round, self._memory)
        uploads = []
        for group, model in enumerate(zeros):
            downlink = strategies.downlink(group, server_round, model)
            devices = np.flatnonzero(scenario.group == group)
            sends = schedule.present[devices] & (amounts[group] > 0)
            if sends.any():
                updates = {"entries": real_rows[group] if sends.all() else real_rows[group][sends]}
                examples = amounts[group][sends].astype(float)
                uploads.append(
                    strategies.strategies[group].encode_batch(devices[sends], updates, examples, downlink)
                )
        exchange = strategies.exchange(server_round, schedule, uploads)
        aggregates = [
            strategy.aggregate_fit(exchange, model)
            for strategy, model in zip(strategies.strategies, zeros, strict=True)
        ]
        return _result(scenario, exchange, aggregates, rows)

    def monte_carlo(self, draws: int, entries: int | Sequence[int] = 1000) -> MonteCarloResult:
        """Send many rounds of independent standard normal vectors, and return the MSE of each.

        A draw has the same distribution as one call of `average` with equal weights. It has new vectors,
        fading and noise, while the positions and the shadowing stay fixed. If the scheme's design has a
        closed form, many draws are computed at once. Otherwise `average` is called in a loop.
        docs/extending.md lists which settings allow the faster way.

        Each draw counts as one round of this object. So a second call gives new draws, and any state that
        lasts from round to round, such as that of `gain_feedback`, carries on through the draws and into
        later calls.

        Args:
            draws: The number of rounds.
            entries: The length of each device's vector: one number, or one for each group.

        Returns:
            The pair of arrays `mse_predicted` and `mse_measured`, each of the shape (draws, groups).
        """
        first_round = self._rounds_done + 1
        result = run_monte_carlo(self._uplink.scenario, self.average, first_round, draws, entries)
        self._rounds_done = first_round + len(result.mse_measured) - 1
        return result


def _result(
    scenario: Scenario, exchange: Exchange, aggregates: list[Aggregate], rows: list[AnyArray]
) -> AirCompResult:
    """Gather the result of a round from the groups' aggregates. `rows` holds each group's vectors."""
    reception = aggregates[0].reception
    members = [scenario.group == group for group in range(len(rows))]
    estimates = [
        aggregate.model["entries"].astype(float).view(complex if np.iscomplexobj(group_rows) else float)
        for aggregate, group_rows in zip(aggregates, rows, strict=True)
    ]
    exact = [
        exchange.reports.weight[mask] @ group_rows for mask, group_rows in zip(members, rows, strict=True)
    ]
    errors = [
        np.mean(abs(estimate - average) ** 2) for estimate, average in zip(estimates, exact, strict=True)
    ]
    measures = [exchange_columns(aggregate, scenario, group) for group, aggregate in enumerate(aggregates)]

    def column(name: str) -> FloatArray:
        return np.array([group_measures.get(name, np.nan) for group_measures in measures], float)

    problem, b, v = reception.first_block or (None, None, None)
    return AirCompResult(
        estimates=estimates,
        exact=exact,
        mse_predicted=column("mse_predicted"),
        mse_measured=column("mse_measured"),
        channel_uses=column("channel_uses"),
        energy_joules=column("energy_joules"),
        devices=[np.flatnonzero(reception.ledger.status[mask] == Status.SENT) for mask in members],
        b=b,
        v=v,
        problem=problem,
        mse_total=np.array(errors),
        recorded=[aggregate.recorded for aggregate in aggregates],
    )


def _as_real(rows: AnyArray) -> AnyArray:
    """Return real rows as they are, and complex ones with each real part followed by its imaginary part."""
    return np.ascontiguousarray(rows, np.complex64).view(np.float32) if np.iscomplexobj(rows) else rows


def _checked(
    key: str, given: Sequence[ArrayLike], sizes: Sequence[int], axes: int, may_be_complex: bool = False
) -> list[AnyArray]:
    """Return the argument `key` as one array for each group, or refuse it.

    Each array must have `axes` axes, of which the first has the group's number of devices from `sizes`.
    """
    wanted = (
        f"Give a list with one array {'(devices, entries)' if axes == 2 else '(devices)'} for each group."
    )
    if len(given) != len(sizes):
        raise InputError(f"{key}: there are {len(given)} for {len(sizes)} groups. {wanted}")
    arrays = [np.asarray(each) for each in given]
    for group, (array, size) in enumerate(zip(arrays, sizes, strict=True)):
        if array.ndim != axes or len(array) != size or not array.size:
            raise InputError(
                f"{key}[{group}]: its shape is {array.shape}, and the group has {size} devices. {wanted}"
            )
        if array.dtype.kind not in ("biufc" if may_be_complex else "biuf"):
            other_way = ", or set normalise to false" * (key == "vectors" and array.dtype.kind == "c")
            raise InputError(f"{key}[{group}]: it holds {array.dtype}. Give real numbers{other_way}.")
        if not np.abs(array).max() < _LARGEST:
            raise InputError(
                f"{key}[{group}]: it holds NaN, or numbers beyond {_LARGEST:g}. Give finite numbers of a "
                "smaller magnitude."
            )
    return arrays
