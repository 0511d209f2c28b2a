"""The convergence bound of arXiv:2501.17874, Theorem 1."""

import numpy as np
from numpy.typing import ArrayLike

from flower_ota.channel.arrays import FloatArray
from flower_ota.channel.checks import InputError, positive, within


def convergence_bound(
    initial_gap: float, error_energy: ArrayLike, smoothness: float, strong_convexity: float
) -> FloatArray:
    """Return Theorem 1's bound on the expected optimality gap E{F(θ̂) − F(θ_opt)} after each round.

    The theorem is about gradient descent with the learning rate η = 1/χ, on a loss F that is χ-smooth and
    ξ-strongly convex, when the aggregation adds the error e_t to the model in round t. After T rounds, the
    bound is

        λ^T · initial_gap + Σ_t (χ/2) · λ^(T−t) · E{‖e_t‖²},   with λ = 1 − ξ/χ.

    Args:
        initial_gap: The expected gap E{F(θ) − F(θ_opt)} of the initial model, in the unit of the loss.
        error_energy: The expected squared norm E{‖e_t‖²} of the aggregation error in each round, (T,). It is
            the model's number of entries D times the MSE of one entry.
        smoothness: The Lipschitz constant χ of the gradient of F.
        strong_convexity: The constant ξ of strong convexity, with 0 < ξ ≤ χ.

    Returns:
        The bound after each of the rounds 1 to T, in the unit of the loss, (T,).

    Raises:
        InputError: If an argument is out of range.
    """
    within("initial_gap", initial_gap, 0)
    positive("smoothness", smoothness)
    positive("strong_convexity", strong_convexity)
    within("strong_convexity", strong_convexity, 0, smoothness)
    errors = np.asarray(error_energy, dtype=float)
    if errors.ndim != 1 or not (errors >= 0).all():
        raise InputError(
            "error_energy: it is not a list of numbers of at least 0. Give one such number for each round."
        )
    bounds, gap = np.empty(len(errors)), initial_gap
    for index, error in enumerate(errors):
        bounds[index] = gap = (1 - strong_convexity / smoothness) * gap + smoothness / 2 * error
    return bounds
