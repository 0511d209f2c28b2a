"""Shadowing as a field, against the known variance and the correlation 2^(−d/x₀)."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.stats import kurtosis

from flower_ota import InputError
from flower_ota.channel.models.fading import Scene
from flower_ota.channel.models.field import draw_field
from flower_ota.channel.models.geometry import wrapped_distances
from flower_ota.channel.models.network import Network
from flower_ota.channel.models.propagation import Propagation, path_gain_db
from flower_ota.channel.models.rayleigh import rayleigh
from flower_ota.channel.models.rician import rician
from flower_ota.channel.randomness import Streams

FIELD = Propagation(shadowing_method="field")


@pytest.mark.parametrize(("area", "halving"), [(500, 9), (36, 9), (500, 50), (280, 9), (1e6, 0.5)])
def test_the_field_has_the_known_correlation_also_across_the_edges(area, halving):
    steps = np.array([[0, 0], [0, 0], [0.1, 0], [1, 0], [0, 2], [-1, 0], [-0.7, -0.7], [0, -3]])
    positions = np.concatenate([steps * halving % area, [[area / 2, area / 2], [area, area]]])
    rng = np.random.default_rng(0)
    draws = np.concatenate([draw_field(positions, 2000, area, halving, rng) for _ in range(10)], axis=1)
    # The 20,000 draws leave a standard error of up to 0.01 in each covariance.
    expected = 2 ** (-wrapped_distances(positions, positions, area) / halving)
    np.testing.assert_allclose(draws @ draws.T / draws.shape[1], expected, atol=0.04)
    assert abs(np.corrcoef(draws[0, ::2], draws[0, 1::2])[0, 1]) < 0.04
    assert abs(kurtosis(draws[0])) < 0.15


def test_one_trials_gains_have_the_known_shadowing():
    scene = Scene(Network(ap_antennas=1, propagation=FIELD), (1500,), Streams())
    shadowing = 10 * np.log10(rayleigh(scene).overview["gain"]) - path_gain_db(scene.distance_m, FIELD)
    assert shadowing.std() == pytest.approx(4, rel=0.03)
    covariance = shadowing @ shadowing.T / 64
    for metres in (3, 9, 18, 60):
        pairs = abs(scene.separation_m - metres) < 1
        expected = np.mean(2 ** (-scene.separation_m[pairs] / 9))
        assert covariance[pairs].mean() / 16 == pytest.approx(expected, abs=0.04)


@pytest.mark.parametrize("model", [rayleigh, rician])
def test_the_field_needs_no_root_and_is_the_same_with_idle_stations(model):
    scene = Scene(Network(bs_antennas=1, propagation=FIELD), (5, 4), Streams(), cellular=True)
    everywhere = model(replace(scene, all_stations=True))
    assert everywhere.correlation.shape[1] == 4 and scene.shadowing_cache.root is None
    np.testing.assert_allclose(replace(scene, all_stations=True).shadowing(4)[:, :2], scene.shadowing(4))


def test_no_shadowing_needs_no_root():
    scene = Scene(Network(propagation=Propagation(shadowing_db=0)), (5,), Streams())
    rayleigh(scene)
    assert scene.shadowing_cache.root is None


def test_an_area_too_small_for_a_field_is_refused():
    with pytest.raises(
        InputError, match=r"shadowing_method: .* at least 4 times decorrelation_m, or use exact"
    ):
        Network(area_m=30, propagation=FIELD)
