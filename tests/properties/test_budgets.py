"""A privacy loss never falls, a budget is spent evenly, and the observer hears every antenna."""

from dataclasses import replace

import numpy as np
import pytest

from flower_ota import Network, Radio, Scheme, preset
from flower_ota.channel.models.drift import Drifting
from flower_ota.channel.models.rayleigh import rayleigh
from flower_ota.channel.models.recorded import Recording
from flower_ota.channel.models.textbook import awgn, iid
from flower_ota.channel.privacy import PRIVACY, epsilon_of, mu_of
from tests.properties.mixes import Mix, aggregates_of, draw_mix, play

CLIPPED = {"payload": "update", "clip": 20.0}


def losses(mix, rounds):
    """Return each device's μ² after each round."""
    vectors = [mix.updates(number) for number in range(1, rounds + 1)]
    return np.array(
        [aggregates[0].reception.ledger.privacy_loss for aggregates in aggregates_of(mix, vectors)]
    )


@pytest.mark.parametrize("seed", range(30))
def test_the_loss_never_falls_and_never_passes_the_budget(seed):
    budget = [None, 300.0][seed % 2]
    mix = draw_mix(seed, CLIPPED | {"epsilon": budget}, accept=lambda mix: not mix.scheme.access)
    loss = losses(mix, 5)
    assert (np.diff(loss, axis=0) >= 0).all() and not loss[:, list(mix.absent)].any()
    assert budget is None or epsilon_of(np.sqrt(loss.max()), 1e-5) <= budget * (1 + 1e-9)


@pytest.mark.parametrize("blocks", [None, 14, 40])
@pytest.mark.parametrize(
    ("scheme", "model", "antennas"),
    [
        (preset("level3-no-tco", payload="update"), rayleigh, 3),
        (preset("level3-no-tco", payload="update"), iid, 1),
        (preset("level3-crowd"), rayleigh, 3),
        (preset("cellular-no-tco", payload="update"), rayleigh, 3),
        (preset("level3-no-tco", payload="update", packing="complex"), awgn, 2),
    ],
)
def test_a_budget_is_spent_evenly_over_the_rounds(scheme, model, antennas, blocks):
    network = Network(aps=1 if antennas < 3 else 4, ap_antennas=antennas, bs_antennas=antennas, area_m=120)
    scheme = replace(scheme, clip=1.0, epsilon=30)
    mix = Mix(0, scheme, Radio(block_symbols=blocks, noise_dbm=-96), model, (12,), (200,), network=network)
    vectors = [mix.updates(number) for number in range(1, 21)]
    loss = [each[0].reception.ledger.privacy_loss for each in aggregates_of(mix, vectors, np.ones(12))]
    spent = np.mean(loss, axis=1) / mu_of(30, 1e-5) ** 2
    np.testing.assert_allclose(spent[[4, 9, 14, 19]], [0.25, 0.5, 0.75, 1], atol=0.1)


def test_devices_that_invert_their_channels_do_not_save_for_a_best_block_that_they_never_use():
    def first_round(blocks):
        scheme = preset("truncated-inversion", clip=1.0, epsilon=30, csi="perfect")
        mix = Mix(0, scheme, Radio(block_symbols=blocks), iid, (12,), (200,), network=Network(1, 1))
        return losses(mix, 1).max()

    assert first_round(16) == pytest.approx(first_round(None), rel=1e-3)


def test_under_a_budget_statistical_power_control_is_as_good_as_at_a_fixed_power():
    def run(**keys):
        scheme = preset("level3-crowd", clip=1.0, **keys)
        mix = Mix(0, scheme, Radio(), rayleigh, (60,), (200,), network=Network(aps=16))
        rows = [each[0][1] for each in play(mix, [mix.updates(n) for n in range(1, 21)], np.ones(60))]
        return mu_of(rows[-1]["epsilon"], 1e-5) ** 2, np.mean([row["mse_measured"] for row in rows])

    allowed, with_budget = run(epsilon=30)
    power_dbm = -60 + 10 * np.log10(allowed / run(max_power_dbm=-60)[0])  # μ² grows with the power.
    spent, at_fixed_power = run(max_power_dbm=power_dbm)
    assert spent == pytest.approx(allowed, rel=0.1)
    assert with_budget < 1.1 * at_fixed_power


SITES = [[20, 20], [100, 100], [60, 20]]
SNAPSHOTS = np.random.default_rng(0).normal(size=(4, 3, 2, 5)) * [[[1e-6]], [[1e-4]], [[1e-5]]] + 0j


@pytest.mark.parametrize("radio", [{}, {"block_symbols": 12}, {"speed_kmh": 50}])
@pytest.mark.parametrize("model", [rayleigh, Drifting(rayleigh, 0.3), awgn, Recording(SNAPSHOTS, False)])
def test_base_stations_that_serve_no_group_hear_as_much_as_access_points_in_their_places(model, radio):
    network = Network(3, 2, 3, 2, area_m=120, ap_positions=SITES, bs_positions=SITES)
    network = replace(network, propagation=replace(network.propagation, shadowing_db=0))

    def loss(receiver):
        scheme = Scheme(receiver, "full-power", **CLIPPED)
        return losses(Mix(0, scheme, Radio(**radio), model, (4,), (20,), network=network), 300)[-1]

    np.testing.assert_allclose(loss("cellular"), loss("level3"), rtol=0.2)


@pytest.mark.parametrize("delta", [1e-15, 1e-5, 0.3, 0.5])
@pytest.mark.parametrize("epsilon", [1e-6, 0.03, 1, 1e9])
def test_every_allowed_budget_has_a_power(epsilon, delta):
    assert epsilon_of(mu_of(epsilon, delta), delta) == pytest.approx(epsilon, rel=1e-4)


@pytest.mark.parametrize("name", ["uniform-forcing", "truncated-inversion", "blind"])
def test_a_device_whose_budget_is_used_up_leaves_the_average_to_the_others(name):
    mix = Mix(0, preset(name, clip=1.0, epsilon=3), Radio(), rayleigh, (4,), (20,))
    memory = {PRIVACY: {"mu_squared": np.array([mu_of(3, 1e-5) ** 2, 0, 0, 0])}}
    [[aggregate]] = aggregates_of(mix, [mix.updates(1)], memory=memory)
    assert not aggregate.has_diverged and aggregate.model["w"].any()
    assert aggregate.reception.ledger.weight[0] == 0
