"""The impairments of a real radio that arXiv:2501.17874 leaves out.

Each impairment is a subclass of `Impairment` in base.py, and a setting of `Radio` switches it on.
"""

from flower_ota.channel.impairments.ageing import Ageing
from flower_ota.channel.impairments.amplifier import Amplifier
from flower_ota.channel.impairments.base import Impairment
from flower_ota.channel.impairments.fronthaul import FewBits
from flower_ota.channel.impairments.jammer import Jammer
from flower_ota.channel.impairments.offsets import FrequencyError, PhaseError, TimingError

IMPAIRMENTS: tuple[type[Impairment], ...] = (
    Ageing,
    Amplifier,
    PhaseError,
    TimingError,
    FrequencyError,
    Jammer,
    FewBits,
)
