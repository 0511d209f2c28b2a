"""The paper's equations as printed, with dense matrices and loops. It shares no code with `channel`."""

import numpy as np
from scipy.linalg import block_diag


class Dense:
    """Level 3, or with `sites[g]` a receiver in which group g hears only those sites."""

    def __init__(self, problem, sites=None):
        self.problem, self.groups, self.devices = (
            problem,
            range(len(problem.weight)),
            range(len(problem.group)),
        )
        self.sites = sites or [list(range(problem.h_hat.shape[1]))] * len(problem.weight)
        self.h = [[problem.h_hat[k, own].ravel() for k in self.devices] for own in self.sites]
        self.c = [[block_diag(*problem.error_cov[k, own]) for k in self.devices] for own in self.sites]

    def target(self, g, k):
        return self.problem.target[k] * (self.problem.group[k] == g)

    def combiners(self, b):
        combiners = []
        for g, h, c in zip(self.groups, self.h, self.c, strict=True):
            matrix = sum(abs(b[k]) ** 2 * (np.outer(h[k], h[k].conj()) + c[k]) for k in self.devices)
            matrix = matrix + self.problem.noise_power * np.eye(len(matrix))
            combiners.append(
                np.linalg.solve(matrix, sum(self.target(g, k) * b[k] * h[k] for k in self.devices))
            )
        return combiners

    def coefficients(self, v):
        problem, b = self.problem, []
        for k, g in enumerate(problem.group):
            pull = problem.weight[g] * problem.target[k] * np.vdot(self.h[g][k], v[g])
            cost = sum(
                problem.weight[p]
                * (abs(np.vdot(v[p], self.h[p][k])) ** 2 + np.vdot(v[p], self.c[p][k] @ v[p]).real)
                for p in self.groups
            )
            multiplier = max(0, abs(pull) / np.sqrt(problem.max_power[k]) - cost)
            b.append(pull / (cost + multiplier))
        return np.array(b)

    def mse(self, b, v):
        return np.array(
            [
                sum(
                    abs(np.vdot(v[g], self.h[g][k]) * b[k] - self.target(g, k)) ** 2
                    + abs(b[k]) ** 2 * np.vdot(v[g], self.c[g][k] @ v[g]).real
                    for k in self.devices
                )
                + self.problem.noise_power * np.vdot(v[g], v[g]).real
                for g in self.groups
            ]
        )

    def alternate(self, iterations):
        b = np.sqrt(self.problem.max_power) + 0j
        v = self.combiners(b)
        for _ in range(iterations):
            b = self.coefficients(v)
            v = self.combiners(b)
        return b, v

    def padded(self, v):
        """Return combiners as (G, L, N)."""
        full = np.zeros((len(v), *self.problem.h_hat.shape[1:]), complex)
        for g, own in enumerate(self.sites):
            full[g, own] = v[g].reshape(len(own), -1)
        return full
