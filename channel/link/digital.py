"""A digital uplink: each device sends bits, which are decoded without error at the Shannon rate.

Under `mmse` all send at once, at full power. With M = diag(b)ᴴĤᴴA⁻¹Ĥ·diag(b) and A = Σ|b|²C + δ²I, a device's
MMSE combiner gives 1 + SINR = 1/[(I + M)⁻¹]_kk. Under `tdma` they send in turn, each behind a pilot symbol of
its own. With many blocks, a rate is the mean over a sample of them.
"""

import math
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from flower_ota.channel.arrays import FloatArray, Vector, adjoint
from flower_ota.channel.design.choose import serving_sites
from flower_ota.channel.design.problem import DesignProblem
from flower_ota.channel.link.base import Medium, Reception, Signal
from flower_ota.channel.radio import Radio

_SAMPLED_BLOCKS, _EXACT_BITS = 16, 32
# A device with a lower rate, in bits a symbol, has no link and would never be done.
_NO_LINK = 1e-12


def quantised(symbols: Vector, bits: int, rng: np.random.Generator) -> tuple[Vector, float]:
    """Return symbols rounded at random, without bias, to even levels over their range; and the variance."""
    low, step = symbols.min(), np.ptp(symbols) / np.float32(2**bits - 1)
    if bits >= _EXACT_BITS or step == 0:
        return symbols, 0.0
    place = (symbols - low) / step
    rest = place - (below := np.floor(place))
    rounded: Vector = low + step * (below + (rng.random(len(rest), np.float32) < rest))
    return rounded, float(step) ** 2 * float(np.vdot(rest, 1 - rest)) / len(rest)


class DigitalLink(Medium):
    """The server averages the devices that have a link."""

    def _pilot_radio(self, devices: int) -> Radio:
        if self.scheme.access != "tdma":
            return self.radio
        # K orthogonal pilots at a Kth of the power give the estimates of one symbol each, sent in turn.
        power = max(-150, self.radio.pilot_power_dbm - 10 * math.log10(devices))
        return replace(self.radio, pilots="orthogonal", pilot_power_dbm=power)

    def rates(self, problem: DesignProblem) -> FloatArray:
        """Return each device's bits a symbol in one block."""
        power, serves = problem.max_power, serving_sites(problem, self.scheme)
        if self.scheme.access == "tdma":
            noise = problem.noise_power * np.eye(problem.h_hat.shape[2])
            own = power[:, None, None, None] * problem.error_cov + noise
            by_site = np.vecdot(problem.h_hat, np.linalg.solve(own, problem.h_hat[..., None])[..., 0]).real
            return np.asarray(np.log2(1 + power * (by_site * serves[problem.group]).sum(axis=1)))
        arriving = problem.h_hat.transpose(1, 2, 0) * np.sqrt(power)
        white = np.linalg.solve(np.linalg.cholesky(problem.disturbance(np.sqrt(power) + 0j)), arriving)
        rates = np.zeros(len(power))
        for members, sites in zip(problem.members, serves, strict=True):
            rows = white[sites].reshape(-1, len(power))
            remaining = np.linalg.inv(np.eye(len(power)) + adjoint(rows) @ rows).diagonal().real
            rates[members] = -np.log2(remaining[members])
        return rates

    def send(self, server_round: int, signals: Mapping[int, Signal]) -> Reception:
        """See `Medium`."""
        reception, target = Reception.empty(self._lengths), np.zeros(len(self._group))
        target[list(signals)] = [signal.target for signal in signals.values()]
        count = min(_SAMPLED_BLOCKS, self.sounding.batch) if self.radio.block_symbols else 1
        problems = (
            replace(self._problem(each.astype(complex)), max_power=self._max_power * (target > 0))
            for each in self.sounding.observe(server_round, 0, count)[1]
        )
        rates = np.mean([self.rates(self._foreseen(problem)) for problem in problems], axis=0)
        heard = (target > 0) & (rates > _NO_LINK)
        shares = [np.bincount(self._group, each, len(self._lengths)) for each in (target, target * heard)]
        for device in np.flatnonzero(heard).tolist():
            group, rng = self._group[device], self.sounding.rng("quantising", server_round, device)
            gain = float(target[device] * shares[0][group] / shares[1][group])
            symbols, variance = quantised(signals[device].symbols, self.scheme.bits, rng)
            reception.sums[group] += gain * symbols
            reception.mse[group] += gain**2 * variance
        for device in np.flatnonzero((target > 0) & ~heard).tolist():
            reception.mse[self._group[device]] += target[device] ** 2
        self._add_costs(reception, np.where(heard, rates, np.inf))
        return reception

    def _add_costs(self, reception: Reception, rates: FloatArray) -> None:
        in_turn = self.scheme.access == "tdma"
        range_bits = 2 * _EXACT_BITS * (self.scheme.bits < _EXACT_BITS)
        slots = np.ceil((self.scheme.bits * np.array(self._lengths)[self._group] + range_bits) / rates)
        length = 1 if in_turn else self.sounding.statistics.pilot_length
        blocks = (
            np.ceil(slots / (self.radio.block_symbols - length)) if self.radio.block_symbols else slots > 0
        )
        pilots = length * blocks
        done = np.cumsum(slots + pilots) * (slots > 0) if in_turn else slots + pilots
        np.maximum.at(reception.channel_uses, self._group, done)
        radiated = slots * self._max_power + pilots * 10 ** (self.radio.pilot_power_dbm / 10)
        np.add.at(reception.radiated, self._group, radiated)
        total = np.sum if in_turn else np.max
        streams = 1 if in_turn else int((slots > 0).sum())  # at Level 2 an AP sends one for each device
        load = self._fronthaul_load(streams, int(total(slots)), int(total(pilots)))
        reception.fronthaul_scalars = load.pilots + load.signals + load.combiners * float(total(blocks))
