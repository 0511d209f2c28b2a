"""A power control and a combiner of your own. They see only what a real receiver knows."""

import numpy as np
from numpy.typing import NDArray

from flower_ota import DesignProblem


def fractional_power(problem: DesignProblem) -> NDArray[np.float64]:
    """Return b (K): strong devices turn down, making up for half of their advantage in dB."""
    strength = np.linalg.norm(problem.h_hat, axis=(1, 2))
    return np.sqrt(problem.max_power * strength.min() / strength)


def regularised(problem: DesignProblem, b: NDArray[np.complex128]) -> NDArray[np.complex128]:
    """Return v (G, L, N): regularised zero forcing, which takes the estimates for the truth."""
    arriving = problem.h_hat.reshape(len(b), -1).T * b
    gram = arriving.conj().T @ arriving + problem.noise_power * np.eye(len(b))
    v = arriving @ np.linalg.solve(gram, problem.targets.T)
    return v.T.reshape(-1, *problem.h_hat.shape[1:])
