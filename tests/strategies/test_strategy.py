from dataclasses import replace

import numpy as np
import pytest
from flwr.app import MetricRecord, RecordDict
from flwr.serverapp.strategy import Strategy
from flwr.serverapp.strategy.strategy_utils import aggregate_arrayrecords

from flower_ota import OtAStrategy
from flower_ota.channel.checks import InputError
from flower_ota.channel.models.network import Network
from flower_ota.channel.radio import Radio
from flower_ota.channel.randomness import Streams
from flower_ota.channel.scenario import RadioGroup, Scenario
from flower_ota.channel.scheme import Scheme
from flower_ota.channel.uplink import Uplink
from flower_ota.strategies import records
from flower_ota.strategies.encodings.codec import Codec, Downlink
from flower_ota.strategies.encodings.normalisation import normalise
from flower_ota.strategies.layout import Layout, batch_of_one
from flower_ota.strategies.measures import exchange_columns
from flower_ota.strategies.multi_task import MultiTaskStrategy

NETWORK = Network(aps=9, ap_antennas=2, area_m=100)
EXAMPLES = [5, 20, 7, 11]


def model(seed):
    rng = np.random.default_rng(seed)
    arrays = {
        "weight": rng.normal(0.3, 2, (20, 9)),
        "bias": rng.normal(size=20),
        "norm.running_var": rng.random(3),
    }
    return {name: array.astype(np.float32) for name, array in arrays.items()} | {"count": np.array(7)}


START = model(99)
LAYOUT = Layout.of(START)


def upload(device, scheme=None, trained=None):
    codec = Codec(scheme or Scheme(), LAYOUT, 0, Streams())
    models = batch_of_one(trained or model(device))
    examples = np.array([EXAMPLES[device]], float)
    return codec.encode(np.array([device]), models, examples, Downlink(1, 1, START), lambda device: {})


def flower_average(devices):
    replies = [
        RecordDict(
            {"arrays": records.to_record(model(k)), "metrics": MetricRecord({"num-examples": EXAMPLES[k]})}
        )
        for k in devices
    ]
    return records.from_record(aggregate_arrayrecords(replies, "num-examples"))


def two_groups(uploads):
    """Return both groups' models and metrics after one shared round."""
    uplink = Uplink(Scenario(NETWORK, Radio(), Scheme(), [RadioGroup(2)] * 2))
    strategies = MultiTaskStrategy(uplink, [LAYOUT] * 2, memory={})
    exchange = strategies.exchange(1, uplink.schedule(1, 1, {}), uploads)
    aggregates = [strategy.aggregate_fit(exchange, START) for strategy in strategies.strategies]
    return [(each.model, exchange_columns(each, uplink.scenario, g)) for g, each in enumerate(aggregates)]


def test_symbols_have_zero_mean_and_unit_variance():
    sent, flat = upload(0), LAYOUT.flatten(model(0))
    assert (*sent.mean, *sent.std) == pytest.approx((flat.mean(), flat.std()))
    np.testing.assert_allclose(sent.symbols[0], (flat - flat.mean()) / flat.std(), atol=1e-6)


@pytest.mark.parametrize("devices", [[0, 1, 2, 3], [3, 1]])
def test_error_free_equals_flowers_fedavg(devices):
    strategy = OtAStrategy(Scheme("error-free"))
    recovered, metrics = strategy.aggregate_fit(1, START, [upload(k) for k in devices])
    for name, expected in flower_average(devices).items():
        np.testing.assert_allclose(recovered[name], expected, atol=2e-6)
        assert recovered[name].dtype == START[name].dtype
    assert isinstance(strategy, Strategy) and metrics["mse_measured"] == 0


