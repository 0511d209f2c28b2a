"""`subgroups`: each group sends in parts, one after another, and the server takes their median."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from flower_ota.channel.air import Air
from flower_ota.channel.arrays import AnyArray, Vector
from flower_ota.channel.link.base import Reception
from flower_ota.channel.schedule.choosing import Schedule
from flower_ota.channel.schedule.senders import Senders, Signal

_WEISZFELD_STEPS, _SETTLED = 200, 1e-6


def geometric_median(points: AnyArray) -> AnyArray:
    """Return the point with the least sum of distances to the rows, by Weiszfeld's iteration."""
    centre: AnyArray = points.mean(axis=0, dtype=float)
    for _ in range(_WEISZFELD_STEPS):
        distances = np.linalg.norm(points - centre, axis=1)
        if not distances.any():
            break
        weights = 1 / distances.clip(min=1e-12 * distances.max())
        centre, before = weights @ points / weights.sum(), centre
        if np.linalg.norm(centre - before) <= _SETTLED * np.median(distances):
            break
    return centre


def _parts(air: Air, schedule: Schedule) -> list[Schedule]:
    """Deal each group's present devices anew. The first part pays for a scheduler's pilots."""
    scenario, count = air.scenario, air.scenario.scheme.subgroups
    part = np.full(len(scenario.group), -1)
    for group in range(len(scenario.groups)):
        rng = scenario.streams.get("subgroups", schedule.server_round, group)
        dealt = rng.permutation(np.flatnonzero(schedule.present & (scenario.group == group)))
        part[dealt] = np.arange(len(dealt)) % count
    return [
        replace(schedule, chosen=part == n, present=part == n, probed=schedule.probed & (n == 0), part=n)
        for n in range(count)
    ]


def send_in_parts(
    air: Air, server_round: int, signals: Sequence[Signal], lengths: Sequence[int]
) -> tuple[Reception, list[Vector]]:
    """Return the round as one reception, and the sums that it would have with no channel.

    Both hold the median of the parts' averages, less the group's mean. No error is predicted for a median.
    """
    scheme, schedule = air.scenario.scheme, air.schedule(server_round)
    senders = Senders(air.scenario.group, signals, schedule.present)
    whole = Reception.empty(schedule, senders, lengths)
    parts, clock = [air.carry(each, signals, lengths) for each in _parts(air, schedule)], 0.0
    for part in parts:
        is_sending = part.channel_uses > 0
        whole.channel_uses[is_sending] = clock + part.channel_uses[is_sending]
        clock += part.channel_uses.max()
        whole.fronthaul_scalars += part.fronthaul_scalars
        whole.designs += part.designs
        whole.first_block = whole.first_block or part.first_block
        senders.sent |= part.senders.sent
        senders.radiated += part.senders.radiated
        senders.peak += part.senders.peak

    def median(sums: list[Vector], among: list[Reception], group: int) -> Vector:
        averages = np.array(
            [own + part.senders.group_mean(group) for own, part in zip(sums, among, strict=True)]
        )
        centre = np.median(averages, axis=0) if scheme.robust == "median" else geometric_median(averages)
        return np.asarray(centre - senders.group_mean(group), np.float32)

    exact = list(whole.sums)
    for group in range(len(lengths)):
        if present := [part for part in parts if len(part.senders.of_group(group))]:
            exact[group] = median([part.senders.exact_sum(group) for part in present], present, group)
        if heard := [part for part in present if part.senders.sent[senders.group == group].any()]:
            whole.sums[group] = median([part.sums[group] for part in heard], heard, group)
    whole.mse[:] = np.nan if scheme.has_radio else 0
    return whole, exact
