"""The key `subgroups`: each group sends in several parts, and the server takes the median of their averages.

A median withstands a few parts that hold an attacker, which one average over the whole group does not.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from flower_ota.channel.arrays import AnyArray, Vector
from flower_ota.channel.exchange import Exchange, Reception
from flower_ota.channel.ledger import Status
from flower_ota.channel.scenario import Scenario
from flower_ota.channel.scheme import Scheme

_WEISZFELD_STEPS = 200
# The iteration ends when a step is shorter than this share of the points' median distance.
_WEISZFELD_TOLERANCE = 1e-6


def split(exchange: Exchange, scenario: Scenario) -> list[Exchange]:
    """Divide each group's present devices at random, and return one exchange for each subgroup."""
    count = scenario.scheme.subgroups
    subgroup_of = np.full(len(scenario.group), -1)
    for group in range(len(scenario.groups)):
        rng = scenario.streams.get("subgroups", exchange.stream_counter, group)
        shuffled = rng.permutation(np.flatnonzero(exchange.schedule.present & (scenario.group == group)))
        subgroup_of[shuffled] = np.arange(len(shuffled)) % count
    parts = []
    for subgroup in range(count):
        members = subgroup_of == subgroup
        # The weights follow from the examples, so they add up to 1 within the subgroup.
        reports = replace(exchange.reports, examples=exchange.reports.examples * members)
        schedule = exchange.schedule.among(members)
        parts.append(replace(exchange, schedule=schedule, reports=reports, subgroup=subgroup))
    return parts


def median_reception(
    exchange: Exchange, parts: Sequence[Exchange], receptions: list[Reception], scheme: Scheme
) -> Reception:
    """Join the receptions of an exchange's parts. A part counts for a group if anything of it has arrived."""
    sums = Reception.silence(exchange).sums
    for group in range(len(sums)):
        received = []
        for part, reception in zip(parts, receptions, strict=True):
            devices = part.reports.devices_of(group)
            has_sent = reception.ledger.status[devices] == Status.SENT
            if scheme.has_reports:  # A device whose entries are all equal has sent them as its mean.
                has_sent |= part.entries[devices] == 0
            if has_sent.any():
                received.append((part, reception.sums[group]))
        if received:
            sums[group] = median_sum(exchange, received, group, scheme)
    # The error of a median has no closed form.
    predicted_mse = np.full(len(sums), np.nan if scheme.has_radio else 0.0)
    return Reception.of_parts(receptions, sums, predicted_mse)


def median_sum(
    exchange: Exchange, sums: Sequence[tuple[Exchange, Vector]], group: int, scheme: Scheme
) -> Vector:
    """Return the median of the parts' averages, less the whole group's mean, which the server adds back."""
    averages = np.array([part_sum + part.reports.group_mean(group) for part, part_sum in sums])
    median = np.median(averages, axis=0) if scheme.robust == "median" else geometric_median(averages)
    return np.asarray(median - exchange.reports.group_mean(group), np.float32)


def geometric_median(points: AnyArray) -> AnyArray:
    """Return the point with the least sum of distances to the rows, by Weiszfeld's iteration."""
    centre: AnyArray = points.mean(axis=0, dtype=float)
    for _ in range(_WEISZFELD_STEPS):
        distances = np.linalg.norm(points - centre, axis=1)
        if not distances.any():
            break
        weights = 1 / distances.clip(min=1e-12 * distances.max())
        previous = centre
        centre = weights @ points / weights.sum()
        if np.linalg.norm(centre - previous) <= _WEISZFELD_TOLERANCE * np.median(distances):
            break
    return centre
