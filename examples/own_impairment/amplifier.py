"""A nonlinear amplifier in Rapp's model, which compresses |x| softly as it nears saturation.

flower-ota run examples/own_impairment/config.yaml
"""

import numpy as np


class Rapp:
    def __init__(self, backoff_db=3.0, smoothness=2.0):
        self.headroom = 10 ** (backoff_db / 10)
        self.order = 2 * smoothness

    def transmit(self, x, context):
        saturation = np.sqrt(self.headroom * context.max_power)[:, None]
        return x / (1 + (np.abs(x) / saturation) ** self.order) ** (1 / self.order)
