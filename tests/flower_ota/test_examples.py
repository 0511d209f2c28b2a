"""The examples of hooks do what the manual says of them."""

import runpy

import numpy as np
import pytest

from flower_ota import AirComp, load_config, read_devices, read_metrics, run_experiment
from tests.helpers import ROOT

pytestmark = pytest.mark.usefixtures("no_report")

EXAMPLES = ROOT / "examples"


def run_example(name, folder, *words):
    return run_experiment(load_config(EXAMPLES / name / "config.yaml", words), folder, workers=1)


@pytest.mark.parametrize(
    "file",
    [
        *("own_scheduler/lyapunov", "own_impairment/amplifier", "own_detector/codewords"),
        *("own_encoding/low_rank", "own_aggregator/median"),
    ],
)
def test_an_example_is_short_and_uses_no_internals(file):
    text = (EXAMPLES / f"{file}.py").read_text()
    assert len(text.splitlines()) < 60 and "flower_ota." not in text


def test_the_geometric_median_withstands_attackers_where_the_average_and_subgroups_fail(tmp_path):
    schemes = "schemes=[average, geometric median of 4 sums, 4 subgroups]"
    metrics = read_metrics(run_example("own_aggregator", tmp_path, "trials=1", schemes))
    final = metrics.query("round == 50").set_index(["case", "scheme"])
    honest = final.loc[("no attackers", "average"), "test_accuracy"]
    average, median, subgroups = final.loc["4 attackers"].itertuples()
    assert honest > 0.9 and median.test_accuracy > honest - 0.03
    assert average.test_accuracy < 0.3 and subgroups.test_accuracy < median.test_accuracy - 0.1
    assert median.air_seconds == pytest.approx(subgroups.air_seconds, rel=0.01)


def test_the_lyapunov_scheduler_keeps_every_device_within_its_budget(tmp_path, cli):
    folder = run_example("own_scheduler", tmp_path / "out")
    devices = read_devices(folder)
    devices["joules"] = devices["energy_joules"] + devices["compute_joules"]
    means = devices.groupby(["scheme", "device"])["joules"].mean()
    assert means["lyapunov"].between(0.8e-3, 1e-3).all() and means["everyone"].min() > 1e-3
    assert devices.query("scheme == 'lyapunov'")["staleness"].max() >= 1

    metrics = read_metrics(folder).query("scheme == 'lyapunov'")
    assert metrics["own_longest_queue"].max() == metrics["own_longest_queue"].iloc[0]
    assert metrics["test_accuracy"].iloc[-1] > 0.85
    plotted = cli("plot", folder, "--x", "round", "--y", "own_mean_queue", "--out", tmp_path / "queue.png")
    assert plotted.exit_code == 0 and (tmp_path / "queue.png").exists()


def test_the_detector_s_counts_are_those_of_the_codewords_that_were_sent():
    example = runpy.run_path(EXAMPLES / "own_detector/codewords.py")
    sent, counted = [], []

    class Watched(example["VectorQuantiser"]):
        def encode(self, vector, context):
            symbols = super().encode(vector, context)
            sent.append(
                (context.device, np.abs(symbols.reshape(-1, 16) @ example["SIGNATURES"].T.conj()).argmax(1))
            )
            return symbols

        def decode(self, counts, context):
            counted.append(counts)
            return super().decode(counts, context)

    scheme = {
        "payload": "update",
        "normalise": False,
        "encoding": Watched,
        "detector": example["count_codewords"],
    }
    AirComp(scheme, [8], radio={"block_symbols": 8 + 160}).average(
        [np.random.default_rng(0).normal(size=(8, 800))]
    )
    true_counts = sum(np.eye(64, dtype=int)[codewords].T for codewords in dict(sent).values())
    np.testing.assert_array_equal(counted[-1], true_counts)


def test_the_vector_quantiser_learns(tmp_path):
    metrics = read_metrics(run_example("own_detector", tmp_path, "schemes=[counted codewords]"))
    assert metrics["own_different_codewords"].between(1, 10).all()
    assert metrics["test_accuracy"].iloc[-1] > 0.85
    assert (metrics["channel_uses"] == 10 + 4512).all() and metrics["mse_measured"].isna().all()
