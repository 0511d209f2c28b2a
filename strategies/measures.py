"""A group's columns of a round: what it has cost, and how far its result lies from the desired one."""

import math
from collections.abc import Sequence

from flower_ota.channel.arrays import Vector
from flower_ota.channel.link.base import Reception
from flower_ota.channel.scenario import Scenario
from flower_ota.strategies.encodings.codec import Downlink
from flower_ota.strategies.encodings.upload import Upload, energy, inner
from flower_ota.strategies.layout import Layout


def cost_measures(
    reception: Reception,
    scenario: Scenario,
    group: int,
    uploads: Sequence[Upload],
    layout: Layout,
    downlink: Downlink,
) -> dict[str, float]:
    """Return who sent, and what that took. `uploads` are those of the group's devices that are present."""
    members = scenario.group == group
    measures: dict[str, float] = {"devices": int(reception.senders.sent[members].sum())}
    if not uploads and not reception.schedule.probed[members].any():
        return measures
    model = layout.length + sum(math.prod(shape) for shape in layout.side.values())
    measures |= {
        "side_channel_scalars": sum(each.side_channel_scalars for each in uploads),
        "fronthaul_scalars": int(reception.fronthaul_scalars),
        "downlink_scalars": model
        + sum(each.nbytes // each.real.itemsize for each in downlink.broadcast.values()),
    }
    if scenario.scheme.has_radio:
        uses, hertz = float(reception.channel_uses[group]), 1e6 * scenario.radio.bandwidth_mhz
        measures["channel_uses"] = round(uses)
        measures["air_seconds"] = uses / hertz
        measures["energy_joules"] = float(reception.senders.radiated[group]) / 1000 / hertz
        if (peak := reception.senders.peak[members].max()) > 0:
            measures["peak_block_power_db"] = 10 * math.log10(peak)
    return measures


def error_measures(
    reception: Reception, group: int, exact: Vector, received: Vector, step: Vector, error: Vector
) -> dict[str, float]:
    """Return the errors. `step` is desired − previous, and `error` recovered − desired model.

    A ratio is left out where its denominator is 0, and so is a prediction that a detector does not make.
    """
    senders = reception.senders
    devices = senders.of_group(group)
    power = float(senders.share[devices] ** 2 @ senders.std[devices] ** 2)
    measures = {"mse_measured": energy(exact - received) / len(exact), "signal_power": power}
    if not math.isnan(reception.mse[group]):
        measures["mse_predicted"] = float(reception.mse[group])
    if (desired := energy(exact)) > 0:
        measures["gain"] = inner(received, exact) / desired
    if (stepped := energy(step)) > 0:
        measures["relative_error"] = energy(error) / stepped
    return measures
