"""How the ServerApp begins the log lines that a submitter reads. The log is its only way back."""

PROGRESS, BAD_INPUT, FAILED = "Rounds done: ", "Bad input: ", "The run failed: "
WARNING = "Warning: "
