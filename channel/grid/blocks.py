"""The resource blocks of one exchange on the OFDM grid: what the pilots see, and what the data sees."""

import math
from typing import NamedTuple

import numpy as np

from flower_ota.channel.arrays import AnyArray, IntArray, complex_normal
from flower_ota.channel.exchange import Exchange
from flower_ota.channel.grid.grid import Grid
from flower_ota.channel.grid.offsets import Offsets
from flower_ota.channel.grid.paths import Paths
from flower_ota.channel.grid.variation import Variation
from flower_ota.channel.sound.sounding import BlockChannels, Sounding


class _Row(NamedTuple):
    """The fading of the blocks that are sent at the same time.

    Attributes:
        number: The row's number, from 0.
        in_window: The part of each path that the FFT window catches, at the time nodes, (T, I, K, L, N).
        outside_window: The part of the late paths that becomes interference, (late paths, K, L, N).
    """

    number: int
    in_window: AnyArray
    outside_window: AnyArray


class GridBlocks:
    """Draws the blocks of an analogue exchange, as `Sounding.draw` does without the grid.

    Args:
        grid: The trial's grid.
        exchange: The exchange.
        sounding: Its K scheduled devices.
        device_blocks: The number of blocks in which each of them sends, (K,).
    """

    def __init__(self, grid: Grid, exchange: Exchange, sounding: Sounding, device_blocks: IntArray) -> None:
        self._grid = grid
        self._sounding = sounding
        self._counter = exchange.stream_counter
        self._device_blocks = device_blocks
        if exchange.unannounced is not None:
            self._device_blocks = device_blocks * ~exchange.unannounced[sounding.devices]
        rows = math.ceil(device_blocks.max() / grid.ofdm.blocks_in_band)
        seconds = rows * grid.ofdm.block_seconds
        self._paths = Paths(grid, sounding, self._counter, seconds)
        self._offsets = Offsets.draw(grid, sounding, self._counter)
        self._element_factors = self._offsets.phasors(grid.element_hz, grid.element_seconds).T
        self._element_factors *= self._offsets.gain[:, None]
        self._row: _Row | None = None

        # A path is late, or early, if it misses a part of the FFT window on any link.
        link_delays = self._offsets.delay_seconds[:, None] + self._paths.flight_seconds
        extremes = np.add.outer(self._paths.delays, [link_delays.min(), link_delays.max()])
        self._late_paths = np.flatnonzero((grid.ofdm.window_gain(extremes) < 1).any(axis=1))
        late_delays = np.add.outer(self._paths.delays[self._late_paths], link_delays)
        self._window_gain = grid.ofdm.window_gain(late_delays).astype(np.float32)[..., None]
        self._leaks = bool(len(self._late_paths) or grid.doppler_hz or self._offsets.leak.any())

    def draw(self, number: int, count: int) -> BlockChannels:
        """Return the channels of the `count` blocks of an exchange's draw with this `number`, from 0."""
        grid = self._grid
        sounding = self._sounding
        blocks = number * sounding.blocks_per_draw + np.arange(count)
        channels = self._channels_at_nodes(blocks)
        nodes = len(grid.centre)

        # Each device's channel at the centre, at its pilot and for its leak is a weighted sum of the nodes.
        by_device = channels[:, :nodes].reshape(count, nodes, len(sounding.devices), -1).swapaxes(1, 2)
        sums = (self._node_weights() @ by_device).reshape(*by_device.shape[:2], -1, *channels.shape[3:])
        at_centre, at_own_pilot, leak_by_change = np.moveaxis(sums, 2, 0)
        at_centre = np.ascontiguousarray(at_centre)
        pilot_length = sounding.pilot_length
        at_pilots = at_own_pilot if pilot_length and not sounding.statistics.is_perfect else at_centre

        is_sending = blocks[:, None] < self._device_blocks
        pilot_energy = is_sending * sounding.statistics.pilot_energy * (pilot_length > 0)
        pilot_noise = sounding.pilot_noise(self._counter, number, count)
        if self._leaks:
            # The leak's channel stands behind the nodes, and so far holds only that of the late paths.
            channels[:, nodes] += leak_by_change
            if sounding.has_uplink_pilots and pilot_length:
                pilot_noise += self._leak_onto_pilots(channels[:, nodes], is_sending, number)

        variation = None
        if not grid.is_constant:
            interpolation = grid.interpolation[pilot_length:].astype(np.float32)
            offsets = self._element_factors[:, pilot_length:]
            variation = Variation(
                channels, interpolation, offsets, pilot_energy, grid.ofdm.block_elements, self._leaks
            )
        return BlockChannels(at_centre, at_pilots, pilot_noise, np.zeros(is_sending.shape), variation)

    def _node_weights(self) -> AnyArray:
        """Return the weights, (K, 3, Q), of the channels at the centre, at the pilot and of the leak.

        Pilot j takes the block's j-th resource element, with all of its energy p·τp. A subcarrier leaks onto
        its neighbours if the channel changes during a symbol, which a frequency error and movement both do.
        A channel with the slope h′ leaks through h′·T/√12, which is its root mean square change within the
        symbol's T = 1/Δf. A frequency error turns the phase, so its slope is j times the channel.
        """
        grid = self._grid
        pilot = self._sounding.statistics.pilot % grid.ofdm.block_elements
        at_centre = self._offsets.gain[:, None] * grid.centre
        at_pilot = self._element_factors[np.arange(len(pilot)), pilot, None] * grid.interpolation[pilot]
        leak = 1j * self._offsets.leak[:, None] * grid.centre + grid.slope / (grid.ofdm.spacing_hz * 12**0.5)
        return np.stack([at_centre, at_pilot, leak], axis=1).astype(np.complex64)

    def _channels_at_nodes(self, blocks: IntArray) -> AnyArray:
        """Return the channels at the nodes, (B, Q, K, L, N), and behind them the late paths' leak."""
        shape = (len(self._grid.centre) + self._leaks, *self._sounding.statistics.correlation.shape[:3])
        channels = np.empty((len(blocks), *shape), np.complex64)
        rows = blocks // self._grid.ofdm.blocks_in_band
        for row in np.unique(rows).tolist():
            first, stop = np.searchsorted(rows, [row, row + 1])
            self._fill(channels[first:stop], blocks[first:stop], self._fading_of_row(row))
        return channels

    def _fill(self, channels: AnyArray, blocks: IntArray, row: _Row) -> None:
        """Write the channels of some blocks of one row."""
        centre_hz, centre_seconds = self._grid.ofdm.block_centres(blocks)
        frequencies = len(self._grid.frequency_nodes)
        node_hz = np.add.outer(centre_hz, self._grid.frequency_nodes.offsets).ravel()
        shape = (len(blocks), frequencies, *channels.shape[2:])

        # The offsets' phase at the block's centre is part of the channel. The rest is in `Variation.offsets`.
        block_phasors = self._offsets.phasors(centre_hz, centre_seconds)[:, :, None]
        turning = self._paths.flight_phasors(node_hz).reshape(shape[:-1]) * block_phasors[:, None]
        turning = np.repeat(turning, shape[-1]).reshape(shape)
        for time, fading in enumerate(row.in_window):
            at_this_time = channels[:, time * frequencies : (time + 1) * frequencies]
            np.multiply(self._paths.add_up(fading, node_hz).reshape(shape), turning, out=at_this_time)

        if len(self._late_paths):
            turning = self._paths.flight_phasors(centre_hz) * block_phasors
            leak = self._paths.add_up(row.outside_window, centre_hz, self._late_paths)
            np.multiply(leak, turning[..., None], out=channels[:, -1])
        elif self._leaks:
            channels[:, -1] = 0

    def _fading_of_row(self, number: int) -> _Row:
        """A path that misses the share d of the window keeps the gain 1 − d, and leaks 1 − (1 − d)²."""
        if self._row is None or (self._row.number != number and self._grid.doppler_hz):
            time_nodes = self._grid.time_nodes
            fading = self._paths.fading_at(
                (number + 0.5) * self._grid.ofdm.block_seconds + time_nodes.offsets
            )
            to_centre = time_nodes.weights(np.zeros(1))[0].astype(np.float32)
            late = np.tensordot(to_centre, fading[:, self._late_paths], axes=1)
            fading[:, self._late_paths] *= self._window_gain
            self._row = _Row(number, fading, late * np.sqrt(1 - self._window_gain**2))
        return self._row

    def _leak_onto_pilots(self, leak_channels: AnyArray, is_sending: AnyArray, number: int) -> AnyArray:
        """Return the interference on the pilots, (B, τp, L, N).

        The coefficients b are chosen only after the pilots, so the data is taken to be at full power here.
        """
        statistics = self._sounding.statistics
        elements = self._grid.ofdm.block_elements
        data_power = self._sounding.scenario.max_power[self._sounding.devices] * statistics.pilot_shares
        power = (statistics.pilot_energy + data_power * (elements - statistics.pilot_length)) / elements
        blocks, devices, *antennas = leak_channels.shape
        rng = self._sounding.rng("pilot interference", self._counter, number)
        leaked = complex_normal(rng, (blocks, statistics.pilot_length, devices), single=True)
        leaked *= np.sqrt(power * is_sending, dtype=np.float32)[:, None]
        return np.asarray(leaked @ leak_channels.reshape(blocks, devices, -1)).reshape(blocks, -1, *antennas)


