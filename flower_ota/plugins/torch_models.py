"""Users' PyTorch models: building them, and moving their state in and out of arrays."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from flower_ota.channel.arrays import AnyArray
from flower_ota.channel.checks import InputError
from flower_ota.plugins.calling import blamed, seeded
from flower_ota.strategies.layout import Arrays, Layout


def new_model(key: str, factory: Callable[[], Any], rng: np.random.Generator) -> nn.Module:
    """Call a model's factory under a seed."""
    if isinstance(factory, nn.Module):
        raise InputError(f"{key}: the model is already built. Give its class, or a function that builds it.")
    with blamed(f"{key}: building the model"), seeded(rng):
        model = factory()
    if not isinstance(model, nn.Module):
        raise InputError(f"{key}: the model is a {type(model).__name__}. Return a torch.nn.Module.")
    return model


def arrays_of(model: nn.Module, distinct: bool = False) -> Arrays:
    """Return a copy of the model's state. With `distinct`, a tied parameter comes only once."""
    every = dict(model.named_parameters(remove_duplicate=False))
    repeats = every.keys() - dict(model.named_parameters()).keys() if distinct else ()
    return {name: array_of(value) for name, value in model.state_dict().items() if name not in repeats}


def array_of(tensor: Tensor) -> AnyArray:
    """Return a copy of a tensor. NumPy has no bfloat16, so that becomes single precision."""
    return (tensor.float() if tensor.dtype == torch.bfloat16 else tensor).cpu().numpy().copy()


def layout_of(model: nn.Module, arrays: Arrays) -> Layout:
    """Return the layout in which trainable parameters go over the air, and buffers beside it."""
    parameters = dict(model.named_parameters(remove_duplicate=False))
    frozen = {name for name, parameter in parameters.items() if not parameter.requires_grad}
    return Layout.of(arrays, buffers=arrays.keys() - parameters.keys(), frozen=frozen)
