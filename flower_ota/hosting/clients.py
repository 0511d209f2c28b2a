"""Running a user's ClientApp on the devices of a group. The app sees each device as one node."""

import contextlib
from pathlib import Path
from typing import Any

from flwr.app import Context
from flwr.clientapp import ClientApp

from flower_ota.channel.arrays import Memory
from flower_ota.channel.checks import InputError
from flower_ota.strategies.apps import flower_internals as internals
from flower_ota.strategies.apps.contents import copy_of
from flower_ota.strategies.flower_private import ErrorCode
from flower_ota.tasks.calls import Call, Reply
from flower_ota.tasks.task import GroupPlace
from flower_ota.usercode.calling import describe, seeded
from flower_ota.usercode.loading import Loaded

_STATE = "context.state"
_RAISED = ErrorCode.CLIENT_APP_RAISED_EXCEPTION


def node_id(device: int) -> int:
    """Return the node id by which an app knows one of its group's devices."""
    return device + 1


class AppClients:
    """Calls a ClientApp, with its mods, on behalf of any of a group's devices.

    The app runs in `folder`, and gets the device's number within the group as its `partition-id`. Between
    calls, its `context.state` is kept in the device's memory.
    """

    def __init__(self, app: Loaded, place: GroupPlace, run_config: dict[str, Any], folder: Path) -> None:
        self._app = app.loaded
        self._modules = app.space
        self._place = place
        self._run_config = run_config
        self._folder = folder
        if not isinstance(self._app, ClientApp):
            raise InputError(f"{app.reference.key}: {app} is not a ClientApp. Name the app object itself.")
        self.is_older = internals.is_older_client(self._app)

    def answer(self, device: int, call: Call, memory: Memory) -> Reply:
        """Return the reply of the group's device number `device`, and update its `memory`.

        If the app raises an exception, the reply holds the error and the memory stays as it was.
        """
        assert call.content is not None
        place = self._place
        node = node_id(device)
        message = internals.message_to(node, call.kind, copy_of(call.content), call.group_id)
        node_config: dict[str, Any] = {"partition-id": device, "num-partitions": place.group.devices}
        state = internals.unpack_state(memory.get(_STATE))
        context = Context(internals.RUN_ID, node, node_config, state, dict(self._run_config))
        with (
            contextlib.chdir(self._folder),
            self._modules,
            internals.app_runtime(),
            seeded(place.streams.get(*call.draw, place.first_device + device)),
        ):
            try:
                reply = self._app(message, context)
            except Exception as error:
                return Reply(error=describe(error), error_code=_RAISED)
        if not hasattr(reply, "has_error"):
            return Reply(error=f"it returns {type(reply).__name__}, and not a Message", error_code=_RAISED)
        if context.state or _STATE in memory:
            memory[_STATE] = internals.pack_state(context.state)
        if reply.has_error():
            return Reply(error=reply.error.reason or "it gives no reason", error_code=reply.error.code)
        return Reply(content=copy_of(reply.content))
