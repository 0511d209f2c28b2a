"""A fronthaul of few bits. The receiver knows the quantiser, and designs for its noise.

Once the gain 1 − r is divided out, the quantiser adds noise of ε = r/(1 − r) times its input's power. That
power is linear in each |b|², so the noise is one more estimation error: with Q = ĥĥᴴ + C at each AP,

    C becomes C + ε·diag(Q) at Level 3, and C + ε·Q at Levels 1 and 2;    δ² becomes (1 + ε)·δ².

Correlated symbols also add up coherently there. The design leaves that out, and the predicted MSE has it.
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
        """See `Impairment`."""
        if not level.has_fronthaul:
            return problem
        h, excess = problem.h_hat, self._quantiser.excess
        power = h[..., None] * h[..., None, :].conj() + problem.error_cov
        kept = excess * (1 if level.combines_at_aps else np.eye(h.shape[2]))
        outside = problem.errors.interference
        errors = ErrorCovariance(
            problem.error_cov + kept * power, None if outside is None else (1 + kept) * outside
        )
        return replace(problem, errors=errors, noise_power=(1 + excess) * problem.noise_power)

    def further_error(
        self, problem: DesignProblem, b: ComplexArray, v: ComplexArray, level: Receiver
    ) -> FloatArray | float:
        """See `Impairment`."""
        if problem.symbol_correlation is None or not level.has_fronthaul:
            return 0.0
        arriving = problem.h_hat * b[:, None, None]
        streams = np.einsum("gln,kln->kgl", v.conj(), arriving) if level.combines_at_aps else arriving
        between = problem.symbol_correlation - np.eye(len(b))
        coherent = (np.tensordot(between, streams, axes=1) * streams.conj()).real.sum(axis=0)
        power = coherent.sum(axis=1) if level.combines_at_aps else np.tensordot(np.abs(v) ** 2, coherent)
        return np.asarray(self._quantiser.excess * power)

    def distort(self, transmission: Transmission, normal: AnyArray) -> Transmission:
        """See `Impairment`."""
        return (
            replace(transmission, quantiser=self._quantiser)
            if transmission.level.has_fronthaul
            else transmission
        )
