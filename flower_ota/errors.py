"""The errors for expected ways in which a run can fail. Bad input raises `InputError` instead."""


class RunError(RuntimeError):
    """A failure that ends the whole run, such as losing every node. Its message needs no traceback."""


class JobsFailedError(RunError):
    """Some jobs of a run have failed. The results of the other jobs are in the results folder."""
