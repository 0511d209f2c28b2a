"""Random design problems, and a Monte Carlo measure of a design's error."""

import numpy as np
from hypothesis import strategies as st

from flower_ota.channel.covariance import ErrorCovariance
from flower_ota.channel.design.problem import DesignProblem


def gaussian(rng, *shape):
    return (rng.standard_normal(shape) + 1j * rng.standard_normal(shape)) / np.sqrt(2)


def random_problem(seed=0, sizes=(3, 2, 4), sites=4, antennas=3, symmetric=False, correlated=False):
    """`symmetric` gives covariances the symmetry of a linear array, for which the solvers turn real."""
    rng, devices = np.random.default_rng(seed), sum(sizes)
    gain = 10 ** rng.uniform(-1, 1, (devices, sites, 1))
    roots = 0.2 * gain[..., None] * gaussian(rng, devices, sites, antennas, antennas)
    errors = roots @ roots.conj().swapaxes(-1, -2)
    if symmetric:
        errors = (errors + errors[..., ::-1, ::-1].conj()) / 2
    mixing = rng.standard_normal((devices, devices + 1)) + 1.5
    mixing /= np.linalg.norm(mixing, axis=1, keepdims=True)
    return DesignProblem(
        h_hat=gain * gaussian(rng, devices, sites, antennas),
        errors=ErrorCovariance(errors),
        group=np.repeat(np.arange(len(sizes)), sizes),
        target=rng.uniform(0.1, 1, devices),
        max_power=rng.uniform(0.5, 4, devices),
        weight=rng.uniform(0.5, 2, len(sizes)),
        noise_power=0.5,
        symbol_correlation=mixing @ mixing.T if correlated else None,
    )


@st.composite
def problems(draw, correlated=False):
    """Problems down to one device, site and antenna, with a site for each group."""
    sizes = draw(st.lists(st.integers(1, 3), min_size=1, max_size=3))
    sites, antennas = draw(st.integers(len(sizes), 4)), draw(st.sampled_from([1, 2, 3, 17]))
    return random_problem(
        draw(st.integers(0, 10**6)), sizes, sites, antennas, draw(st.booleans()), correlated
    )


def monte_carlo_mse(problem, b, v, real_part=False, draws=60_000):
    """Draw estimation errors, real symbols and antenna noise, and return each group's mean squared error."""
    rng, (devices, sites, antennas) = np.random.default_rng(1), problem.h_hat.shape
    correlation = np.eye(devices) if problem.symbol_correlation is None else problem.symbol_correlation
    symbols = rng.multivariate_normal(np.zeros(devices), correlation, draws)
    errors = np.einsum(
        "klnm,dklm->dkln", np.linalg.cholesky(problem.error_cov), gaussian(rng, draws, *problem.h_hat.shape)
    )
    y = np.einsum("dkln,dk->dln", problem.h_hat + errors, symbols * b)
    y += np.sqrt(problem.noise_power) * gaussian(rng, draws, sites, antennas)
    error = np.einsum("gln,dln->dg", v.conj(), y) - symbols @ problem.targets.T
    return np.mean(np.abs(error.real if real_part else error) ** 2, axis=0)
