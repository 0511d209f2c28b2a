"""An amplifier that saturates."""

import numpy as np

from flower_ota.channel.arrays import AnyArray, from_db
from flower_ota.channel.impairments.base import Impairment, ImpairmentContext
from flower_ota.channel.keys import Key


class Amplifier(Impairment):
    """A limiter on |x|, whose power is this far above the device's limit. Nobody designs for it."""

    keys = (Key("amplifier_backoff_db", (-60, 60), 3),)
    is_analogue = True

    def transmit(self, x: AnyArray, context: ImpairmentContext) -> AnyArray:
        """See `Impairment`."""
        saturation = np.sqrt(context.max_power * from_db(self.value)).astype(np.float32)[:, None]
        return np.asarray(x * (saturation / np.maximum(np.abs(x), saturation)))
