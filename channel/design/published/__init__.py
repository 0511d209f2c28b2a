"""Analogue baselines from the literature. Each was published for one task, and chooses both b and v."""

from flower_ota.channel.design.feedback import Feedback
from flower_ota.channel.design.published import blind, forcing, inversion
from flower_ota.channel.design.published.base import Baseline
from flower_ota.channel.keys import Key

_INVERSION_KEYS = (Key("cutoff", (1e-9, 100), 0.5), Key("power_limit", ("peak", "average"), "peak"))

BASELINES = {
    "truncated-inversion": Baseline(inversion.truncated_inversion, keys=_INVERSION_KEYS),
    "uniform-forcing": Baseline(forcing.uniform_forcing, keys=(Key("mse_target_db", (-300, 300), -10),)),
    "blind": Baseline(blind.blind, Feedback(per_device=1)),
}
