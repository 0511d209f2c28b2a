"""`over_the_air` and `OtAStrategy` against Flower's own strategies, on a Grid in this process."""

import copy
import random

import numpy as np
import pytest
from flwr.app import Array, ArrayRecord, Context, Message, MetricRecord, RecordDict
from flwr.clientapp import ClientApp
from flwr.clientapp.mod import LocalDpMod, adaptiveclipping_mod, fixedclipping_mod
from flwr.common import Code, FitRes, Status, ndarrays_to_parameters, parameters_to_ndarrays
from flwr.server import Server, SimpleClientManager
from flwr.server import strategy as older
from flwr.serverapp import strategy as newer
from flwr.supercore.task_identity import TaskIdentity

from flower_ota import InputError, Network, OtAStrategy, Radio, ota_mod, over_the_air, preset
from flower_ota.strategies.apps.contents import copy_of
from flower_ota.strategies.records import from_record, to_record

NODES, QUIET = 4, {"fraction_evaluate": 0.0}
START = {"body": np.linspace(-1, 1, 60, dtype="f").reshape(6, 10), "head": np.ones(5), "count": np.array(0)}
SMALL = {"network": Network(aps=9, area_m=100), "radio": Radio(max_power_dbm=-20)}


def trained(arrays, device):
    rng = np.random.default_rng(device)
    moved = {
        name: 0.9 * each + rng.normal(size=each.shape).astype(each.dtype) for name, each in arrays.items()
    }
    return {name: np.asarray(each if arrays[name].ndim else arrays[name] + 1) for name, each in moved.items()}


class Grid:
    """Nodes with random ids, which reply in a random order."""

    def __init__(self, mods=(), change=lambda arrays: arrays, order=0):
        self.app, self.rng = ClientApp(mods=list(mods)), np.random.default_rng(order)
        self.nodes = self.rng.integers(2, 2**62, NODES).tolist()

        @self.app.train()
        def train(message, context):
            device = context.node_config["partition-id"]
            arrays = change(trained(from_record(message.content["arrays"]), device))
            numbers = {"num-examples": 0.5 + device, "rows": 9 - 3 * device, "late": int(device == 1)}
            return Message(
                RecordDict({"arrays": to_record(arrays), "m": MetricRecord(numbers)}), reply_to=message
            )

    def get_node_ids(self):
        return self.nodes

    def send_and_receive(self, messages, timeout):
        replies = []
        for message in messages:
            message.content = copy_of(message.content)
            node = {"partition-id": self.nodes.index(message.metadata.dst_node_id), "num-partitions": NODES}
            replies.append(self.app(message, Context(1, 1, node, RecordDict(), {})))
        return [replies[index] for index in self.rng.permutation(len(replies))]


class Client:
    def __init__(self, device):
        self.cid = str(device)

    def fit(self, ins, timeout, group_id):
        arrays = trained(dict(enumerate(parameters_to_ndarrays(ins.parameters))), int(self.cid))
        late = {"late": self.cid == "1"}
        return FitRes(
            Status(Code.OK, ""), ndarrays_to_parameters([*arrays.values()]), 1 + int(self.cid), late
        )


@pytest.fixture(autouse=True)
def runtime(monkeypatch):
    for name in ("_run_id", "_node_id", "_task_id"):
        monkeypatch.setattr(TaskIdentity, name, 1)
    # A strategy that a test builds only to see it refused must not warn when pytest exits.
    monkeypatch.setattr("flower_ota.strategies.apps.unused._waiting", set())


def outcome(strategy, start=START, **grid):
    """Return the model after three rounds, and the last round's metrics."""
    random.seed(0)
    np.random.seed(0)  # noqa: NPY002
    if hasattr(strategy, "configure_train"):
        result = strategy.start(Grid(**grid), to_record(start), 3)
        return from_record(result.arrays), dict(result.train_metrics_clientapp[3])
    server = Server(client_manager=SimpleClientManager(), strategy=strategy)
    for device in range(NODES):
        server.client_manager().register(Client(device))
    metrics = server.fit(3, None)[0].metrics_distributed_fit
    return dict(enumerate(parameters_to_ndarrays(server.parameters))), {
        k: v[-1][1] for k, v in metrics.items()
    }


