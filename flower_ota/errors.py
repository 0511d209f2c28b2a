"""Foreseen failures of a run. Bad input raises `InputError` instead."""


class RunError(RuntimeError):
    """A failure that ends the whole run, such as losing every node. Its message is all that a user needs."""


class JobsFailedError(RunError):
    """Some jobs failed. The others' results are in the folder."""
