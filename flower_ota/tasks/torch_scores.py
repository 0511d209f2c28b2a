"""Computing the loss and the metrics of a `Task` on its test data.

The data goes through the model batch by batch, but the scores are those that one large batch would give.
"""

from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from flower_ota.channel.checks import Function, InputError
from flower_ota.tasks.samples import leaves, read, size_in_bytes
from flower_ota.tasks.task_data import TEST_BATCH, TaskData

# PyTorch's losses ignore this label, which marks padding.
_PADDING = -100
# Outputs of more bytes than this are scored in parts, unless a user's metric needs them all at once.
_HELD_BYTES = 200e6


def _logits(outputs: Any, targets: Any) -> Tensor:
    """Return the logits in a model's outputs, in at least single precision.

    They are the output itself, the first of several outputs, or the entry `logits` of a dict.
    """
    if isinstance(outputs, Mapping):
        outputs = outputs.get("logits")
    logits = outputs[0] if isinstance(outputs, tuple | list) else outputs
    if not isinstance(logits, Tensor) or not isinstance(targets, Tensor):
        raise InputError("task: cross-entropy needs logits and one tensor of labels. Give Task(loss=...).")
    if logits.shape[:-1] == targets.shape and logits.shape[2:] != targets.shape[1:]:
        raise InputError(
            f"task: its outputs {tuple(logits.shape)} have the classes last, and cross-entropy needs them "
            "second. Return outputs.movedim(-1, 1), or give Task(loss=...)."
        )
    return logits.float() if logits.itemsize < 4 else logits


def cross_entropy(outputs: Any, targets: Tensor) -> Tensor:
    """Return the mean cross-entropy, which is the loss of a task that gives none of its own."""
    return nn.functional.cross_entropy(_logits(outputs, targets), targets)


def _accuracy(outputs: Any, targets: Tensor) -> float:
    logits = _logits(outputs, targets)
    labels = targets.argmax(dim=1) if targets.shape == logits.shape else targets
    return float((logits.argmax(dim=1) == labels).sum().double() / (labels != _PADDING).sum())


def _count(targets: Any) -> int:
    """Return the number of targets that are not padding, which is their weight in a mean over batches."""
    first = torch.as_tensor(leaves(targets)[0])
    return int((first != _PADDING).sum()) if first.dtype == torch.int64 else first.numel()


def _joined(parts: list[Any]) -> Any:
    """Concatenate the results of several batches into what one large batch would have given.

    Values that do not have one row for each sample, such as scalars, are returned as a list.
    """
    first = parts[0]
    if len(parts) == 1 or first is None:
        return first
    if isinstance(first, Tensor):
        if not first.ndim:
            return parts
        return torch.cat(parts) if len({part.shape[1:] for part in parts}) == 1 else parts
    if isinstance(first, Mapping):
        return type(first)(**{key: _joined([part[key] for part in parts]) for key in first})
    if isinstance(first, tuple | list) and not isinstance(first[0], str):
        joined = [_joined(list(each)) for each in zip(*parts, strict=True)]
        return type(first)(*joined) if hasattr(first, "_fields") else type(first)(joined)
    return [item for part in parts for item in part] if isinstance(first, tuple | list) else parts


class _RaggedError(Exception):
    """The batches' targets are padded to different widths."""


def _in_parts(results: Iterable[tuple[Any, Any]], most_bytes: float) -> Iterator[tuple[Any, Any]]:
    """Yield the batches' outputs and targets, joined into parts of about `most_bytes`."""
    held, size = list[tuple[Any, Any]](), 0
    for result in results:
        if held and _width(result[1]) != _width(held[0][1]):
            raise _RaggedError
        held.append(result)
        if (size := size + size_in_bytes(result)) >= most_bytes:
            yield _joined(held)
            held, size = [], 0
    if held:
        yield _joined(held)


def _width(targets: Any) -> list[tuple[int, ...]]:
    """Return the shape of each tensor of targets, without its axis of samples."""
    return [tuple(leaf.shape[1:]) for leaf in leaves(targets) if isinstance(leaf, Tensor)]


def _without_last(tree: Any) -> Any:
    """Return a batch's outputs or targets without their last sample."""
    if isinstance(tree, Mapping):
        return type(tree)(**{key: _without_last(part) for key, part in tree.items()})
    if isinstance(tree, tuple | list):
        return (
            type(tree)(*map(_without_last, tree)) if hasattr(tree, "_fields") else [*map(_without_last, tree)]
        )
    return tree[:-1] if isinstance(tree, Tensor) and tree.ndim else tree


def _padded_alike(data: TaskData, forward: Callable[[Any], Any]) -> Iterator[tuple[Any, Any]]:
    """Yield the outputs and targets of the test batches, all padded to the same width.

    The widest sample is added to each batch, so that the task's own `collate` pads to its width, and is then
    removed from the results.
    """
    test: Any = data.task.test
    first = TEST_BATCH * int(np.argmax([np.prod(_width(each.targets)[0]) for each in data.test_batches()]))
    candidates = range(first, min(first + TEST_BATCH, len(test)))
    widest = max(candidates, key=lambda k: _width(read(data.task, test, np.array([k])).targets))
    for batch in data.test_batches(beside=[widest]):
        yield _without_last(forward(batch.inputs)), _without_last(batch.targets)


def scores(data: TaskData, forward: Callable[[Any], Any], only_loss: bool = False) -> dict[str, float]:
    """Return the test `loss` and the metrics, as if all the test data were one batch."""
    task = data.task
    functions: dict[str, Function] = {"loss": task.loss or cross_entropy}
    if not only_loss:
        functions |= {"accuracy": _accuracy} if task.metrics is None and not task.loss else task.metrics or {}
    most_bytes = np.inf if task.metrics and not only_loss else _HELD_BYTES if task.loss else 0

    def means(results: Iterable[tuple[Any, Any]]) -> dict[str, float]:
        parts = [
            (
                _count(targets) if most_bytes < np.inf else 1,
                [float(f(outputs, targets)) for f in functions.values()],
            )
            for outputs, targets in _in_parts(results, most_bytes)
        ]
        if not (counted := [part for part in parts if part[0]]):
            raise InputError(
                f"task: all its test labels are {_PADDING}, which marks padding. Give test samples with real "
                "labels."
            )
        weights, values = zip(*counted, strict=True)
        return dict(zip(functions, np.average(values, axis=0, weights=weights).tolist(), strict=True))

    try:
        return means((forward(batch.inputs), batch.targets) for batch in data.test_batches())
    except _RaggedError:
        pass
    try:
        return means(_padded_alike(data, forward))
    except _RaggedError:
        raise InputError(
            "task: its test targets differ in shape. Let collate pad them to one size."
        ) from None
