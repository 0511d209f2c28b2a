"""One-file Flower apps, each made of a few lines of its own within a common frame."""

import textwrap
from pathlib import Path

import numpy as np

from flower_ota import read_metrics, run_experiment
from tests.own_code import config, write

PROJECT = """
[project]
name = "one-file"
version = "1.0.0"
[tool.flwr.app]
publisher = "tests"
[tool.flwr.app.components]
serverapp = "one_file:server"
clientapp = "one_file:client"
[tool.flwr.app.config]
num-server-rounds = 3
"""

# An app's own lines may define any of these anew. `step` returns the arrays with which device k replies.
FRAME = """
import numpy as np
from flwr.app import *
from flwr.clientapp import ClientApp
from flwr.serverapp import ServerApp
from flwr.serverapp.strategy import FedAvg

client, server = ClientApp(), ServerApp()
FIRST = [np.zeros(4, "f")]
Strategy = FedAvg

def noise(seed, *shape):
    return np.random.default_rng(seed).normal(size=shape).astype("f")

def step(arrays, k, number):
    return [each + 1 for each in arrays]

def score(arrays, number):
    return {"first": float(arrays[0].flat[0])}

def answer(message, arrays, examples=1, **more):
    metrics = MetricRecord({"num-examples": examples, **more})
    return Message(RecordDict({"arrays": ArrayRecord(arrays), "metrics": metrics}), reply_to=message)

def received(message):
    return message.content["arrays"].to_numpy_ndarrays()

def train(message, context):
    number = message.content.config_records.get("config", {}).get("server-round")
    return answer(message, step(received(message), context.node_config["partition-id"], number))

def evaluate(message, context):
    return Message(RecordDict({"metrics": MetricRecord({"num-examples": 1})}), reply_to=message)

def average(grid, arrays, **config):
    content = RecordDict({"arrays": ArrayRecord(arrays), "config": ConfigRecord(config)})
    replies = grid.send_and_receive([Message(content, node, "train") for node in grid.get_node_ids()])
    return [sum(layer) / len(layer) for layer in zip(*map(received, replies))]

class Adding(FedAvg):
    def configure_train(self, number, arrays, config, grid):
        self.held = arrays.to_numpy_ndarrays()
        return super().configure_train(number, arrays, config, grid)

    def aggregate_train(self, number, replies):
        mean, metrics = super().aggregate_train(number, replies)
        return ArrayRecord(self.combine(self.held, mean.to_numpy_ndarrays())), metrics

    def combine(self, held, mean):
        return [old + change for old, change in zip(held, mean)]

def main(grid, rounds):
    test = lambda number, arrays: MetricRecord(score(arrays.to_numpy_ndarrays(), number))
    Strategy().start(grid, ArrayRecord(FIRST), rounds, evaluate_fn=test)

OWN_LINES

client.train()(train)
client.evaluate()(evaluate)
server.main()(lambda grid, context: main(grid, context.run_config["num-server-rounds"]))
"""

WEAK = {"schemes": ["level3-balanced"], "radio": {"max_power_dbm": -20}}


def write_small_app(*lines, folder="app"):
    own = "\n".join(map(textwrap.dedent, lines))
    write({"one_file.py": FRAME.replace("OWN_LINES", own), "pyproject.toml": PROJECT}, folder)


def run_app(*lines, group=None, out="out", **keys):
    """Run such an app on four devices, by default for three rounds without a channel."""
    write_small_app(*lines)
    groups = {"app": {"app": "app", "devices": 4, **(group or {})}, **keys.pop("beside", {})}
    return read_metrics(run_experiment(config(**{"rounds": 3, "groups": groups} | keys), out, workers=1))


def final_model(out="out"):
    """Return the arrays that the only job has stored as its model, or None."""
    files = list(Path(out, "models").glob("*/0-app.npz"))
    return list(np.load(files[0]).values()) if files else None
