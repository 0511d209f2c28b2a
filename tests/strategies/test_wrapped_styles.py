"""`over_the_air` around strategies that aggregate, loop and reply in ways of their own."""

import copy
import functools
import io
import pickle

import numpy as np
import pytest
import torch
from flwr.app import Array, ArrayRecord, ConfigRecord, MetricRecord
from flwr.common import (
    Code,
    FitRes,
    Status,
    bytes_to_ndarray,
    ndarrays_to_parameters,
    parameters_to_ndarrays,
)
from flwr.server import Server, SimpleClientManager
from flwr.server import strategy as older
from flwr.server.server import fit_clients
from flwr.serverapp import strategy as newer

from flower_ota import InputError, over_the_air, preset
from flower_ota.strategies.records import to_record
from tests.own_code import write
from tests.strategies.test_wrapper import (  # noqa: F401
    NODES,
    QUIET,
    SMALL,
    START,
    Grid,
    assert_same,
    outcome,
    runtime,
)

BODY = {"body": START["body"]}


def arrays(stored):
    return [each.numpy() for each in stored]


def added_into(total, terms):
    for term in terms:
        total += term
    return total


def through_a_view(stored, p):
    total = np.zeros((6, 10))
    for x, share in zip(arrays(stored), p, strict=True):
        total[:] += share * x
    return total


def weighted(change):
    return lambda stored, p: sum(float(w) * change(x) for x, w in zip(arrays(stored), p, strict=True))


def torch_states(stored, p):
    states = [ArrayRecord({"w": each}).to_torch_state_dict() for each in stored]
    return sum(float(share) * state["w"] for state, share in zip(states, p, strict=True)).numpy()


# Each makes one mean of Flower's arrays `s`, whose shares are `p`. These can be followed to their weights.
FOLLOWED = {
    "sum": weighted(lambda x: x),
    "astype": weighted(lambda x: x.astype(float)),
    "reduce": lambda s, p: functools.reduce(np.add, map(np.multiply, arrays(s), p)),
    "+= on zeros": lambda s, p: added_into(np.zeros_like(s[0].numpy()), map(np.multiply, arrays(s), p)),
    "+= on a view": through_a_view,
    "+= on a copy, equal": lambda s, p: added_into(copy.deepcopy(s[0].numpy()), arrays(s[1:])) / len(s),
    "mean, equal": lambda s, p: np.mean(arrays(s), 0),
    "average": lambda s, p: np.average(arrays(s), axis=0, weights=p),
    "np.sum": lambda s, p: np.sum([*map(np.multiply, arrays(s), p)], axis=0),
}
OTHERS = {
    "mean in doubles, equal": lambda s, p: np.mean(arrays(s), axis=0, dtype=float),
    "add.reduce, equal": lambda s, p: np.add.reduce(arrays(s)) / len(s),
    "array, equal": lambda s, p: np.array(arrays(s)).mean(0),
    "stack, equal": lambda s, p: np.stack(arrays(s)).mean(0),
    "tensordot": lambda s, p: np.tensordot(p, arrays(s), 1),
    "einsum": lambda s, p: np.einsum("k,kij", p, arrays(s)),
    "asarray": weighted(np.asarray),
    "ravel": lambda s, p: weighted(lambda x: x.ravel())(s, p).reshape(6, 10),
    "mask": weighted(lambda x: x * np.ones((6, 10))),
    "screened": weighted(lambda x: x if np.isfinite(x).all() else 0),
    "torch.stack, equal": lambda s, p: torch.stack([*map(torch.from_numpy, arrays(s))]).mean(0).numpy(),
    "from_numpy": lambda s, p: weighted(torch.from_numpy)(s, p).numpy(),
    "state dicts": torch_states,
    "sliced bytes": lambda s, p: p @ [np.frombuffer(each.data[-240:], "f") for each in s],
    "whole bytes": lambda s, p: np.tensordot(p, [np.load(io.BytesIO(each.data)) for each in s], 1),
    "buffer": lambda s, p: p @ [np.frombuffer(each.data, "f", offset=128) for each in s],
}


class ByHand(newer.FedAvg):
    def __init__(self, style):
        super().__init__(**QUIET)
        self.style = style

    def aggregate_train(self, server_round, replies):
        contents = [reply.content for reply in replies]
        counts = np.array([each["m"]["num-examples"] for each in contents])
        mean = self.style([each["arrays"]["body"] for each in contents], counts / counts.sum())
        return ArrayRecord({"body": Array(np.asarray(mean, "f").reshape(6, 10))}), MetricRecord()


@pytest.mark.parametrize("name", FOLLOWED | OTHERS)
def test_every_style_works_with_stated_weights_and_is_otherwise_right_or_told_of_them(name):
    style, weights = (FOLLOWED | OTHERS)[name], "equal" if name.endswith("equal") else "examples"
    expected = outcome(ByHand(style), BODY)[0]
    assert_same(outcome(over_the_air(ByHand(style), "error-free", weights=weights), BODY)[0], expected)
    noisy = outcome(over_the_air(ByHand(style), "level3", weights=weights, **SMALL), BODY)[0]
    assert np.abs(noisy["body"] - expected["body"]).mean() > 1e-5
    try:
        assert_same(outcome(over_the_air(ByHand(style), "error-free"), BODY)[0], expected)
    except InputError as error:
        assert name in OTHERS and "set weights to examples or equal" in str(error)


