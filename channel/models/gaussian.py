"""Drawing correlated Rayleigh fading, h = R^½·w with w ~ CN(0, I) (arXiv:2501.17874, Section II-B)."""

from functools import cached_property

import numpy as np

from flower_ota.channel.arrays import (
    AnyArray,
    ComplexArray,
    apply,
    by_device_batches,
    device_batches,
    psd_root,
    white_blocks,
)

# The entries of R^½ that are applied at a time to one block of a crowd. Their products stay in the cache.
_CACHED_ENTRIES = 1 << 17


class GaussianDraws:
    """Draws h ~ CN(0, R) for the correlations R, (K, L, N, N).

    The roots R^½ are as large as R and slow to find, so each form of them is built only when it is needed.
    """

    def __init__(self, correlation: ComplexArray) -> None:
        self._correlation = correlation

    def __call__(self, rng: np.random.Generator, count: int) -> AnyArray:
        """Draw `count` blocks, (B, K, L, N): one in double precision, or several in single precision."""
        root = self._single_root if count > 1 else self._root
        return apply(root, white_blocks(rng, count, root.shape[:3]))

    def single_precision_block(self, rng: np.random.Generator) -> AnyArray:
        """Draw the block that `self(rng, 1)` would, (1, K, L, N), but faster and in single precision.

        A crowd has so many links that one small matrix product for each is slow. Here each column of all
        the links' roots is multiplied at once.
        """
        antennas = self._correlation.shape[2]
        h = np.empty((1, *self._correlation.shape[:3]), np.complex64)
        links = h.reshape(-1, antennas)
        first = 0
        for columns in self._root_columns:
            count = columns.shape[2]
            white = white_blocks(rng, 1, (count, antennas))[0].T.astype(np.complex64, order="C")
            total = columns[0] * white[0]
            for antenna in range(1, antennas):
                total += columns[antenna] * white[antenna]
            for antenna in range(antennas):
                links[first : first + count, antenna] = total[antenna]
            first += count
        return h

    def _roots_of(self, devices: slice) -> AnyArray:
        return psd_root(self._correlation[devices])

    @cached_property
    def _root(self) -> AnyArray:
        return by_device_batches(self._roots_of, self._correlation.shape)

    @cached_property
    def _single_root(self) -> AnyArray:
        shape = self._correlation.shape
        return by_device_batches(lambda devices: self._roots_of(devices).astype(np.complex64), shape)

    @cached_property
    def _root_columns(self) -> list[AnyArray]:
        """The roots in single precision, in runs of links, each with the axes (column, row, link)."""
        antennas = self._correlation.shape[2]
        runs = []
        for devices in device_batches(self._correlation.shape):
            roots = self._roots_of(devices).reshape(-1, antennas, antennas)
            for run in np.array_split(roots, min(len(roots), 1 + roots.size // _CACHED_ENTRIES)):
                runs.append(run.T.astype(np.complex64, order="C"))
        return runs
