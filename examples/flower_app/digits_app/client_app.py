"""The ClientApp: it replies with its model and `num-examples`."""

import torch
from flwr.app import ArrayRecord, Context, Message, MetricRecord, RecordDict
from flwr.clientapp import ClientApp

from digits_app.task import Net, load_partition

app = ClientApp()


def prepare(message: Message, context: Context, train: bool) -> tuple[Net, torch.Tensor, torch.Tensor]:
    net, node = Net(), context.node_config
    net.load_state_dict(message.content["arrays"].to_torch_state_dict())
    return net, *load_partition(node["partition-id"], node["num-partitions"], train)


@app.train()
def train(message: Message, context: Context) -> Message:
    net, inputs, labels = prepare(message, context, train=True)
    optimiser = torch.optim.SGD(net.parameters(), lr=message.content["config"]["lr"])
    for batch in torch.randperm(len(labels)).split(context.run_config["batch-size"]):
        optimiser.zero_grad()
        loss = torch.nn.functional.cross_entropy(net(inputs[batch]), labels[batch])
        loss.backward()
        optimiser.step()
    metrics = MetricRecord({"train_loss": loss.item(), "num-examples": len(labels)})
    return Message(
        RecordDict({"arrays": ArrayRecord(net.state_dict()), "metrics": metrics}), reply_to=message
    )


@app.evaluate()
def evaluate(message: Message, context: Context) -> Message:
    net, inputs, labels = prepare(message, context, train=False)
    outputs = net(inputs).detach()
    metrics = {
        "eval_loss": torch.nn.functional.cross_entropy(outputs, labels).item(),
        "eval_acc": (outputs.argmax(dim=1) == labels).float().mean().item(),
        "num-examples": len(labels),
    }
    return Message(RecordDict({"metrics": MetricRecord(metrics)}), reply_to=message)
