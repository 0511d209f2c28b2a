"""The receiver's side of an analogue exchange: from what it knows to the coefficients b and combiners v.

The solvers and combiners themselves are in `channel/design/`. This module states their problem, and adds
what lasts for longer than a block: the privacy budget and the gain feedback.
"""

import functools
from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from flower_ota.channel.arrays import AnyArray, BoolArray, FloatArray
from flower_ota.channel.design.bias import GainFeedback
from flower_ota.channel.design.blocks import BlockDesigns, design_blocks, with_known_impairments
from flower_ota.channel.design.problem import DesignProblem
from flower_ota.channel.exchange import Exchange
from flower_ota.channel.link.frame import BlockBatch, Frame
from flower_ota.channel.memory import JobMemory
from flower_ota.channel.privacy import Accountant
from flower_ota.channel.receive.detector import detect, detect_freely, joined
from flower_ota.channel.sketch import estimate_correlation
from flower_ota.channel.sound.sounding import Sounding

# Scheduling by fading moves the true MSE away from the closed form by up to the share of the channels' power
# that lies in their estimation errors. Below this share, the closed form is still given.
_NEGLIGIBLE_ESTIMATION_ERROR = 0.05


@dataclass(frozen=True)
class BatchDesign:
    """The design of B coherence blocks, for K scheduled devices in G groups.

    Attributes:
        b: The coefficients by which the devices multiply their symbols, in √mW, (B, K).
        v: The combiners, (B, G, L, N).
        predicted_mse: The closed-form error in each block, or NaN where there is none, (B, G).
        problem: What the receiver knew of the first block.
        solution: What the solver returned. With correlated symbols, its b is for symbols of unit power.
        detector: A user's function that takes the place of v, as `detector(y, block)`.
    """

    b: AnyArray
    v: AnyArray
    predicted_mse: FloatArray
    problem: DesignProblem
    solution: BlockDesigns
    detector: Callable[[AnyArray, int], AnyArray] | None


