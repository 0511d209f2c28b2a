import numpy as np

from flower_ota.channel.models.propagation import local_scattering
from flower_ota.channel.sound.estimation import ChannelStatistics
from flower_ota.channel.sound.pilots import shared


def test_estimate_covariance_matches_the_known_answers(vectors):
    known = np.load(vectors / "estimation.npz")
    power = float(np.ravel(known["pilot_power"])[0])
    statistics = ChannelStatistics(known["R"], known["pilot"], power, float(known["noise_power"]))
    estimate_covariance = known["R"] - statistics.error_covariance.matrices
    np.testing.assert_allclose(estimate_covariance, known["B"], atol=1e-9 * np.abs(known["B"]).max())


def test_only_different_groups_share_pilots():
    assert shared([2, 3, 1], 1, None).tolist() == [0, 1, 0, 1, 2, 0]


def test_estimates_have_their_covariances_by_monte_carlo():
    draws, rng = 40_000, np.random.default_rng(0)
    one = local_scattering(np.array([0.3, 1.0, -0.5]), 3, 0.3) * np.array([1, 2, 0.5])[:, None, None]
    # Sites are independent, so many equal sites are many draws.
    statistics = ChannelStatistics(np.repeat(one[:, None], draws, axis=1), np.array([0, 1, 0]), 0.7, 0.4)
    h = statistics.draw_channel(rng)
    h_hat = statistics.estimate(statistics.observe_pilots(h, rng))

    def covariance(first, second):
        return np.einsum("kdn,kdm->knm", first, second.conj()) / draws

    np.testing.assert_allclose(covariance(h, h), one, atol=0.04)
    np.testing.assert_allclose(
        covariance(h - h_hat, h - h_hat), statistics.error_covariance.matrices[:, 0], atol=0.015
    )
    np.testing.assert_allclose(covariance(h_hat, h - h_hat), 0, atol=0.015)


def test_devices_on_one_pilot_get_parallel_estimates():
    correlation = np.array([1, 3.0])[:, None, None, None] * np.eye(4) + 0j
    statistics, rng = ChannelStatistics(correlation, np.array([0, 0]), 1, 1), np.random.default_rng(0)
    h_hat = statistics.estimate(statistics.observe_pilots(statistics.draw_channel(rng), rng))
    np.testing.assert_allclose(h_hat[1], 3 * h_hat[0])


def test_a_singular_correlation_of_64_antennas_gives_finite_channels():
    correlation = local_scattering(np.array([[1.5]]), 64, np.deg2rad(2))
    assert np.linalg.matrix_rank(correlation[0, 0]) < 64
    h = ChannelStatistics(correlation, np.array([0]), 1, 1).draw_channel(np.random.default_rng(0))
    assert np.isfinite(h).all() and np.abs(h).max() > 0