class DigitalBlocks:
    """Draws the blocks in which a digital link's rates are worked out.

    They are spread evenly over the band, as a packet would be. The receiver is taken to follow each device's
    channel and offsets through a block, so only the channel at the block's centre counts. It cannot help
    paths that miss the FFT window.

    Attributes:
        leak_covariance: The covariance of the channel through which those paths leak, (K, L, N, N), or None.
    """

    def __init__(self, grid: Grid, exchange: Exchange, sounding: Sounding, count: int) -> None:
        self._ofdm = grid.ofdm
        self._sounding = sounding
        self._counter = exchange.stream_counter
        self._count = count
        self._paths = Paths(grid, sounding, self._counter, grid.ofdm.block_seconds)
        self._fading = self._paths.fading_at(np.array([grid.ofdm.block_seconds / 2]))[0]
        window_gain = grid.ofdm.window_gain(np.add.outer(self._paths.delays, self._paths.flight_seconds))
        self._fading *= window_gain[..., None]
        leaked_share = np.tensordot(self._paths.powers, 1 - window_gain**2, axes=1)
        self.leak_covariance: AnyArray | None = None
        if leaked_share.any():
            self.leak_covariance = leaked_share[..., None, None] * sounding.statistics.correlation

    def draw(self, number: int) -> BlockChannels:
        """Return the channels of one of the `count` blocks."""
        in_band = self._ofdm.blocks_in_band
        place = math.floor(number * max(1, in_band / self._count)) % in_band
        centre_hz, _ = self._ofdm.block_centres(np.array([place]))
        h = self._paths.add_up(self._fading, centre_hz) * self._paths.flight_phasors(centre_hz)[..., None]
        h = h.astype(complex)
        return BlockChannels(
            h, h, self._sounding.pilot_noise(self._counter, number, 1), np.zeros(h.shape[:2])
        )
