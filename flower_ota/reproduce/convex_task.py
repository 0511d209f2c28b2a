"""A strongly convex task for Theorem 1: least squares on scikit-learn's diabetes data."""

import numpy as np
import torch
from sklearn.datasets import load_diabetes
from torch import nn
from torch.utils.data import TensorDataset

from flower_ota.channel.arrays import FloatArray
from flower_ota.tasks.task import Task

# Ten devices hold exactly these samples, so the test loss is the global training loss F.
_SAMPLES = 440
# These are age, sex, body mass index, blood pressure and serum triglycerides. The other features are left out
# because they are strongly correlated.
_FEATURES = [0, 1, 2, 3, 8]


def _data() -> tuple[FloatArray, FloatArray]:
    features, progression = load_diabetes(return_X_y=True)
    table = np.column_stack([features[:_SAMPLES, _FEATURES], progression[:_SAMPLES]])
    table = (table - table.mean(axis=0)) / table.std(axis=0)
    return table[:, :-1], table[:, -1:]


def task() -> Task:
    """Return the task of fitting a linear model with the mean squared error as its loss."""
    data = TensorDataset(*(torch.tensor(part, dtype=torch.float32) for part in _data()))
    return Task(lambda: nn.Linear(len(_FEATURES), 1), train=data, test=data, loss=nn.functional.mse_loss)


def constants() -> tuple[float, float, float]:
    """Return the smoothness χ, the strong convexity ξ and the optimal loss F(θ_opt).

    χ and ξ are the largest and the smallest eigenvalue of the loss's Hessian.
    """
    inputs, targets = _data()
    matrix = np.column_stack([inputs, np.ones(_SAMPLES)])
    curvatures = np.linalg.eigvalsh(2 * matrix.T @ matrix / _SAMPLES)
    residual = matrix @ np.linalg.lstsq(matrix, targets)[0] - targets
    return float(curvatures[-1]), float(curvatures[0]), float(np.mean(residual**2))
