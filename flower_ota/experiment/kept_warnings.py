"""Carrying warnings from another process back to the user."""

import contextlib
import logging
from collections.abc import Iterator


class _Keeper(logging.Handler):
    def __init__(self) -> None:
        super().__init__(logging.WARNING)
        self.lines: list[str] = []

    def emit(self, record: logging.LogRecord) -> None:
        self.lines.append(record.getMessage())


@contextlib.contextmanager
def kept_warnings() -> Iterator[list[str]]:
    """Yield a list that fills with the warnings given meanwhile, which then go nowhere else."""
    logger, keeper = logging.getLogger("flower_ota"), _Keeper()
    handlers, propagate = logger.handlers, logger.propagate
    logger.handlers, logger.propagate = [keeper], False
    try:
        yield keeper.lines
    finally:
        logger.handlers, logger.propagate = handlers, propagate
