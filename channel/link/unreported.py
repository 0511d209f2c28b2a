"""The analogue link with no side channel (`side_channel: none`).

The server knows neither the sizes of the updates, nor the devices' weights, nor who has dropped out. It
designs as if all K scheduled devices sent symbols of unit power with the weight 1/K. It broadcasts a scale a
and a nominal number of examples. Device k has the vector u_k, and ρ_k times the nominal examples. It sends

    the weight symbol    ρ_k,
    the size symbol      ρ_k·z_k,    where z_k is the root mean square of its data,
    its data             ρ_k·u_k/a.

If that would exceed its power limit, it scales itself down to the limit. All three go through the same
combiner, and arrive as w, m and y. The server's estimate of the average is a·y/w, which undoes the dropouts
and any common gain. It steers a by m/w, as `scale.py` describes.

All of a group's control symbols are alike, and would add up coherently in another group's combiner. So each
group has slots of its own for them, at the start of the frame. Where the scale is fixed, as with `clip` or
signs, there is no size symbol.
"""

import math
from dataclasses import replace

import numpy as np

from flower_ota.channel.arrays import BoolArray, Vector
from flower_ota.channel.exchange import Exchange, Reception
from flower_ota.channel.ledger import Ledger
from flower_ota.channel.link.analogue import analogue_link
from flower_ota.channel.link.scale import GroupScale
from flower_ota.channel.memory import JobMemory
from flower_ota.channel.sound.sounding import Sounding

# A device cuts its size off at this value before it sends it.
_LARGEST_SIZE = 4.0
# The size symbol is scaled down until the median device can send this size within its power limit.
_AFFORDABLE_SIZE = 2.0


def unreported_link(exchange: Exchange, sounding: Sounding, memory: JobMemory) -> Reception:
    """Let the scheduled devices send with no reports, and return each group's estimate of its average."""
    scenario = sounding.scenario
    expected = exchange.schedule.present
    groups = np.unique(scenario.group[expected]).tolist()
    links = [_GroupLink(group, groups, exchange, sounding, memory) for group in groups]

    reception = analogue_link(_as_expected(exchange, links), sounding, memory)

    sums = Reception.silence(exchange).sums
    has_sent = exchange.reports.weight > 0
    has_arrived = has_sent.copy()
    for link in links:
        average = link.average(reception)
        if average is None:
            has_arrived[link.devices] = False
        else:
            sums[link.group] = average
    # The receiver does not know the statistics of what was sent, so it can predict no error.
    predicted_mse = np.full(len(sums), np.nan)
    ledger = _true_ledger(reception.ledger, has_sent, has_arrived)
    return replace(reception, sums=sums, predicted_mse=predicted_mse, ledger=ledger)


