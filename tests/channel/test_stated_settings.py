"""The settings that papers state directly: a received SNR, a CSI error, and fading with memory."""

import numpy as np
import pytest

from flower_ota import AirComp, InputError, read_metrics, run_experiment
from tests.helpers import assert_same_metrics, small

NETWORK = {"aps": 9, "ap_antennas": 4, "bs_antennas": 8}


def vectors(groups, entries):
    return [np.random.default_rng(size).standard_normal((size, entries)) for size in groups]


def test_the_received_snr_is_the_median_device_s_at_its_best_ap_for_every_scheme():
    def problem(scheme):
        radio = {"received_snr_db": 7, "max_power_dbm": 3}
        return AirComp(scheme, [4, 3], NETWORK, radio).average(vectors([4, 3], 8)).problem

    cell_free = problem("level3")
    snr = 10**0.3 * cell_free.statistics.gain.max(axis=1) / cell_free.noise_power
    assert 10 * np.log10(np.median(snr)) == pytest.approx(7)
    for other in ("cellular", "uniform-forcing", {"max_power_dbm": -10, "participants": 1}):
        assert problem(other).noise_power == pytest.approx(cell_free.noise_power, rel=1e-12)


@pytest.mark.parametrize("channel", ["rayleigh", "rician"])
def test_an_estimate_s_error_has_the_stated_share_and_no_pilot_is_charged(channel):
    def estimates(**keys):
        scheme = {"base": "level3-no-tco"} | keys
        air = AirComp(scheme, [3, 3], NETWORK, {"csi_error": 0.2}, channel)
        results = [air.average(vectors([3, 3], 8)) for _ in range(200)]
        scale = np.sqrt(results[0].problem.statistics.gain)[..., None]
        return results[0], np.array([each.problem.h_hat / scale for each in results])

    (result, h_hat), (_, h) = estimates(), estimates(csi="perfect")
    assert np.mean(np.abs(h - h_hat) ** 2) == pytest.approx(0.2, rel=0.03)
    assert abs(np.mean((h - h_hat) * h_hat.conj())) < 0.01
    np.testing.assert_allclose(result.problem.error_cov, 0.2 * result.problem.statistics.correlation)
    assert result.channel_uses[0] == 8 and result.energy_joules[0] == pytest.approx(3 * 8 * 0.1 / 20e6)


@pytest.mark.parametrize("radio", [{}, {"block_symbols": 20, "speed_kmh": 30}, {"ofdm": {}}], ids=str)
def test_the_closed_form_holds_with_a_stated_error(radio):
    scheme = {"base": "level3-no-tco", "packing": "complex"}
    air = AirComp(scheme, [3, 3], NETWORK, {"csi_error": 0.1, "snr_db": 10} | radio, "iid")
    predicted, measured = air.monte_carlo(300, 200)
    assert measured.mean() == pytest.approx(predicted.mean(), rel=0.06)


def test_a_received_snr_warns_if_it_leaves_the_pilots_behind(caplog):
    AirComp("level3", [3], radio={"received_snr_db": 20, "max_power_dbm": 50}, channel="iid")
    assert "radio.received_snr_db: it sets the noise" in caplog.text and "of only -10 dB" in caplog.text


def channels_of(channel, rounds, blocks=3):
    """Return the true channels, (rounds, blocks, links)."""
    seen = []

    def looking(problem):
        seen.append(problem.h_hat.ravel())
        return np.sqrt(problem.max_power)

    scheme = {"solver": looking, "csi": "perfect"}
    air = AirComp(scheme, [10], {"aps": 100, "ap_antennas": 4}, {"block_symbols": 14, "snr_db": 10}, channel)
    for _ in range(rounds):
        air.average(vectors([10], 4 * blocks))
    return np.array(seen).reshape(rounds, blocks, -1)


def correlation(first, second):
    return np.mean(first * second.conj()).real


def test_with_independent_blocks_each_block_has_a_process_of_its_own():
    h = channels_of({"model": "iid", "round_correlation": 0.8, "independent_blocks": True}, 3)
    for block in range(3):
        assert correlation(h[1, block], h[2, block]) == pytest.approx(0.8, abs=0.05)
        assert correlation(h[0, block], h[2, block]) == pytest.approx(0.64, abs=0.05)
        assert correlation(h[1, block], h[1, block - 1]) == pytest.approx(0, abs=0.05)
    shared = channels_of({"model": "iid", "round_correlation": 0.8}, 3)
    np.testing.assert_array_equal(shared[:, 2], h[:, 0])


TURNING = """
import numpy as np

def turning(scene, rng, gain=1.0):
    shape = (*scene.distance_m.shape, scene.antennas)

    def draw(rng, memory=None):
        before = memory.get("phase", 2 * np.pi * rng.random(shape))
        memory["phase"] = before + 0.5 * rng.standard_normal(shape)
        return np.sqrt(gain) * np.exp(1j * memory["phase"])

    return draw
"""


@pytest.mark.parametrize("independent_blocks", [False, True])
def test_a_user_s_model_has_a_memory_from_round_to_round(independent_blocks, tmp_path):
    (tmp_path / "model.py").write_text(TURNING)
    h = channels_of({"model": f"{tmp_path}/model.py:turning", "independent_blocks": independent_blocks}, 3)
    assert correlation(h[0], h[2]) == pytest.approx(np.exp(-0.25), abs=0.03)
    assert correlation(h[1, 0], h[1, 1]) == pytest.approx(1 - independent_blocks, abs=0.05)


def test_that_memory_lasts_through_a_resume(tmp_path, no_report):
    (tmp_path / "model.py").write_text(TURNING)
    words = ["schemes=level3", f"channel={{model: '{tmp_path}/model.py:turning', options: {{gain: 1e-10}}}}"]
    words.append("evaluate_every=1")
    whole = read_metrics(run_experiment(small(*words), tmp_path / "whole", workers=1))
    for rounds in (2, 4):
        run_experiment(small(*words, f"rounds={rounds}"), tmp_path / "parts", workers=1, resume=True)
    assert_same_metrics(whole, read_metrics(tmp_path / "parts"))


@pytest.mark.parametrize(
    ("scheme", "radio", "channel", "message"),
    [
        ("level3", {"snr_db": 0, "received_snr_db": 0}, {}, "received_snr_db: snr_db sets the noise too"),
        ("level3", {"csi_error": 0.1}, {"model": "awgn"}, "radio.csi_error: this channel does not fade"),
        ("level3-reciprocal", {"csi_error": 0.1}, {}, "radio.csi_error: it describes the receiver's"),
        ("level3", {}, {"independent_blocks": True}, "channel.independent_blocks: the blocks of a channel"),
        ("level3", {"ofdm": {}}, {"independent_blocks": True, "round_correlation": 1}, "on the OFDM grid"),
    ],
)
def test_settings_that_contradict_each_other_are_refused_by_name(scheme, radio, channel, message):
    with pytest.raises(InputError, match=message):
        AirComp(scheme, [3], radio=radio, channel=channel)
