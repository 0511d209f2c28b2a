"""Majority votes by non-coherent energy detection, which needs no phase and no fading estimate.

flower-ota run examples/own_detector/config.yaml
"""

import numpy as np


class Votes:
    """One of an entry's three slots is on, for the sign −1, 0 or 1. Normalised, that is √2, and off −1/√2."""

    def __init__(self, step=0.01):
        self.step = step

    def length(self, entries):
        return 3 * entries

    def encode(self, vector, context):
        return (np.sign(vector)[:, None] == [-1, 0, 1]).ravel()

    def decode(self, average, context):
        return self.step * np.sign(average[2::3] - average[0::3])


def even_energy(problem):
    """Let each device arrive with a mean energy in proportion to its γν. This takes only the statistics."""
    need = problem.target / problem.statistics.gain.sum(axis=1).clip(min=1e-300)
    return np.sqrt(need * np.min(problem.max_power[need > 0] / need[need > 0]))


def energy(y, problem, b):
    """Both symbols have s² = 1 + s/√2. So over many antennas, the energy tells Σγν·s."""
    mean = y.shape[1] * np.abs(b) ** 2 @ problem.statistics.gain.sum(axis=1)
    measured = (np.abs(y) ** 2 - problem.noise_power).sum(axis=(0, 1))
    return [np.sqrt(2) * problem.target.sum() * (measured / mean - 1)]
