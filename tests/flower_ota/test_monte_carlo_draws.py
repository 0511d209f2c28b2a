"""`AirComp.monte_carlo`, against loops of `average` and against known answers."""

import logging
import random
import tracemalloc
from unittest import mock

import numpy as np
import pytest
from scipy import linalg, stats

from flower_ota import AirComp, InputError, MonteCarloResult, preset

NETWORK = {"aps": 4, "ap_antennas": 2, "bs_antennas": 3, "area_m": 200}
TEXTBOOK = {"radio": {"snr_db": 10}, "channel": "iid"}
# The file makes about 300 comparisons of distributions, so right code fails one with a chance of 0.3%.
SIGNIFICANCE = 1e-5


def in_batches(air, draws, entries):
    """Return the Monte Carlo's result, and fail if it has taken the loop."""
    with mock.patch.object(AirComp, "average", side_effect=AssertionError("It has taken the loop.")):
        return air.monte_carlo(draws, entries)


def in_a_loop(air, sizes, draws, entries):
    rng = np.random.default_rng(0)
    shapes = list(zip(sizes, entries, strict=True))
    rounds = [air.average([rng.standard_normal(shape) for shape in shapes]) for _ in range(draws)]
    predicted = np.array([result.mse_predicted for result in rounds])
    measured = np.array([result.mse_measured for result in rounds])
    return MonteCarloResult(predicted, measured)


def measures(result):
    """Return both errors, and ratios that show how they depend on each other and on the other group's."""
    ratio = result.mse_measured / result.mse_predicted
    columns = [*result.mse_predicted.T, *result.mse_measured.T, *ratio.T]
    if ratio.shape[1] > 1:
        columns.append(ratio[:, 0] / ratio[:, 1])
    return [np.nan_to_num(column, nan=-1) for column in columns]


def assert_same_distribution(arguments, entries):
    ours = in_batches(AirComp(**arguments), 4000, entries)
    expected = in_a_loop(AirComp(**arguments), arguments["groups"], 500, entries)
    for sample, reference in zip(measures(ours), measures(expected), strict=True):
        # Rounding to single precision keeps a value that is the same in every draw from differing.
        assert stats.ks_2samp(np.float32(sample), np.float32(reference)).pvalue > SIGNIFICANCE


DESIGNS = [
    *(
        {"solver": solver, "combiner": combiner}
        for solver in ("full-power", "statistical", "channel-inversion")
        for combiner in ("mmse", "maximum-ratio", "zero-forcing")
    ),
    {"solver": "full-power", "real_part": True},
    {"solver": "statistical", "real_part": True},
    {"receiver": "level1"},
    {"receiver": "level1", "combiner": "lsfd", "csi": "estimated"},
    {"solver": "truncated-inversion", "sharing": "turns", "cutoff": 1.0},
    {"solver": "blind", "sharing": "turns"},
]


@pytest.mark.parametrize("seed", range(2 * len(DESIGNS)))
def test_the_draws_of_a_mix_have_the_distribution_of_a_loop(seed):
    rng = random.Random(seed)
    keys = {
        "receiver": rng.choice(["level2", "level3", "cellular"]),
        "csi": rng.choice(["estimated", "estimated", "perfect"]),
        "sharing": rng.choice(["together", "together", "turns"]),
        "payload": rng.choice(["model", "update"]),
        "unbiased": rng.random() < 0.5,
    } | DESIGNS[seed % len(DESIGNS)]
    if keys["receiver"] in ("level2", "level3"):
        keys["cluster_size"] = rng.choice([None, 1])
    radio = {
        "max_power_dbm": rng.choice([-20, 0, 20]),
        "pilot_power_dbm": rng.choice([-10, 20]),
        "pilots": rng.choice(["shared", "orthogonal", "greedy", "group"]),
    }
    arguments = {
        "scheme": preset("level3", **keys),
        "groups": [rng.randint(1, 6), rng.randint(2, 6)],
        "network": NETWORK,
        "radio": radio,
        "channel": rng.choice(["rayleigh", "rician"]),
        "seed": seed,
    }
    # Short vectors make the most of what the normalisation does.
    assert_same_distribution(arguments, rng.choice([[4, 4], [5, 4], [6, 40], [30, 30]]))


@pytest.mark.parametrize(
    ("scheme", "channel"),
    [
        (preset("uniform-forcing"), "iid"),
        (preset("uniform-forcing", csi="perfect", mse_target_db=-12), "iid"),
        (preset("uniform-forcing", mse_target_db=-15), "awgn"),
        (preset("truncated-inversion", cutoff=1.2, power_limit="average"), "iid"),
        (preset("level3-no-tco"), "awgn"),
    ],
)
def test_the_draws_with_one_antenna_have_the_distribution_of_a_loop(scheme, channel):
    arguments = {"scheme": scheme, "groups": [4, 2], "radio": {"snr_db": 10}, "channel": channel}
    assert_same_distribution(arguments, [4, 9])


