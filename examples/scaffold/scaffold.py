"""SCAFFOLD (Karimireddy and others, 2020) as a plain Flower app, which knows nothing of the air.

The server sends the model x and its control variate c. A device replies with the change of x, and with its
own control variate. With `control = "change"` it sends that one's change, as in the paper. The two are equal
when all devices reply without error, but the second adds every round's error to c for good.
"""

import functools

import numpy as np
from flwr.app import ArrayRecord, Message, MetricRecord, RecordDict
from flwr.clientapp import ClientApp
from flwr.serverapp import ServerApp
from flwr.serverapp.strategy import FedAvg
from sklearn.datasets import load_digits

client, server = ClientApp(), ServerApp()

HIDDEN, TRAINING_SAMPLES = 32, 1400


@functools.cache
def digits():
    """Return the training samples sorted by class, and the test samples."""
    images, labels = load_digits(return_X_y=True)
    train, test = np.split(np.random.default_rng(0).permutation(len(labels)), [TRAINING_SAMPLES])
    train = train[np.argsort(labels[train], kind="stable")]
    return [(images[rows] / 16, labels[rows]) for rows in (train, test)]


def forward(model, images):
    first, first_bias, second, second_bias = model
    hidden = np.tanh(images @ first + first_bias)
    scores = hidden @ second + second_bias
    odds = np.exp(scores - scores.max(axis=1, keepdims=True))
    return hidden, odds / odds.sum(axis=1, keepdims=True)


def gradient(model, images, labels):
    hidden, chances = forward(model, images)
    error = (chances - np.eye(10)[labels]) / len(labels)
    inner = error @ model[2].T * (1 - hidden**2)
    return [images.T @ inner, inner.sum(axis=0), hidden.T @ error, error.sum(axis=0)]


def halves(record):
    arrays = record.to_numpy_ndarrays()
    return arrays[: len(arrays) // 2], arrays[len(arrays) // 2 :]


@client.train()
def train(message, context):
    device, devices = context.node_config["partition-id"], context.node_config["num-partitions"]
    shards = np.array_split(np.arange(TRAINING_SAMPLES), 2 * devices)
    rows = np.concatenate(shards[device::devices])
    images, labels = (each[rows] for each in digits()[0])
    rate, steps = context.run_config["learning-rate"], context.run_config["local-steps"]

    x, c = halves(message.content["arrays"])
    own = context.state["c"].to_numpy_ndarrays() if "c" in context.state else [0 * each for each in c]
    y = x
    for _ in range(steps):
        parts = zip(y, gradient(y, images, labels), own, c, strict=True)
        y = [y_ - rate * (g - own_ + c_) for y_, g, own_, c_ in parts]
    dy = [y_ - x_ for y_, x_ in zip(y, x, strict=True)]
    dc = [-c_ - dy_ / (steps * rate) for c_, dy_ in zip(c, dy, strict=True)]
    own = [own_ + dc_ for own_, dc_ in zip(own, dc, strict=True)]
    context.state["c"] = ArrayRecord(own)

    control = dc if context.run_config["control"] == "change" else own
    content = RecordDict({"arrays": ArrayRecord(dy + control), "metrics": MetricRecord({"num-examples": 1})})
    return Message(content, reply_to=message)


class Scaffold(FedAvg):
    """Adds the mean changes to x and c. That of c counts by the share of the devices that have replied."""

    def __init__(self, control):
        super().__init__(fraction_evaluate=0)
        self.control = control

    def configure_train(self, server_round, arrays, config, grid):
        self.x, self.c = halves(arrays)
        self.devices = len(list(grid.get_node_ids()))
        return super().configure_train(server_round, arrays, config, grid)

    def aggregate_train(self, server_round, replies):
        replies = [reply for reply in replies if not reply.has_error()]
        mean, metrics = super().aggregate_train(server_round, replies)
        if mean is None:
            return None, None
        dy, dc = halves(mean)
        if self.control != "change":
            dc = [new - c_ for new, c_ in zip(dc, self.c, strict=True)]
        x = [x_ + dy_ for x_, dy_ in zip(self.x, dy, strict=True)]
        c = [c_ + len(replies) / self.devices * dc_ for c_, dc_ in zip(self.c, dc, strict=True)]
        return ArrayRecord(x + c), metrics


def evaluate(server_round, arrays):
    images, labels = digits()[1]
    chances = forward(halves(arrays)[0], images)[1]
    loss = -np.log(chances[np.arange(len(labels)), labels] + 1e-12).mean()
    return MetricRecord({"loss": float(loss), "accuracy": float(np.mean(chances.argmax(axis=1) == labels))})


@server.main()
def main(grid, context):
    rng = np.random.default_rng(1)
    x = [
        rng.normal(0, 1 / 8, (64, HIDDEN)),
        np.zeros(HIDDEN),
        rng.normal(0, 1 / 6, (HIDDEN, 10)),
        np.zeros(10),
    ]
    first = ArrayRecord(x + [np.zeros_like(each) for each in x])
    rounds = context.run_config["num-server-rounds"]
    Scaffold(context.run_config["control"]).start(grid, first, rounds, evaluate_fn=evaluate)