def assert_same(found, expected):
    assert list(found) == list(expected)
    for name in expected:
        np.testing.assert_allclose(found[name], expected[name], atol=2e-5)


def own(average):
    """Return a strategy whose aggregation is `average(arrays, weights)` for each name."""

    class Own(newer.FedAvg):
        def aggregate_train(self, server_round, replies):
            replies = sorted(replies, key=lambda reply: reply.content["m"]["rows"])
            weights = [reply.content["m"]["num-examples"] ** 2 for reply in replies]
            layers = {name: [reply.content["arrays"][name].numpy() for reply in replies] for name in START}
            arrays = {name: Array(np.asarray(average(each, weights))) for name, each in layers.items()}
            return ArrayRecord(arrays), MetricRecord()

    return lambda: Own(**QUIET)


def in_place(arrays, weights):
    totals = [np.zeros_like(arrays[0], dtype=float)]
    for array, weight in zip(arrays, weights, strict=True):
        for total in totals:
            total += weight * array
    return totals[0] / sum(weights)


def in_place_on_the_first(arrays, weights):
    first = total = copy.deepcopy(arrays[0]).astype(float)
    for array in arrays[1:]:
        total += array
    total /= len(arrays)
    return first


class NoStragglers(older.FedAvgM):
    def aggregate_fit(self, server_round, results, failures):
        return super().aggregate_fit(
            server_round, [each for each in results if not each[1].metrics["late"]], []
        )


def older_of(kind, **options):
    start = [START["body"], START["head"]]
    return lambda: kind(**QUIET, initial_parameters=ndarrays_to_parameters(start), **options)


AVERAGES = {
    "FedAvg": lambda: newer.FedAvg(**QUIET),
    "half": lambda: newer.FedAvg(**QUIET, fraction_train=0.5),
    "another key": lambda: newer.FedAvg(**QUIET, weighted_by_key="rows"),
    "FedProx": lambda: newer.FedProx(**QUIET, proximal_mu=0.1),
    "FedAvgM": lambda: newer.FedAvgM(**QUIET, server_momentum=0.9),
    "FedAdam": lambda: newer.FedAdam(**QUIET),
    "FedYogi": lambda: newer.FedYogi(**QUIET),
    "FedAdagrad": lambda: newer.FedAdagrad(**QUIET),
    "sum": own(lambda arrays, weights: sum(map(np.multiply, arrays, weights)) / sum(weights)),
    "some": own(lambda arrays, weights: 1 + (arrays[0] - 1) / 4 + 0.75 * (arrays[2] - 1)),
    "one": own(lambda arrays, weights: arrays[2]),
    "np.mean": own(lambda arrays, weights: np.mean(arrays, axis=0)),
    "np.average": own(lambda arrays, weights: np.average(arrays, axis=0, weights=weights)),
    "np.sum": own(lambda arrays, weights: np.sum([each / 4 for each in arrays], axis=0)),
    "+=": own(in_place),
    "+= on the first": own(in_place_on_the_first),
    "older FedAvg": older_of(older.FedAvg),
    "older FedAvg, not in place": older_of(older.FedAvg, inplace=False),
    "older FedProx": older_of(older.FedProx, proximal_mu=0.1),
    "older FedAvgM": older_of(older.FedAvgM, server_momentum=0.9),
    "older FedAdam": older_of(older.FedAdam),
    "older FedYogi": older_of(older.FedYogi),
    "older FedAdagrad": older_of(older.FedAdagrad),
    "older, without stragglers": older_of(NoStragglers, server_momentum=0.5),
}


