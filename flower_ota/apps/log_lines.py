"""How the ServerApp begins the log lines that a submitter reads. The log is its only way back."""

from flower_ota.channel.checks import InputError
from flower_ota.errors import JobsFailedError, RunError

PROGRESS, WARNING = "Rounds done: ", "Warning: "
# The narrowest kind comes first.
FAILURES: dict[type[Exception], str] = {
    InputError: "Bad input: ",
    JobsFailedError: "Jobs failed: ",
    RunError: "The run failed: ",
}
