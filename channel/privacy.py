"""Differential privacy from the receiver's noise, after Liu and Simeone (arXiv:2006.05459).

The observer sees every antenna, also those of base stations that serve no group. It knows the channels and
all other devices' updates, and must tell whether one device sent its update or zeros. With `clip`, that
device's symbols have an energy of at most n. An exchange is then a Gaussian mechanism with

    μ² = 2n·|b|²·‖h‖²/δ²,

where δ² is the noise power, and |b|²‖h‖² is taken in the block in which it is largest, since all the energy
could lie there. The privacy loss μ² adds up over the exchanges. The reported ε then solves

    privacy_delta = Φ(μ/2 − ε/μ) − e^ε·Φ(−μ/2 − ε/μ).
"""

import functools
import math

import numpy as np
from scipy.optimize import brentq
from scipy.special import log_ndtr, ndtr

from flower_ota.channel.arrays import AnyArray, FloatArray, IntArray
from flower_ota.channel.checks import InputError
from flower_ota.channel.exchange import Exchange
from flower_ota.channel.memory import JobMemory
from flower_ota.channel.scenario import Scenario
from flower_ota.channel.sound.sounding import BlockChannels

# The name of the account in the job's memory.
PRIVACY = "privacy"
# Beyond this μ², e^ε·Φ(…) is lost in rounding. Leaving it out can only raise ε.
_HUGE_LOSS = 1e10


def _delta(mu: float, epsilon: float) -> float:
    subtracted = math.exp(epsilon + log_ndtr(-mu / 2 - epsilon / mu)) if mu**2 < _HUGE_LOSS else 0
    return float(ndtr(mu / 2 - epsilon / mu) - subtracted)


def epsilon_of(mu: float, delta: float) -> float:
    """Return the ε of a Gaussian mechanism with this μ, at the probability `delta`."""
    if mu == 0 or _delta(mu, 0) <= delta:
        return 0.0
    return float(brentq(lambda epsilon: _delta(mu, epsilon) - delta, 0, 1.001 * mu * (mu / 2 + 40)))


@functools.cache
def mu_of(epsilon: float, delta: float) -> float:
    """Return the largest μ of a Gaussian mechanism that has this ε at the probability `delta`."""
    lowest = 1e-12
    while _delta(lowest, epsilon) > delta:
        lowest /= 2
    highest = 1 + 2 * math.sqrt(epsilon)
    while _delta(highest, epsilon) < delta:
        highest *= 2
    return float(brentq(lambda mu: _delta(mu, epsilon) - delta, lowest, highest, xtol=1e-300, maxiter=500))


def privacy_leak(cause: str, remedy: str) -> InputError:
    """Return the refusal of something that would make ε too small."""
    return InputError(f"clip: its ε would not hold, since {cause}. {remedy}")


def check_privacy(scenario: Scenario) -> None:
    """Refuse the settings that would make ε too small."""
    scheme = scenario.scheme
    if scheme.epsilon is not None and scenario.rounds is None:
        raise InputError("epsilon: a budget needs the run's number of rounds. Use a config, or clip alone.")
    leaks = {
        "a sketch reaches the server without the channel's noise": scheme.symbols == "correlated",
        "a scheduler of your own may depend on the data": "scheduler" in scheme.own_code,
        "an aggregator may send the updates several times": scheme.aggregator is not None,
        "an impairment of your own may add energy": bool(scenario.radio.impairments),
        "the other base stations hear a group's turn too": scheme.level.is_cellular and scenario.takes_turns,
    }
    for cause, applies in leaks.items():
        if applies and scenario.has_privacy:
            raise privacy_leak(cause, "Leave one of them out.")


def privacy_loss(memory: JobMemory, devices: int) -> FloatArray:
    """Return the μ² that each device has spent so far. A node that has just joined has spent nothing."""
    loss = np.zeros(devices)
    spent = memory.get(PRIVACY, {}).get("mu_squared", ())
    loss[: len(spent)] = spent
    return loss


class Accountant:
    """Charges the privacy loss of one exchange to the account in the job's memory.

    Args:
        scenario: The trial's radio.
        exchange: The exchange.
        devices: The numbers of the K scheduled devices.
        blocks: The number of coherence blocks in which each of them sends, (K,).
        memory: The job's memory.
    """

    def __init__(
        self, scenario: Scenario, exchange: Exchange, devices: IntArray, blocks: IntArray, memory: JobMemory
    ) -> None:
        self._scenario = scenario
        self._server_round = exchange.server_round
        self._devices = devices
        self._blocks = blocks
        self._memory = memory
        self._loss_before = privacy_loss(memory, len(scenario.group))
        self._loss_now = np.zeros(len(devices))

        scheme = scenario.scheme
        # The control symbols of a scheme with no reports do not depend on the data.
        entries = exchange.entries[devices] - exchange.control_entries
        energy = entries / scheme.entries_per_slot
        self._sends = True if exchange.unannounced is None else ~exchange.unannounced[devices]
        self._loss_per_received_power = 2 * energy.clip(min=1) / scenario.noise_power
        budget = math.inf if scheme.epsilon is None else mu_of(scheme.epsilon, scenario.privacy_delta) ** 2
        self._budget_left = (budget - self._loss_before[devices]).clip(min=0)

    @functools.cached_property
    def power_limits(self) -> FloatArray:
        """The |b|² in mW at which each device expects to spend an even share of the budget that is left."""
        rounds_left = max(1, (self._scenario.rounds or 0) - self._server_round + 1)
        gain = np.zeros(len(self._devices))
        for count in np.unique(self._blocks).tolist():
            has_count = self._blocks == count
            gain[has_count] = self._scenario.observer.expected_gain(count)[self._devices[has_count]]
        loss_per_power = (self._loss_per_received_power * gain).clip(min=1e-300)
        return np.asarray(self._budget_left / rounds_left / loss_per_power)

    def spend(self, channels: BlockChannels, b: AnyArray) -> AnyArray:
        """Charge for b (B, K), and return it, lowered where a strong channel would break the budget."""
        gain = (np.abs(channels.h.astype(complex)) ** 2).sum(axis=(2, 3)) + channels.idle_station_gain
        loss = self._loss_per_received_power * gain * np.abs(b) ** 2
        allowed = np.minimum(loss, self._budget_left)
        self._loss_now = np.maximum(self._loss_now, allowed.max(axis=0) * self._sends)
        total = self._loss_before.copy()
        total[self._devices] += self._loss_now
        self._memory[PRIVACY] = {"mu_squared": total}
        return np.asarray(b * np.sqrt(np.divide(allowed, loss, out=np.ones(b.shape), where=loss > 0)))
