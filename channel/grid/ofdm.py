"""The settings of the OFDM grid, and where its resource blocks and elements lie in frequency and time."""

import math
from dataclasses import dataclass

import numpy as np

from flower_ota.channel.arrays import FloatArray, IntArray
from flower_ota.channel.checks import InputError, within

_LARGEST_BLOCK = 100_000


@dataclass(frozen=True)
class Ofdm:
    """An OFDM grid. The defaults are those of LTE and 5G NR in a band of 20 MHz.

    A resource block has one channel estimate and one design. The blocks of an exchange fill the band from its
    lowest subcarrier on, and then go on in time.

    Attributes:
        subcarrier_khz: The spacing Δf of the subcarriers, in kHz.
        subcarriers: The number of subcarriers in the band.
        block_subcarriers: The subcarriers of a resource block.
        block_length: The OFDM symbols of a resource block.
        prefix_us: The length of the cyclic prefix, in microseconds.
    """

    subcarrier_khz: float = 15.0
    subcarriers: int = 1200
    block_subcarriers: int = 12
    block_length: int = 14
    prefix_us: float = 4.7

    def __post_init__(self) -> None:
        within("subcarrier_khz", self.subcarrier_khz, 1e-3, 1e5)
        within("subcarriers", self.subcarriers, 1, 1e6)
        within("block_subcarriers", self.block_subcarriers, 1, self.subcarriers)
        within("block_length", self.block_length, 1, _LARGEST_BLOCK)
        within("prefix_us", self.prefix_us, 0, 1e6 / self.spacing_hz)
        if self.subcarriers % self.block_subcarriers:
            raise InputError(
                f"subcarriers: {self.subcarriers} do not divide into blocks of {self.block_subcarriers}. "
                "Give a multiple of block_subcarriers."
            )
        if not 2 <= self.block_elements <= _LARGEST_BLOCK:
            raise InputError(
                f"block_length: a block would have {self.block_elements:,} resource elements. Give a size "
                f"with 2 to {_LARGEST_BLOCK:,} of them."
            )

    @property
    def spacing_hz(self) -> float:
        """The spacing Δf of the subcarriers, in Hz."""
        return 1e3 * self.subcarrier_khz

    @property
    def symbol_seconds(self) -> float:
        """The duration of an OFDM symbol, which is 1/Δf plus the prefix."""
        return 1 / self.spacing_hz + 1e-6 * self.prefix_us

    @property
    def block_elements(self) -> int:
        """The resource elements of a block, pilots included."""
        return self.block_subcarriers * self.block_length

    @property
    def block_hz(self) -> float:
        """The width of a block."""
        return self.block_subcarriers * self.spacing_hz

    @property
    def block_seconds(self) -> float:
        """The duration of a block."""
        return self.block_length * self.symbol_seconds

    @property
    def blocks_in_band(self) -> int:
        """How many blocks lie side by side, and so are sent at the same time."""
        return self.subcarriers // self.block_subcarriers

    def air_seconds(self, elements: float) -> float:
        """Return the time for which so many resource elements would fill the whole band."""
        return elements / self.subcarriers * self.symbol_seconds

    def in_whole_rows(self, elements: float) -> int:
        """Round a number of resource elements up to whole rows of blocks, each of which fills the band."""
        in_a_row = self.subcarriers * self.block_length
        return math.ceil(elements / in_a_row) * in_a_row

    def block_centres(self, blocks: IntArray) -> tuple[FloatArray, FloatArray]:
        """Return the centres of the blocks with these numbers, in Hz from the carrier and in seconds."""
        row, place = np.divmod(blocks, self.blocks_in_band)
        frequency_hz = (place - (self.blocks_in_band - 1) / 2) * self.block_hz
        return frequency_hz, (row + 0.5) * self.block_seconds

    def element_offsets(self) -> tuple[FloatArray, FloatArray]:
        """Return how far each element of a block lies from its centre, in Hz and in seconds.

        The nearest come first. The pilots take the first elements, and the data follows from there outwards.
        """
        symbol, subcarrier = np.divmod(np.arange(self.block_elements), self.block_subcarriers)
        subcarriers_off = subcarrier - (self.block_subcarriers - 1) / 2
        symbols_off = symbol - (self.block_length - 1) / 2
        distance = np.hypot(subcarriers_off * self.block_length, symbols_off * self.block_subcarriers)
        order = np.argsort(distance.round(6), kind="stable")
        return subcarriers_off[order] * self.spacing_hz, symbols_off[order] * self.symbol_seconds

    def window_gain(self, delay_seconds: FloatArray) -> FloatArray:
        """Return the gain 1 − d of a signal with this delay, which misses the share d of the FFT window.

        The receiver opens its window half a prefix early, so it tolerates half a prefix either way.
        """
        outside_seconds = np.abs(delay_seconds) - 1e-6 * self.prefix_us / 2
        return np.asarray(1 - (outside_seconds * self.spacing_hz).clip(0, 1))
