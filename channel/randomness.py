"""Independent random streams, so that no draw depends on what else ran, or where."""

import zlib
from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Streams:
    """The random streams of one trial. Schemes and sweep points share them, which pairs comparisons."""

    seed: int = 0
    trial: int = 0

    def get(self, purpose: str, server_round: int = 0, index: int = 0) -> np.random.Generator:
        """Return the stream for a purpose, a round, and a device or group."""
        key = (self.trial, zlib.crc32(purpose.encode()), server_round, index)
        return np.random.default_rng(np.random.SeedSequence(self.seed, spawn_key=key))
