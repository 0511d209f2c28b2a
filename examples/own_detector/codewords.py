"""A vector quantiser whose receiver counts codewords, after MD-AirComp (arXiv:2405.15969).

A device cuts its update into pieces, and picks the nearest codeword for each. It sends that codeword's
signature, which is a short sequence of complex symbols. The receiver finds how many devices have sent each
signature, and those counts give the average of the codewords.

    flower-ota run examples/own_detector/config.yaml
"""

import numpy as np
from scipy.optimize import nnls

PIECE = 16  # the entries of a piece, and also the symbols of a signature
CODEWORDS = 64
SIGNATURES = np.exp(2j * np.pi * np.random.default_rng(0).random((CODEWORDS, PIECE)))


class VectorQuantiser:
    def __init__(self, step=0.03):
        self.step = step

    def length(self, entries):
        return PIECE * int(np.ceil(entries / PIECE))

    def codebook(self, context):
        """Return the round's random directions, which the devices and the server all draw alike."""
        directions = context.shared_rng.standard_normal((CODEWORDS, PIECE))
        return directions / np.linalg.norm(directions, axis=1, keepdims=True)

    def encode(self, vector, context):
        pieces = np.pad(vector, (0, self.length(len(vector)) - len(vector))).reshape(-1, PIECE)
        nearest = np.argmax(pieces @ self.codebook(context).T, axis=1)
        return SIGNATURES[nearest].ravel()

    def decode(self, counts, context):
        """Take the detector's counts, (codewords, pieces), and step along the mean codeword of each piece."""
        context.record("different_codewords", np.count_nonzero(counts, axis=0).mean())
        mean_codewords = counts.T @ self.codebook(context) / np.maximum(counts.sum(axis=0), 1)[:, None]
        return self.step * mean_codewords.ravel()[: context.entries]


def count_codewords(y, problem, b):
    """Return for each group how many of its devices have sent each signature, (codewords, pieces)."""
    arriving = problem.h_hat.reshape(len(b), -1).T * b
    summed_signatures = problem.members @ np.linalg.pinv(arriving) @ y.reshape(len(arriving), -1)

    # There are more signatures than symbols. But no count is negative, and the counts add up to the senders.
    equations = np.vstack([SIGNATURES.T.real, SIGNATURES.T.imag, np.ones(CODEWORDS)])
    counts = []
    for summed, senders in zip(summed_signatures, np.bincount(problem.group, b != 0), strict=True):
        pieces = summed.reshape(-1, PIECE)
        estimates = [nnls(equations, [*piece.real, *piece.imag, senders])[0] for piece in pieces]
        counts.append(np.rint(estimates).astype(int).T)
    return counts
