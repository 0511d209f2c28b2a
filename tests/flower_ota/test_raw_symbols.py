"""Symbols that are sent as they are, with `normalise: false`."""

import logging

import numpy as np
import pytest

from flower_ota import AirComp, InputError, load_config
from tests.helpers import train

RAW = {"base": "level3-no-tco", "normalise": False, "payload": "update"}
NETWORK = {"aps": 9, "ap_antennas": 4, "area_m": 100}


def complex_normal(rng, shape):
    return (rng.standard_normal(shape) + 1j * rng.standard_normal(shape)) / np.sqrt(2)


def test_one_complex_number_from_each_device_has_the_textbook_error():
    """With channel inversion on one antenna, the MSE of the mean is δ²/(K²·P·min|h|²)."""
    scheme = {"base": "uniform-forcing", "normalise": False, "csi": "perfect"}
    air = AirComp(scheme, [5], radio={"snr_db": 10}, channel="iid")
    rng = np.random.default_rng(0)
    ratios = []
    for _ in range(1000):
        numbers = complex_normal(rng, (5, 1))
        result = air.average([numbers])
        textbook = 0.1 / 25 / np.min(np.abs(result.problem.h_hat) ** 2)
        error = abs(result.estimates[0][0] - numbers.mean()) ** 2
        assert result.mse_predicted[0] == pytest.approx(textbook)
        assert result.mse_measured[0] == pytest.approx(error, rel=1e-2) == result.mse_total[0]
        ratios.append(error / textbook)
    assert np.mean(ratios) == pytest.approx(1, abs=0.1) and result.channel_uses[0] == 5 + 1


@pytest.mark.parametrize(
    "keys", [{}, {"rotate": True}, {"receiver": "level2"}, {"sharing": "turns"}], ids=str
)
@pytest.mark.parametrize("radio", [{}, {"block_symbols": 50, "transmission": "per-antenna"}], ids=str)
def test_real_and_complex_groups_share_the_air(keys, radio):
    rng = np.random.default_rng(1)
    vectors = [rng.standard_normal((3, 90)), complex_normal(rng, (4, 120))]
    radio = radio | {"pilots": "orthogonal", "noise_dbm": -125}
    result = AirComp(RAW | keys, [3, 4], NETWORK, radio).average(vectors, [[1, 2, 3], [1, 1, 1, 5]])
    assert [each.dtype for each in result.estimates] == [float, complex]
    np.testing.assert_allclose(result.estimates[0], np.average(vectors[0], 0, [1, 2, 3]), atol=0.01)
    np.testing.assert_allclose(result.estimates[1], np.average(vectors[1], 0, [1, 1, 1, 5]), atol=0.01)


@pytest.mark.parametrize(("amplitude", "warns"), [(0.1, False), (1, False), (3, True)])
def test_the_real_energy_is_charged_and_loud_symbols_get_a_warning(amplitude, warns, caplog):
    with caplog.at_level(logging.WARNING):
        result = AirComp(RAW, [2], NETWORK).average([np.full((2, 100), amplitude * 1j)])
    assert result.energy_joules[0] == pytest.approx(2 * (2 + 100 * amplitude**2) * 0.1 / 20e6, rel=1e-5)
    assert ("The symbols have a mean power of 9" in caplog.text) == warns


class Phases:
    def encode(self, vector, context):
        return np.exp(1j * vector)

    def decode(self, average, context):
        context.record("is_complex", np.iscomplexobj(average))
        return np.angle(average)


@pytest.mark.parametrize(("side_channel", "reported"), [("free", [4, 4]), ("digital", [4, 0])])
def test_a_config_can_send_a_single_complex_symbol_and_reports_only_the_examples(side_channel, reported):
    keys = {"name": "x", "encoding": Phases, "side_channel": side_channel, "broadcast": "step"}
    config = {"rounds": 2, "network": NETWORK, "schemes": [RAW | keys]}
    rows = train(
        load_config(config | {"groups": {"g": {"task": "gaussian", "devices": 4, "entries": 1}}})
    ).rows
    assert [row["side_channel_scalars"] for row in rows] == reported
    assert [row["channel_uses"] - row["side_channel_uses"] for row in rows] == [5, 5]
    assert [row["downlink_scalars"] for row in rows] == [1, 2]
    assert all(row["own_is_complex"] and row["mse_measured"] < 1e-2 for row in rows)


@pytest.mark.parametrize(("radio", "shape"), [({}, (2, 3, 1)), ({"block_symbols": 22}, (2, 3, 5))])
def test_a_detector_s_output_reaches_decode_unchanged(radio, shape):
    seen = []

    class Keeping:
        def encode(self, vector, context):
            return vector

        def decode(self, output, context):
            seen.append(output)
            return np.zeros(context.entries)

    def detector(y, problem, b):
        return [np.full((2, 3, 1), 7 + group) for group in range(2)]

    air = AirComp(RAW | {"encoding": Keeping, "detector": detector}, [2, 2], NETWORK, radio)
    result = air.average([np.ones((2, 100)), np.ones((2, 100))])
    assert {(each.shape, each.dtype.kind) for each in seen} == {(shape, "i")}
    assert (seen[0] == 7).all() and (seen[-1] == 8).all() and np.isnan(result.mse_measured).all()


@pytest.mark.parametrize(
    ("keys", "vectors", "message"),
    [
        ({"normalise": True}, 1j, "Give real numbers, or set normalise to false"),
        ({"normalise": True}, 1, "Send at least 4 at a time, or set normalise to false"),
        ({"real_part": True}, 1j, "real_part: the design is for real symbols"),
        ({"clip": 1}, 1, "normalise: false does not go with clip"),
        ({"side_channel": "none"}, 1, "normalise: false does not go with side_channel"),
        ({"access": "mmse"}, 1, "normalise: false does not go with access"),
        ({"subgroups": 2}, 1, "normalise: false does not go with subgroups"),
        (
            {"encoding": Phases, "detector": lambda y, problem, b: 1.0},
            1,
            "a list with one array for each group",
        ),
        ({"normalize": False}, 1, "scheme.normalize: this key is not known. Did you mean 'normalise'"),
    ],
)
def test_what_raw_symbols_cannot_do_is_refused_by_name(keys, vectors, message):
    with pytest.raises(InputError, match=message):
        AirComp(RAW | keys, [2], NETWORK).average([np.full((2, 1), vectors)])
