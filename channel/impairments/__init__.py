"""What stands between the paper's radio and a real one. Each is one small class, with its own keys."""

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
