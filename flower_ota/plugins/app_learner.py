"""An unchanged Flower ClientApp as a group: each device appears to it as one partition."""

import inspect
import time
import tomllib
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from flwr.app import ConfigRecord, Context, Message, MessageType, Metadata, RecordDict
from flwr.clientapp import ClientApp
from flwr.common.serde import recorddict_from_proto, recorddict_to_proto
from flwr.proto.recorddict_pb2 import RecordDict as StoredRecords

from flower_ota.channel.arrays import Memory
from flower_ota.channel.checks import InputError
from flower_ota.plugins.calling import blamed, seeded
from flower_ota.plugins.plugin import Plugin
from flower_ota.plugins.space import Space
from flower_ota.plugins.torch_models import arrays_of, layout_of, new_model
from flower_ota.strategies.layout import Arrays
from flower_ota.strategies.mod import read_reply
from flower_ota.strategies.records import to_record
from flower_ota.tasks.task import Seat

_METRIC_NAMES = {"acc": "accuracy"}
_STATE = "context.state"


def _own_run_config(factory: Any, space: Space) -> dict[str, Any]:
    """Return `[tool.flwr.app.config]` of the pyproject.toml that is nearest above the model's file."""
    source = getattr(inspect.getmodule(factory), "__file__", None)
    for folder in Path(source).parents if source else ():
        if space.sources.has(folder / "pyproject.toml"):
            project = tomllib.loads(space.read(folder / "pyproject.toml").decode())
            return dict(project.get("tool", {}).get("flwr", {}).get("app", {}).get("config", {}))
    return {}


class AppLearner:
    """Calls the app's own train and evaluate functions. A device's `context.state` lives in its memory."""

    def __init__(self, plugin: Plugin, seat: Seat) -> None:
        self._seat, self._group = seat, seat.group
        self._app, self._space = plugin.found["client_app"], plugin.spaces["client_app"]
        if not isinstance(self._app, ClientApp):
            raise InputError(
                f"client_app: {seat.group.client_app} is not a ClientApp. Name the app object itself."
            )
        factory, space = plugin.found["model"], plugin.spaces["model"]
        with space:
            with blamed("model: reading its pyproject.toml"):
                self._run_config = _own_run_config(factory, space) | seat.group.app_config
            model = new_model("model", factory, seat.streams.get("initial model", index=seat.index))
        self.initial = arrays_of(model)
        self.layout = layout_of(model, self.initial)

    def _call(self, kind: str, device: int, arrays: Arrays, server_round: int, memory: Memory) -> RecordDict:
        config = ConfigRecord({"lr": self._group.learning_rate, "server-round": server_round})
        content = RecordDict({"arrays": to_record(arrays), "config": config})
        # Outside a Flower runtime, a message can be built only from ready-made metadata.
        metadata = Metadata(0, "message", 0, device + 1, "", "", time.time(), 1e9, kind)
        node_config: dict[str, Any] = {"partition-id": device, "num-partitions": self._group.devices}
        stored = StoredRecords.FromString(memory[_STATE].tobytes() if _STATE in memory else b"")
        context = Context(0, device + 1, node_config, recorddict_from_proto(stored), dict(self._run_config))
        with (
            self._space,
            seeded(self._seat.streams.get(kind, server_round, self._seat.first_device + device)),
        ):
            reply = self._app(Message(content=content, metadata=metadata), context)  # type: ignore[call-overload]
        if reply.has_error():
            raise RuntimeError(f"the ClientApp replied with an error: {reply.error.reason}")
        if context.state or _STATE in memory:
            memory[_STATE] = np.frombuffer(recorddict_to_proto(context.state).SerializeToString(), np.uint8)
        answer: RecordDict = reply.content
        return answer

    def check_training(self) -> int:
        """See `Learner`. The app's data is its own, and is not counted."""
        with blamed("client_app: a trial round"):
            trained = self.train(0, self.initial, 0, {})[0]
        if missing := [name for name in self.initial if name not in trained]:
            raise InputError(
                f"model: the client_app returns no '{missing[0]}'. Name the model that it trains."
            )
        return 0

    def train(self, device: int, arrays: Arrays, server_round: int, memory: Memory) -> tuple[Arrays, int]:
        """See `Learner`."""
        return read_reply(self._call(MessageType.TRAIN, device, arrays, server_round, memory))

    def evaluate(self, arrays: Arrays, memories: Sequence[Memory] = ()) -> dict[str, float]:
        """Average the partitions' own evaluations by `num-examples`; `eval_acc` becomes `accuracy`."""
        replies: list[dict[str, Any]] = []
        for device in range(self._group.devices):
            try:
                content = self._call(
                    MessageType.EVALUATE, device, arrays, 0, memories[device] if memories else {}
                )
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
