"""Flower's own strategies that the air cannot carry, which are known before any training."""

from flwr.app import RecordDict

from flower_ota.channel.checks import InputError
from flower_ota.strategies import flower_private as private
from flower_ota.strategies.apps.summand import NEEDS_EACH_UPLOAD

_ONE_BY_ONE = {
    *("FedMedian", "FedTrimmedAvg", "Krum", "MultiKrum", "Bulyan", "QFedAvg"),
    *("FedXgbBagging", "FedXgbCyclic", "FedXgbNnAvg", "SecAggPlusWorkflow"),
    *("DifferentialPrivacyServerSideFixedClipping", "DifferentialPrivacyServerSideAdaptiveClipping"),
}


def check_strategy(strategy: object) -> None:
    """Refuse such a strategy, also as a base class or inside a wrapper."""
    for _ in range(10):
        for kind in type(strategy).__mro__:
            if kind.__name__ in _ONE_BY_ONE and kind.__module__.startswith("flwr."):
                raise InputError(f"strategy: {kind.__name__} {NEEDS_EACH_UPLOAD}")
        if not any(kind.__module__.startswith("flwr.") for kind in type(strategy).__mro__):
            return
        strategy = getattr(strategy, "strategy", None)


def check_callers() -> None:
    """Refuse such a strategy if it is the one that is calling."""
    for variables in private.callers_variables():
        check_strategy(variables.get("self"))


def check_message(content: RecordDict) -> None:
    """Refuse a training message that is a step of secure aggregation."""
    if private.SECURE_AGGREGATION in content:
        raise InputError(f"strategy: secure aggregation masks every upload, and so {NEEDS_EACH_UPLOAD}")
