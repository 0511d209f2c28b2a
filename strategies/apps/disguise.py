"""The two tricks by which a placeholder gets through code that was written for real arrays.

Neither can be replaced by an argument, since that code is Flower's, NumPy's or the user's.
"""

import sys
from typing import Any

import numpy as np


def passes_for(real_class: type) -> Any:
    """Return a `__class__` with which `isinstance` takes a placeholder for a `real_class`.

    Flower's `Array` and `ArrayRecord` accept only real arrays and bytes, and users' strategies test for them
    too. A true subclass would pass as well, but it has a buffer, from which compiled code would read wrong
    numbers without an error. Our own code asks `type(value)`, which tells the truth.
    """
    return property(lambda self: real_class)


def is_summed_in_a_list() -> bool:
    """Tell `__array__` whether NumPy's mean, average or sum is calling it, along a list of arrays.

    NumPy offers no hook for `np.mean([first, second], axis=0)`. It converts each item of the list, just as
    it does for `np.array([first, second])`, which reads single uploads and must be refused. Only the calling
    frame tells the two apart. Should NumPy change, such a mean is refused with advice, and is never wrong.
    """
    caller = sys._getframe(2)
    if not caller.f_globals.get("__name__", "").startswith("numpy."):
        return False
    variables = caller.f_locals
    is_sum = caller.f_code.co_name in ("_mean", "average") or variables.get("ufunc") is np.add
    operand = variables.get("a", variables.get("obj"))
    return is_sum and variables.get("axis") == 0 and type(operand) in (list, tuple)
