"""The warning, as the process exits, that a strategy was put over the air and then never had a round.

Flower ignores `strategy=` beside `server=`. Such a run looks like a success, with no channel in it.
"""

import atexit
import logging
import multiprocessing
import sys

logger = logging.getLogger("flower_ota")

_waiting: set[object] = set()


def expect_a_round() -> object:
    """Return a ticket for a new strategy. The warning comes unless it is handed to `cancel_warning`."""
    ticket = object()
    _waiting.add(ticket)
    atexit.unregister(_warn)
    atexit.register(_warn)
    return ticket


def cancel_warning(ticket: object) -> None:
    """Note that the strategy with this ticket is in use."""
    _waiting.discard(ticket)


def _warn() -> None:
    has_crashed = hasattr(sys, "last_value")
    is_worker = multiprocessing.parent_process() is not None  # It has only imported the script again.
    if _waiting and not has_crashed and not is_worker:
        logger.warning(
            "strategy: a strategy from over_the_air or OtAStrategy never had a round, so nothing went "
            "through its channel. Flower ignores strategy= in a call that also has server=. Give the "
            "strategy that over_the_air returns to the server itself, as in "
            "Server(strategy=over_the_air(...), client_manager=...)."
        )
