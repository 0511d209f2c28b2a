"""What stands between the paper's radio and a real one. Each is one small class."""

from flower_ota.channel.impairments.ageing import Ageing
from flower_ota.channel.impairments.base import Impairment
from flower_ota.channel.impairments.fronthaul import FewBits
from flower_ota.channel.impairments.offsets import PhaseError, TimingError
from flower_ota.channel.impairments.pilots import PilotAssignment
from flower_ota.channel.radio import Radio

# In the order in which a signal meets them.
IMPAIRMENTS: tuple[type[Impairment], ...] = (PilotAssignment, Ageing, PhaseError, TimingError, FewBits)


def impairments_of(radio: Radio) -> list[Impairment]:
    """Return those whose key is not at its default."""
    return [kind(radio) for kind in IMPAIRMENTS if getattr(radio, kind.key) != getattr(Radio, kind.key)]
