"""What a researcher would write instead: per-device gradients with vmap, summed as they are made."""

from collections.abc import Callable
from functools import partial

import torch
from torch import nn
from torch.func import functional_call, grad, vmap

from benchmarks.setting import median_seconds

_BATCH_SIZES = (16, 32, 48, 64, 96, 128)


def _round(model: nn.Module, inputs: torch.Tensor, labels: torch.Tensor, batch_size: int) -> None:
    """Add up the devices' normalised gradients, each with a gain of its own. There is no radio."""
    parameters = {name: each.detach() for name, each in model.named_parameters()}
    totals = {name: torch.zeros(each.numel()) for name, each in parameters.items()}
    gains = torch.rand(len(inputs))

    def loss(parameters: dict[str, torch.Tensor], inputs: torch.Tensor, labels: torch.Tensor) -> torch.Tensor:
        return nn.functional.cross_entropy(functional_call(model, parameters, (inputs,)), labels)

    gradients_of = vmap(grad(loss), (None, 0, 0))
    for batch in zip(*(each.split(batch_size) for each in (inputs, labels, gains)), strict=True):
        rows = {name: each.flatten(1) for name, each in gradients_of(parameters, *batch[:2]).items()}
        energies = sum(torch.linalg.vector_norm(each, dim=1).square() for each in rows.values())
        weights = batch[2] * energies.rsqrt()
        for name, each in rows.items():
            totals[name].addmv_(each.T, weights)
        del rows, each  # The next batch then reuses this memory, which is still in the cache.


def fastest_script(
    model: nn.Module, shape: tuple[int, ...], devices: int, samples: int
) -> Callable[[], None]:
    """Return a function that runs one round, with the batch size that is the fastest on this machine."""
    inputs = torch.randn(devices, samples, *shape)
    labels = torch.randint(10, (devices, samples))
    tries = [partial(_round, model, inputs[:768], labels[:768], size) for size in _BATCH_SIZES]
    seconds = median_seconds(*tries, repeats=3)
    return partial(_round, model, inputs, labels, _BATCH_SIZES[seconds.index(min(seconds))])
