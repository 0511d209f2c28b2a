"""A group's columns of metrics.csv and devices.csv. Every cost in them is read from the round's ledger."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from flower_ota.channel.arrays import BoolArray
from flower_ota.channel.ledger import Ledger, Status
from flower_ota.channel.privacy import epsilon_of
from flower_ota.channel.scenario import Scenario
from flower_ota.strategies.columns import COLUMNS, DEVICE_COLUMNS
from flower_ota.strategies.strategy import Aggregate


def round_columns(
    aggregates: Sequence[Aggregate], ledger: Ledger, scenario: Scenario, group: int
) -> dict[str, float]:
    """Return a group's radio columns for a round, from what its exchanges gave it and the round's ledger.

    A column that has no value in this round is left out.
    """
    costs = _cost_columns(ledger, scenario, group)
    columns = {}
    for name, column in COLUMNS.items():
        errors = [aggregate.errors[name] for aggregate in aggregates if name in aggregate.errors]
        if column.over_exchanges == "ledger" and name in costs:
            columns[name] = costs[name]
        elif column.over_exchanges == "mean" and errors:
            columns[name] = sum(errors) / len(errors)
    for name in dict.fromkeys(name for aggregate in aggregates for name in aggregate.recorded):
        values = [aggregate.recorded[name] for aggregate in aggregates if name in aggregate.recorded]
        columns[name] = sum(values) / len(values)
    return columns


def exchange_columns(aggregate: Aggregate, scenario: Scenario, group: int) -> dict[str, float]:
    """Return `round_columns` for a round of one exchange, with `diverged` as 0 or 1."""
    ledger = aggregate.reception.ledger
    return {"diverged": int(aggregate.has_diverged), **round_columns([aggregate], ledger, scenario, group)}


def _cost_columns(ledger: Ledger, scenario: Scenario, group: int) -> dict[str, float]:
    members = ledger.group == group
    side_channel_scalars = int(ledger.reported_scalars[members].sum() + ledger.app_scalars[group])
    columns: dict[str, float] = {"devices": int((ledger.status[members] == Status.SENT).sum())}
    if scenario.has_privacy:
        columns["epsilon"] = _epsilon(ledger.privacy_loss[members].max(), scenario)
    if scenario.has_clock:
        columns |= _clock_columns(ledger, scenario, members)
    if ledger.downlink_scalars[group] > 0:
        columns["downlink_scalars"] = int(ledger.downlink_scalars[group])
        columns["feedback_scalars"] = int(ledger.feedback_scalars[group])
    has_used_the_air = _has_used_the_air(ledger, scenario, group)
    if has_used_the_air or side_channel_scalars:
        columns["side_channel_scalars"] = side_channel_scalars
    if not has_used_the_air:
        return columns

    columns["fronthaul_scalars"] = int(ledger.fronthaul_scalars)
    if scenario.scheme.has_radio:
        symbols = float(ledger.channel_uses[group])
        columns["channel_uses"] = round(symbols)
        columns["air_seconds"] = scenario.radio.air_seconds(symbols)
        columns["side_channel_uses"] = round(ledger.side_channel_uses[group])
        columns["energy_joules"] = _joules(ledger.energy[members].sum(), scenario)
        if (peak := ledger.peak_power[members].max()) > 0:
            columns["peak_block_power_db"] = 10 * math.log10(peak)
    return columns


def _has_used_the_air(ledger: Ledger, scenario: Scenario, group: int) -> bool:
    """Tell whether any of a group's devices had something to send, or the receiver listened for it."""
    members = ledger.group == group
    has_upload = (ledger.status[members] >= Status.SILENCED).any()
    has_listened = not scenario.scheme.has_reports and ledger.channel_uses[group] > 0
    return bool(has_upload or has_listened or ledger.energy[members].any())


def _clock_columns(ledger: Ledger, scenario: Scenario, members: BoolArray) -> dict[str, float]:
    """The three times belong to the whole round, and are the same for all groups."""
    columns = {
        "round_seconds": ledger.seconds(scenario.radio),
        "compute_seconds": ledger.wait_seconds,
        "downlink_seconds": ledger.downlink_seconds(scenario.radio),
        "compute_joules": float(ledger.compute_joules[members].sum()),
    }
    senders = members & (ledger.status == Status.SENT)
    if senders.any():
        columns["staleness"] = float(ledger.staleness[senders].mean())
    return columns


def device_columns(ledger: Ledger, scenario: Scenario, group: int, has_ended: bool) -> dict[str, list[Any]]:
    """Return the columns of devices.csv, each with one entry for each of the group's devices, or None."""
    columns: dict[str, list[Any]] = {name: [] for name in DEVICE_COLUMNS}
    energy = ledger.energy
    devices = np.flatnonzero(ledger.group == group)
    for device in devices.tolist():
        status = Status(ledger.status[device]).name.lower().replace("_", "-")
        symbols = ledger.data_symbols[device]
        columns["status"].append("ended" if has_ended else status)
        columns["weight"].append(float(ledger.weight[device]))
        columns["power_mw"].append(float(ledger.data_energy[device] / symbols) if symbols else None)
        columns["energy_joules"].append(
            _joules(energy[device], scenario) if scenario.scheme.has_radio else None
        )
        columns["epsilon"].append(
            _epsilon(ledger.privacy_loss[device], scenario) if scenario.has_privacy else None
        )
    if scenario.has_clock:
        columns["compute_seconds"] = ledger.compute_seconds[devices].tolist()
        columns["compute_joules"] = ledger.compute_joules[devices].tolist()
        has_upload = ledger.status >= Status.SILENCED
        columns["staleness"] = [int(ledger.staleness[k]) if has_upload[k] else None for k in devices]
    return columns


def _joules(milliwatt_symbols: float, scenario: Scenario) -> float:
    return scenario.radio.air_seconds(float(milliwatt_symbols) / 1000)


def _epsilon(privacy_loss: float, scenario: Scenario) -> float:
    return epsilon_of(math.sqrt(privacy_loss), scenario.privacy_delta)