@pytest.mark.parametrize("make", AVERAGES.values(), ids=AVERAGES)
def test_error_free_is_the_strategy_itself_and_a_channel_is_felt(make):
    expected, own_metrics = outcome(make())
    found, metrics = outcome(over_the_air(make(), "error-free"))
    assert_same(found, expected)
    assert {key: metrics[key] for key in own_metrics} == pytest.approx(own_metrics) and metrics["devices"]
    noisy, metrics = outcome(over_the_air(make(), preset("level3", payload="update"), **SMALL))
    difference = np.abs(next(iter(noisy.values())) - next(iter(expected.values()))).mean()
    assert 1e-5 < difference < 1 and metrics["mse_measured"] > 0


@pytest.mark.parametrize(
    ("wrapper", "mod"),
    [
        (
            lambda inner: newer.DifferentialPrivacyClientSideFixedClipping(inner, 0.1, 1.0, NODES),
            fixedclipping_mod,
        ),
        (
            lambda inner: newer.DifferentialPrivacyClientSideAdaptiveClipping(inner, 0.1, NODES),
            adaptiveclipping_mod,
        ),
        (lambda inner: inner, LocalDpMod(1.0, 0.1, 1.0, 0.1)),
    ],
)
def test_client_side_privacy_works_inside_and_outside_and_in_any_order_of_mods(wrapper, mod):
    start, exact = {"body": START["body"]}, preset("error-free")
    expected = outcome(wrapper(newer.FedAvg(**QUIET)), start, mods=[mod])[0]
    for strategy, mods in (
        (over_the_air(wrapper(newer.FedAvg(**QUIET)), exact), [mod]),
        (wrapper(over_the_air(newer.FedAvg(**QUIET), exact)), [mod]),
        (wrapper(OtAStrategy(exact, **QUIET)), [mod, ota_mod]),
        (wrapper(OtAStrategy(exact, **QUIET)), [ota_mod, mod]),
    ):
        assert_same(outcome(strategy, start, mods=mods)[0], expected)


@pytest.mark.parametrize("key", ["num-examples", "rows"])
@pytest.mark.parametrize(
    "change",
    [
        lambda arrays: arrays | {"variate": np.arange(3.0)},
        lambda arrays: {"body": arrays["body"]},
        lambda arrays: {str(number): each for number, each in enumerate(arrays.values())},
    ],
    ids=["more", "fewer", "renamed"],
)
def test_both_ways_average_the_arrays_that_come_back_by_the_weights_that_flower_takes(change, key):
    options, exact = QUIET | {"weighted_by_key": key}, preset("error-free")
    expected = outcome(newer.FedAvg(**options), change=change)[0]
    assert_same(outcome(over_the_air(newer.FedAvg(**options), exact), change=change)[0], expected)
    assert_same(outcome(OtAStrategy(exact, **options), change=change, mods=[ota_mod])[0], expected)


def test_a_seed_gives_the_same_result_whatever_the_nodes_ids_and_order():
    def body(seed, order):
        return outcome(over_the_air(newer.FedAvg(**QUIET), "level3", seed=seed, **SMALL), order=order)[0][
            "body"
        ]

    np.testing.assert_allclose(body(0, 1), body(0, 2), atol=1e-5)
    assert not np.allclose(body(0, 1), body(1, 1), atol=1e-3)


def test_the_strategy_that_was_wrapped_stays_off_the_air():
    plain = newer.FedAvg(**QUIET)
    assert isinstance(over_the_air(plain, "level1"), newer.FedAvg) and "devices" not in outcome(plain)[1]


def partly_in_place(arrays, weights):
    total = np.zeros(arrays[0].shape)
    total += arrays[0]
    return total


def swallowed(arrays, weights):
    try:
        return np.median(arrays, axis=0)
    except ValueError:
        return np.zeros(arrays[0].shape)


@pytest.mark.parametrize(
    ("average", "message"),
    [
        (lambda arrays, weights: np.median(np.stack(arrays), axis=0), "needs each upload by itself"),
        (lambda arrays, weights: sum(each / max(1, np.linalg.norm(each)) for each in arrays), "by itself"),
        (lambda arrays, weights: arrays[0] - arrays[1], "a difference of uploads"),
        (lambda arrays, weights: arrays[arrays[0].ndim], "weighs them in two ways"),
        (lambda arrays, weights: sum(map(__import__("torch").from_numpy, arrays)), "cannot be followed"),
        (partly_in_place, "of only some uploads"),
        (swallowed, "needs each upload by itself"),
    ],
)
def test_an_aggregation_of_ones_own_that_is_no_weighted_sum_is_refused(average, message):
    with pytest.raises(InputError, match=message):
        outcome(over_the_air(own(average)(), "error-free"))


