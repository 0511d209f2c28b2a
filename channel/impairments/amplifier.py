"""A power amplifier that saturates."""

import numpy as np

from flower_ota.channel.arrays import AnyArray, from_db
from flower_ota.channel.impairments.base import Impairment, ImpairmentContext
from flower_ota.channel.keys import Key


class Amplifier(Impairment):
    """A limiter that saturates `amplifier_backoff_db` above the device's limit P on the mean power.

    It clips the amplitude at A = √(P·10^(backoff/10)) and keeps the phase. The design does not allow for it.
    """

    keys = (Key("amplifier_backoff_db", (-60, 60), 3),)
    is_analogue = True

    def transmit(self, x: AnyArray, context: ImpairmentContext) -> AnyArray:
        """Return the clipped signal x·min(1, A/|x|) in √mW, (senders, slots)."""
        saturation = np.sqrt(context.max_power * from_db(self.value)).astype(np.float32)[:, None]
        return np.asarray(x * (saturation / np.maximum(np.abs(x), saturation)))
