"""An unchanged Flower ClientApp as a group: each device appears to it as one partition."""

import inspect
import time
import tomllib
from pathlib import Path
from typing import Any

import numpy as np
from flwr.app import ConfigRecord, Context, Message, MessageType, Metadata, RecordDict
from flwr.clientapp import ClientApp

from flower_ota.channel.checks import InputError
from flower_ota.channel.plugins import load_callable
from flower_ota.channel.randomness import Streams
from flower_ota.config.schema import Group
from flower_ota.plugins.torch_models import arrays_of, blamed, layout_of, new_model, seeded
from flower_ota.strategies.layout import Arrays
from flower_ota.strategies.mod import read_reply
from flower_ota.strategies.records import to_record

_METRIC_NAMES = {"acc": "accuracy"}


def _own_run_config(factory: Any) -> dict[str, Any]:
    """Return `[tool.flwr.app.config]` of the pyproject.toml that is nearest above the model's file."""
    source = getattr(inspect.getmodule(factory), "__file__", None)
    for folder in Path(source).parents if source else ():
        if (folder / "pyproject.toml").is_file():
            project = tomllib.loads((folder / "pyproject.toml").read_text(encoding="utf-8"))
            return dict(project.get("tool", {}).get("flwr", {}).get("app", {}).get("config", {}))
    return {}


class AppLearner:
    """Calls the app's own train and evaluate functions. Its `context.state` is new at every call."""

    def __init__(self, group: Group, index: int, first_device: int, streams: Streams) -> None:
        self._group, self._first_device, self._streams = group, first_device, streams
        self._app = load_callable("client_app", str(group.client_app))
        if not isinstance(self._app, ClientApp):
            raise InputError(
                f"client_app: {group.client_app} is not a ClientApp. Name the app object itself."
            )
        factory = load_callable("model", str(group.model))
        with blamed("model", "reading its pyproject.toml"):
            self._run_config = _own_run_config(factory) | group.app_config
        model = new_model("model", factory, streams.get("initial model", index=index))
        self.initial = arrays_of(model)
        self.layout = layout_of(model, self.initial)

    def _call(self, kind: str, device: int, arrays: Arrays, server_round: int) -> RecordDict:
        config = ConfigRecord({"lr": self._group.learning_rate, "server-round": server_round})
        content = RecordDict({"arrays": to_record(arrays), "config": config})
        # Outside a Flower runtime, a message can be built only from ready-made metadata.
        metadata = Metadata(0, "message", 0, device + 1, "", "", time.time(), 1e9, kind)
        node_config: dict[str, Any] = {"partition-id": device, "num-partitions": self._group.devices}
        context = Context(0, device + 1, node_config, RecordDict(), dict(self._run_config))
        with seeded(self._streams.get(kind, server_round, self._first_device + device)):
            reply = self._app(Message(content=content, metadata=metadata), context)  # type: ignore[call-overload]
        if reply.has_error():
            raise RuntimeError(f"the ClientApp replied with an error: {reply.error.reason}")
        answer: RecordDict = reply.content
        return answer

    def check_training(self) -> int:
        """See `Learner`. The app's data is its own, and is not counted."""
        with blamed("client_app", "a trial round"):
            trained = self.train(0, self.initial, 0)[0]
        if missing := [name for name in self.initial if name not in trained]:
            raise InputError(
                f"model: the client_app returns no '{missing[0]}'. Name the model that it trains."
            )
        return 0

    def train(self, device: int, arrays: Arrays, server_round: int) -> tuple[Arrays, int]:
        """See `Learner`."""
        return read_reply(self._call(MessageType.TRAIN, device, arrays, server_round))

    def evaluate(self, arrays: Arrays) -> dict[str, float]:
        """Average the partitions' own evaluations by `num-examples`; `eval_acc` becomes `accuracy`."""
        replies: list[dict[str, Any]] = []
        for device in range(self._group.devices):
            try:
                content = self._call(MessageType.EVALUATE, device, arrays, 0)
            except ValueError as error:
                if str(error).startswith("No evaluate function registered"):
                    return {}
                raise
            replies.append(
                {key: value for record in content.metric_records.values() for key, value in record.items()}
            )
        weights = [reply.pop("num-examples", 1) for reply in replies]
        scalars = [key for key, value in replies[0].items() if not isinstance(value, list)]
        names = [key.removeprefix("eval_").removeprefix("eval-").removeprefix("test_") for key in scalars]
        return {
            _METRIC_NAMES.get(name, name): float(
                np.average([reply[key] for reply in replies], weights=weights)
            )
            for name, key in zip(names, scalars, strict=True)
        }
