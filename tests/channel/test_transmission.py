import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from flower_ota.channel.design.choose import design
from flower_ota.channel.receive.antennas import transmit_per_antenna
from flower_ota.channel.receive.fronthaul import Fronthaul, level2_is_cheaper
from flower_ota.channel.scheme import Scheme
from flower_ota.channel.transmit.transmission import Transmission, transmit_fast
from tests.channel.problems import gaussian, problems

RECEIVERS = st.sampled_from(["level1", "level2", "level3", "cellular"])


def send(problem, receiver, slots, noise_power):
    chosen = design(problem, Scheme(receiver, max_iterations=3))
    symbols = np.random.default_rng(0).standard_normal((len(chosen.b), slots), np.float32)
    transmission = Transmission(
        problem.h_hat[None],
        chosen.b[None],
        chosen.v[None],
        [symbols],
        noise_power,
        Scheme(receiver).level,
    )
    fast = transmit_fast(transmission, np.random.default_rng(1))
    slow = transmit_per_antenna(transmission, np.random.default_rng(2), Fronthaul())
    clean = np.einsum("gln,kln,k->gk", chosen.v.conj(), problem.h_hat, chosen.b).real @ symbols
    return fast - clean, slow - clean, chosen.v.reshape(len(clean), -1)


@given(problems(), RECEIVERS, st.sampled_from([1, 300, 5000]))
def test_both_forms_give_the_superposition_without_noise(problem, receiver, slots):
    fast, slow, _ = send(problem, receiver, slots, 0)
    np.testing.assert_allclose([fast, slow], 0, atol=1e-5)


@settings(max_examples=12)
@given(problems(), RECEIVERS)
def test_fast_equals_per_antenna_in_distribution(problem, receiver):
    *noises, v = send(problem, receiver, 30_000, 2.0)
    expected = (v.conj() @ v.T).real
    scale = np.sqrt(expected.diagonal())
    for noise in noises:
        unit = noise / scale[:, None]
        np.testing.assert_allclose(unit @ unit.T / 30_000, expected / np.outer(scale, scale), atol=0.04)
        np.testing.assert_allclose(unit.mean(axis=1), 0, atol=0.03)
        np.testing.assert_allclose((unit**4).mean(axis=1), 3, atol=0.3)
        np.testing.assert_allclose((unit[:, 1:] * unit[:, :-1]).mean(axis=1), 0, atol=0.03)


@given(problems())
def test_level2s_sum_of_local_estimates_is_level3s_estimate(problem):
    second, third = (send(problem, level, 500, 1.0)[1] for level in ("level2", "level3"))
    np.testing.assert_allclose(second, third, atol=1e-5)


def test_hermitian_statistics_cross_whole_as_half_their_entries():
    root, fronthaul = gaussian(np.random.default_rng(0), 5, 3, 3), Fronthaul()
    matrices = root @ root.conj().swapaxes(1, 2)
    np.testing.assert_allclose(fronthaul.transfer_hermitian("statistics", matrices), matrices, atol=1e-12)
    assert fronthaul.load.statistics == 5 * 9 / 2


@pytest.mark.parametrize(
    ("antennas", "rounds", "cheaper"), [(4, 9, True), (4, 10, False), (3, 1, False), (2, 1, False)]
)
def test_the_rule_for_level2(antennas, rounds, cheaper):
    assert level2_is_cheaper(groups=3, antennas=antennas, slots=120, rounds_per_block=rounds) is cheaper
