"""The prefixes with which the ServerApp marks progress, warnings and errors in its log.

The log is the only way in which it can report to the program that submitted the run (engines/submission.py).
"""

from flower_ota.channel.checks import InputError
from flower_ota.errors import JobsFailedError, RunError

PROGRESS, WARNING = "Rounds done: ", "Warning: "
# A subclass must come before its base class, since the first class that matches is used.
FAILURES: dict[type[Exception], str] = {
    InputError: "Bad input: ",
    JobsFailedError: "Jobs failed: ",
    RunError: "The run failed: ",
}
