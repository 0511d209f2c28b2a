"""The closed-form aggregation error of any design (arXiv:2501.17874, Sections III and IV)."""

import numpy as np

from flower_ota.channel.arrays import AnyArray, ComplexArray, FloatArray
from flower_ota.channel.design.problem import DesignProblem


def effective_gains(h: ComplexArray, b: ComplexArray, v: ComplexArray) -> ComplexArray:
    """Return the gains v_gᴴ h_k b_k, (G, K), with which device k's symbols reach group g's estimate.

    Args:
        h: The channels or their estimates, (K, L, N).
        b: Transmit coefficients in √mW, (K,).
        v: Combiners, (G, L, N).
    """
    return v.reshape(len(v), -1).conj() @ h.reshape(len(h), -1).T * b


def covariance_of_sums(problem: DesignProblem, x: AnyArray, y: AnyArray) -> FloatArray:
    """Return Re(xᴴ S y), the covariance of the sums of the devices' symbols with the weights x and y.

    Both weights have the shape (..., K), and the result has the shape (...).
    """
    if problem.symbol_correlation is not None:
        y = y @ problem.symbol_correlation
    covariance: FloatArray = np.vecdot(x, y).real
    return covariance


def mse_from_gains(
    problem: DesignProblem, gains: AnyArray, disturbance_power: FloatArray, real_part: bool
) -> FloatArray:
    """Return each group's MSE, (..., G), from the effective gains, (..., G, K), and vᴴAv, (..., G).

    With the misalignment e_k = vᴴ ĥ_k b_k − t_k, the MSE is eᴴSe + vᴴAv. The disturbance is circularly
    symmetric, so the error of the real part alone is Re(e)ᵀ S Re(e) + vᴴAv / 2.
    """
    misalignment = (gains.real if real_part else gains) - problem.targets
    return covariance_of_sums(problem, misalignment, misalignment) + disturbance_power / (1 + real_part)


def closed_form_mse(
    problem: DesignProblem,
    b: ComplexArray,
    v: ComplexArray,
    real_part: bool = False,
    true_h: ComplexArray | None = None,
) -> FloatArray:
    """Return each group's MSE for one entry of the model, (G,), given the channel estimates.

    For independent symbols this is (22) in Section III-A of arXiv:2501.17874, and (47) for cellular:

        MSE_g = Σ_k |v_gᴴ ĥ_k b_k − t_gk|² + v_gᴴ (Σ_k |b_k|² C_k + δ² I) v_g

    Args:
        problem: The estimates, their error covariances and the targets.
        b: Transmit coefficients in √mW, (K,).
        v: Combiners, (G, L, N).
        real_part: Whether only the real part of the error counts.
        true_h: The true channels, (K, L, N). If they are given, they replace ĥ and C drops out. The paper
            evaluates Level 1 in that way, in (44).
    """
    if true_h is None:
        gains = effective_gains(problem.h_hat, b, v)
        covariance: ComplexArray | None = problem.errors.weighted_sum(np.abs(b) ** 2)
    else:
        gains = effective_gains(true_h, b, v)
        covariance = problem.errors.interference
    disturbance_power = problem.noise_power * (np.abs(v) ** 2).sum(axis=(1, 2))
    if covariance is not None:
        disturbance_power += np.einsum("gln,lng->g", v.conj(), covariance @ v.transpose(1, 2, 0)).real
    return mse_from_gains(problem, gains, disturbance_power, real_part)
