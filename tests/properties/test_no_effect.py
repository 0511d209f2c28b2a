"""A setting is said to have no effect only if the results are the same with and without it."""

import contextlib
from dataclasses import replace

import numpy as np
import pytest

from flower_ota import Channel, InputError
from flower_ota.config.effects import idle_radio_settings
from tests.properties.mixes import RADIO_VALUES, SCHEME_VALUES, draw_mix, play, scenario_of

NETWORK_VALUES = {"aps": [9], "ap_antennas": [2], "cells": [5], "bs_antennas": [4], "bs_layout": ["random"]}
VALUES = {"radio": RADIO_VALUES, "scheme": SCHEME_VALUES, "network": NETWORK_VALUES}
FIXED = [
    ({}, {}),
    ({"csi": "perfect"}, {}),
    ({"max_power_dbm": 10.0}, {"snr_db": 110.0}),
    ({"receiver": "cellular", "payload": "update", "clip": 20.0}, {}),
]


def idle_keys(mix):
    return idle_radio_settings(scenario_of(mix), Channel(mix.model.__name__), "scheme").keys()


def changed(mix, section, key):
    """Yield the mix with each other allowed value of the key that is said to have no effect too."""
    for value in VALUES[section].get(key, ()):
        with contextlib.suppress(InputError):
            other = replace(mix, **{section: replace(getattr(mix, section), **{key: value})})
            if other != mix and (section, key) in idle_keys(other):
                yield other


@pytest.mark.parametrize("seed", range(60))
def test_changing_a_key_that_is_said_to_have_no_effect_changes_no_result(seed):
    mix = draw_mix(seed, *FIXED[seed % len(FIXED)])
    [expected] = play(mix, [mix.updates(1)])
    others = [(key, other) for section, key, *_ in idle_keys(mix) for other in changed(mix, section, key)]
    assert others
    for key, other in others:
        [found] = play(other, [mix.updates(1)])
        for (estimate, measures), (expected_estimate, expected_measures) in zip(found, expected, strict=True):
            np.testing.assert_allclose(estimate, expected_estimate, rtol=1e-6, err_msg=key)
            assert measures == pytest.approx(expected_measures, rel=1e-6), key