class Client:
    """Replies with a model, and with a second array as a model or as its change."""

    def __init__(self, device, as_change):
        self.cid, self.as_change = str(device), as_change

    def fit(self, ins, timeout, group_id):
        first, second = parameters_to_ndarrays(ins.parameters)
        steps = np.random.default_rng([group_id, int(self.cid)]).normal(0, 0.01, (2, 200))
        reply = [first + steps[0], steps[1] if self.as_change else second + steps[1]]
        return FitRes(Status(Code.OK, ""), ndarrays_to_parameters(reply), 1 + int(self.cid), {})


def older_model(strategy, as_change=False, kind=Server):
    server = kind(client_manager=SimpleClientManager(), strategy=strategy)
    for device in range(NODES):
        server.client_manager().register(Client(device, as_change))
    server.fit(3, None)
    return np.array(parameters_to_ndarrays(server.parameters))


def older_strategy(kind=older.FedAvg):
    first = ndarrays_to_parameters(list(np.random.default_rng(0).normal(size=(2, 200))))
    return kind(**QUIET, initial_parameters=first)


class AddsTheSecond(older.FedAvg):
    def configure_fit(self, server_round, parameters, client_manager):
        self.second = parameters_to_ndarrays(parameters)[1]
        return super().configure_fit(server_round, parameters, client_manager)

    def aggregate_fit(self, server_round, results, failures):
        first, change = parameters_to_ndarrays(super().aggregate_fit(server_round, results, failures)[0])
        return ndarrays_to_parameters([first, self.second + change]), {}


def test_the_older_api_tells_a_change_from_a_model_array_by_array():
    models = older_model(over_the_air(older_strategy(), "level3-balanced", **SMALL))
    mixed = older_model(over_the_air(older_strategy(AddsTheSecond), "level3-balanced", **SMALL), True)
    np.testing.assert_allclose(mixed, models, atol=1e-5)
    assert np.abs(models - older_model(older_strategy())).max() > 1e-4


class ReadsTensors(older.FedAvg):
    def aggregate_fit(self, server_round, results, failures):
        layers = zip(*(map(bytes_to_ndarray, fit.parameters.tensors) for _, fit in results), strict=True)
        return ndarrays_to_parameters([sum(layer) / len(layer) for layer in layers]), {}


def test_an_older_strategy_that_reads_tensors_itself_needs_the_weights():
    with pytest.raises(InputError, match="set weights to"):
        older_model(over_the_air(older_strategy(ReadsTensors), "error-free"))
    found = older_model(over_the_air(older_strategy(ReadsTensors), "error-free", weights="equal"))
    np.testing.assert_allclose(found, older_model(older_strategy(ReadsTensors)), atol=1e-6)


def test_a_server_that_passes_the_wrapped_aggregation_by_is_refused_before_it_evaluates():
    class PassesBy(Server):
        def fit_round(self, server_round, timeout):
            chosen = self.strategy.configure_fit(server_round, self.parameters, self.client_manager())
            results, failures = fit_clients(chosen, None, timeout, server_round)
            return results[0][1].parameters, {}, (results, failures)

    strategy, evaluated = older_strategy(), []
    strategy.evaluate_fn = lambda number, *_: evaluated.append(number)
    with pytest.raises(InputError, match="round 1 never reached the air"):
        older_model(over_the_air(strategy), kind=PassesBy)
    assert evaluated == [0]


def test_so_is_a_start_of_ones_own():
    class OwnStart(newer.FedAvg):
        def start(self, grid, arrays):
            replies = grid.send_and_receive(self.configure_train(1, arrays, ConfigRecord(), grid), None)
            return newer.FedAvg.aggregate_train(self, 1, replies)

    with pytest.raises(InputError, match="round 1 never reached the air"):
        over_the_air(OwnStart()).start(Grid(), to_record(BODY))


def test_replies_without_arrays_are_refused():
    with pytest.raises(InputError, match="nothing goes over the air"):
        outcome(over_the_air(newer.FedAvg(**QUIET)), change=lambda arrays: {})


def test_a_wrapped_strategy_goes_on_alike_after_pickling(tmp_path):
    write({"rule.py": "def half(p): return p.max_power ** 0.5 / 2"}, tmp_path)
    scheme = preset("level3", solver=f"{tmp_path}/rule.py:half")
    strategy = over_the_air(newer.FedAdam(**QUIET), scheme, **SMALL)
    outcome(strategy)
    twin = pickle.loads(pickle.dumps(strategy))
    (model, metrics), expected = outcome(twin), outcome(strategy)[0]
    assert_same(model, expected)
    assert metrics["mse_measured"] > 0 and isinstance(twin, newer.FedAdam)


def test_the_arguments_choose_each_arrays_way():
    strategy = over_the_air(newer.FedAvg(**QUIET), "level1", frozen="h*", on_air=[-1], **SMALL)
    model, metrics = outcome(strategy)
    np.testing.assert_allclose(model["head"], START["head"])
    assert model["count"] != 3 and metrics["side_channel_scalars"] == NODES * (3 + 2)
