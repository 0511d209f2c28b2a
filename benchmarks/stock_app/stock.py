"""Stock FedAvg with a PyTorch client. Each client uses one thread and keeps its data in memory."""

import functools
import time

import torch
from flwr.app import ArrayRecord, Context, Message, MetricRecord, RecordDict
from flwr.clientapp import ClientApp
from flwr.serverapp import Grid, ServerApp
from flwr.serverapp.strategy import FedAvg
from torch import nn

server = ServerApp()
client = ClientApp()


def network() -> nn.Module:
    return nn.Sequential(nn.Linear(784, 60), nn.Tanh(), nn.Linear(60, 10))


@functools.cache
def samples(count: int) -> tuple[torch.Tensor, torch.Tensor]:
    return torch.randn(count, 784), torch.randint(10, (count,))


@client.train()
def train(message: Message, context: Context) -> Message:
    torch.set_num_threads(1)
    model = network()
    model.load_state_dict(message.content["arrays"].to_torch_state_dict())
    inputs, labels = samples(500 * int(context.run_config["devices-per-node"]))
    nn.functional.cross_entropy(model(inputs), labels).backward()
    with torch.no_grad():
        for parameter in model.parameters():
            parameter -= 0.005 * parameter.grad
    records = {
        "arrays": ArrayRecord(model.state_dict()),
        "metrics": MetricRecord({"num-examples": len(labels)}),
    }
    return Message(RecordDict(records), reply_to=message)


@server.main()
def main(grid: Grid, context: Context) -> None:
    nodes = int(context.run_config["nodes"])
    strategy = FedAvg(fraction_evaluate=0, min_train_nodes=nodes, min_available_nodes=nodes)
    strategy.start(
        grid,
        ArrayRecord(network().state_dict()),
        int(context.run_config["rounds"]),
        evaluate_fn=lambda server_round, arrays: print(f"Clock: {time.monotonic()}", flush=True),
    )
