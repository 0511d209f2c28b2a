"""What a server keeps of a group whose devices report nothing: one scale, tracked from two symbols."""

import numpy as np

from flower_ota.channel.arrays import Memory

_FIRST_SCALE = 1e-3
_SCALE_LIMITS = (1e-15, 1e15)
# The scale is steered to this many times the updates' mean size, which leaves room for the larger ones.
_MARGIN = 1.25
# The scale changes by at most this factor in a round.
_LARGEST_CHANGE = 4.0
# The scale takes whole steps for at least this many rounds, and until it is right within this factor.
_FIRST_ROUNDS = 5
_SETTLED = 1.5
# Before it is received, the total weight is taken to lie within about this share of its running mean.
_WEIGHT_SPREAD = 0.5
_WEIGHT_MEMORY = 0.9
# A total weight under this many standard deviations of its noise cannot be told from silence.
_SILENCE = 2.0


class GroupScale:
    """The numbers that the server broadcasts to one group, and what it learns from the control symbols.

    Args:
        memory: The part of the job's memory that holds them from round to round.
    """

    def __init__(self, memory: Memory) -> None:
        self._memory = memory
        first = {"scale": _FIRST_SCALE, "examples": 0, "weight": 1, "rounds": 0, "has_settled": 0}
        for name, value in first.items():
            memory.setdefault(name, np.array(value, float))

    @property
    def scale(self) -> float:
        """The number a by which the devices divide their updates."""
        return float(self._memory["scale"])

    def nominal_examples(self, largest: float) -> float:
        """Return the number of examples that has the weight 1, which is the largest of any sender so far.

        `largest` is that of this round's senders. The server is assumed to know it without a report.
        """
        self._memory["examples"] = np.array(max(largest, float(self._memory["examples"])))
        return float(self._memory["examples"])

    def total_weight(self, received: float, noise_variance: float) -> float | None:
        """Return the estimate of the total weight w, or None if nothing seems to have arrived.

        The data is divided by w, so noise must not bring it close to 0. The estimate is therefore the
        linear MMSE one, which is the `received` value at a high SNR, and the running mean at a low one.
        """
        usual = float(self._memory["weight"])
        prior_variance = (_WEIGHT_SPREAD * usual) ** 2
        wiener_gain = prior_variance / (prior_variance + noise_variance)
        weight = usual + wiener_gain * (received - usual)
        if not weight > _SILENCE * wiener_gain * np.sqrt(noise_variance):
            return None
        self._memory["weight"] = np.array(_WEIGHT_MEMORY * usual + (1 - _WEIGHT_MEMORY) * weight)
        return weight

    def follow(self, mean_size: float) -> None:
        """Set a ← a·clip(1.25·m/w, 1/4, 4)^e, where `mean_size` is m/w. e is 1 at first, and then 1/2."""
        memory = self._memory
        change = float(np.clip(_MARGIN * mean_size, 1 / _LARGEST_CHANGE, _LARGEST_CHANGE))
        exponent = 0.5 if memory["has_settled"] else 1.0
        memory["scale"] = np.array(np.clip(self.scale * change**exponent, *_SCALE_LIMITS))
        memory["rounds"] = np.array(memory["rounds"] + 1)
        if memory["rounds"] >= _FIRST_ROUNDS and 1 / _SETTLED < change < _SETTLED:
            memory["has_settled"] = np.array(1.0)