@pytest.mark.parametrize(
    "scheme", [Scheme(), Scheme(payload="update"), Scheme("level2", symbols="correlated")]
)
def test_the_metrics_describe_the_recovered_model(scheme):
    uploads = [upload(k, scheme) for k in range(4)]
    recovered, metrics = OtAStrategy(scheme, NETWORK, Radio(max_power_dbm=0)).aggregate_fit(1, START, uploads)
    exact = flower_average(range(4))
    error = LAYOUT.flatten(recovered) - LAYOUT.flatten(exact)
    assert metrics["mse_measured"] == pytest.approx(np.mean(error**2), rel=1e-3)
    assert metrics["signal_power"] == pytest.approx(
        sum((each.examples[0] / 43 * each.std[0]) ** 2 for each in uploads)
    )
    assert 0 < metrics["mse_measured"] < 0.1 * metrics["signal_power"]
    assert metrics["side_channel_scalars"] == 4 * (3 + 4 + 128 * (scheme.symbols == "correlated"))
    np.testing.assert_allclose(recovered["norm.running_var"], exact["norm.running_var"], rtol=1e-6)


def test_a_constant_model_is_carried_by_its_mean():
    flat = START | {"weight": np.full((20, 9), 0.1, "f"), "bias": np.full(20, 0.1, "f")}
    recovered, metrics = OtAStrategy(network=NETWORK).aggregate_fit(1, START, [upload(0, trained=flat)])
    np.testing.assert_array_equal(recovered["weight"], flat["weight"])
    assert metrics["mse_measured"] == 0


@pytest.mark.parametrize("offset", [0, 0.5, 1e4])
@pytest.mark.parametrize("length", [3, 47_710, 200_000])
def test_normalising_agrees_with_double_precision_however_large_the_mean(offset, length):
    original = (offset + np.random.default_rng(0).standard_normal(length)).astype("f")
    symbols = np.empty((1, length), np.float32)
    [mean], [std] = normalise(original[None].copy(), symbols)
    assert (mean, std) == pytest.approx((original.mean(dtype=float), original.std(dtype=float)), 1e-5, 1e-6)
    assert (symbols.mean(dtype=float), symbols.std(dtype=float)) == pytest.approx((0, 1), abs=1e-5)


def test_reply_order_changes_nothing():
    first, second = (two_groups([upload(k) for k in order]) for order in ([0, 1, 2, 3], [2, 0, 3, 1]))
    np.testing.assert_equal(first, second)


@pytest.mark.parametrize(
    ("bad", "cause"),
    [
        ([upload(1, trained=model(1) | {"bias": np.full(20, np.nan, "f")})], "not finite"),
        ([upload(1, trained=model(1) | {"norm.running_var": np.full(3, np.inf, "f")})], "not finite"),
        ([replace(upload(1), std=np.array([np.inf]))], "not finite"),
        ([upload(1, trained=model(1) | {"bias": np.ones(21, "f")})], "wrong length"),
        ([upload(1), upload(1, trained=model(5))], "came twice"),
        ([replace(upload(1), examples=np.zeros(1))], "no examples"),
        ([replace(upload(1), devices=np.array([4]))], "the devices are 0 to 3"),
    ],
)
def test_a_bad_upload_is_left_out_and_harms_no_group(bad, cause, caplog):
    good = [upload(k) for k in (0, 2, 3)]
    np.testing.assert_equal(two_groups(good + bad), two_groups(good))
    assert cause in caplog.text


def test_an_identical_copy_counts_once(caplog):
    good = [upload(k) for k in range(4)]
    np.testing.assert_equal(two_groups([*good, upload(1)]), two_groups(good))
    assert "came twice" in caplog.text


def test_a_group_with_no_upload_keeps_its_model():
    (kept, metrics), (_, other) = two_groups([upload(2), upload(3)])
    np.testing.assert_equal(kept, START)
    assert (metrics["devices"], metrics["diverged"], other["devices"]) == (0, 0, 2)


def test_frozen_arrays_are_not_sent():
    layout = Layout.of(START, frozen=["bias"])
    assert (list(layout.air), list(layout.side)) == (["weight"], ["norm.running_var", "count"])
    with pytest.raises(InputError, match="no trainable parameters"):
        Layout.of(START, frozen=["bias", "weight"])


def test_a_record_carries_an_upload_whole():
    sent = replace(upload(2, Scheme(symbols="correlated", payload="update")), examples=np.array([0.5]))
    np.testing.assert_equal(vars(records.upload_from_record(records.upload_to_record(sent))), vars(sent))
