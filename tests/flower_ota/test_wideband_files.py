"""A channel file with the axis `subcarrier`, read on the OFDM grid."""

import logging

import numpy as np
import pytest

from flower_ota import AirComp, Channel, InputError, Ofdm, Radio, Scheme
from flower_ota.files.channels import ChannelFile
from tests.channel.test_grid import signals_on_grid

GRID = Ofdm(subcarriers=240)
BAND_HZ = 15e3 * (np.arange(240) - 119.5)
SCHEME = Scheme(solver="full-power", payload="update")


def response(frequency_hz, bulk_delays):
    """Return h (devices, APs, frequencies): three paths that begin at each link's bulk delay."""
    delays = np.array(bulk_delays)[..., None] + [0, 150e-9, 400e-9]
    return np.exp(-2j * np.pi * delays[..., None, :] * frequency_hz[:, None]) @ [0.8, 0.5j, -0.3]


def saved(tmp_path, frequency_hz, bulk_delays=((0.0,),), **keys):
    np.savez(tmp_path / "h.npz", h=response(frequency_hz, bulk_delays), f=3.5e9 + frequency_hz)
    axes = ["device", "ap", "subcarrier"]
    return Channel(
        **{"model": "file", "path": str(tmp_path / "h.npz"), "axes": axes, "frequencies_hz": "f"} | keys
    )


@pytest.mark.parametrize("order", [1, -1])
@pytest.mark.parametrize("as_list", [False, True])
def test_between_the_file_s_frequencies_the_channel_is_the_true_one(order, as_list, tmp_path):
    frequency_hz = np.linspace(-1.8e6, 1.8e6, 25)[::order]
    keys = {"frequencies_hz": frequency_hz.tolist()} if as_list else {}
    file = ChannelFile.read(saved(tmp_path, frequency_hz, [[2.5e-6]], **keys))
    assert "1 snapshot, 25 subcarriers" in file.contents and not file.recording.doubts
    x, y = signals_on_grid(Radio(ofdm=GRID), file.recording, rows=1)

    # The device is timed to its strongest AP, so its mean delay there is gone.
    mean_delay = file.recording.link_delays[0, 0]
    assert mean_delay == pytest.approx(2.5e-6 + (0.25 * 150e-9 + 0.09 * 400e-9) / 0.98, abs=30e-9)
    np.testing.assert_allclose(y[0] / x[0], response(BAND_HZ, [[2.5e-6 - mean_delay]])[0, 0], atol=0.01)


def test_a_weaker_ap_keeps_its_delay_behind_the_strongest(tmp_path):
    frequency_hz = np.linspace(-1.8e6, 1.8e6, 25)
    channel = saved(tmp_path, frequency_hz)
    h = response(frequency_hz, [[3.9e-6, 2.9e-6]]) * np.array([0.5, 1])[:, None]
    np.savez(tmp_path / "h.npz", h=h, f=frequency_hz)
    recording = ChannelFile.read(channel).recording
    x, y = signals_on_grid(Radio(ofdm=GRID), recording, rows=1)
    expected = 0.5 * response(BAND_HZ, [[3.9e-6 - recording.link_delays[0, 1] % (1 / 150e3)]])[0, 0]
    turned = y[0] / x[0] / expected
    np.testing.assert_allclose(turned, turned[0] / abs(turned[0]), atol=0.06)


def test_frequencies_that_are_too_far_apart_get_a_warning(tmp_path, caplog):
    channel = saved(tmp_path, np.linspace(-1.8e6, 1.8e6, 5))
    with caplog.at_level(logging.WARNING):
        AirComp(SCHEME, [1], radio={"ofdm": GRID, "snr_db": 20}, channel=channel)
    assert "they are up to 900 kHz apart, which is too far" in caplog.text


@pytest.mark.parametrize(("prefix_us", "warns"), [(4.7, False), (0.3, True)])
def test_paths_that_would_miss_the_prefix_get_a_warning(prefix_us, warns, tmp_path, caplog):
    radio = {"ofdm": {"subcarriers": 240, "prefix_us": prefix_us}, "snr_db": 20}
    AirComp(SCHEME, [1], radio=radio, channel=saved(tmp_path, np.linspace(-1.8e6, 1.8e6, 25)))
    assert ("some of its paths would miss the prefix" in caplog.text) == warns


@pytest.mark.parametrize(
    ("keys", "radio", "message"),
    [
        ({}, {}, "channel.axes: the axis subcarrier needs the OFDM grid"),
        ({}, {"ofdm": {}}, "they cover 3.75 MHz, and the OFDM grid is 18 MHz wide"),
        ({}, {"ofdm": GRID, "speed_kmh": 3}, "radio.speed_kmh: on the OFDM grid"),
        ({"round_correlation": 1}, {"ofdm": GRID}, "does not go with the axis subcarrier"),
        ({"delay_profile": "tdl-a"}, {"ofdm": GRID}, "channel.delay_profile: the paths of tdl-a"),
        ({"frequencies_hz": None}, {"ofdm": GRID}, "the axis subcarrier needs them"),
        ({"frequencies_hz": "g"}, {"ofdm": GRID}, "there is no array of real numbers 'g'"),
        (
            {"frequencies_hz": [1, 2]},
            {"ofdm": GRID},
            "there are 2, and the axis subcarrier has the length 25",
        ),
        ({"frequencies_hz": [1] * 25}, {"ofdm": GRID}, "all different"),
        ({"axes": ["device", "ap", "snapshot"]}, {"ofdm": GRID}, "channel.axes has no axis subcarrier"),
    ],
)
def test_a_file_that_does_not_fit_the_grid_is_refused_by_name(keys, radio, message, tmp_path):
    with pytest.raises(InputError, match=message):
        AirComp(SCHEME, [1], radio=radio, channel=saved(tmp_path, np.linspace(-1.8e6, 1.8e6, 25), **keys))
