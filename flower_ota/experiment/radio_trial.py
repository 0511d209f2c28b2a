"""Trying a job's channel model and hooks once, before any training."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from flower_ota.channel.air import Air
from flower_ota.channel.checks import InputError
from flower_ota.channel.models.recorded import Recording, remarks
from flower_ota.channel.scheme import Scheme
from flower_ota.experiment.kept_warnings import kept_warnings
from flower_ota.strategies.encodings.codec import Downlink
from flower_ota.strategies.layout import Layout
from flower_ota.strategies.uplink import Uplink
from flower_ota.training.setup import Setup
from flower_ota.usercode.calling import blamed, seeded

_TRIED_ENTRIES = 64


def try_channel(setup: Setup) -> Iterator[str]:
    """Draw the first trial's channels, and yield what the user should know of them."""
    model = setup.channel
    with blamed("channel.model: its own code"):
        fading = setup.scenario.fading
    yield from model.doubts if isinstance(model, Recording) else ()
    yield from remarks(
        model.gain if isinstance(model, Recording) else fading.overview["gain"], setup.job.radio
    )


def try_hooks(setup: Setup) -> None:
    """Run users' own scheduler, design, impairments, detector and encoding."""
    scheme = setup.job.scheme
    try:
        with seeded(np.random.default_rng(0)):
            _try_encodings(setup)
            if scheme.own_code.keys() - {"encoding"} or setup.job.radio.own_code:
                _try_round(setup)
    except InputError as error:
        if str(error).startswith("radio."):
            raise
        raise InputError(f"schemes.{setup.job.scheme_name}.{error}") from error


def _try_round(setup: Setup) -> None:
    """Send short vectors, with no encoding."""
    scenario, rng = setup.scenario, np.random.default_rng(0)
    air = Air(replace(scenario, scheme=replace(scenario.scheme, **_without_encodings(scenario.scheme))))
    zeros = {"x": np.zeros(_TRIED_ENTRIES, np.float32)}
    with kept_warnings():  # those of the real round come when it runs
        uplink = Uplink(air, [Layout.of(zeros)] * len(scenario.groups))
        uploads = [
            uplink.encode(
                device, {"x": rng.normal(0, 0.1, _TRIED_ENTRIES)}, 1, uplink.downlink(group, 1, zeros)
            )
            for device, group in enumerate(scenario.group.tolist())
        ]
        uplink.load(1, uploads)
        uplink.recover(0, zeros)


def _without_encodings(scheme: Scheme) -> dict[str, Any]:
    plain = {"encoding": None, "keep": 1.0}
    return (
        plain
        if scheme.has_radio
        else plain | {"payload": "model", "step_size": Scheme.step_size, "rotate": False, "clip": None}
    )


def _try_encodings(setup: Setup) -> None:
    """An app's model is not known yet, so its encoding first runs in round 1."""
    if not setup.job.scheme.encoding and setup.job.scheme.parts == 1:
        return
    for place in (place for place in setup.places if place.group.task is not None):
        codec, before = setup.codec(place.index), setup.learner(place.index).initial
        rng, downlink = np.random.default_rng(0), Downlink(1, before)
        after = before | {name: rng.normal(before[name], 0.1) for name in codec.layout.air}
        upload = codec.encode(place.first_device, after, 1, downlink, {})
        codec.vector(upload.std * upload.symbols + upload.mean, downlink, {})
