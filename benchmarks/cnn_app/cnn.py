"""LeNet on colour images: an epoch a round, with half of the nodes and the server evaluating."""

import functools

import torch
from flwr.app import ArrayRecord, Context, Message, MetricRecord, RecordDict
from flwr.clientapp import ClientApp
from flwr.serverapp import Grid, ServerApp
from flwr.serverapp.strategy import FedAvg
from torch import nn

server = ServerApp()
client = ClientApp()


def network(arrays: ArrayRecord | None = None) -> nn.Module:
    model = nn.Sequential(
        *(nn.Conv2d(3, 6, 5), nn.ReLU(), nn.MaxPool2d(2), nn.Conv2d(6, 16, 5), nn.ReLU(), nn.MaxPool2d(2)),
        *(nn.Flatten(), nn.Linear(400, 120), nn.ReLU(), nn.Linear(120, 84), nn.ReLU(), nn.Linear(84, 10)),
    )
    if arrays is not None:
        model.load_state_dict(arrays.to_torch_state_dict())
    return model


@functools.cache
def samples(count: int) -> tuple[torch.Tensor, torch.Tensor]:
    return torch.randn(count, 3, 32, 32), torch.randint(10, (count,))


def tested(arrays: ArrayRecord, count: int) -> MetricRecord:
    (images, labels), model = samples(count), network(arrays).requires_grad_(False)
    loss = nn.functional.cross_entropy(torch.cat([*map(model, images.split(128))]), labels)
    return MetricRecord({"loss": float(loss), "num-examples": count})


@client.train()
def train(message: Message, context: Context) -> Message:
    (images, labels), model = samples(800), network(message.content["arrays"])
    optimizer = torch.optim.SGD(model.parameters(), lr=0.01, momentum=0.9)
    for rows in torch.randperm(len(labels)).split(32):
        optimizer.zero_grad()
        nn.functional.cross_entropy(model(images[rows]), labels[rows]).backward()
        optimizer.step()
    records = {"arrays": ArrayRecord(model.state_dict()), "size": MetricRecord({"num-examples": len(labels)})}
    return Message(RecordDict(records), reply_to=message)


@client.evaluate()
def evaluate(message: Message, context: Context) -> Message:
    return Message(RecordDict({"metrics": tested(message.content["arrays"], 200)}), reply_to=message)


@server.main()
def main(grid: Grid, context: Context) -> None:
    FedAvg(fraction_evaluate=0.5).start(
        grid,
        ArrayRecord(network().state_dict()),
        int(context.run_config["num-server-rounds"]),
        evaluate_fn=lambda server_round, arrays: tested(arrays, 2000),
    )