class Designer:
    """Designs the blocks of one exchange. It reads the reports, and never the symbols."""

    def __init__(self, exchange: Exchange, sounding: Sounding, frame: Frame, memory: JobMemory) -> None:
        scenario = sounding.scenario
        self._reports = exchange.reports
        self._sounding = sounding
        self._scheme = scenario.scheme
        self._impairments = scenario.impairments
        self._memory = memory
        self._detected_parts: dict[int, list[AnyArray]] = defaultdict(list)
        # With reciprocity, nobody has estimated a device's channel in the other groups' beams.
        has_unknown_leaks = not sounding.has_uplink_pilots and sounding.statistics.pilot_length > 1
        # The closed form is for one channel in each block.
        changes_within_blocks = scenario.grid is not None and not scenario.grid.is_constant
        has_no_closed_form = self._scheme.detector or has_unknown_leaks or changes_within_blocks
        self._predicts_mse = not has_no_closed_form and not _is_selection_biased(exchange, sounding)
        self._accountant = None
        if scenario.has_privacy:
            self._accountant = Accountant(scenario, exchange, sounding.devices, frame.device_blocks, memory)
        self._feedback = None
        if self._scheme.gain_feedback:
            remembered = memory.setdefault(sounding.name_in_turn("gains"), {})
            self._feedback = GainFeedback(
                self._scheme.gain_feedback, scenario.group[sounding.members], remembered
            )

    def choose(self, h_hat: AnyArray, blocks: BlockBatch) -> BatchDesign:
        """Return b and v for some blocks, from their channel estimates `h_hat`, (B, K, L, N).

        The true channels are passed on only to evaluate the design: for Level 1's closed-form MSE, as in the
        paper, and for the privacy loss.
        """
        problem, symbol_rms = self._problem(h_hat[0], blocks)
        emphasis = self._feedback.emphasis[self._sounding.among_members] if self._feedback else None
        solution = design_blocks(problem, self._scheme, h_hat, blocks.channels.h, emphasis, self._impairments)
        if self._accountant:
            solution = replace(solution, b=self._accountant.spend(blocks.channels, solution.b))
        detector = functools.partial(self._detect, problem, solution, h_hat, blocks)
        return BatchDesign(
            b=solution.b / symbol_rms,
            v=solution.v,
            predicted_mse=solution.mse if self._predicts_mse else np.full(solution.mse.shape, np.nan),
            problem=problem,
            solution=solution,
            detector=detector if self._scheme.detector else None,
        )

    def _problem(self, h_hat: AnyArray, blocks: BlockBatch) -> tuple[DesignProblem, FloatArray]:
        """Return the design problem of one block, and the RMS by which it takes the symbols as divided."""
        is_sending = np.zeros(len(h_hat), bool)
        is_sending[blocks.senders] = True
        problem = self._sounding.problem(h_hat, blocks.statistics, self._reports, is_sending, self._memory)
        if self._accountant and self._scheme.epsilon is not None:
            limits = np.minimum(problem.max_power, self._accountant.power_limits)
            problem = replace(problem, max_power=limits, hardware_power=problem.max_power)
        if self._scheme.symbols != "correlated":
            return problem, np.ones(len(h_hat))

        # The sketches give the symbols' correlation, and their RMS within this section of the frame.
        sketches = np.zeros((len(h_hat), self._scheme.sketch_size))
        for sender in blocks.senders:
            device = self._sounding.devices[sender]
            of_group = self._reports.sketches[self._reports.group[device]]
            sketches[sender] = of_group[self._reports.row[device], blocks.section]
        correlation, rms = estimate_correlation(sketches, problem.group)
        problem = replace(
            problem,
            target=problem.target * rms,
            max_power=problem.max_power * rms**2,
            symbol_correlation=correlation,
        )
        return problem, np.where(rms > 0, rms, 1)

    def _detect(
        self,
        problem: DesignProblem,
        solution: BlockDesigns,
        h_hat: AnyArray,
        blocks: BlockBatch,
        y: AnyArray,
        block: int,
    ) -> AnyArray:
        """Run the user's detector on the antennas' signals y (L, N, slots) of one block."""
        problem = replace(problem, h_hat=h_hat[block].astype(complex))
        problem = with_known_impairments(problem, self._scheme, self._impairments)
        hook = self._scheme.hook("detector")
        if not self._scheme.passes_detections_on:
            return detect(hook, problem, solution.b[block], y)[blocks.groups]
        outputs = detect_freely(hook, problem, solution.b[block], y)
        for position in blocks.groups.tolist():
            self._detected_parts[self._sounding.groups[position]].append(outputs[position])
        return np.zeros((len(blocks.groups), y.shape[2]))

    @property
    def detections(self) -> dict[int, AnyArray]:
        """What the detector has returned for each group, where that goes to the encoding as it is."""
        return {g: joined(self._scheme.hook("detector"), parts) for g, parts in self._detected_parts.items()}

    def learn_from(self, device_gains: FloatArray, has_sent: BoolArray) -> None:
        """Tell the gain feedback how strongly each scheduled device has arrived, over its target."""
        if self._feedback:
            gains = np.zeros(len(self._sounding.members))
            is_heard = np.zeros(len(gains), bool)
            gains[self._sounding.among_members] = device_gains
            is_heard[self._sounding.among_members] = has_sent
            self._feedback.learn(gains, is_heard)


def _is_selection_biased(exchange: Exchange, sounding: Sounding) -> bool:
    """Tell whether the closed-form MSE is void, because the devices were scheduled for their fading.

    The channels of such devices no longer follow CN(0, R), which the estimator and its error covariance C
    assume. Level 1's closed form is evaluated on the true channels, and so still holds.
    """
    schedule = exchange.schedule
    if not sounding.scenario.scheme.level.is_central or not schedule.probed[sounding.devices].any():
        return False
    if schedule.chosen[schedule.probed & sounding.scenario.members_of(sounding.groups)].all():
        return False
    statistics = sounding.statistics
    error_power = np.einsum("klnn->k", statistics.error_covariance.matrices).real
    channel_power = np.einsum("klnn->k", statistics.correlation).real
    has_link = channel_power > 0
    return bool(np.mean(error_power[has_link] / channel_power[has_link]) > _NEGLIGIBLE_ESTIMATION_ERROR)
