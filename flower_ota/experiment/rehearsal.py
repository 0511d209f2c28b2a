"""Running a job's channel model, and its scheme's own code, once before any training."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from flower_ota.channel.air import Air
from flower_ota.channel.checks import InputError
from flower_ota.channel.design.choose import design
from flower_ota.channel.link.base import Senders
from flower_ota.channel.models.fading import Scene
from flower_ota.channel.models.recorded import Recording, remarks
from flower_ota.plugins.calling import blamed, seeded
from flower_ota.strategies.layout import Layout
from flower_ota.training.setup import Setup


def try_channel(setup: Setup) -> Iterator[str]:
    """Draw the first trial's channels, and yield what the user should know of them."""
    job, model = setup.job, setup.channel
    scene = Scene(
        job.settings.network, tuple(job.settings.group_sizes), job.streams, job.scheme.receiver == "cellular"
    )
    with blamed("channel.model: its own code"):
        fading = setup.workspace.statistics.get(scene, job.settings.radio, model)[0]
    yield from remarks(
        model.gain if isinstance(model, Recording) else fading.overview["gain"], job.settings.radio
    )


def try_scheme(setup: Setup) -> None:
    """Run users' own power control, combiner and encoding."""
    job = setup.job
    try:
        with blamed(f"{' and '.join(job.scheme.own_code)}: its own code"), seeded(np.random.default_rng(0)):
            if job.scheme.has_own_design:
                _try_design(setup)
            if job.scheme.encoding is not None:
                _try_encoding(setup)
    except InputError as error:
        raise InputError(f"schemes.{job.scheme_name}.{error}") from error


def _try_design(setup: Setup) -> None:
    job, settings, cache = setup.job, setup.job.settings, setup.workspace.statistics
    groups = [Senders(each.devices, 1, each.weight, each.max_power_dbm) for each in settings.groups.values()]
    air = Air(settings.network, settings.radio, job.scheme, groups, job.streams, cache, setup.channel)
    problem = air.media[0].estimate(1)[1]
    devices = len(problem.group)
    correlation = np.eye(devices) if job.scheme.symbols == "correlated" else None
    design(replace(problem, target=np.full(devices, 0.01), symbol_correlation=correlation), setup.scheme)


def _try_encoding(setup: Setup) -> None:
    """An app's model is not known yet, so its encoding first runs in round 1."""
    for seat in (seat for seat in setup.seats if seat.group.task is not None):
        entries = setup.learner(seat.index).layout.length
        encoding, rng = setup.encoding((entries,)), np.random.default_rng(0)
        before, after = ({"x": each} for each in rng.standard_normal((2, entries), np.float32))
        upload = encoding.encode(0, after, before, 1, layout := Layout.of(before), 1, {})
        encoding.vector(upload.std * upload.symbols, [upload], np.ones(1), layout, 1, {})
