"""A trial's channels and their statistics, which its schemes and sweep points share."""

from dataclasses import replace

from flower_ota.channel.arrays import from_db
from flower_ota.channel.impairments import impairments_of
from flower_ota.channel.models.fading import ChannelModel, Fading, Scene
from flower_ota.channel.radio import Radio
from flower_ota.channel.sound.estimation import ChannelStatistics, assign_pilots


def known_statistics(fading: Fading, sizes: tuple[int, ...], radio: Radio) -> ChannelStatistics:
    """Return what a receiver knows of these channels for a whole trial."""
    powers = float(from_db(radio.pilot_power_dbm)), float(from_db(radio.noise_dbm))
    statistics = ChannelStatistics(fading.correlation, assign_pilots(sizes), *powers)
    for impairment in impairments_of(radio):
        statistics = impairment.statistics(statistics)
    return statistics


class StatisticsCache:
    """Keeps the last statistics of each architecture, since a trial's jobs follow each other."""

    def __init__(self) -> None:
        self._last: dict[bool, tuple[object, Fading, ChannelStatistics]] = {}

    def get(self, scene: Scene, radio: Radio, model: ChannelModel) -> tuple[Fading, ChannelStatistics]:
        """Return a trial's channels towards the APs or the base stations, and their statistics."""
        key = scene, model, replace(radio, max_power_dbm=0)
        if scene.cellular not in self._last or self._last[scene.cellular][0] != key:
            self._last.pop(scene.cellular, None)
            fading = model(scene)
            self._last[scene.cellular] = key, fading, known_statistics(fading, scene.sizes, radio)
        return self._last[scene.cellular][1:]
