"""A jammer: one more device, which sends Gaussian noise and no pilot. The receiver knows its R."""

from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING

import numpy as np

from flower_ota.channel.arrays import ComplexArray, apply, complex_normal, from_db, psd_root, white_blocks
from flower_ota.channel.checks import InputError
from flower_ota.channel.impairments.base import Impairment
from flower_ota.channel.keys import Key
from flower_ota.channel.models.fading import Scene
from flower_ota.channel.randomness import Streams
from flower_ota.channel.sound.estimation import ChannelStatistics
from flower_ota.channel.transmit.transmission import Transmission

if TYPE_CHECKING:
    from flower_ota.channel.scenario import Scenario


def _correlation(scenario: "Scenario") -> ComplexArray:
    """Return R (L, N, N) of one more device, anywhere in the area."""
    scene = scenario.scene
    anywhere = replace(
        scene.network,
        ap_positions=scene.drop.aps.tolist(),
        bs_positions=scene.drop.stations.tolist(),
        device_positions=None,
        distribution_mode=2,
    )
    sizes = (*scene.sizes[:-1], scene.sizes[-1] + 1)
    streams = Streams(int(scene.streams.get("jammer").integers(2**63)))
    try:
        return np.array(scenario.model(Scene(anywhere, sizes, streams, scene.cellular)).correlation[-1])
    except ValueError as error:
        raise InputError(
            f"radio.jammer_dbm: the channel model has no place for one more device ({error})"
        ) from None


@dataclass(frozen=True)
class Jammer(Impairment):
    """It stands at a random place in each trial, and has Rayleigh fading with the R of a device there."""

    keys = (Key("jammer_dbm", (-150, 100), 0),)
    _drawn: list[ComplexArray] = field(default_factory=list)

    def prepare(self, scenario: "Scenario") -> None:
        """See `Impairment`."""
        if not self._drawn:
            self._drawn.append(_correlation(scenario))

    def statistics(
        self, statistics: ChannelStatistics, scenario: "Scenario", sites: slice
    ) -> ChannelStatistics:
        """See `Impairment`."""
        self.prepare(scenario)
        return replace(statistics, interference=from_db(self.value) * self._drawn[0][sites])

    def interfere(
        self, transmission: Transmission, statistics: ChannelStatistics, rng: np.random.Generator
    ) -> Transmission:
        """See `Impairment`."""
        assert statistics.interference is not None
        blocks, root = len(transmission.h), psd_root(statistics.interference)
        h = apply(root, white_blocks(rng, blocks, root.shape[:2])).astype(transmission.h.dtype)
        return replace(
            transmission,
            h=np.concatenate([h[:, None], transmission.h], axis=1),
            b=np.concatenate([np.ones((blocks, 1)), transmission.b], axis=1),
            symbols=[
                complex_normal(rng, (len(transmission.symbols[0]),), single=True),
                *transmission.symbols,
            ],
        )
