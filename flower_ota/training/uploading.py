"""The device function: a task's devices take their gradient step, and normalise the result into symbols.

Devices work in batches, on arrays with a first axis of devices. A single device is a batch of one.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from flower_ota.channel.arrays import IntArray, Memory, Vector
from flower_ota.channel.broadcast import with_downlink_noise
from flower_ota.channel.exchange import Upload
from flower_ota.strategies.encodings.codec import Downlink
from flower_ota.strategies.layout import Arrays
from flower_ota.tasks.batching import devices_in_cache
from flower_ota.tasks.mlp import MlpLearner
from flower_ota.training.setup import Setup


def task_upload(
    setup: Setup,
    group: int,
    devices: IntArray,
    downlink: Downlink,
    memory: dict[int, Memory],
    symbols: Vector,
) -> Upload:
    """Return the upload of some devices of a group, and bring their entries in `memory` up to date.

    Args:
        setup: The job's parts.
        group: The group's number.
        devices: The devices' numbers among all, in rising order.
        downlink: What the server has broadcast to them.
        memory: The devices' memories, by number.
        symbols: The array (n, D) in which the upload will hold its symbols.
    """

    def memory_of(device: int) -> Memory:
        return memory.setdefault(device, {})

    def copy_of_memory(device: int) -> Memory:
        return dict(memory_of(device))

    snr_db = setup.job.radio.downlink_snr_db
    if snr_db is None:
        # Devices can train together if a scheduler has told them the same number of steps, or none.
        local_steps = downlink.local_steps(devices)
        free_rows = symbols
        parts = []
        for count in np.unique(local_steps):
            alike = devices[local_steps == count]
            rows, free_rows = free_rows[: len(alike)], free_rows[len(alike) :]
            parts.append(train_and_encode(setup, group, alike, downlink, memory_of, rows))
        return Upload.joined(parts, symbols)

    # With a noisy downlink, each device starts from a model of its own, and so is a batch by itself. The
    # round's error is measured against what the exact model would have led to.
    parts = []
    for row, device in enumerate(devices.tolist()):
        alone = np.array([device])
        own_row = symbols[row : row + 1]
        reference = train_and_encode(setup, group, alone, downlink, copy_of_memory, np.empty_like(own_row))
        received = _as_received(setup, group, device, downlink, snr_db)
        upload = train_and_encode(setup, group, alone, received, memory_of, own_row)
        parts.append(replace(upload, reference=reference))
    return Upload.joined(parts, symbols)


def _as_received(setup: Setup, group: int, device: int, downlink: Downlink, snr_db: float) -> Downlink:
    """Return a downlink with the noise that one device gets on the model."""
    layout = setup.learner(group).layout
    rng = setup.job.streams.get("downlink", downlink.stream_counter, device)
    noisy = with_downlink_noise(downlink.flat(layout), snr_db, rng)
    earlier = downlink.earlier and _as_received(setup, group, device, downlink.earlier, snr_db)
    return replace(downlink, model=layout.unflatten(noisy, downlink.model), earlier=earlier)


def train_and_encode(
    setup: Setup,
    group: int,
    devices: IntArray,
    downlink: Downlink,
    memory_of: Callable[[int], Memory],
    symbols: Vector,
) -> Upload:
    """Train the devices from the downlink's model, batch by batch, and encode the results.

    A stale update is trained as in the round in which it began, and encoded as in the present one. The
    devices all take the same number of local steps.
    """
    start = downlink.earlier or downlink
    place = setup.places[group]
    learner = setup.learner(group)
    codec = setup.codec(group)
    local_steps = int(downlink.local_steps(devices[:1])[0]) or None
    in_group = devices - place.first_device
    # The symbols are written straight to their rows, while a batch is still in the processor's cache.
    free_rows = symbols
    parts = []

    entries = None if place.group.attackers or local_steps else codec.needed_entries(downlink)
    if entries is not None and isinstance(learner, MlpLearner) and learner.is_faster_at(len(entries)):
        # With `keep`, the built-in network computes only the entries that are sent.
        before = start.flat(learner.layout)[entries]
        for batch in learner.batches(in_group, len(entries)):
            updates, examples = learner.update_at(batch, start.model, start.server_round, entries, before)
            rows, free_rows = free_rows[: len(batch)], free_rows[len(batch) :]
            parts.append(codec.encode_needed(place.first_device + batch, updates, examples, downlink, rows))
        return Upload.joined(parts, symbols)

    encoded_at_once = int(devices_in_cache(learner.layout.length))
    for batch in learner.batches(in_group):
        trained, examples = learner.train(batch, start.model, start.server_round, local_steps)
        if downlink.earlier:
            # The device carries its change over to the present model.
            trained = trained | {
                name: trained[name] - start.model[name] + downlink.model[name] for name in learner.layout.air
            }
        if place.group.attackers:
            _attack(setup, group, batch, trained, downlink)
        for first in range(0, len(batch), encoded_at_once):
            some = slice(first, first + encoded_at_once)
            numbers = place.first_device + batch[some]
            models = {name: array[some] for name, array in trained.items()}
            rows, free_rows = free_rows[: len(numbers)], free_rows[len(numbers) :]
            parts.append(codec.encode(numbers, models, examples[some], downlink, memory_of, rows))
    return Upload.joined(parts, symbols)


def _attack(setup: Setup, group: int, batch: IntArray, trained: Arrays, downlink: Downlink) -> None:
    """Let the attackers among a batch replace their `trained` models. A group's first devices are those."""
    place = setup.places[group]
    layout = setup.learner(group).layout
    for row in np.flatnonzero(batch < place.group.attackers):
        model = {name: array[row] for name, array in trained.items()}
        before = downlink.flat(layout)
        rng = place.streams.get("attack", downlink.server_round, place.first_device + int(batch[row]))
        sent = layout.unflatten(before + setup.attack(group)(layout.flatten(model) - before, rng), model)
        for name in layout.air:
            trained[name][row] = sent[name]
