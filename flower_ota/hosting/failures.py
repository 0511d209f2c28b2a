"""What is done when an app's devices raise errors: in a trial round, and in a run."""

import logging

from flower_ota.channel.checks import InputError
from flower_ota.strategies.apps.contents import metrics_in
from flower_ota.tasks.calls import Ask, Call, Reply

logger = logging.getLogger("flower_ota")

_TRIED_DEVICES = 3


class DeviceFailures:
    """Warns once of each error of each device in the group `name`."""

    def __init__(self, name: str) -> None:
        self._name = name
        self._warned: set[tuple[int, str]] = set()

    def note(self, server_round: int, replies: dict[int, Reply], doing: str) -> None:
        """Warn of each device whose app has raised. If none can train, there is no run to go on with."""
        errors = {device: reply.error for device, reply in replies.items() if reply.error}
        if doing == "train" and server_round == 1 and len(errors) == len(replies) > 1:
            raise RuntimeError(
                f"groups.{self._name}: every device fails to train: {next(iter(errors.values()))}"
            )
        for device, error in errors.items():
            if (device, error) not in self._warned:
                self._warned.add((device, error))
                logger.warning(
                    "%s", f"Round {server_round}: device {device} of {self._name} does not {doing}: {error}."
                )


def trial_reply(key: str, calls: dict[int, Call], ask: Ask, doing: str) -> Reply:
    """Return the first good reply of a few devices, if possible one with examples, or refuse the app."""
    errors = []
    without_examples = []
    for device, call in sorted(calls.items())[:_TRIED_DEVICES]:
        reply = ask({device: call})[device]
        if reply.error:
            errors.append(reply.error)
        elif reply.content and metrics_in(reply.content)[1] == 0:
            without_examples.append(reply)
        else:
            return reply
    if without_examples:
        return without_examples[0]
    remedy = " Mend that code." if ", line " in errors[0] else ""
    raise InputError(f"{key}: {doing} fails ({errors[0]}).{remedy}")
