"""Building users' PyTorch models, and copying their state to and from NumPy arrays."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from flower_ota.channel.arrays import AnyArray
from flower_ota.channel.checks import InputError
from flower_ota.strategies.layout import Arrays, Layout
from flower_ota.usercode.calling import blamed, seeded


def new_model(key: str, factory: Callable[[], Any], rng: np.random.Generator) -> nn.Module:
    """Build a model by calling `factory`, with the global generators seeded from `rng`. Errors name `key`."""
    if isinstance(factory, nn.Module):
        raise InputError(f"{key}: the model is already built. Give its class, or a function that builds it.")
    with blamed(f"{key}: building the model"), seeded(rng):
        model = factory()
    if not isinstance(model, nn.Module):
        raise InputError(f"{key}: the model is a {type(model).__name__}. Return a torch.nn.Module.")
    return model


def arrays_of(model: nn.Module, distinct: bool = False) -> Arrays:
    """Return a copy of the model's state as arrays, by name.

    With `distinct`, a parameter that several layers share is listed only under its first name.
    """
    every = dict(model.named_parameters(remove_duplicate=False))
    repeats = every.keys() - dict(model.named_parameters()).keys() if distinct else ()
    return {name: array_of(value) for name, value in model.state_dict().items() if name not in repeats}


def array_of(tensor: Tensor) -> AnyArray:
    """Return a copy of a tensor as an array. NumPy has no bfloat16, so that becomes single precision."""
    return (tensor.float() if tensor.dtype == torch.bfloat16 else tensor).cpu().numpy().copy()


class ModelState:
    """Copies arrays into and out of one model, without building a `state_dict` for every device.

    Attributes:
        initial: The model's arrays when this object was made, with each shared parameter listed once.
        is_plain: Whether every entry of the `state_dict` is simply an attribute of a submodule. If not, the
            `state_dict` has to be built each time after all.
    """

    def __init__(self, model: nn.Module) -> None:
        self._model, self.initial = model, arrays_of(model, distinct=True)
        modules, state = dict(model.named_modules(remove_duplicate=False)), model.state_dict(keep_vars=True)
        self._homes = {
            name: (modules.get(name.rpartition(".")[0]), name.rpartition(".")[2]) for name in self.initial
        }
        # A model may write its state_dict in a way of its own.
        self.is_plain = all(getattr(*home, None) is state[name] for name, home in self._homes.items())

    def _tensors(self) -> dict[str, Tensor]:
        if self.is_plain:
            return {name: getattr(*home).detach() for name, home in self._homes.items()}
        state = self._model.state_dict()
        return {name: state[name] for name in self.initial}

    def load(self, arrays: Arrays) -> None:
        """Copy the arrays into the model's parameters and buffers."""
        for name, tensor in self._tensors().items():
            array = np.asarray(arrays[name])
            tensor.copy_(torch.from_numpy(array if array.flags.writeable else array.copy()))

    def store(self, stacked: Arrays, row: int) -> None:
        """Copy the model's arrays into one row of arrays that are stacked as (n, ...)."""
        for name, tensor in self._tensors().items():
            torch.from_numpy(stacked[name])[row] = tensor

    def arrays(self) -> Arrays:
        """Return a copy of the model's arrays."""
        return {name: array_of(tensor) for name, tensor in self._tensors().items()}


def layout_of(model: nn.Module, arrays: Arrays) -> Layout:
    """Return how a model's arrays are sent.

    Trainable parameters go over the air. Buffers, such as BatchNorm's statistics, take the error-free side
    channel, and frozen parameters are not sent.
    """
    parameters = dict(model.named_parameters(remove_duplicate=False))
    frozen = {name for name, parameter in parameters.items() if not parameter.requires_grad}
    return Layout.of(arrays, buffers=arrays.keys() - parameters.keys(), frozen=frozen)
