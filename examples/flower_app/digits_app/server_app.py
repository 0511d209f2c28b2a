"""The ServerApp."""

from flwr.app import ArrayRecord, ConfigRecord, Context
from flwr.serverapp import Grid, ServerApp
from flwr.serverapp.strategy import FedAvg

from digits_app.task import Net

app = ServerApp()


@app.main()
def main(grid: Grid, context: Context) -> None:
    rounds, config = context.run_config["num-server-rounds"], {"lr": context.run_config["learning-rate"]}
    strategy = FedAvg(fraction_evaluate=1.0)
    result = strategy.start(grid, ArrayRecord(Net().state_dict()), rounds, train_config=ConfigRecord(config))
    print(
        "Last round:",
        dict(result.train_metrics_clientapp[rounds]) | dict(result.evaluate_metrics_clientapp[rounds]),
    )
