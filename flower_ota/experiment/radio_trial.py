"""The dry run of a job's channels and of the user's hooks, which finds their errors before training."""

import contextlib
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from flower_ota.channel.arrays import FloatArray
from flower_ota.channel.checks import InputError
from flower_ota.channel.scenario import Scenario
from flower_ota.channel.scheme import Scheme
from flower_ota.channel.uplink import Uplink
from flower_ota.channel.validation import best_link_snr_db
from flower_ota.config.jobs import Job
from flower_ota.experiment.kept_warnings import kept_warnings
from flower_ota.experiment.radio_checks import channel_warnings
from flower_ota.strategies.encodings.codec import Downlink
from flower_ota.strategies.layout import Arrays, Layout, batch_of_one
from flower_ota.strategies.multi_task import MultiTaskStrategy
from flower_ota.training.setup import Setup
from flower_ota.training.speeds import seconds_for_scheduler
from flower_ota.usercode.calling import seeded

_TRIED_ENTRIES = 64
_TRIED_DEVICES = 100


def try_channel(setup: Setup) -> tuple[list[str], FloatArray]:
    """Return the warnings about a job's channels, and the SNR in dB of each device's best link.

    Of the user's code it loads only the channel model.
    """
    job = setup.job
    scenario = replace(
        job.scenario, model=job.channel.applied_to(setup.channel), cache=setup.workspace.channels
    )
    with within_scheme(job):
        return channel_warnings(scenario, setup.channel), best_link_snr_db(scenario)


@contextlib.contextmanager
def within_scheme(job: Job) -> Iterator[None]:
    """Prefix `schemes.NAME.` to any `InputError` from the `with` block that is about a key of the scheme."""
    try:
        yield
    except InputError as error:
        if str(error).partition(":")[0].partition(".")[0] not in Scheme.__dataclass_fields__:
            raise
        raise InputError(f"schemes.{job.scheme_name}.{error}") from error


def try_hooks(setup: Setup) -> None:
    """Run the user's own scheduler, design, impairments, detector, encoding and aggregator once.

    Hooks may depend on state that they share, so they run together in one round. An encoding or an aggregator
    needs the groups' real models, while short vectors do for the others.

    A Flower app's model is not known yet. If the job has an app, the encoding is therefore run by itself and
    the other hooks on short vectors. Nothing is run if they cannot be separated in this way.
    """
    scheme = setup.job.scheme
    if not scheme.own_code and not setup.job.radio.own_code:
        return
    with within_scheme(setup.job), seeded(np.random.default_rng(0)):
        needs_real_models = scheme.encoding is not None or scheme.aggregator is not None
        if not needs_real_models:
            _try_short_vectors(setup)
        elif all(place.group.task is not None for place in setup.places):
            learners = [setup.learner(place.index) for place in setup.places]
            layouts = [learner.layout for learner in learners]
            _try_round(setup, setup.scenario, layouts, [learner.initial for learner in learners])
        elif not scheme.passes_detections_on and scheme.aggregator is None:
            _try_encoding(setup)
            _try_short_vectors(setup)


def _try_encoding(setup: Setup) -> None:
    """Encode and decode one random update of each task. An app's encoding is first run in round 1."""
    for place in setup.places:
        if place.group.task is None:
            continue
        codec = setup.codec(place.index)
        before = setup.learner(place.index).initial
        rng = np.random.default_rng(0)
        after = before | {name: rng.normal(before[name], 0.1) for name in codec.layout.air}
        downlink = Downlink(server_round=1, stream_counter=1, model=before)
        upload = codec.encode(
            np.array([place.first_device]), batch_of_one(after), np.ones(1), downlink, lambda device: {}
        )
        average = upload.std * upload.symbols[0] + upload.mean
        codec.decode(average.astype(upload.symbols.dtype), downlink, {})


def _try_short_vectors(setup: Setup) -> None:
    scenario = setup.scenario
    zeros = {"x": np.zeros(_TRIED_ENTRIES, np.float32)}
    groups = len(scenario.groups)
    plain = replace(scenario, scheme=_without_encodings(scenario.scheme))
    _try_round(setup, plain, [Layout.of(zeros)] * groups, [zeros] * groups)


def _try_round(setup: Setup, scenario: Scenario, layouts: list[Layout], models: list[Arrays]) -> None:
    """Send one round of random updates, from a few devices of each group."""
    uplink = Uplink(scenario)
    rng = np.random.default_rng(0)
    seconds = seconds_for_scheduler(scenario.scheme, [setup.speeds(place.index) for place in setup.places])
    with kept_warnings():  # The warnings of the real round come when it runs.
        strategies = MultiTaskStrategy(uplink, layouts, memory={})
        schedule = uplink.schedule(1, 1, strategies.memory, compute_seconds=seconds)
        uploads = []
        for group, model in enumerate(models):
            downlink = strategies.downlink(group, 1, model)
            for device in np.flatnonzero(schedule.present & (scenario.group == group))[
                :_TRIED_DEVICES
            ].tolist():
                trained = model | {name: rng.normal(model[name], 0.1) for name in layouts[group].air}
                uploads.append(strategies.encode(device, trained, 1, downlink))
        exchange = strategies.exchange(1, schedule, uploads)
        for strategy, model in zip(strategies.strategies, models, strict=True):
            strategy.aggregate_fit(exchange, model)


def _without_encodings(scheme: Scheme) -> Scheme:
    """Return the scheme without its encoding or compression, so that it can send any short vector."""
    scheme = replace(scheme, error_feedback=False)
    if scheme.has_radio:
        return replace(scheme, encoding=None, keep=1.0)
    # Without a radio, these keys have a meaning only beside an encoding.
    return replace(
        scheme, encoding=None, keep=1.0, payload="model", step_size=Scheme.step_size, rotate=False, clip=None
    )
