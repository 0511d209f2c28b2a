import itertools

import numpy as np
import pytest
from scipy.integrate import quad

from flower_ota.channel.checks import InputError
from flower_ota.channel.models.fading import Scene
from flower_ota.channel.models.geometry import grid_positions, wrapped_distances, wrapped_offsets
from flower_ota.channel.models.network import Network, draw_drop
from flower_ota.channel.models.propagation import Propagation, local_scattering
from flower_ota.channel.models.rayleigh import rayleigh
from flower_ota.channel.models.shadowing import ShadowingCache, draw_shadowing
from flower_ota.channel.randomness import Streams


def test_scattering_matches_the_known_answers(vectors):
    known = np.load(vectors / "scattering.npz")
    matrices = local_scattering(np.deg2rad(known["angle_deg"]), 64, np.deg2rad(15))
    np.testing.assert_allclose(matrices[:, :, 0], known["column"], atol=2e-7)


@pytest.mark.parametrize("spread_deg", [0.5, 15, 60])
def test_scattering_matches_numerical_integration(spread_deg):
    spread, matrix = np.deg2rad(spread_deg), local_scattering(np.array(0.7), 40, np.deg2rad(spread_deg))
    for lag in (1, 7, 39):
        exact = quad(
            lambda x, lag=lag: np.exp(1j * np.pi * lag * np.sin(0.7 + spread * x) - x**2 / 2),
            -9, 9, complex_func=True, limit=2000,
        )[0] / np.sqrt(2 * np.pi)  # fmt: skip
        assert matrix[lag, 0] == pytest.approx(exact, abs=1e-7)
    np.testing.assert_allclose(matrix, matrix.conj().T)


def test_wrap_around_takes_the_nearest_of_nine_copies():
    points, origins = np.random.default_rng(0).uniform(0, 500, (2, 20, 2))
    shifts = 500 * np.array(list(itertools.product([-1, 0, 1], repeat=2)))
    for (i, point), (j, origin) in itertools.product(enumerate(points), enumerate(origins)):
        nearest = min(point - origin - shifts, key=np.linalg.norm)
        np.testing.assert_allclose(wrapped_offsets(points, origins, 500)[i, j], nearest)


def test_sites_stand_at_the_centres_of_a_grid():
    assert grid_positions(4, 500).tolist() == [[125, 125], [375, 125], [125, 375], [375, 375]]


def test_shadowing_is_correlated_between_devices_and_not_between_sites():
    positions = np.array([[0, 0], [9, 0], [18, 0.0]])
    draws = draw_shadowing(Network(), positions, 100_000, 4, np.random.default_rng(0), ShadowingCache())
    np.testing.assert_allclose(
        np.cov(draws), 16 * np.array([[1, 0.5, 0.25], [0.5, 1, 0.5], [0.25, 0.5, 1]]), atol=0.25
    )
    assert abs(np.corrcoef(draws[0, ::2], draws[0, 1::2])[0, 1]) < 0.02


def test_gain_follows_the_path_loss_over_the_wrapped_slant_distance():
    network = Network(
        aps=1, ap_positions=[[490, 0]], device_positions=[[10, 0]], propagation=Propagation(shadowing_db=0)
    )
    correlation = rayleigh(Scene(network, (1,), Streams())).correlation
    assert 10 * np.log10(correlation[0, 0, 0, 0].real) == pytest.approx(
        -30.5 - 36.7 * np.log10(np.hypot(20, 10))
    )


def test_mode_1_keeps_each_group_in_its_cell_and_mode_2_does_not():
    for mode, share_at_home in ((1, 1), (2, 0.25)):
        drop = draw_drop(Network(distribution_mode=mode), [400] * 3, Streams())
        cell = wrapped_distances(drop.devices, drop.stations, 500).argmin(axis=1)
        assert np.mean(cell == drop.group) == pytest.approx(share_at_home, abs=0.05 * (mode - 1))


def test_more_groups_than_cells_is_refused_only_where_cells_matter():
    with pytest.raises(InputError, match="5 groups are more than 4 cells"):
        draw_drop(Network(distribution_mode=1), [1] * 5, Streams())
    assert len(draw_drop(Network(distribution_mode=2), [1] * 5, Streams()).devices) == 5


def test_streams_differ_by_every_part_of_their_key():
    keys = [
        (0, 0, "a", 0, 0),
        (1, 0, "a", 0, 0),
        (0, 1, "a", 0, 0),
        (0, 0, "b", 0, 0),
        (0, 0, "a", 1, 0),
        (0, 0, "a", 0, 1),
    ]
    assert len({Streams(*key[:2]).get(*key[2:]).random() for key in keys + keys}) == len(keys)
