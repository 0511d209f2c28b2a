"""The field's analogue baselines. Each was published for one task, and chooses both b and v."""

from collections.abc import Callable
from typing import NamedTuple

from flower_ota.channel.arrays import ComplexArray
from flower_ota.channel.design.published.blind import blind
from flower_ota.channel.design.published.forcing import uniform_forcing
from flower_ota.channel.design.published.inversion import truncated_inversion


class Baseline(NamedTuple):
    """`design(problem, sites, *values of the scheme's keys)` returns b (K) and v (L, N) for one group."""

    design: Callable[..., tuple[ComplexArray, ComplexArray]]
    keys: tuple[str, ...] = ()


BASELINES = {
    "truncated-inversion": Baseline(truncated_inversion, ("cutoff",)),
    "uniform-forcing": Baseline(uniform_forcing, ("mse_target_db",)),
    "blind": Baseline(blind),
}
