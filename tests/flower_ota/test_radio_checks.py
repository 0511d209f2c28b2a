"""A run, `AirComp` and `over_the_air` make the same checks of the radio, before anything is trained."""

import logging

import numpy as np
import pytest

from flower_ota import AirComp, InputError, preset, run_experiment
from tests.properties.test_apps_alike import Wrapped

pytestmark = pytest.mark.usefixtures("no_report")


def vectors_of(entries):
    return np.random.default_rng(0).normal(size=(4, entries))


def in_a_run(scheme, entries, folder, **settings):
    def fail(rows):
        raise TrainedError

    name, keys = scheme
    config = {
        "rounds": 1,
        "schemes": [{"name": "mine", "base": name, **keys}],
        "groups": {"g": {"task": "gaussian", "entries": entries, "devices": 4}},
    }
    config["schemes"].insert(0, "error-free")
    try:
        run_experiment(config | settings, folder, workers=1, on_rows=fail)
    except TrainedError:
        return


def with_aircomp(scheme, entries, folder, **settings):
    AirComp(preset(scheme[0], **scheme[1]), [4], **settings).average([vectors_of(entries)])


def with_over_the_air(scheme, entries, folder, **settings):
    Wrapped(entries, preset(scheme[0], **scheme[1]), **settings).round(1, vectors_of(entries))


class TrainedError(Exception):
    """The first job has trained, so every check has passed."""


WAYS = pytest.mark.parametrize("send", [in_a_run, with_aircomp, with_over_the_air])
PLAIN = ("level3-no-tco", {})


def no_links_to_a_jammer(scene, rng):
    return np.ones((4, 1, 1, 1))


@WAYS
@pytest.mark.parametrize(
    ("scheme", "settings", "message"),
    [
        (
            ("truncated-inversion", {"power_limit": "average"}),
            {"channel": {"model": "rician"}},
            "power_limit",
        ),
        (("level3-balanced", {"keep": 0.1}), {}, "keep: it leaves 2"),
        (("level3-plus", {"clip": 1.0}), {}, "a sketch reaches the server without"),
        (PLAIN, {"network": {"device_positions": [[1, 1]]}}, "device_positions: 1 are listed"),
        (PLAIN, {"network": {"aps": 10**6, "ap_antennas": 10**4}}, "GB of memory"),
        (PLAIN, {"radio": {"block_symbols": 3}}, "no room for data"),
        (
            PLAIN,
            {
                "channel": {"model": no_links_to_a_jammer},
                "network": {"aps": 1, "ap_antennas": 1},
                "radio": {"jammer_dbm": 0},
            },
            "no place for one more device",
        ),
    ],
)
def test_the_refusals(send, scheme, settings, message, tmp_path):
    with pytest.raises(InputError, match=message):
        send(scheme, 20, tmp_path, **settings)


@WAYS
@pytest.mark.parametrize(
    ("settings", "warning"),
    [
        ({"radio": {"snr_db": 10}}, "It is taken before the path loss"),
        ({"radio": {"max_power_dbm": -100}}, "almost nothing but noise"),
        (
            {"radio": {"snr_db": 10, "max_power_dbm": 40}, "channel": {"model": "iid"}},
            "an SNR of only -10 dB",
        ),
        ({"radio": {"snr_db": 150, "noise_dbm": -80}}, "radio.noise_dbm: it has no effect"),
        ({"network": {"bs_antennas": 8}}, "network.bs_antennas: it has no effect"),
        ({}, None),
        ({"radio": {"max_power_dbm": -40}}, None),
        ({"radio": {"snr_db": -10, "max_power_dbm": 0}, "channel": {"model": "iid"}}, None),
    ],
)
def test_the_warnings(send, settings, warning, tmp_path, caplog):
    send(PLAIN, 20, tmp_path, **settings)
    warnings = [
        each.message for each in caplog.records if each.name == "flower_ota" and each.levelname == "WARNING"
    ]
    assert [warning in text for text in warnings] == ([True] if warning else [])


def test_a_run_gives_the_range_of_the_received_snrs(tmp_path, caplog):
    network = {"aps": 1, "ap_positions": [[0, 0]], "propagation": {"shadowing_db": 0}}
    network["device_positions"] = [[0, 0], [10, 0], [20, 0], [99.5, 0]]
    with caplog.at_level(logging.INFO, "flower_ota"):
        in_a_run(PLAIN, 20, tmp_path, network=network)
    # 20 dBm over −96 dBm, less 30.5 + 36.7·log₁₀(d) dB, at 100 m and at 10 m.
    assert "a mean SNR of 12 to 49 dB" in caplog.text


@pytest.mark.parametrize("send", [with_aircomp, with_over_the_air])
@pytest.mark.parametrize("entries", [1, 2, 3])
def test_a_vector_that_its_mean_and_deviation_would_give_away_is_refused(send, entries):
    with pytest.raises(InputError, match=f"sends only {entries}"):
        send(("uniform-forcing", {}), entries, None)


def test_a_single_vote_goes_through_the_noise_and_is_not_refused():
    air = AirComp(preset("one-bit", step_size=1), [5], channel="awgn", radio={"snr_db": -60})
    votes = [air.average([np.ones((5, 1))]).estimates[0].item() for _ in range(200)]
    assert abs(np.mean(votes)) < 0.25


@pytest.mark.parametrize(
    "scheme", [preset("level3-balanced", clip=1), preset("one-bit"), preset("level3-balanced", subgroups=3)]
)
def test_aircomp_gives_the_channels_error_and_the_whole_error(scheme):
    vectors = [np.random.default_rng(0).normal(size=(6, 400))]
    result = AirComp(scheme, [6], channel="awgn", radio={"snr_db": 30}).average(vectors)
    assert result.mse_total[0] == pytest.approx(np.mean((result.estimates[0] - vectors[0].mean(axis=0)) ** 2))
    assert 0 < result.mse_measured[0] < 0.01 * result.mse_total[0]


@pytest.mark.parametrize(
    ("keys", "is_predicted"),
    [
        ({"pilots": "group"}, False),
        ({"pilot_power_dbm": -10}, False),
        ({}, True),
        ({"pilots": "group", "csi": "perfect"}, True),
        ({"pilots": "group", "scheduler": "random"}, True),
    ],
)
def test_after_scheduling_by_fading_an_mse_is_predicted_only_where_it_holds(keys, is_predicted):
    keys = {
        "participants": 5,
        "scheduler": "best-channel",
        "packing": "complex",
        "pilots": "orthogonal",
    } | keys
    air = AirComp(preset("level3-no-tco", **keys), [30], {"ap_antennas": 2}, {"snr_db": 10}, "iid")
    rng = np.random.default_rng(0)
    results = [air.average([rng.normal(size=(30, 100))]) for _ in range(200)]
    predicted, measured = np.mean([(each.mse_predicted[0], each.mse_measured[0]) for each in results], axis=0)
    assert predicted == pytest.approx(measured, rel=0.1) if is_predicted else np.isnan(predicted)
