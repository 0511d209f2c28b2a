"""Sending through a channel that changes within a resource block.

On the resource element e, device k's channel is c_ke·Σ_q W_eq·h_kq. The h_kq are its channels at the block's
Q nodes, W interpolates between them, and c holds the device's offsets. So the antennas receive

    y_e = Σ_k Σ_q h_kq·b_k·(c_ke·W_eq·s_ke) + n_e.

That is the paper's model with Q senders in place of each device, which have constant channels and send the
symbols in brackets. What a device leaks onto other resource elements is one more such sender, which sends
Gaussian noise. Every receiver, fronthaul and detector therefore works on the grid as it does without it.
"""

from dataclasses import dataclass, replace

import numpy as np

from flower_ota.channel.arrays import AnyArray, FloatArray, IntArray, complex_normal
from flower_ota.channel.transmit.transmission import Transmission


@dataclass(frozen=True, eq=False)
class Variation:
    """How the channels of K scheduled devices change over the data slots of B blocks.

    Attributes:
        channels: The channels at the Q nodes, (B, Q, K, L, N). If the devices leak, the channels through
            which they do so follow as one more node.
        interpolation: The matrix W from the nodes to a block's data slots, (slots, Q).
        offsets: The factors c of the devices' timing and frequency errors in those slots, (K, slots).
        pilot_energy: What each device radiates in each block's pilots, (B, K).
        block_elements: The resource elements of a block.
        has_leak: Whether the devices leak.
    """

    channels: AnyArray
    interpolation: AnyArray
    offsets: AnyArray
    pilot_energy: FloatArray
    block_elements: int
    has_leak: bool

    def of_blocks(self, blocks: slice) -> "Variation":
        """Return the variation in some of the blocks."""
        return replace(self, channels=self.channels[blocks], pilot_energy=self.pilot_energy[blocks])

    def applied_to(self, tx: Transmission, senders: IntArray, rng: np.random.Generator) -> Transmission:
        """Return the transmission with a sender for each node of each of the `senders`, and for its leak."""
        slots_in_block = (tx.first_slot + np.arange(tx.slots)) % tx.width
        arriving = self.offsets[senders].take(slots_in_block, axis=1)
        arriving *= tx.stacked_symbols()
        symbols = [arriving * weights for weights in self.interpolation[slots_in_block].T]
        b = [tx.b] * len(symbols)
        if self.has_leak:
            symbols.append(complex_normal(rng, arriving.shape, single=True))
            b.append(np.sqrt(self._mean_power(tx, senders)))

        everyone_sends = len(senders) == self.channels.shape[2]
        h = self.channels if everyone_sends else self.channels[:, :, senders]
        return replace(tx, h=h.reshape(len(h), -1, *h.shape[3:]), b=np.hstack(b), symbols=symbols)

    def _mean_power(self, tx: Transmission, senders: IntArray) -> FloatArray:
        """Return each sender's power over a whole block, (B, senders), of which its leak is a share."""
        data_power = tx.block_energies().T / np.diff(tx.edges)[:, None]
        return np.asarray((data_power * tx.width + self.pilot_energy[:, senders]) / self.block_elements)
