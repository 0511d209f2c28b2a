"""Users' PyTorch models: seeding their code, and moving their state in and out of arrays."""

import contextlib
import random
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import torch
from torch import nn

from flower_ota.channel.checks import InputError
from flower_ota.strategies.layout import Arrays, Layout


@contextlib.contextmanager
def seeded(rng: np.random.Generator) -> Iterator[None]:
    """Seed the global generators that users' code draws from, and restore them afterwards."""
    seed = int(rng.integers(2**32))
    python_state, numpy_state = random.getstate(), np.random.get_state()  # noqa: NPY002
    with torch.random.fork_rng(devices=[0] if torch.cuda.is_initialized() else []):  # type: ignore[no-untyped-call]
        torch.manual_seed(seed)
        random.seed(seed)
        np.random.seed(seed)  # noqa: NPY002
        try:
            yield
        finally:
            random.setstate(python_state)
            np.random.set_state(numpy_state)  # noqa: NPY002


@contextlib.contextmanager
def blamed(key: str, doing: str) -> Iterator[None]:
    """Report a failure of users' code, while it is being checked, as bad input."""
    try:
        yield
    except InputError:
        raise
    except Exception as error:
        raise InputError(
            f"{key}: {doing} fails ({type(error).__name__}: {error}). Mend that code."
        ) from error


def new_model(key: str, factory: Callable[[], Any], rng: np.random.Generator) -> nn.Module:
    """Call a model's factory under a seed."""
    if isinstance(factory, nn.Module):
        raise InputError(f"{key}: the model is already built. Give its class, or a function that builds it.")
    with blamed(key, "building the model"), seeded(rng):
        model = factory()
    if not isinstance(model, nn.Module):
        raise InputError(f"{key}: the model is a {type(model).__name__}. Return a torch.nn.Module.")
    return model


def arrays_of(model: nn.Module, distinct: bool = False) -> Arrays:
    """Return a copy of the model's state. With `distinct`, a tied parameter comes only once."""
    every = dict(model.named_parameters(remove_duplicate=False))
    repeats = every.keys() - dict(model.named_parameters()).keys() if distinct else ()
    return {
        name: value.cpu().numpy().copy() for name, value in model.state_dict().items() if name not in repeats
    }


def layout_of(model: nn.Module, arrays: Arrays) -> Layout:
    """Return the layout in which trainable parameters go over the air, and buffers beside it."""
    parameters = dict(model.named_parameters(remove_duplicate=False))
    frozen = {name for name, parameter in parameters.items() if not parameter.requires_grad}
    return Layout.of(arrays, buffers=arrays.keys() - parameters.keys(), frozen=frozen)
