"""Calling users' code: under a seed, and with its failures reported as bad input."""

import contextlib
import random
import sys
from collections.abc import Iterator

import numpy as np

from flower_ota.channel.checks import InputError


@contextlib.contextmanager
def seeded(rng: np.random.Generator) -> Iterator[None]:
    """Seed the global generators that users' code draws from, and restore them afterwards."""
    seed, torch = int(rng.integers(2**32)), sys.modules.get("torch")
    generators = [torch.default_generator] if torch else []
    if torch and torch.cuda.is_initialized():
        generators += torch.cuda.default_generators
    python_state, numpy_state = random.getstate(), np.random.get_state()  # noqa: NPY002
    torch_states = [generator.get_state() for generator in generators]
    random.seed(seed)
    np.random.seed(seed)  # noqa: NPY002
    for generator in generators:
        generator.manual_seed(seed)
    try:
        yield
    finally:
        random.setstate(python_state)
        np.random.set_state(numpy_state)  # noqa: NPY002
        for generator, state in zip(generators, torch_states, strict=True):
            generator.set_state(state)


@contextlib.contextmanager
def blamed(doing: str) -> Iterator[None]:
    """Report a failure of users' code, while it is being checked, as bad input."""
    try:
        yield
    except InputError:
        raise
    except Exception as error:
        raise InputError(f"{doing} fails ({type(error).__name__}: {error}). Mend that code.") from error
