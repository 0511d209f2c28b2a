"""Flower's own strategies that the air cannot carry, which are refused by name before any training.

A strategy that is not recognised here is still refused as soon as it reads a single upload, in summand.py.
"""

from flwr.app import RecordDict

from flower_ota.channel.checks import InputError
from flower_ota.strategies.apps import patches
from flower_ota.strategies.apps.flower_internals import SECURE_AGGREGATION
from flower_ota.strategies.apps.summand import NEEDS_EACH_UPLOAD

_NEED_SINGLE_UPLOADS = {
    *("FedMedian", "FedTrimmedAvg", "Krum", "MultiKrum", "Bulyan", "QFedAvg"),
    *("FedXgbBagging", "FedXgbCyclic", "FedXgbNnAvg"),
    *patches.SERVER_SIDE_CLIPPING,
}
_MOST_WRAPPERS = 10


def check_strategy(strategy: object) -> None:
    """Refuse such a strategy, also as a base class, or inside a server or another strategy."""
    for _ in range(_MOST_WRAPPERS):
        flower_bases = [base for base in type(strategy).__mro__ if base.__module__.startswith("flwr.")]
        if not flower_bases:
            return
        for base in flower_bases:
            if base.__name__ in _NEED_SINGLE_UPLOADS:
                raise InputError(f"strategy: {base.__name__} {NEEDS_EACH_UPLOAD}")
        strategy = getattr(strategy, "strategy", None)


def check_callers() -> None:
    """Refuse such a strategy if Flower's loop is running it, or if it is wrapped around ours."""
    for caller in patches.callers.get():
        check_strategy(caller)


def check_message(content: RecordDict) -> None:
    """Refuse a training message that is a step of secure aggregation."""
    if SECURE_AGGREGATION in content:
        raise InputError(f"strategy: secure aggregation masks every upload, and so {NEEDS_EACH_UPLOAD}")