class _GroupLink:
    """Both ends of one group's link.

    Attributes:
        group: The group's number.
        devices: The devices that the server expects.
        control_entries: The entries at the start of the frame that hold all groups' control symbols.
    """

    def __init__(
        self, group: int, groups: list[int], exchange: Exchange, sounding: Sounding, memory: JobMemory
    ) -> None:
        scheme = sounding.scenario.scheme
        self.group = group
        self.devices = np.flatnonzero(exchange.schedule.present & (sounding.scenario.group == group))
        self._exchange = exchange
        self._sounding = sounding
        self._senders = exchange.reports.devices_of(group)
        # Each of an aggregator's sums has a size of its own.
        later_sum = f", sum {exchange.sum_number}" if exchange.sum_number else ""
        self._tracker = GroupScale(memory.setdefault(f"scale {group} {exchange.subgroup}{later_sum}", {}))
        self._tracks_scale = not scheme.has_fixed_scale
        self._scale = (
            self._tracker.scale if self._tracks_scale else float(exchange.reports.std[self.devices].max())
        )

        # A control symbol is real. Where a slot holds two entries, it fills the first with the slot's power.
        slots_per_group = 2 if self._tracks_scale else 1
        self.control_entries = len(groups) * slots_per_group * scheme.entries_per_slot
        self._control_amplitude = math.sqrt(scheme.entries_per_slot)
        self._weight_entry = groups.index(group) * slots_per_group * scheme.entries_per_slot
        self._size_entry = self._weight_entry + scheme.entries_per_slot

        # A device that statistical power control turns down has room for symbols above unit power.
        self._headroom = sounding.for_all_devices(sounding.statistics.pilot_shares**-0.5)
        self._size_gain = min(1.0, float(np.median(self._headroom[self.devices])) / _AFFORDABLE_SIZE)

    def symbols(self) -> Vector:
        """Return the control symbols and the data of each expected device. An absent one has zeros."""
        reports = self._exchange.reports
        senders = self._senders
        length = self.control_entries + self._exchange.lengths[self.group]
        symbols = np.zeros((len(self.devices), length), np.float32)
        if not len(senders):
            return symbols

        nominal = self._tracker.nominal_examples(float(reports.examples[senders].max()))
        weight = (reports.examples * reports.discount)[senders] / nominal
        size = weight * reports.std[senders] / self._scale
        headroom = self._headroom[senders]
        rows = np.searchsorted(self.devices, senders)

        symbols[rows, self._weight_entry] = self._control_amplitude * weight
        if self._tracks_scale:
            size_symbol = self._size_gain * weight * np.minimum(size, _LARGEST_SIZE)
            symbols[rows, self._size_entry] = self._control_amplitude * np.minimum(size_symbol, headroom)
        # An upload holds u divided by its root mean square. Multiplying by this amplitude gives ρ·u/a.
        amplitude = np.minimum(size, headroom).astype(np.float32)
        symbols[rows, self.control_entries :] = amplitude[:, None] * self._exchange.symbols_of(senders)
        return symbols

    def average(self, reception: Reception) -> Vector | None:
        """Return the estimate of the group's average, or None if nothing has arrived, and steer the scale."""
        received = reception.sums[self.group]
        if not len(self._senders):
            return None
        weight_symbol = float(received[self._weight_entry]) / self._control_amplitude
        weight = self._tracker.total_weight(weight_symbol, self._noise_variance(reception))
        if weight is None:
            return None
        if self._tracks_scale:
            size_symbol = float(received[self._size_entry]) / self._control_amplitude
            self._tracker.follow(size_symbol / self._size_gain / weight)
        return received[self.control_entries :] * np.float32(self._scale / weight)

    def _noise_variance(self, reception: Reception) -> float:
        """Return δ²‖v‖²/2, the variance of the real part of the noise behind the first block's combiner."""
        assert reception.first_block is not None
        v = reception.first_block.v[self._sounding.groups.index(self.group)]
        return self._sounding.statistics.noise_power * float(np.vdot(v, v).real) / 2


def _as_expected(exchange: Exchange, links: list[_GroupLink]) -> Exchange:
    """Return the exchange in which the reports hold only what the server assumes."""
    expected = exchange.schedule.present
    row = np.zeros(len(expected), np.int64)
    for link in links:
        row[link.devices] = np.arange(len(link.devices))
    ones = expected.astype(float)
    assumed = replace(exchange.reports, examples=ones, mean=0 * ones, std=ones, row=row, discount=1.0)
    control_entries = links[0].control_entries
    return replace(
        exchange,
        reports=assumed,
        symbols={link.group: link.symbols() for link in links},
        lengths=tuple(control_entries + length for length in exchange.lengths),
        unannounced=expected & (exchange.reports.weight == 0),
        control_entries=control_entries,
    )


def _true_ledger(expected: Ledger, has_sent: BoolArray, has_arrived: BoolArray) -> Ledger:
    """Take the absent devices' pilots and symbols out of the ledger. The air time stays as it was planned."""
    return replace(
        expected,
        status=expected.status * has_arrived,
        data_symbols=expected.data_symbols * has_sent,
        pilot_energy=expected.pilot_energy * has_sent,
    )
