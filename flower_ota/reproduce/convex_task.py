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
# Age, sex, body mass index, blood pressure and serum triglycerides: the rest nearly repeat each other.
_FEATURES = [0, 1, 2, 3, 8]


def _data() -> tuple[FloatArray, FloatArray]:
    features, progression = load_diabetes(return_X_y=True)
    table = np.column_stack([features[:_SAMPLES, _FEATURES], progression[:_SAMPLES]])
    table = (table - table.mean(axis=0)) / table.std(axis=0)
    return table[:, :-1], table[:, -1:]


def task() -> Task:
    """Return the linear model under the mean squared error."""
    data = TensorDataset(*(torch.tensor(part, dtype=torch.float32) for part in _data()))
    return Task(lambda: nn.Linear(len(_FEATURES), 1), train=data, test=data, loss=nn.functional.mse_loss)


def constants() -> tuple[float, float, float]:
    """Return χ and ξ, the Hessian's largest and smallest eigenvalues, and the optimal loss."""
    inputs, targets = _data()
    matrix = np.column_stack([inputs, np.ones(_SAMPLES)])
    curvatures = np.linalg.eigvalsh(2 * matrix.T @ matrix / _SAMPLES)
    residual = matrix @ np.linalg.lstsq(matrix, targets)[0] - targets
    return float(curvatures[-1]), float(curvatures[0]), float(np.mean(residual**2))
