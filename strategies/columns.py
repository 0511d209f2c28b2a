"""The radio's columns of metrics.csv, each with the way in which it adds up over exchanges and rounds."""

from typing import Literal, NamedTuple


class Column(NamedTuple):
    """How the values of one column are combined.

    Attributes:
        over_exchanges: How a round with several exchanges gets its one value. An error is the `mean` over
            the exchanges. A cost is read from the `ledger` of the whole round, which adds the exchanges up.
        over_rounds: How a run is summarised. A value of one round has a `mean` over the rounds and trials.
            A running total is never averaged: it has its `last` value, and the largest over the trials.
    """

    over_exchanges: Literal["mean", "ledger"]
    over_rounds: Literal["mean", "last"]


_ERROR = Column(over_exchanges="mean", over_rounds="mean")
_COST = Column(over_exchanges="ledger", over_rounds="mean")
_RUNNING_TOTAL = Column(over_exchanges="ledger", over_rounds="last")

COLUMNS = {
    "mse_predicted": _ERROR,
    "mse_measured": _ERROR,
    "signal_power": _ERROR,
    "devices": _COST,
    "side_channel_scalars": _COST,
    "fronthaul_scalars": _COST,
    "gain": _ERROR,
    "relative_error": _ERROR,
    "channel_uses": _COST,
    "air_seconds": _COST,
    "energy_joules": _COST,
    "downlink_scalars": _COST,
    "peak_block_power_db": _COST,
    "epsilon": _RUNNING_TOTAL,
    "side_channel_uses": _COST,
    "feedback_scalars": _COST,
    "round_seconds": _COST,
    "compute_seconds": _COST,
    "downlink_seconds": _COST,
    "compute_joules": _COST,
    "staleness": _COST,
}

# With `record_devices`, a group's row holds under this key a list for each of `DEVICE_COLUMNS`. A list has
# one entry for each of the group's devices, which is None where the device has no such value.
DEVICE_ROWS = "device_rows"
DEVICE_COLUMNS = ("status", "weight", "power_mw", "energy_joules", "epsilon")
# A job with a clock has these too.
DEVICE_CLOCK_COLUMNS = ("compute_seconds", "compute_joules", "staleness")
