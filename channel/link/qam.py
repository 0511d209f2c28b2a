"""Digital over-the-air computation with QAM points that add up on a lattice (`modulation: qam`).

It follows SumComp, by Razavikia, Barros da Silva and Fischione (arXiv:2310.20504). With q = `levels`:

1. Device k weights its vector, and reports the lowest and the highest entry of γ_k·ν_k·s_k. The server
   broadcasts the range that covers its whole group.
2. The device rounds each entry at random, without bias, to one of q evenly spaced values n = 0, …, q − 1.
3. It sends the QAM point (n mod √q) + j·⌊n/√q⌋, centred, and scaled so that uniform values have unit power.
4. The analogue link makes the group's devices arrive equally strong, so their points add up on the same
   lattice. The receiver rounds both parts to it, and reads Σn = real part + √q · imaginary part.

Noise below half the lattice's spacing then leaves no error at all. But a wrong imaginary part costs √q
levels.
"""

import math
from dataclasses import replace

import numpy as np

from flower_ota.channel.arrays import AnyArray, Vector
from flower_ota.channel.exchange import Exchange, Reception
from flower_ota.channel.link.analogue import analogue_link
from flower_ota.channel.memory import JobMemory
from flower_ota.channel.sound.sounding import Sounding

# Each device reports both ends of its range, and the server broadcasts both ends of the group's.
RANGE_NUMBERS = 2


def qam_link(exchange: Exchange, sounding: Sounding, memory: JobMemory) -> Reception:
    """Let the scheduled devices send QAM points at once, and return each group's estimate of Σγν·s."""
    is_sending = exchange.schedule.chosen & (exchange.entries > 0)
    groups = np.unique(exchange.reports.group[is_sending]).tolist()
    lattices = [_Lattice(group, exchange, sounding) for group in groups]

    # For the analogue link, all of a group's senders have the same weight and the same deviation.
    row = np.zeros(len(is_sending), np.int64)
    for lattice in lattices:
        row[lattice.senders] = np.arange(len(lattice.senders))
    ones = is_sending.astype(float)
    points = replace(
        exchange,
        reports=replace(exchange.reports, examples=ones, mean=0 * ones, std=ones, row=row, discount=1.0),
        symbols={lattice.group: lattice.points() for lattice in lattices},
        lengths=tuple(2 * length for length in exchange.lengths),
        is_packed=True,
    )
    reception = analogue_link(points, sounding, memory)

    sums = Reception.silence(exchange).sums
    for lattice in lattices:
        sums[lattice.group] = lattice.decode(reception.sums[lattice.group])
    feedback = reception.ledger.feedback_scalars + RANGE_NUMBERS * np.isin(range(len(sums)), groups)
    ledger = replace(reception.ledger, feedback_scalars=feedback)
    # The closed form of the analogue link says nothing of the error after the rounding.
    return replace(reception, sums=sums, predicted_mse=np.full(len(sums), np.nan), ledger=ledger)


class _Lattice:
    """Both ends of one group's link.

    Attributes:
        group: The group's number.
        senders: The numbers of its devices that send.
    """

    def __init__(self, group: int, exchange: Exchange, sounding: Sounding) -> None:
        self.group = group
        is_sending = exchange.schedule.chosen & (exchange.entries > 0)
        self.senders = np.flatnonzero(is_sending & (exchange.reports.group == group))
        self._rng = sounding.rng("rounding to levels", exchange.stream_counter, group)
        targets = exchange.reports.target[self.senders, None].astype(np.float32)
        self._values = targets * exchange.symbols_of(self.senders)

        levels = sounding.scenario.scheme.levels
        self._side = math.isqrt(levels)
        self._lowest = float(self._values.min())
        self._step = (float(self._values.max()) - self._lowest) / (levels - 1)
        # Each part of a point is uniform on √q values. With this spacing, its variance is 1.
        self._spacing = math.sqrt(12 / (levels - 1))

    def points(self) -> Vector:
        """Return each sender's QAM points, with each real part followed by its imaginary part, (n, 2D)."""
        position = (self._values.astype(float) - self._lowest) / (self._step or 1)
        level = np.floor(position + self._rng.random(position.shape)).clip(0, self._side**2 - 1)
        imaginary, real = np.divmod(level, self._side)
        parts = np.stack([real, imaginary], axis=-1).reshape(len(level), -1)
        return np.asarray(self._spacing * (parts - (self._side - 1) / 2), np.float32)

    def decode(self, mean_point: AnyArray) -> Vector:
        """Return the sum of the senders' values, (D,), from the received mean of their points, (2D,)."""
        count = len(self.senders)
        summed_parts = count * (mean_point.astype(float) / self._spacing + (self._side - 1) / 2)
        real, imaginary = np.rint(summed_parts).clip(0, count * (self._side - 1)).reshape(-1, 2).T
        return np.asarray(count * self._lowest + self._step * (real + self._side * imaginary), np.float32)
