"""The radio by itself, for a script or a notebook. It imports neither PyTorch nor Flower."""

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
    """One round. A number that does not exist, such as the predicted MSE of a detector, is NaN.

    There are G groups, and L sites with N antennas each. An MSE is in the vectors' own unit, squared.

    Attributes:
        estimates: Each group's estimate of its weighted average, (entries).
        exact: That average, over the devices that were scheduled and have a link, (entries).
        mse_predicted: The closed form of `mse_measured`, (G).
        mse_measured: The channel's own error, (G). It is the mean squared error of an entry that is sent,
            against what the same scheme would deliver with no channel. So it leaves out the effect of
            `clip`, `keep`, signs, an encoding, and the median over `subgroups`.
        mse_total: The whole error, with all those effects: the mean squared difference of `estimates` and
            `exact`, (G).
        channel_uses: The pilot and data symbols until each group is done, (G).
        energy_joules: What each group's devices have radiated, in joules, (G).
        devices: For each group, the numbers within it of the devices that sent.
        b: The first block's transmit coefficients in √mW, (K). None for a scheme that has none.
        v: Its combiners, (G, L, N).
        problem: What the receiver knew of it. Its K devices are those that were scheduled in that block.
        recorded: For each group, what the scheme's hooks have recorded, under the names `own_NAME`.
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

    Args:
        scheme: A preset's name, a `Scheme`, or its keys with a preset as their `base`.
        groups: Each group's number of devices.
        network: Where sites and devices stand, or its keys; the paper's by default.
        radio: Powers and impairments, or their keys; the paper's by default.
        channel: A `Channel`, its keys, or its model; the paper's Rayleigh fading by default.
        seed: Fixes positions, fading and noise.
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
                f"groups: {groups!r:.60} is not valid. List each group's devices, as in [10, 10]."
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
                "side_channel: with none, the first rounds find the vectors' scale, and their estimates are "
                "poor. Leave about ten rounds out of any mean."
            )
        self._memory: JobMemory = {}
        self._strategies: MultiTaskStrategy | None = None
        self._rounds_done = 0

    def average(
        self, vectors: Sequence[ArrayLike], weights: Sequence[ArrayLike] | None = None
    ) -> AirCompResult:
        """Send one round, with new fading and noise. The vectors are taken as updates.

        Args:
            vectors: One array (devices, entries) for each group. With `normalise: false`, it may be complex.
            weights: One array (devices) for each group, in any unit. By default all count alike.

        Returns:
            Each group's estimate of Σγ·vector, where γ is the weights over their sum; its error and its cost.
        """
        scenario = self._uplink.scenario
        rows = _checked("vectors", vectors, scenario.sizes, 2, may_be_complex=not scenario.scheme.normalise)
        if weights is None:
            weights = [np.ones(size) for size in scenario.sizes]
        amounts = _checked("weights", weights, scenario.sizes, 1)
        if any((amount < 0).any() or not amount.any() for amount in amounts):
            raise InputError("weights: some are negative, or all of a group's are 0. Give numbers above 0.")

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

        A draw has the distribution of one call of `average` with equal weights. It has new vectors, fading
        and noise, while the positions and the shadowing stay. Many draws are computed at once where the
        design has a closed form, and otherwise this is a loop of `average`. docs/extending.md lists which.

        Each draw counts as one round of this object. So a second call gives new draws, and whatever lasts
        from round to round, such as gain feedback, carries on through the draws and into later calls.

        Args:
            draws: The number of rounds.
            entries: The length of each device's vector: one number, or one for each group.

        Returns:
            The pair `mse_predicted` and `mse_measured`, each (draws, groups).
        """
        first_round = self._rounds_done + 1
        result = run_monte_carlo(self._uplink.scenario, self.average, first_round, draws, entries)
        self._rounds_done = first_round + len(result.mse_measured) - 1
        return result


def _result(
    scenario: Scenario, exchange: Exchange, aggregates: list[Aggregate], rows: list[AnyArray]
) -> AirCompResult:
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
                f"{key}[{group}]: it holds NaN, or numbers beyond {_LARGEST:g}. Give smaller ones."
            )
    return arrays
