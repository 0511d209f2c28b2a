"""Trying a job's channels and hooks once, before any training."""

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
from flower_ota.strategies.layout import Layout, batch_of_one
from flower_ota.strategies.multi_task import MultiTaskStrategy
from flower_ota.training.setup import Setup
from flower_ota.usercode.calling import seeded

_TRIED_ENTRIES = 64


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
    """Put the scheme's name before errors about its keys."""
    try:
        yield
    except InputError as error:
        if str(error).partition(":")[0].partition(".")[0] not in Scheme.__dataclass_fields__:
            raise
        raise InputError(f"schemes.{job.scheme_name}.{error}") from error


def try_hooks(setup: Setup) -> None:
    """Run users' own scheduler, design, impairments, detector and encoding."""
    scheme = setup.job.scheme
    with within_scheme(setup.job), seeded(np.random.default_rng(0)):
        if scheme.encoding:
            _try_encoding(setup)
        if scheme.own_code.keys() - {"encoding"} or setup.job.radio.own_code:
            _try_exchange(setup.scenario)


def _try_encoding(setup: Setup) -> None:
    """An app's model is not known yet, so its encoding first runs in round 1."""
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
        codec.decode((upload.std * upload.symbols[0] + upload.mean).astype(np.float32), downlink, {})


def _try_exchange(scenario: Scenario) -> None:
    """Send short vectors, with no encoding."""
    uplink = Uplink(replace(scenario, scheme=_without_encodings(scenario.scheme)))
    zeros = {"x": np.zeros(_TRIED_ENTRIES, np.float32)}
    rng = np.random.default_rng(0)
    with kept_warnings():  # The warnings of the real round come when it runs.
        strategies = MultiTaskStrategy(uplink, [Layout.of(zeros)] * len(scenario.groups), memory={})
        uploads = []
        for device, group in enumerate(scenario.group.tolist()):
            trained = {"x": rng.normal(0, 0.1, _TRIED_ENTRIES)}
            uploads.append(strategies.encode(device, trained, 1, strategies.downlink(group, 1, zeros)))
        schedule = uplink.schedule(1, 1, strategies.memory)
        uplink.receive(strategies.exchange(1, schedule, uploads), strategies.memory)


def _without_encodings(scheme: Scheme) -> Scheme:
    scheme = replace(scheme, error_feedback=False)
    if scheme.has_radio:
        return replace(scheme, encoding=None, keep=1.0)
    # Without a radio, these keys have a meaning only beside an encoding.
    return replace(
        scheme, encoding=None, keep=1.0, payload="model", step_size=Scheme.step_size, rotate=False, clip=None
    )
