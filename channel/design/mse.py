"""The closed-form aggregation error of any design (arXiv:2501.17874, Sections III and IV)."""

import numpy as np

from flower_ota.channel.arrays import ComplexArray, FloatArray
from flower_ota.channel.design.problem import DesignProblem


def effective_gains(h: ComplexArray, b: ComplexArray, v: ComplexArray) -> ComplexArray:
    """Return v_gᴴh_k·b_k (G, K): the gain with which device k's symbols reach group g's estimate."""
    return v.reshape(len(v), -1).conj() @ h.reshape(len(h), -1).T * b


def closed_form_mse(
    problem: DesignProblem,
    b: ComplexArray,
    v: ComplexArray,
    real_part: bool = False,
    true_h: ComplexArray | None = None,
) -> FloatArray:
    """Return each group's MSE for one entry, given the estimates.

    With e_k = vᴴĥ_k·b_k − t_k, it is eᴴSe + vᴴ(Σ|b|²C + δ²I)v; the paper has S = I. The real part
    alone has the error Re(e)ᵀS·Re(e) plus half of the second term. With `true_h` the MSE is given the
    true channel, so C drops out: the paper evaluates Level 1 in that way.
    """
    error = effective_gains(problem.h_hat if true_h is None else true_h, b, v) - problem.targets
    spread = problem.noise_power * (np.abs(v) ** 2).sum(axis=(1, 2))
    unknown = problem.errors.weighted_sum(np.abs(b) ** 2) if true_h is None else problem.errors.interference
    if unknown is not None:
        leaked = unknown @ v.transpose(1, 2, 0)
        spread += np.einsum("gln,lng->g", v.conj(), leaked).real
    if real_part:
        error, spread = error.real.astype(np.complex128), spread / 2
    mixed = error if problem.symbol_correlation is None else error @ problem.symbol_correlation
    mse: FloatArray = (error.conj() * mixed).real.sum(axis=1) + spread
    return mse
