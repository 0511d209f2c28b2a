"""A hosted app and `over_the_air` get the very radio that the other properties are tested on."""

from dataclasses import asdict, fields, replace
from types import SimpleNamespace

import numpy as np
import pytest
from flwr.common import Code, FitRes, Status, ndarrays_to_parameters, parameters_to_ndarrays
from flwr.server import SimpleClientManager
from flwr.server.strategy import FedAvg

from flower_ota import InputError, Radio, over_the_air, preset, read_metrics, run_experiment
from tests.properties.mixes import draw_mix, play
from tests.small_apps import write_small_app

ROUNDS = (1, 2, 3)
# Apps get an exact downlink, and a budget needs the number of rounds, which a wrapped strategy is not told.
# An app's own server reads its replies, so it cannot do without reports.
NOT_FOR_APPS = ("downlink_snr_db", "epsilon", "side_channel")


def assert_same_measures(found, expected):
    expected = {name: value for name, value in expected.items() if name != "diverged"}
    if "peak_block_power_db" in expected:  # A relative tolerance means nothing at 0 dB.
        assert found["peak_block_power_db"] == pytest.approx(expected.pop("peak_block_power_db"), abs=1e-3)
    assert {name: found[name] for name in expected} == pytest.approx(expected, rel=1e-3, abs=1e-30)


class Wrapped:
    """Flower's FedAvg under `over_the_air`, whose nodes answer a model of zeros with given vectors."""

    def __init__(self, length, scheme, **settings):
        self.zeros = ndarrays_to_parameters([np.zeros(length, np.float32)])
        self.nodes = SimpleClientManager()
        fraction_evaluate = settings.pop("fraction_evaluate", 0)
        self.strategy = over_the_air(
            FedAvg(fraction_evaluate=fraction_evaluate), scheme, replies="model", **settings
        )

    def round(self, number, vectors, metrics=None):
        """Node k has k + 1 examples, so it also becomes device k."""
        for k in range(len(self.nodes), len(vectors)):
            self.nodes.register(SimpleNamespace(cid=k))
        results = []
        for node, _ in self.strategy.configure_fit(number, self.zeros, self.nodes):
            parameters = ndarrays_to_parameters([np.float32(vectors[node.cid])])
            results.append((node, FitRes(Status(Code.OK, ""), parameters, node.cid + 1, metrics or {})))
        parameters, measures = self.strategy.aggregate_fit(number, results, [])
        return parameters_to_ndarrays(parameters)[0], measures


@pytest.mark.parametrize("seed", range(30))
def test_over_the_air_has_the_estimates_and_the_costs_of_the_radio_alone(seed):
    mix = draw_mix(seed, without=(*NOT_FOR_APPS, "options"))
    mix = replace(mix, sizes=mix.sizes[:1], lengths=mix.lengths[:1], absent=())
    rounds = [mix.updates(number) for number in ROUNDS]
    settings = {"network": mix.network, "radio": mix.radio, "channel": mix.channel, "seed": seed}
    wrapped = Wrapped(mix.lengths[0], mix.scheme, **settings)
    expected = play(mix, rounds, 1 + np.arange(mix.sizes[0]))
    for number, vectors, [(expected_estimate, expected_measures)] in zip(
        ROUNDS, rounds, expected, strict=True
    ):
        estimate, measures = wrapped.round(number, vectors)
        np.testing.assert_allclose(estimate, expected_estimate, atol=1e-4 * np.abs(expected_estimate).max())
        assert_same_measures(measures, expected_measures)


@pytest.mark.parametrize("keys", [{}, {"subgroups": 2}, {"gain_feedback": 0.3}, {"participants": 2}])
def test_under_over_the_air_epsilon_never_falls_when_nodes_join(keys):
    wrapped = Wrapped(
        50, preset("level3", payload="update", clip=1.0, **keys), radio=Radio(max_power_dbm=-50)
    )
    rng = np.random.default_rng(0)
    sizes = [4] * 8 + [5, 5, 9, 9]
    spent = [wrapped.round(n, rng.normal(size=(size, 50)))[1]["epsilon"] for n, size in enumerate(sizes, 1)]
    assert spent == sorted(spent) and spent[0] > 0


def test_under_over_the_air_a_round_whose_number_comes_again_has_new_noise():
    wrapped = Wrapped(2000, preset("uniform-forcing"), channel="awgn", radio={"snr_db": -10})
    vectors = np.random.default_rng(0).normal(size=(2, 2000))
    errors = [wrapped.round(1, vectors)[0] - np.average(vectors, 0, [1, 2]) for _ in range(2)]
    assert abs(np.corrcoef(errors)[0, 1]) < 0.1


def test_under_over_the_air_exact_metrics_and_evaluations_would_void_epsilon():
    scheme = preset("level3", payload="update", clip=1.0)
    vectors = np.random.default_rng(0).normal(size=(3, 50))
    with pytest.raises(InputError, match="would not hold, since the app sends the metrics"):
        Wrapped(50, scheme).round(1, vectors, {"loss": 0.3})
    wrapped = Wrapped(50, scheme, fraction_evaluate=1)
    wrapped.round(1, vectors)
    with pytest.raises(InputError, match="would not hold, since the app sends its clients' evaluations"):
        wrapped.strategy.configure_evaluate(1, wrapped.zeros, wrapped.nodes)


APP = """
VECTORS = np.load("vectors.npy")

def train(message, context):
    k, number = context.node_config["partition-id"], message.content["config"]["server-round"]
    return answer(message, [VECTORS[number - 1, k]], examples=k + 1)

def main(grid, rounds):
    zeros, strategy = ArrayRecord([np.zeros(VECTORS.shape[2], "f")]), FedAvg()
    for number in range(1, rounds + 1):
        messages = strategy.configure_train(number, zeros, ConfigRecord(), grid)
        strategy.aggregate_train(number, grid.send_and_receive(messages))
"""


def as_keys(settings):
    keys = {key.name: getattr(settings, key.name) for key in fields(settings)}
    return {key: value for key, value in keys.items() if value != getattr(type(settings)(), key)}


@pytest.mark.parametrize("seed", range(10))
def test_hosted_apps_have_the_errors_and_the_costs_of_the_radio_alone(seed, tmp_path, no_report):
    mix = replace(draw_mix(seed, without=(*NOT_FOR_APPS, "clip", "options")), absent=())
    rounds = [mix.updates(number) for number in ROUNDS]
    groups = {}
    for group, size in enumerate(mix.sizes):
        folder = tmp_path / f"app{group}"
        write_small_app(APP, folder=folder)
        members = np.flatnonzero(mix.group == group)
        np.save(folder / "vectors.npy", np.float32([[vectors[k] for k in members] for vectors in rounds]))
        groups[f"g{group}"] = {"app": str(folder), "devices": size, "replies": "model"}
    config = {
        "seed": seed,
        "rounds": len(ROUNDS),
        "groups": groups,
        "schemes": [{"name": "mixed", **as_keys(mix.scheme)}],
        "network": asdict(mix.network),
        "radio": as_keys(mix.radio),
        "channel": mix.channel,
    }
    metrics = read_metrics(run_experiment(config, tmp_path / "out", workers=1))
    expected = play(mix, rounds, np.concatenate([1 + np.arange(size) for size in mix.sizes]))
    for (_, row), (_, measures) in zip(
        metrics.iterrows(), [one for each in expected for one in each], strict=True
    ):
        assert_same_measures(row, measures)
