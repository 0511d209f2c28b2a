"""A random tenth of each update, with error feedback: what a device has not sent, it sends later."""

import numpy as np


class RandomTenth:
    def length(self, entries):
        return entries // 10

    def encode(self, vector, context):
        owed = vector + context.memory.get("owed", 0)
        chosen = context.shared_rng.choice(context.entries, context.entries // 10, replace=False)
        sent, owed[chosen] = owed[chosen], 0
        context.memory["owed"] = owed
        return sent

    def decode(self, average, context):
        vector = np.zeros(context.entries)
        vector[context.shared_rng.choice(context.entries, len(average), replace=False)] = average
        return vector
