"""Channel models against known answers, and their predicted MSE against the measured one."""

import numpy as np
import pytest

from flower_ota.channel.checks import InputError
from flower_ota.channel.models.fading import Scene
from flower_ota.channel.models.network import Network
from flower_ota.channel.models.own import OwnModel
from flower_ota.channel.models.rayleigh import rayleigh
from flower_ota.channel.models.recorded import Recording
from flower_ota.channel.models.rician import rician, with_line_of_sight
from flower_ota.channel.randomness import Streams
from flower_ota.channel.scheme import Scheme
from flower_ota.channel.sound.estimation import ChannelStatistics
from tests.channel.links import NETWORK, air_for, errors
from tests.channel.problems import gaussian

SCENE = Scene(NETWORK, (3, 2), Streams())
RNG = np.random.default_rng(0)
GAINS = 10 ** RNG.uniform(-11, -9, (5, 4, 1, 1))


def nakagami(scene, rng, m=2):
    shape = (*scene.distance_m.shape, scene.antennas)
    gain = 1e-4 * scene.distance_m[..., None] ** -3.5
    return lambda rng: np.sqrt(gain * rng.gamma(m, 1 / m, shape)) * np.exp(2j * np.pi * rng.random(shape))


MODELS = {
    "rayleigh": rayleigh,
    "rician": rician,
    "snapshots": Recording(np.sqrt(GAINS) * gaussian(RNG, 5, 4, 2, 2000), False),
    "correlations": Recording(GAINS * np.array([[1, 0.6j], [-0.6j, 1]]), True),
    "own draws": OwnModel(nakagami, {"m": 3}),
    "own matrices": OwnModel(
        lambda scene, rng: scene.distance_m[..., None, None] ** -6 * np.eye(scene.antennas)
    ),
}


def test_line_of_sight_with_an_unknown_phase_gives_the_known_estimation_error():
    fading = with_line_of_sight(np.eye(2, dtype=complex)[None, None], np.ones((1, 1, 2), complex))
    statistics, rng = ChannelStatistics(fading.correlation, np.zeros(1, int), 2, 1), np.random.default_rng(0)
    np.testing.assert_allclose(statistics.error_covariance.matrices[0, 0].diagonal(), 8 / 21)
    h = fading.draw(rng, 100_000)
    error = statistics.estimate_blocks(statistics.observe_blocks(h, statistics.pilot_noise(rng, len(h)))) - h
    assert np.mean(abs(error) ** 2) == pytest.approx(8 / 21, rel=0.02)
    assert abs(h.mean()) < 0.02
    assert np.mean(abs(h) ** 4) == pytest.approx(1 + 4 + 2, rel=0.03)  # Rayleigh's would be 8


@pytest.mark.parametrize(("distance", "sees"), [(60, 0.8), (240, 0.2), (400, 0)])
def test_rician_links_follow_the_microcell_figures(distance, sees):
    place = [[float(np.sqrt(distance**2 - 100)), 0.0]]
    network = Network(
        aps=1500, ap_antennas=1, area_m=1000, ap_positions=place * 1500, device_positions=[[0, 0]]
    )
    fading = rician(Scene(network, (1,), Streams()))
    power = abs(fading.draw(np.random.default_rng(0), 1500)[:, 0, :, 0].astype(complex)) ** 2
    spread, kappa = power.var(axis=0) / power.mean(axis=0) ** 2, 10 ** (1.3 - 0.003 * distance)
    direct, gain_db = spread < 0.65, 10 * np.log10(fading.overview["gain"][0])
    assert direct.mean() == pytest.approx(sees, abs=0.04)
    assert gain_db[~direct].mean() == pytest.approx(-34.53 - 38 * np.log10(distance), abs=1.8)
    assert gain_db[~direct].std() == pytest.approx(10, rel=0.12)
    if sees:
        assert spread[direct].mean() == pytest.approx((1 + 2 * kappa) / (1 + kappa) ** 2, rel=0.03)
        assert gain_db[direct].mean() == pytest.approx(-30.18 - 26 * np.log10(distance), abs=0.7)
        assert gain_db[direct].std() == pytest.approx(4, rel=0.12)


@pytest.mark.parametrize("name", MODELS)
def test_a_models_draws_have_the_correlation_that_the_receiver_is_told(name):
    fading = MODELS[name](SCENE)
    h = np.moveaxis(fading.draw(np.random.default_rng(1), 8000), 0, -1).astype(complex)
    gain = fading.overview["gain"][..., None, None]
    np.testing.assert_allclose(
        h @ h.conj().swapaxes(2, 3) / 8000 / gain, fading.correlation / gain, atol=0.12
    )


@pytest.mark.parametrize("receiver", ["level3", "cellular"])
@pytest.mark.parametrize("name", MODELS)
def test_the_predicted_mse_is_met_on_every_model(name, receiver):
    scheme = Scheme(receiver, "full-power", real_part=True)
    air = air_for(
        scheme, length=10_000, model=MODELS[name], block_symbols=13, max_power_dbm=0, pilot_power_dbm=0
    )
    measured, predicted = errors(air, 2, length=10_000)
    assert measured == pytest.approx(predicted, rel=0.1)


def test_few_snapshots_give_the_receiver_only_each_links_mean_gain():
    h = gaussian(np.random.default_rng(0), 5, 4, 2, 3)
    expected = np.mean(abs(h) ** 2, axis=(2, 3))[..., None, None] * np.eye(2)
    np.testing.assert_allclose(Recording(h, False)(SCENE).correlation, expected)


def test_each_trial_draws_its_own_of_many_positions():
    places = np.arange(1.0, 41)
    recording = Recording(places.reshape(-1, 1, 1, 1), True, {"device_positions": np.c_[places, places]})
    views = [recording(Scene(NETWORK, (3, 2), Streams(0, trial))).overview for trial in (0, 0, 1)]
    chosen = [view["gain"][:, 0].tolist() for view in views]
    assert chosen[0] == chosen[1] != chosen[2] and len(set(chosen[2])) == 5
    assert views[2]["device_positions"][:, 0].tolist() == chosen[2]


@pytest.mark.parametrize(
    ("result", "message"),
    [
        (np.ones((5, 4)), r"shape \(5, 4\). Return \(K, L, N, N\) = \(5, 4, 2, 2\)"),
        (-np.ones((5, 4, 2, 2)), "not positive semidefinite"),
        (lambda rng: np.full((5, 4, 2), np.nan), r"NaN or infinity at \[0, 0, 0\]"),
        (lambda rng: RNG.random((5, 4, 2)), "draws differ for the same rng"),
        ("text", "it gives str"),
    ],
)
def test_a_faulty_model_is_refused(result, message):
    with pytest.raises(InputError, match=message):
        OwnModel(lambda scene, rng: result)(SCENE)
