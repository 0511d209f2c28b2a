"""The strategy as users' own servers get it. Unlike the one in `strategies`, it loads named functions."""

from typing import Any

from flower_ota.channel.scheme import Scheme
from flower_ota.plugins.plugin import with_functions
from flower_ota.strategies import strategy


class OtAStrategy(strategy.OtAStrategy):
    __doc__ = strategy.OtAStrategy.__doc__

    def __init__(self, scheme: Scheme | None = None, *arguments: Any, **options: Any) -> None:
        super().__init__(
            with_functions(scheme) if isinstance(scheme, Scheme) else scheme, *arguments, **options
        )
