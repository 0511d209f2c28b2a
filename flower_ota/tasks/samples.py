"""Checking the data sets of a user's `Task`, and collating their samples into minibatches.

A model's inputs and targets may be nested tuples, lists and dicts of tensors. Such a structure is called a
tree here, and the tensors or other values in it are its leaves.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import DataLoader, TensorDataset, default_collate

from flower_ota.channel.arrays import IntArray
from flower_ota.channel.checks import InputError, suggestion
from flower_ota.tasks.task import Task


class Batch(NamedTuple):
    """A minibatch of samples. Its inputs and its targets are each a tensor, or a tree of tensors."""

    inputs: Any
    targets: Any


def leaves(tree: Any) -> list[Any]:
    """Return the innermost values of nested tuples, lists and dicts, in order."""
    if not isinstance(tree, Mapping) and type(tree) not in (tuple, list, Batch):
        return [tree]
    return [leaf for part in (tree.values() if isinstance(tree, Mapping) else tree) for leaf in leaves(part)]


def each_leaf(function: Callable[[Any], Any], tree: Any) -> Any:
    """Return a tree of the same structure, with `function` applied to each of its leaves."""
    if isinstance(tree, Mapping):
        return {key: each_leaf(function, part) for key, part in tree.items()}
    if type(tree) not in (tuple, list, Batch):
        return function(tree)
    parts = [each_leaf(function, part) for part in tree]
    return Batch(*parts) if type(tree) is Batch else type(tree)(parts)


def stack(batches: Sequence[Batch]) -> Batch:
    """Return the batches of several devices as one, in which each tensor has a first axis of devices."""
    stacked = (torch.stack(same) for same in zip(*map(leaves, batches), strict=True))
    together: Batch = each_leaf(lambda leaf: next(stacked), batches[0])
    return together


def size_in_bytes(tree: Any) -> int:
    """Return the memory that a tree's tensors and arrays take."""
    return sum(leaf.nbytes for leaf in leaves(tree) if isinstance(leaf, Tensor | np.ndarray))


def is_divided(train: Any) -> bool:
    """Tell whether `train` is a list of data sets, one for each device, and not a single data set."""
    if not isinstance(train, list | tuple) or not train:
        return False
    if isinstance(first := train[0], list):
        return all(isinstance(each, tuple | Mapping) for each in first)
    return hasattr(first, "__len__") and not isinstance(first, tuple | Mapping | Tensor | np.ndarray | str)


def check_task(task: Task) -> None:
    """Refuse a task whose data or arguments have an unsupported form, and name the form that works."""
    parts: Any = task.train if is_divided(task.train) else []
    named = {f"train[{index}]": each for index, each in enumerate(parts)} or {"train": task.train}
    for name, data in (named | {"test": task.test}).items():
        if fault := _fault_of(data):
            raise InputError(f"task: its {name} data {fault}")
    if isinstance(task.optimizer, torch.optim.Optimizer):
        raise InputError("task: its optimizer is already built. Give a function of (parameters, lr).")
    if (task.inputs is None) != (task.target is None):
        raise InputError(
            "task: inputs and target name the fields of samples that are dicts, but only one of them is set. "
            "Give both, or neither."
        )


def _fault_of(data: Any) -> str:
    """Return the end of an error message that says why `data` cannot be used, or empty text if it can."""
    if isinstance(data, DataLoader):
        return "is a DataLoader. Give its .dataset, with its collate_fn as collate, and set batch_size."
    if hasattr(data, "load_partition"):
        return "is a partitioner. Give [p.load_partition(k) for k in range(p.num_partitions)] as train."
    if isinstance(data, Mapping) and 0 not in data:
        return "is a dict. Give one data set. For train, you may also give a list with one for each device."
    if not hasattr(data, "__len__") or not len(data):
        return "is empty or has no length. Give a map-style Dataset."
    if isinstance(data, tuple) and isinstance(data[0], Tensor | np.ndarray):
        return "is a tuple of arrays. Give TensorDataset(inputs, targets)."
    return "is a list of data sets. Give one, such as their ConcatDataset." * is_divided(data)


def fetch(data: Any, indices: IntArray) -> list[Any]:
    """Return the samples at `indices` as a list, in one call if the data set supports that."""
    if getattr(data, "__getitems__", None):
        return list(data.__getitems__(indices.tolist()))
    return [data[index] for index in indices.tolist()]


def read(task: Task, data: Any, indices: IntArray) -> Batch:
    """Return the samples at `indices` of a data set, collated into a batch."""
    if type(data) is TensorDataset and task.collate is None:
        return _split(task, data[torch.as_tensor(indices)], "samples are")
    return batch_of(task, fetch(data, indices))


def batch_of(task: Task, samples: list[Any]) -> Batch:
    """Collate a list of samples into a batch, with the task's own `collate` if it has one."""
    if task.collate is not None:
        return _split(task, task.collate(samples), "collate returns")
    pairs = [tuple(_split(task, sample, "samples are")) for sample in samples]
    try:
        return Batch(*default_collate(pairs))
    except TypeError:
        plain = Tensor | np.ndarray | np.number | int | float | str
        odd = next((leaf for leaf in leaves(pairs) if not isinstance(leaf, plain)), leaves(pairs)[0])
        raise InputError(
            f"task: its samples hold a {type(odd).__name__}. Turn it into a tensor, in the data set's "
            "transform or in Task(collate=...)."
        ) from None
    except RuntimeError:
        raise InputError(
            "task: its samples differ in size, and cannot be stacked. Give Task(collate=...) a function that "
            "pads a list of them into (inputs, targets), as with torch.nn.utils.rnn.pad_sequence."
        ) from None


def _split(task: Task, item: Any, subject: str) -> Batch:
    """Split a sample, or a collated batch, into its input and its target.

    `subject` says in an error where the item has come from, as in `samples are` or `collate returns`.
    """
    if not isinstance(item, Mapping):
        if task.target is not None and task.collate is None:
            raise InputError(
                "task: its samples are not dicts, so they have no fields for inputs and target to name. "
                "Leave both arguments out."
            )
        if not isinstance(item, Sequence) or len(item) != 2:
            found = f"{len(item)} things" if isinstance(item, Sequence) else type(item).__name__
            raise InputError(
                f"task: its {subject} {found}. Give (input, target), or ((first, second), target) for "
                "several inputs."
            )
        return Batch(*item)
    names = [str(name) for name in item]
    if task.inputs is None or task.target is None:
        # Users paste the suggested call, and a wrong target would train without an error. So the target is
        # guessed only from a well-known name.
        target = next((name for name in names if name.lower() in ("label", "labels", "target", "y")), "FIELD")
        inputs = next((name for name in names if name != target), "FIELD")
        raise InputError(
            f"task: its {subject} dicts of {', '.join(names)}. Name the fields, as in "
            f"Task(..., inputs='{inputs}', target='{target}')."
        )

    def field(name: str) -> Any:
        if name not in item:
            raise InputError(f"task: its samples have no field '{name}'. {suggestion(name, names)}")
        is_numbers = isinstance(item[name], list) and all(
            isinstance(leaf, int | float) for leaf in leaves(item[name])
        )
        return torch.tensor(item[name]) if is_numbers else item[name]

    if isinstance(task.inputs, str):
        return Batch(field(task.inputs), field(task.target))
    return Batch({name: field(name) for name in task.inputs}, field(task.target))
