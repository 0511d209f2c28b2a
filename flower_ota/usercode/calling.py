"""Calling a user's code reproducibly, and reporting its failures as bad input.

Users' code draws from the global random generators of Python, NumPy and PyTorch. Those are seeded before a
call and restored after it, so that results do not depend on what has run before.
"""

import contextlib
import random
import sys
import traceback
from collections.abc import Iterator
from typing import Any

import numpy as np

from flower_ota.channel.checks import InputError
from flower_ota.usercode.places import SHARED, is_installed


def _torch_generators() -> list[Any]:
    """Return PyTorch's global generators that are in use, without importing PyTorch or starting CUDA."""
    if not (torch := sys.modules.get("torch")):
        return []
    return [torch.default_generator, *(torch.cuda.default_generators if torch.cuda.is_initialized() else ())]


class Generators:
    """A snapshot of the state of the global random generators of Python, NumPy and PyTorch."""

    def __init__(self) -> None:
        self._python, self._numpy = random.getstate(), np.random.get_state()  # noqa: NPY002
        self._torch = [(generator, generator.get_state()) for generator in _torch_generators()]

    def have_moved(self) -> bool:
        """Tell whether any random number has been drawn since the snapshot was taken."""
        now = Generators()
        same = self._python == now._python and all(map(np.array_equal, self._numpy, now._numpy))
        return not (same and all(state.equal(generator.get_state()) for generator, state in self._torch))

    def restore(self) -> None:
        """Put the generators back into the state of the snapshot."""
        random.setstate(self._python)
        np.random.set_state(self._numpy)  # noqa: NPY002
        for generator, state in self._torch:
            generator.set_state(state)


def reseed(rng: np.random.Generator) -> None:
    """Seed all global generators with one number that is drawn from `rng`.

    PyTorch's generators are seeded directly, because `torch.manual_seed` formats a traceback at every call.
    """
    seed = int(rng.integers(2**32))
    random.seed(seed)
    np.random.seed(seed)  # noqa: NPY002
    for generator in _torch_generators():
        generator.manual_seed(seed)


@contextlib.contextmanager
def seeded(rng: np.random.Generator | None) -> Iterator[None]:
    """Seed the global generators, unless `rng` is None, and restore them afterwards."""
    before = Generators()
    if rng is not None:
        reseed(rng)
    try:
        yield
    finally:
        before.restore()


def users_line(error: BaseException) -> str:
    """Return the innermost file and line of the user's own code in an error's traceback, or empty text."""
    if isinstance(error, SyntaxError) and error.filename:
        return f"{error.filename}, line {error.lineno}"
    own = [
        f"{frame.f_code.co_filename}, line {line}"
        for frame, line in traceback.walk_tb(error.__traceback__)
        if (name := str(frame.f_globals.get("__name__")).partition(".")[0]) == "__main__"
        or name not in SHARED
        if not is_installed(frame.f_code.co_filename)
    ]
    return own[-1] if own else ""


def describe(error: BaseException) -> str:
    """Return an error on one line, with its place in the user's code."""
    line = users_line(error)
    return " ".join(f"{type(error).__name__}: {error}".split()) + f", at {line}" * bool(line)


@contextlib.contextmanager
def blamed(doing: str) -> Iterator[None]:
    """Turn any exception of a user's code in the `with` block into an `InputError`.

    `doing` says what was being tried, as in `task: building the model`, and starts the message.
    """
    try:
        yield
    except InputError:
        raise
    except Exception as error:
        mend = " Mend that code." * bool(users_line(error))
        raise InputError(f"{doing} fails ({describe(error)}).{mend}") from error
