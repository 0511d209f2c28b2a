"""How far a round's recovered model lies from the desired one, which only a simulation can know."""

from flower_ota.channel.arrays import Vector
from flower_ota.strategies.encodings.upload import energy, inner
from flower_ota.strategies.uplink import Delivery


def round_measures(delivery: Delivery, step: Vector, error: Vector) -> dict[str, float]:
    """Return a group's radio metrics. `step` is desired − previous, and `error` recovered − desired model.

    A ratio is left out where its denominator is 0.
    """
    uploads, exact = delivery.uploads, delivery.exact
    measures = {
        "devices": len(uploads),
        "mse_predicted": delivery.mse_predicted,
        "mse_measured": energy(exact - delivery.received) / len(exact),
        "signal_power": float(delivery.gamma**2 @ [each.std**2 for each in uploads]),
        "side_channel_scalars": sum(each.side_channel_scalars for each in uploads),
        "fronthaul_scalars": int(delivery.fronthaul_scalars),
        **delivery.costs,
    }
    if (desired := energy(exact)) > 0:
        measures["gain"] = inner(delivery.received, exact) / desired
    if (stepped := energy(step)) > 0:
        measures["relative_error"] = energy(error) / stepped
    return measures
