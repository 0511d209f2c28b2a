"""Collecting warnings instead of logging them, for example to send them back from a worker's process."""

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
    """Yield a list that collects flower-ota's warnings during the `with` block, in place of the log."""
    logger, keeper = logging.getLogger("flower_ota"), _Keeper()
    handlers, propagate = logger.handlers, logger.propagate
    logger.handlers, logger.propagate = [keeper], False
    try:
        yield keeper.lines
    finally:
        logger.handlers, logger.propagate = handlers, propagate
