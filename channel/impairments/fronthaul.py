"""A fronthaul of few bits. The receiver knows the quantiser, and designs for its noise.

Once the gain 1 − r is divided out, the quantiser adds noise of ε = r/(1 − r) times its input's power. That
power is linear in each |b|², so the noise is one more estimation error: with Q = ĥĥᴴ + C at each AP,

    C becomes C + ε·diag(Q) at Level 3, and C + ε·Q at Levels 1 and 2;    δ² becomes (1 + ε)·δ².
"""

from dataclasses import replace

import numpy as np

from flower_ota.channel.arrays import AnyArray
from flower_ota.channel.covariance import ErrorCovariance
from flower_ota.channel.design.problem import DesignProblem
from flower_ota.channel.impairments.base import Impairment
from flower_ota.channel.receive.quantiser import Quantiser, lloyd_max
from flower_ota.channel.transmit.burst import Burst


class FewBits(Impairment):
    """Level 3 quantises each antenna's signal, and Levels 1 and 2 each local estimate."""

    key = "fronthaul_bits"

    @property
    def _quantiser(self) -> Quantiser:
        return lloyd_max(self.radio.fronthaul_bits)

    def foreseen(self, problem: DesignProblem, receiver: str) -> DesignProblem:
        """See `Impairment`."""
        if receiver == "cellular":
            return problem
        h, excess = problem.h_hat, self._quantiser.excess
        power = h[..., None] * h[..., None, :].conj() + problem.error_cov
        errors = problem.error_cov + excess * (power * np.eye(h.shape[2]) if receiver == "level3" else power)
        return replace(
            problem, errors=ErrorCovariance(errors), noise_power=(1 + excess) * problem.noise_power
        )

    def distort(self, burst: Burst, normal: AnyArray) -> Burst:
        """See `Impairment`."""
        return burst if burst.receiver == "cellular" else replace(burst, quantiser=self._quantiser)
