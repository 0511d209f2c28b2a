"""Clipping, the privacy accountant, and the median over subgroups."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.optimize import minimize

from flower_ota import AirComp, InputError, Network, Radio, Scheme, preset
from flower_ota.channel.models.textbook import awgn, iid
from flower_ota.channel.privacy import epsilon_of, mu_of
from flower_ota.channel.randomness import Streams
from flower_ota.strategies.encodings.codec import Codec, Downlink
from flower_ota.strategies.layout import Layout
from tests.properties.mixes import Mix, Reversed, Softer, every_other, play

CLIPPED = Scheme(solver="full-power", payload="update", clip=2.0)
VECTORS = np.random.default_rng(0).normal(1, 1, (6, 50))


def mix_of(scheme, model=awgn, antennas=1, **radio):
    return Mix(0, scheme, Radio(**radio), model, (6,), (50,), network=Network(aps=1, ap_antennas=antennas))


def test_epsilon_has_the_known_value_and_its_inverse():
    assert epsilon_of(1, 1e-5) == pytest.approx(4.377, abs=5e-4)
    for epsilon in (1e-3, 1, 50, 1e6):
        assert epsilon_of(mu_of(epsilon, 1e-5), 1e-5) == pytest.approx(epsilon, rel=1e-6)
    assert epsilon_of(1e9, 1e-5) >= 1e18 / 2


@pytest.mark.parametrize(("packing", "energy"), [("real", 50), ("complex", 25)])
def test_the_column_agrees_with_a_kept_accountant(packing, energy):
    from dp_accounting import GaussianDpEvent
    from dp_accounting.pld import PLDAccountant

    results = play(mix_of(replace(CLIPPED, packing=packing), antennas=3, snr_db=-30), [VECTORS] * 8)
    # Each of 3 antennas gets the energy times P, in noise of δ²/2 for each real dimension.
    noise_over_sensitivity = np.sqrt(1000 / 2 / (3 * energy))
    theirs = PLDAccountant().compose(GaussianDpEvent(noise_over_sensitivity), 8).get_epsilon(1e-5)
    assert results[-1][0][1]["epsilon"] == pytest.approx(theirs, rel=2e-3)


def test_the_observer_can_tell_no_more_than_mu_says():
    seen = []

    def spy(y, problem, b):
        seen.append(y)
        return np.zeros((1, y.shape[2]))

    mix = mix_of(replace(CLIPPED, detector=spy), iid, 4, snr_db=0)
    epsilon = play(mix, [VECTORS])[0][0][1]["epsilon"]
    distances = []
    for device in range(6):
        play(mix, [VECTORS * (np.arange(6) != device)[:, None]])
        distances.append(np.linalg.norm(seen[-1] - seen[0]) / np.sqrt(100 / 2))
    assert epsilon == pytest.approx(epsilon_of(max(distances), 1e-5), rel=1e-4)


@pytest.mark.parametrize("keys", [{}, {"subgroups": 2}, {"solver": "statistical", "keep": 0.5}])
@pytest.mark.parametrize("blocks", [None, 16])
def test_a_run_spends_its_budget_and_never_more(blocks, keys):
    mix = mix_of(replace(CLIPPED, epsilon=5, **keys), iid, 2, snr_db=10, block_symbols=blocks)
    spent = [each[0][1]["epsilon"] for each in play(mix, [VECTORS] * 20)]
    assert spent == sorted(spent) and spent[9] < 4.7 and 4.9 < spent[-1] <= 5 + 1e-9


@pytest.mark.parametrize("scale", [0.01, 100, np.nan])
def test_a_clipped_update_is_bounded_and_its_report_tells_nothing(scale):
    zeros = {"w": np.zeros(50, "f")}
    upload = Codec(CLIPPED, Layout.of(zeros), 0, Streams()).encode(
        np.array([0]), {"w": scale * VECTORS[:1]}, np.ones(1), Downlink(1, 1, zeros), lambda device: {}
    )
    assert (*upload.mean, *upload.std) == (0, 2 / np.sqrt(50))
    wanted = np.nan_to_num(VECTORS[0] * np.minimum(scale, 2 / np.linalg.norm(VECTORS[0])))
    np.testing.assert_allclose(upload.std * upload.symbols[0], wanted, rtol=1e-5)


@pytest.mark.parametrize(
    ("keys", "radio", "message"),
    [
        ({"symbols": "correlated"}, {}, "a sketch reaches the server without"),
        ({"scheduler": every_other}, {}, "may depend on the data"),
        ({}, {"impairments": [Softer]}, "may add energy"),
        ({"receiver": "cellular", "sharing": "turns"}, {}, "other base stations"),
        ({"encoding": Reversed}, {}, "no own encoding"),
        ({"payload": "model"}, {}, "payload update"),
        ({"epsilon": 1}, {}, "number of rounds"),
        ({"epsilon": 1, "clip": None}, {}, "without clip"),
        ({"epsilon": 1, "access": "mmse"}, {}, "digital"),
    ],
)
def test_what_would_void_it_is_refused(keys, radio, message):
    with pytest.raises(InputError, match=message):
        AirComp(replace(CLIPPED, **keys), [2, 2], radio=radio)


def test_a_buffer_would_void_it():
    with pytest.raises(InputError, match="buffer 'count'"):
        Codec(CLIPPED, Layout.of({"w": np.zeros(9), "count": np.array(1)}), 0, Streams())


def test_as_many_parts_as_devices_with_no_channel_give_the_ordinary_medians():
    def estimate(robust):
        return AirComp(preset("error-free", subgroups=6, robust=robust), [6]).average([VECTORS]).estimates[0]

    np.testing.assert_allclose(estimate("median"), np.median(VECTORS, axis=0), atol=1e-6)
    best = minimize(lambda x: np.linalg.norm(VECTORS - x, axis=1).sum(), VECTORS.mean(axis=0)).x
    np.testing.assert_allclose(estimate("geometric-median"), best, atol=1e-3)


def test_parts_pay_for_their_slots_have_noise_of_their_own_and_outvote_an_outlier():
    scheme, vectors = preset("uniform-forcing", subgroups=3), np.tile(np.sin(np.arange(20_000.0)), (6, 1))
    air = AirComp(scheme, [6], {"aps": 1, "ap_antennas": 1}, {"snr_db": 10}, "awgn")
    honest = air.average([vectors])
    # The median of three normal numbers has 0.4487 of their variance.
    assert honest.mse_measured[0] == pytest.approx(0.4487 * 0.5 / (2 * 10 * 2**2), rel=0.05)
    assert honest.channel_uses[0] == 3 * (2 + 20_000)
    vectors[0] *= -100
    assert np.mean((air.average([vectors]).estimates[0] - vectors[1]) ** 2) < 0.01
