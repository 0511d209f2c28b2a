"""A jammer: one more device, which sends Gaussian noise in the data slots and sends no pilot."""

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


def _draw_correlation(scenario: "Scenario") -> ComplexArray:
    """Place the jammer anywhere in the area, and return the correlation R of its channel, (L, N, N).

    The channel model is run on a scene with the same sites and one more device, which is the jammer.
    """
    scene = scenario.scene
    network = replace(
        scene.network,
        ap_positions=scene.drop.aps.tolist(),
        bs_positions=scene.drop.stations.tolist(),
        device_positions=None,
        distribution_mode=2,
    )
    sizes = (*scene.sizes[:-1], scene.sizes[-1] + 1)
    streams = Streams(int(scene.streams.get("jammer").integers(2**63)))
    try:
        return np.array(scenario.model(Scene(network, sizes, streams, scene.cellular)).correlation[-1])
    except ValueError as error:
        raise InputError(
            f"radio.jammer_dbm: the channel model has no place for one more device ({error})"
        ) from None


@dataclass(frozen=True)
class Jammer(Impairment):
    """A jammer of the power P_J = `jammer_dbm`, which stands at a random place in each trial.

    It has Rayleigh fading with the correlation R of a device at that place. The receiver knows the covariance
    P_J·R of the interference, but not its channel.
    """

    keys = (Key("jammer_dbm", (-150, 100), 0),)
    # This holds R once it is drawn. It is a list because the dataclass is frozen.
    _correlation: list[ComplexArray] = field(default_factory=list)

    def prepare(self, scenario: "Scenario") -> None:
        """Place the jammer, once for the trial."""
        if not self._correlation:
            self._correlation.append(_draw_correlation(scenario))

    def statistics(
        self, statistics: ChannelStatistics, scenario: "Scenario", sites: slice
    ) -> ChannelStatistics:
        """Return the statistics with the interference covariance P_J·R of these sites in them, in mW."""
        self.prepare(scenario)
        return replace(statistics, interference=from_db(self.value) * self._correlation[0][sites])

    def interfere(
        self, transmission: Transmission, statistics: ChannelStatistics, rng: np.random.Generator
    ) -> Transmission:
        """Return the transmission with the jammer as its first sender, whose symbols are CN(0, 1)."""
        assert statistics.interference is not None
        blocks = len(transmission.h)
        # The jammer's power is part of this covariance, and so of h. Its coefficient b is therefore 1.
        root = psd_root(statistics.interference)
        h = apply(root, white_blocks(rng, blocks, root.shape[:2])).astype(transmission.h.dtype)
        noise = complex_normal(rng, (1, transmission.slots), single=True)
        return replace(
            transmission,
            h=np.concatenate([h[:, None], transmission.h], axis=1),
            b=np.concatenate([np.ones((blocks, 1)), transmission.b], axis=1),
            symbols=[noise, *transmission.symbols],
        )
