"""Fingerprints of an app's first training, by which results/pairing.py compares the jobs of a trial.

A fingerprint is a random projection of a model, or of its change, onto eight numbers.
"""

from collections.abc import Mapping

import numpy as np

from flower_ota.channel.arrays import FloatArray
from flower_ota.channel.memory import JobMemory
from flower_ota.strategies.apps.evidence import counterparts
from flower_ota.strategies.layout import Arrays
from flower_ota.tasks.task import GroupPlace
from flower_ota.training.state import FINGERPRINTS

_LENGTH = 8


def note_first_training(
    memory: JobMemory, place: GroupPlace, sent: Arrays, replies: Mapping[int, Arrays]
) -> None:
    """Store the fingerprints of a group's training in the job's memory, unless it already has some.

    They form a matrix with one row for each device's change to the model, which is NaN if the device has not
    replied, and a last row for the model that was sent.
    """
    fingerprints = memory.setdefault(FINGERPRINTS, {})
    if str(place.index) in fingerprints:
        return
    rows = np.full((place.group.devices + 1, _LENGTH), np.nan)
    rows[-1] = _fingerprint(sent, {})
    for device, reply in replies.items():
        rows[device] = _fingerprint(reply, counterparts(reply, sent))
    fingerprints[str(place.index)] = rows


@np.errstate(invalid="ignore", over="ignore")
def _fingerprint(arrays: Arrays, bases: Arrays) -> FloatArray:
    """Return sums of the finite entries of `arrays` minus `bases`, with fixed pseudo-random signs."""
    rng = np.random.default_rng(0)
    sums = np.zeros(_LENGTH)
    for name, array in arrays.items():
        if array.dtype.kind in "biuf":
            change = np.subtract(array, bases.get(name, 0), dtype=float).ravel()
            change[~np.isfinite(change)] = 0
            change *= 2 * rng.integers(2, size=change.size, dtype=np.int8) - 1
            sums += [change[start::_LENGTH].sum() for start in range(_LENGTH)]
    return sums