def test_groups_in_turns_see_the_same_snapshot_of_a_channel_file(tmp_path):
    rng = np.random.default_rng(0)
    h = rng.standard_normal((5, 2, 2, 3)) + 1j * rng.standard_normal((5, 2, 2, 3))
    np.savez(tmp_path / "h.npz", h=h * [1e-6, 1e-5, 1e-4])
    axes = ["device", "ap", "antenna", "snapshot"]
    arguments = {
        "scheme": preset("level3-no-tco", sharing="turns"),
        "groups": [3, 2],
        "channel": {"model": "file", "path": str(tmp_path / "h.npz"), "axes": axes},
    }
    assert_same_distribution(arguments, [20, 20])
    predicted = in_batches(AirComp(**arguments), 2000, 20).mse_predicted
    assert stats.spearmanr(predicted).statistic > 0.5


def test_groups_that_send_together_share_the_noise():
    """With one antenna and h = 1, each group's error is its own multiple of the same noise vector."""
    air = AirComp(preset("level3-no-tco", unbiased=True), [1, 1], radio={"snr_db": -60}, channel="awgn")
    predicted, measured = in_batches(air, 100, 5)
    ratio = measured / predicted
    np.testing.assert_allclose(ratio[:, 0], ratio[:, 1], atol=0.02)


@pytest.mark.parametrize(
    "scheme",
    [
        preset("maximum-ratio", csi="perfect"),
        preset("maximum-ratio", csi="perfect", solver="channel-inversion", unbiased=True),
        preset("truncated-inversion", csi="perfect"),
    ],
)
def test_the_same_vectors_and_channels_give_the_errors_of_average(scheme):
    """The noise is negligible, and device 1 is silenced wherever the design can silence one."""
    rng = np.random.default_rng(0)
    h = (rng.standard_normal((5, 4, 2)) + 1j * rng.standard_normal((5, 4, 2))).astype(np.complex64)
    h[1, :, 0] = 0
    if scheme.solver == "channel-inversion":
        h[1] = 0
    # In the draws from which the receiver learns the statistics, every device has a link.
    channels = [lambda rng: np.exp(2j * np.pi * rng.random(h.shape))]
    arguments = (scheme, [3, 2], NETWORK, {"snr_db": 200}, lambda scene, rng: lambda rng: channels[-1](rng))
    air = AirComp(*arguments)
    channels.append(lambda rng: h)
    vectors = [rng.standard_normal((3, 9)), rng.standard_normal((2, 6))]
    expected = air.average(vectors)

    if scheme.sharing == "turns":
        parts = vectors
    else:
        parts = [np.vstack([vectors[0][:, :6], vectors[1]]), np.vstack([vectors[0][:, 6:], np.ones((2, 3))])]
    remaining = iter(parts)

    def given_coordinates(rng, draws, count, entries):
        part = next(remaining)
        with_noise = np.vstack([part, np.zeros((count - len(part), entries))])
        return (with_noise @ linalg.helmert(entries, full=True).T)[None]

    with mock.patch("flower_ota.channel.monte_carlo.draws.normal_coordinates", given_coordinates):
        result = in_batches(air, 1, [9, 6])
    assert expected.mse_measured[0] > 1e-3
    np.testing.assert_allclose(result.mse_predicted[0], expected.mse_predicted, rtol=1e-4, atol=1e-10)
    np.testing.assert_allclose(result.mse_measured[0], expected.mse_measured, rtol=1e-4, atol=1e-10)


def test_uniform_forcing_has_its_known_distribution():
    """The MSE is max_k t_k²/(SNR·|h_k|²), with t_k² = χ²(D − 1)/(D·K²) and an exponential |h_k|²."""
    devices = 20
    entries = 6
    air = AirComp(preset("uniform-forcing", csi="perfect"), [devices], **TEXTBOOK)
    predicted, measured = in_batches(air, 50_000, entries)

    def distribution(mse):
        return (1 + 2 / (10 * entries * devices**2 * mse)) ** (-devices * (entries - 1) / 2)

    assert stats.kstest(predicted[:, 0], distribution).pvalue > SIGNIFICANCE
    # What is measured is the real part of the noise, which has half its power.
    noise_energy = 2 * entries * measured[:, 0] / predicted[:, 0]
    assert stats.kstest(noise_energy, stats.chi2(entries).cdf).pvalue > SIGNIFICANCE