def clipped_by_the_server(inner):
    return newer.DifferentialPrivacyServerSideFixedClipping(inner, 0.1, 1.0, NODES)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: over_the_air(newer.FedMedian()), "FedMedian needs each upload by itself"),
        (lambda: over_the_air(older.Krum()), "Krum needs each upload"),
        (lambda: over_the_air(clipped_by_the_server(newer.FedAvg())), "ServerSideFixedClipping needs"),
        (
            lambda: clipped_by_the_server(over_the_air(newer.FedAvg())).start(Grid(), to_record(START)),
            "ServerSide",
        ),
        (lambda: clipped_by_the_server(OtAStrategy()).start(Grid(), to_record(START)), "ServerSide"),
        (lambda: over_the_air(newer.FedAvg), "is not a Flower strategy"),
        (lambda: outcome(over_the_air(over_the_air(newer.FedAvg(**QUIET)))), "over the air already"),
        (
            lambda: type("Both", (OtAStrategy, newer.FedAdam), {})(),
            "skip the aggregation of FedAdam.*over_the_air",
        ),
        (lambda: type("Both", (newer.FedMedian, OtAStrategy), {})(), "FedMedian needs"),
        (lambda: OtAStrategy(proximal_mu=1), "proximal_mu.*over_the_air"),
        (lambda: outcome(OtAStrategy(**QUIET)), "mods=.ota_mod"),
        (
            lambda: Server(client_manager=SimpleClientManager(), strategy=OtAStrategy()).fit(1, None),
            "over_the_air",
        ),
    ],
)
def test_what_cannot_work_is_refused_with_the_way_that_does(make, message):
    with pytest.raises(InputError, match=message):
        make()


def test_batchnorm_statistics_are_exact_even_in_a_list_without_names():
    start = {"0": START["body"], "1": np.zeros(3, "f"), "2": np.ones(3, "f"), "3": np.array(0)}
    expected = outcome(newer.FedAvg(**QUIET), start)[0]
    found = outcome(over_the_air(newer.FedAvg(**QUIET), "level1", **SMALL), start)[0]
    assert [np.allclose(found[name], expected[name]) for name in "012"] == [False, True, True]


@pytest.mark.parametrize("wrapped", [True, False])
def test_only_scheduled_nodes_train_once_they_are_known(wrapped):
    scheme, trainings = preset("error-free", scheduler="round-robin", participants=1), []
    strategy = over_the_air(newer.FedAvg(**QUIET), scheme) if wrapped else OtAStrategy(scheme, **QUIET)
    mods = [] if wrapped else [ota_mod]
    model, metrics = outcome(strategy, mods=mods, change=lambda arrays: trainings.append(1) or arrays)
    assert metrics["devices"] == 1 and len(trainings) == NODES + 1 + 1
    assert_same(model, trained(trained(trained(START, 0), 1), 2))


def test_a_wrapped_strategy_takes_impairments_detectors_and_options():
    class Halved:
        def transmit(self, x, context):
            return x / 2

    def inverse(y, problem, b, factor):
        arriving = problem.h_hat.reshape(len(b), -1).T * b
        return factor * problem.targets @ np.linalg.lstsq(arriving, y.reshape(len(arriving), -1))[0]

    scheme = preset("level3", detector=inverse, csi="perfect", options={"factor": 2})
    radio = Radio(noise_dbm=-200, impairments=[Halved])
    found = outcome(over_the_air(newer.FedAvg(**QUIET), scheme, SMALL["network"], radio))[0]
    assert_same(found, outcome(newer.FedAvg(**QUIET))[0])
