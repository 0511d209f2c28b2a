"""A low-rank encoding, by a power iteration that warm-starts from the server's message in every round.

Devices send M·Q and Mᵀ·U for the first matrix M, and the other entries whole. The server steps by M·Q·Qᵀ.
"""

import numpy as np


class LowRank:
    def __init__(self, rank=4):
        self.rank = rank

    def length(self, entries, shapes):
        rows, columns = next(iter(shapes.values()))
        return entries - rows * columns + self.rank * (rows + columns)

    def bases(self, context):
        if context.broadcast:
            return context.broadcast["u"], context.broadcast["q"]
        shape = next(iter(context.shapes.values()))
        return [np.linalg.qr(context.shared_rng.standard_normal((n, self.rank)))[0] for n in shape]

    def encode(self, vector, context):
        u, q = self.bases(context)
        matrix, rest = np.split(vector, [len(u) * len(q)])
        matrix = matrix.reshape(len(u), len(q))
        return np.concatenate([(matrix @ q).ravel(), (matrix.T @ u).ravel(), rest])

    def decode(self, average, context):
        u, q = self.bases(context)
        left, right, rest = np.split(average, [u.size, u.size + q.size])
        left, right = left.reshape(u.shape), right.reshape(q.shape)
        context.broadcast.update(u=np.linalg.qr(left)[0], q=np.linalg.qr(right)[0])
        return np.concatenate([(left @ q.T).ravel(), rest])