def test_a_group_that_is_silenced_altogether_has_no_mse():
    air = AirComp(preset("truncated-inversion", csi="perfect", cutoff=1), [2], **TEXTBOOK)
    predicted, measured = in_batches(air, 20_000, 100)
    np.testing.assert_array_equal(np.isnan(predicted), np.isnan(measured))
    assert np.isnan(measured).mean() == pytest.approx((1 - np.exp(-1)) ** 2, abs=0.015)


@pytest.mark.parametrize("scheme", ["blind", "level3-balanced"])
def test_the_draws_are_seeded_and_count_as_rounds(scheme):
    air, again, other = (AirComp(scheme, [3, 2], NETWORK, seed=seed) for seed in (1, 1, 2))
    first = air.monte_carlo(3)
    assert isinstance(first, MonteCarloResult)
    assert first.mse_predicted is first[0]
    assert first.mse_measured.shape == (3, 2)
    np.testing.assert_array_equal(again.monte_carlo(np.int64(3), np.array([1000, 1000])), first)
    assert len(np.unique([first, air.monte_carlo(3), other.monte_carlo(3)])) == 3 * 2 * 3 * 2


@pytest.mark.parametrize("scheme", ["blind", "level3"])
def test_average_goes_on_with_the_round_after_the_draws(scheme):
    vectors = [np.eye(3, 8)]
    air, looped = (AirComp(scheme, [3], NETWORK) for _ in range(2))
    air.average(vectors)
    air.monte_carlo(3, 20)
    fifth_round = [looped.average(vectors) for _ in range(5)][-1]
    np.testing.assert_array_equal(air.average(vectors).estimates, fifth_round.estimates)


def test_the_loop_is_average_on_normal_vectors_and_keeps_its_state(caplog):
    air, looped, split = (AirComp("level3-balanced", [3, 2], NETWORK) for _ in range(3))
    with (
        caplog.at_level(logging.INFO, "flower_ota"),
        mock.patch.object(air, "average", wraps=air.average) as average,
    ):
        result = air.monte_carlo(4, [3000, 8])
    assert "quasi-newton" in caplog.text
    sent = [call.args[0] for call in average.call_args_list]
    assert [rows.shape for rows in sent[0]] == [(3, 3000), (2, 8)]
    assert stats.kstest(sent[0][0].ravel(), "norm").pvalue > SIGNIFICANCE
    np.testing.assert_array_equal(result.mse_measured, [looped.average(each).mse_measured for each in sent])
    split.monte_carlo(2, [3000, 8])
    np.testing.assert_array_equal(split.monte_carlo(2, [3000, 8]).mse_measured, result.mse_measured[2:])


def test_the_working_memory_grows_with_neither_the_draws_nor_the_entries():
    air = AirComp("uniform-forcing", [20], **TEXTBOOK)

    def working_bytes(draws, entries):
        tracemalloc.start()
        result = in_batches(air, draws, entries)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        assert len(np.unique(result.mse_measured)) == draws
        return peak - 2 * result.mse_measured.nbytes

    assert working_bytes(40_000, 10**9) < 1.1 * working_bytes(2000, 100)


@pytest.mark.parametrize("scheme", ["blind", "level3"])
@pytest.mark.parametrize(
    ("draws", "entries", "message"),
    [
        (0, 10, "draws: 0 is out of range"),
        (1e4, 10, "draws: 10000.0 is not an integer"),
        (True, 10, "draws: True is not an integer"),
        (10**12, 10, "draws: one job needs about"),
        (5, 3, "entries: 3 is out of range. Give an integer from 4"),
        (5, 10**30, "entries: 10+ is out of range"),
        (5, None, "entries: None is not an integer"),
        (5, "10", "entries: '10' is not an integer"),
        (5, [10], "entries: there are 1 for 2 groups"),
        (5, [10, 4.5], r"entries\[1\]: 4.5 is not an integer"),
    ],
)
def test_bad_input_is_refused_before_any_round(scheme, draws, entries, message):
    air, fresh = (AirComp(scheme, [3, 2], NETWORK) for _ in range(2))
    with pytest.raises(InputError, match=message):
        air.monte_carlo(draws, entries)
    np.testing.assert_array_equal(air.monte_carlo(1, 10), fresh.monte_carlo(1, 10))


def test_vectors_that_the_loop_cannot_hold_are_refused():
    with pytest.raises(InputError, match="entries: one job needs about"):
        AirComp("level3", [3, 2], NETWORK).monte_carlo(1, 10**12)
