"""The field's analogue baselines. Each was published for one task, and chooses both b and v."""

from flower_ota.channel.design.published import blind, forcing, inversion

BASELINES = {
    "truncated-inversion": inversion.BASELINE,
    "uniform-forcing": forcing.BASELINE,
    "blind": blind.BASELINE,
}
