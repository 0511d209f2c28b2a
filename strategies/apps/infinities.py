"""Entries of a model that are not finite on purpose, such as the −∞ of an attention mask.

No symbol can carry them, and none needs to, since the server has sent them itself. They count as 0 on the
way through the channel, and are then put back. An entry is treated so only if it was not finite in the first
model either. Any other means that the training has diverged, and the screening leaves that upload out.
"""

import numpy as np

from flower_ota.channel.arrays import AnyArray, BoolArray
from flower_ota.strategies.layout import Arrays, Layout


def entries_not_finite(model: Arrays) -> dict[str, BoolArray]:
    """Return a mask for each array with NaN or infinity. A model with no other entries gets none."""
    masks = {name: ~np.isfinite(array) for name, array in model.items()}
    if all(mask.all() for mask in masks.values()):
        return {}
    return {name: mask for name, mask in masks.items() if mask.any()}


class Infinities:
    """Takes those entries out of the arrays of one exchange, and puts them back into its result.

    Args:
        sent: What the server has sent, under the names that the replies use.
        first_masks: The `entries_not_finite` of the first model.
        layout: The arrays of a reply. The frozen ones never meet the channel, and are left alone.

    Attributes:
        masks: The entries that are taken out, for each array that has any.
    """

    def __init__(self, sent: Arrays, first_masks: dict[str, BoolArray], layout: Layout) -> None:
        self.masks = {
            name: mask & ~np.isfinite(sent[name])
            for name, mask in first_masks.items()
            if name in sent and sent[name].shape == mask.shape and name not in layout.frozen
        }
        self._sent = sent
        self._returned = {name: np.zeros_like(mask) for name, mask in self.masks.items()}

    def finite_base(self, base: Arrays) -> Arrays:
        """Return the arrays from which the devices' changes are counted, with zeros in those entries."""
        return base | {name: _filled(base[name], mask, 0) for name, mask in self.masks.items()}

    def finite_reply(self, reply: Arrays) -> Arrays:
        """Return a reply with zeros in those entries, as far as it returns them as they were sent."""
        reply = dict(reply)
        for name, mask in self.masks.items():
            returned = mask & np.isclose(reply[name], self._sent[name], equal_nan=True)
            self._returned[name] |= returned
            reply[name] = _filled(reply[name], returned, 0)
        return reply

    def put_back(self, average: Arrays) -> Arrays:
        """Return the average with each entry that a reply has returned, as in Flower's own average."""
        return average | {
            name: _filled(average[name], returned, self._sent[name])
            for name, returned in self._returned.items()
        }


def _filled(array: AnyArray, mask: BoolArray, values: AnyArray | int) -> AnyArray:
    return np.where(mask, values, array).astype(array.dtype)
