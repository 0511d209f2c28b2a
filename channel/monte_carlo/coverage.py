"""Which scenarios the batched Monte Carlo simulates rightly. All others take a loop over single rounds.

The rule lists what is covered, and never what is not. A setting that is not listed here must have its
default, and a choice must be among those listed. So a new key or piece takes the loop until someone has
taught the batch about it, and has listed it.
"""

from collections.abc import Iterator
from dataclasses import MISSING, fields
from typing import Any

import numpy as np

from flower_ota.channel.monte_carlo.designs import BASELINES, COMBINERS, POWER_CONTROLS
from flower_ota.channel.scenario import Scenario

# The batch knows only these values of the scheme's choices. `power_control` is `solver` with `auto` resolved.
_SCHEME_CHOICES = {
    "receiver": ("level1", "level2", "level3", "cellular"),
    "power_control": (*POWER_CONTROLS, *BASELINES),
    "combiner": tuple(COMBINERS),
    "csi": ("estimated", "perfect"),
    "payload": ("model", "update"),
    "sharing": ("together", "turns"),
}

# These keys may differ from their defaults, because the batch allows for them or they cannot change its MSE.
_SCHEME_KEYS = (
    *_SCHEME_CHOICES,
    *("solver", "cluster_size", "real_part", "unbiased", "cutoff", "mse_target_db", "power_limit"),
    *("max_power_dbm", "pilots", "pilot_power_dbm"),
    *("max_iterations", "tolerance", "objective", "sketch_size", "robust", "label"),
)
_RADIO_KEYS = (
    *("max_power_dbm", "pilot_power_dbm", "noise_dbm", "snr_db", "pilots", "pilots_per_group"),
    *("bandwidth_mhz", "carrier_ghz", "csi_age_ms"),
)
_NETWORK_KEYS = (
    *("aps", "ap_antennas", "cells", "bs_antennas", "distribution_mode", "area_m", "height_m"),
    *("ap_layout", "bs_layout", "ap_positions", "bs_positions", "device_positions", "propagation"),
)
_GROUP_KEYS = ("devices", "max_power_dbm")
# The settings of a `Channel` reach the uplink only through these two classes.
_FADING_FIELDS = (
    *("correlation", "draw", "positions"),
    *("is_gaussian", "is_known", "is_recorded", "has_geometry"),
)
_SCENARIO_FIELDS = ("network", "radio", "scheme", "groups", "streams", "model", "cache")


def reason_to_loop(scenario: Scenario) -> str | None:
    """Return the first thing in a scenario that the batch does not cover, or None if it covers all."""
    return next(_not_covered(scenario), None)


def _not_covered(scenario: Scenario) -> Iterator[str]:
    scheme = scenario.scheme
    for key, covered in _SCHEME_CHOICES.items():
        if getattr(scheme, key) not in covered:
            yield f"the {key.replace('_', ' ')} {getattr(scheme, key)}"
    yield from _changed_keys(scheme, _SCHEME_KEYS)
    yield from _changed_keys(scenario.radio, _RADIO_KEYS)
    yield from _changed_keys(scenario.network, _NETWORK_KEYS)
    yield from _changed_keys(scenario, _SCENARIO_FIELDS)
    yield from _changed_keys(scenario.fading, _FADING_FIELDS)
    for group in scenario.groups:
        yield from _changed_keys(group, _GROUP_KEYS)

    if scenario.impairments:
        yield "impairments"
    if not scenario.has_link.all():
        yield "devices with no link"
    sites, antennas = scenario.fading.correlation.shape[1:3]
    has_one_antenna = antennas == 1 and (sites == 1 or scheme.level.is_cellular)
    if scheme.solver == "uniform-forcing" and not has_one_antenna:
        yield "uniform-forcing with several antennas"


def _changed_keys(settings: Any, covered: tuple[str, ...]) -> Iterator[str]:
    """Name each field of a dataclass that is not `covered`, and does not have its default."""
    for key in fields(settings):
        if key.name in covered:
            continue
        default = key.default if key.default_factory is MISSING else key.default_factory()
        if not np.array_equal(getattr(settings, key.name), np.asarray(default)):
            yield f"the key {key.name}"
