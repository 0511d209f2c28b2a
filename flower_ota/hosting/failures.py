"""Handling the errors of a user's ClientApp, both in the check before training and during the run."""

import logging

from flower_ota.channel.checks import InputError
from flower_ota.strategies.apps.contents import metrics_in
from flower_ota.tasks.calls import Ask, Call, Reply

logger = logging.getLogger("flower_ota")

_TRIED_DEVICES = 3


class DeviceFailures:
    """Logs the errors of the devices in the group `name`, each only once for each device."""

    def __init__(self, name: str) -> None:
        self._name = name
        self._warned: set[tuple[int, str]] = set()

    def note(self, server_round: int, replies: dict[int, Reply], doing: str) -> None:
        """Warn of the error replies to one kind of message, such as `train` or `evaluate`.

        If there are several replies to the training of round 1 and all are errors, the job fails instead.
        """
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
    """Call a few devices one by one, and return the first reply that is not an error.

    A reply that reports no examples is returned only if there is no better one.

    Args:
        key: The config key of the app, for the error message.
        calls: The calls, by device.
        ask: Delivers calls, and returns the replies.
        doing: What is being tried, for the error message.

    Raises:
        InputError: If every device that was called fails.
    """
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
