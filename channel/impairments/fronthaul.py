"""A fronthaul that carries only a few bits for each real number.

The receiver knows the quantiser of receive/quantiser.py, and designs for its noise. Once the quantiser's gain
1 − r is divided out, that noise has ε = r/(1 − r) times the power of the input. This power is linear in each
|b|², so the noise acts like a larger estimation error in the MSE of arXiv:2501.17874, Section III-A. With Q =
ĥĥᴴ + C for each device and AP:

    C becomes C + ε·diag(Q) at Level 3, and C + ε·Q at Levels 1 and 2;    δ² becomes (1 + ε)·δ².

Correlated symbols also add up coherently at the quantiser's input. The design leaves that term out, but the
predicted MSE includes it.
"""

from dataclasses import replace

import numpy as np

from flower_ota.channel.arrays import AnyArray, ComplexArray, FloatArray
from flower_ota.channel.covariance import ErrorCovariance
from flower_ota.channel.design.problem import DesignProblem
from flower_ota.channel.impairments.base import Impairment
from flower_ota.channel.keys import Key
from flower_ota.channel.receive.quantiser import MOST_BITS, Quantiser, lloyd_max
from flower_ota.channel.receive.receivers import Receiver
from flower_ota.channel.transmit.transmission import Transmission


class FewBits(Impairment):
    """Level 3 quantises each antenna's signal, and Levels 1 and 2 each local estimate."""

    keys = (Key("fronthaul_bits", (1, MOST_BITS), 2),)

    @property
    def _quantiser(self) -> Quantiser:
        return lloyd_max(self.value)

    def with_known_impairments(self, problem: DesignProblem, level: Receiver) -> DesignProblem:
        """Return the problem with the quantisation noise added to C, to δ² and to any interference."""
        if not level.has_fronthaul:
            return problem
        h_hat = problem.h_hat
        excess = self._quantiser.excess
        second_moment = h_hat[..., None] * h_hat[..., None, :].conj() + problem.error_cov

        # Level 3 quantises each antenna by itself, so its noise has only diagonal entries.
        noise_factor = excess * (1 if level.combines_at_aps else np.eye(h_hat.shape[2]))
        interference = problem.errors.interference
        if interference is not None:
            interference = (1 + noise_factor) * interference
        errors = ErrorCovariance(problem.error_cov + noise_factor * second_moment, interference)
        return replace(problem, errors=errors, noise_power=(1 + excess) * problem.noise_power)

    def further_error(
        self, problem: DesignProblem, b: ComplexArray, v: ComplexArray, level: Receiver
    ) -> FloatArray | float:
        """Return the quantisation noise that the correlation S of the symbols adds to each group's MSE, (G,).

        If device k reaches a quantiser with the gain a_k, the input has the extra power Σ_{k≠i}
        S_ki·a_k*·a_i.
        """
        if problem.symbol_correlation is None or not level.has_fronthaul:
            return 0.0
        # The gains a are (K, L, N) at the antennas, and (K, G, L) at the local estimates.
        gains = problem.h_hat * b[:, None, None]
        if level.combines_at_aps:
            gains = np.einsum("gln,kln->kgl", v.conj(), gains)
        cross_correlation = problem.symbol_correlation - np.eye(len(b))
        coherent = (np.tensordot(cross_correlation, gains, axes=1) * gains.conj()).real.sum(axis=0)

        # The CPU adds the local estimates as they are, but weights the antennas' signals by v.
        power = coherent.sum(axis=1) if level.combines_at_aps else np.tensordot(np.abs(v) ** 2, coherent)
        return np.asarray(self._quantiser.excess * power)

    def distort(self, transmission: Transmission, normal: AnyArray) -> Transmission:
        """Return the transmission with the quantiser attached, if the receiver has a fronthaul."""
        if not transmission.level.has_fronthaul:
            return transmission
        return replace(transmission, quantiser=self._quantiser)
