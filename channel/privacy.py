"""Differential privacy from the receiver's noise, after Liu and Simeone (arXiv:2006.05459).

The observer sees every antenna, and knows the channels and all other updates. It must tell whether a device
sent its update or zeros. With `clip`, that device's symbols have an energy of at most n, so a round is a
Gaussian mechanism with μ² = 2n·|b|²‖h‖²/δ² in its best block. μ² adds up over the rounds, and ε solves

    δ = Φ(μ/2 − ε/μ) − e^ε·Φ(−μ/2 − ε/μ).
"""

import functools
import math
from typing import TYPE_CHECKING

import numpy as np
from scipy.optimize import brentq
from scipy.special import log_ndtr, ndtr

from flower_ota.channel.arrays import AnyArray, FloatArray, IntArray, Memory
from flower_ota.channel.checks import InputError

if TYPE_CHECKING:
    from flower_ota.channel.scenario import Scenario

# The owner of the memory that holds the account.
PRIVACY = "privacy"
# Beyond this μ², e^ε·Φ(…) is lost in rounding. Leaving it out can only raise ε.
_HUGE = 1e10


def _delta(mu: float, epsilon: float) -> float:
    subtracted = math.exp(epsilon + log_ndtr(-mu / 2 - epsilon / mu)) if mu**2 < _HUGE else 0
    return float(ndtr(mu / 2 - epsilon / mu) - subtracted)


def epsilon_of(mu: float, delta: float) -> float:
    """Return the ε of a Gaussian mechanism."""
    if mu == 0 or _delta(mu, 0) <= delta:
        return 0.0
    return float(brentq(lambda epsilon: _delta(mu, epsilon) - delta, 0, 1.001 * mu * (mu / 2 + 40)))


@functools.cache
def mu_of(epsilon: float, delta: float) -> float:
    """Undo `epsilon_of`."""
    return float(
        brentq(lambda mu: _delta(mu, epsilon) - delta, 1e-12, 1 + 2 * math.sqrt(epsilon), xtol=1e-300)
    )


def has_privacy(scenario: "Scenario") -> bool:
    """Tell whether updates are clipped and go through the noise, so that there is an ε."""
    scheme = scenario.scheme
    return scheme.clip is not None and scheme.has_radio and not scheme.access


def check_privacy(scenario: "Scenario") -> None:
    """Refuse whatever would make ε too small."""
    scheme = scenario.scheme
    if scheme.epsilon is not None and scenario.rounds is None:
        raise InputError("epsilon: a budget needs the run's number of rounds. Use a config, or clip alone.")
    if not has_privacy(scenario):
        return
    leaks = {
        "a sketch goes past the noise": scheme.symbols == "correlated",
        "a scheduler of your own may depend on the data": "scheduler" in scheme.own_code,
        "an impairment of your own may add energy": bool(scenario.radio.impairments),
        "the other base stations hear a group's turn too": scheme.level.is_cellular and scenario.takes_turns,
    }
    for leak, holds in leaks.items():
        if holds:
            raise InputError(f"clip: its ε would not hold, since {leak}. Leave one of them out.")


def spent_epsilon(scenario: "Scenario", group: int, memory: dict[str, Memory]) -> float:
    """Return the ε of a group's worst device so far."""
    spent = memory.get(PRIVACY, {}).get("mu_squared", np.zeros(len(scenario.group)))
    return epsilon_of(math.sqrt(spent[scenario.group == group].max()), scenario.privacy_delta)


class Accountant:
    """One round's account. `memory` has each device's μ² so far; `entries` are what each device sends."""

    def __init__(self, scenario: "Scenario", server_round: int, entries: IntArray, memory: Memory) -> None:
        self._scenario, self._round, self._memory = scenario, server_round, memory
        self._before = memory.setdefault("mu_squared", np.zeros(len(entries)))
        self._now = np.zeros(len(entries))
        energy = entries / 2 if scenario.scheme.packing == "complex" else entries
        self._cost = 2 * energy.clip(min=1) / scenario.radio.noise_power
        epsilon = scenario.scheme.epsilon
        budget = math.inf if epsilon is None else mu_of(epsilon, scenario.privacy_delta) ** 2
        self._left = (budget - self._before).clip(min=0)

    def power_limits(self) -> FloatArray:
        """Return the |b|² at which each device's mean channel spends its share of what it has left."""
        scenario = self._scenario
        mean_gain = np.trace(scenario.fading.correlation, axis1=2, axis2=3).real.sum(axis=1)
        rounds_left = max(1, (scenario.rounds or 0) - self._round + 1)
        return np.asarray(self._left / rounds_left / (self._cost * mean_gain).clip(min=1e-300))

    def spend(self, devices: IntArray, h: AnyArray, b: AnyArray) -> AnyArray:
        """Charge some blocks' b (B, K). Return it, lowered where a strong channel would break the budget."""
        gain = (np.abs(h.astype(complex)) ** 2).sum(axis=(2, 3))
        wanted = self._cost[devices] * gain * np.abs(b) ** 2
        allowed = np.minimum(wanted, self._left[devices])
        self._now[devices] = np.maximum(self._now[devices], allowed.max(axis=0))
        self._memory["mu_squared"] = self._before + self._now
        return np.asarray(b * np.sqrt(np.divide(allowed, wanted, out=np.ones(b.shape), where=wanted > 0)))
