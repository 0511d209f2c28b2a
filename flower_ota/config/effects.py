"""Settings that change nothing. Sweeping one is refused, since its rows would all hold one result."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import asdict, fields
from typing import Any

from flower_ota.channel.checks import InputError
from flower_ota.channel.models.geometry import is_square
from flower_ota.channel.models.network import Network
from flower_ota.channel.radio import Radio
from flower_ota.channel.scheme import OPTIMISERS, Scheme
from flower_ota.config.jobs import Job
from flower_ota.config.overrides import key_parts
from flower_ota.config.schema import IMAGE_TASKS, Experiment, Group
from flower_ota.config.schemes import applies

# A setting's place in one job, such as ("groups", "wine", "devices") or ("scheme", "solver").
Key = tuple[str, ...]

_NO_RADIO = "error-free has no radio"
_TIMEOUTS = ("round_timeout_seconds", "node_timeout_seconds")


def _leaves(value: Any, key: Key = ()) -> dict[Key, Any]:
    if not isinstance(value, dict):
        return {key: value}
    return {leaf: item for name in value for leaf, item in _leaves(value[name], (*key, name)).items()}


def _settings(job: Job) -> dict[Key, Any]:
    return _leaves(asdict(job.settings) | {"schemes": {}, "scheme": asdict(job.scheme)})


def _group_rules(name: str, group: Group, rounds: int) -> Iterator[tuple[bool, str, str]]:
    partition = f"groups.{name}.partition is {group.partition}"
    yield group.partition != "dirichlet", "dirichlet_alpha", partition
    yield group.partition != "shards", "shards_per_device", partition
    sizes = group.samples_per_device or (500 if group.task in IMAGE_TASKS else float("inf"))
    largest = max(sizes) if isinstance(sizes, list) else sizes
    is_whole = (group.batch_size or largest) >= largest
    yield is_whole, "batch_size", "it is at least a device's samples"
    one_step = group.local_steps == 1 if group.local_epochs is None else group.local_epochs == 1 and is_whole
    yield one_step, "momentum", "a round has one step, and each round's optimiser is new"
    yield rounds == 1, "learning_rate_decay", "there is one round"


def _network_rules(network: Network, scheme: Scheme) -> Iterator[tuple[bool, str, str]]:
    cellular, placed = scheme.receiver == "cellular", network.device_positions is not None
    yield cellular, "aps ap_antennas ap_layout ap_positions", "no scheme is cell-free"
    yield not cellular, "bs_antennas", "no scheme is cellular"
    in_cells = network.distribution_mode == 1 and not placed
    yield not (cellular or in_cells), "cells bs_layout bs_positions", "no scheme or device has a cell"
    yield placed, "distribution_mode", "network.device_positions wins over it"
    yield network.ap_positions is not None, "ap_layout", "network.ap_positions wins over it"
    yield network.bs_positions is not None, "bs_layout", "network.bs_positions wins over it"
    unshadowed = network.propagation.shadowing_db == 0
    yield unshadowed, "propagation.decorrelation_m", "network.propagation.shadowing_db is 0"
    antennas = network.bs_antennas if cellular else network.ap_antennas
    yield antennas == 1, "propagation.angular_spread_deg", "each site has one antenna"


def idle_scheme_keys(scheme: Scheme) -> dict[str, str]:
    """Return why each of a scheme's keys that has no effect has none."""
    idle = {field.name: reason for field in fields(scheme) if (reason := scheme.objection(field.name))}
    return idle | ({} if scheme.symbols == "correlated" else {"sketch_size": "symbols is independent"})


def _impairment_rules(job: Job) -> Iterator[tuple[bool, str, str]]:
    scheme, radio = job.scheme, job.settings.radio
    yield radio.speed_kmh == 0, "radio.csi_age_ms radio.carrier_ghz", "radio.speed_kmh is 0"
    yield radio.csi_age_ms == 0, "radio.speed_kmh radio.carrier_ghz", "radio.csi_age_ms is 0"
    yield scheme.receiver == "cellular", "radio.fronthaul_bits", "a base station has no fronthaul"
    ideal = "radio.phase_error_deg radio.timing_error_ns radio.transmission"
    yield scheme.access is not None, ideal, "a digital uplink decodes each device by itself"
    yield scheme.access == "tdma", "radio.pilots", "each device sends its pilots in its own turn"
    is_alone = len(job.settings.groups) == 1
    yield is_alone or scheme.sharing == "turns", "radio.pilots", "no two groups share a pilot"


def _radio_rules(job: Job) -> Iterator[tuple[bool, str, str]]:
    scheme, groups = job.scheme, job.settings.groups
    own = [f"groups.{name}.max_power_dbm" for name, each in groups.items() if each.max_power_dbm is not None]
    yield (
        len(own) == len(groups),
        "radio.max_power_dbm scheme.max_power_dbm",
        f"{', '.join(own)} wins over it",
    )
    winner = f"schemes.{job.scheme_name}.max_power_dbm"
    yield scheme.max_power_dbm is not None, "radio.max_power_dbm", f"{winner} wins over it"
    yield scheme.csi == "perfect" and not scheme.has_own_design, "radio.pilot_power_dbm", "csi is perfect"
    yield from _impairment_rules(job)
    channel, network = job.settings.channel, job.settings.network
    every = " ".join(".".join(key) for key in _leaves(asdict(network), ("network",)))
    yield channel.path is not None, every, "the channel file gives the network"
    own_losses = (f"network.propagation.{each.name}" for each in fields(network.propagation))
    own_losses = (key for key in own_losses if not key.endswith(("angular_spread_deg", "decorrelation_m")))
    yield channel.model == "rician", " ".join(own_losses), "the model rician has its own path loss"
    everywhere = channel.path is None and (scheme.cluster_size or 0) >= network.aps
    yield everywhere, "scheme.cluster_size", "it is at least network.aps"
    yield from ((True, f"scheme.{key}", reason) for key, reason in idle_scheme_keys(scheme).items())
    for holds, keys, reason in _network_rules(network, scheme):
        is_ours = channel.model == "rayleigh" or not keys.startswith("propagation")
        yield holds and is_ours, " ".join(f"network.{key}" for key in keys.split()), reason


def _idle(job: Job, has_radio: bool) -> dict[Key, str]:
    """Return why each idle setting of a job is idle. `has_radio` is whether any scheme has one."""
    idle: dict[Key, str] = {}
    for name, group in job.settings.groups.items():
        rules = _group_rules(name, group, job.settings.rounds)
        idle |= {("groups", name, key): reason for holds, key, reason in rules if holds}
    if all(group.app for group in job.settings.groups.values()):
        idle["evaluate_every",] = "an app evaluates when its own server says so"
    if all(group.task is None for group in job.settings.groups.values()):
        idle["device",] = "an app chooses its own device"
    scheme = job.scheme
    if scheme.receiver == "error-free":
        on_air = [key for key in _settings(job) if key[0] in ("network", "radio", "channel")]
        on_air += [("scheme", key) for key in ("receiver", *idle_scheme_keys(scheme))]
        on_air += [
            ("groups", name, key) for name in job.settings.groups for key in ("weight", "max_power_dbm")
        ]
        return idle | (dict.fromkeys(on_air, _NO_RADIO) if has_radio else {})
    for holds, keys, reason in _radio_rules(job):
        idle = {tuple(key.split(".")): reason for key in keys.split() if holds} | idle
    if scheme.power_control not in OPTIMISERS and not scheme.has_own_design:
        idle |= {("groups", name, "weight"): "no solver weighs the groups" for name in job.settings.groups}
    return idle


def _essence(job: Job, has_radio: bool, engine: str) -> str:
    """Return a text that is equal for jobs that differ only in idle settings, or in their spelling."""
    values, settings, network = _settings(job), job.settings, job.settings.network
    values["scheme", "solver"] = job.scheme.power_control
    values["scheme", "tolerance"] = job.scheme.stopping_threshold
    values["evaluate_every",] = min(settings.evaluate_every, settings.rounds)
    for kind, count in (("ap", network.aps), ("bs", network.cells)):
        is_grid = getattr(network, f"{kind}_layout") != "random" and is_square(count)
        values["network", f"{kind}_layout"] = is_grid if has_radio else getattr(network, f"{kind}_layout")
    if job.scheme.power_control == "quasi-newton" and not job.scheme.has_own_design:  # only ratios count
        total = sum(group.weight for group in settings.groups.values())
        values |= {("groups", name, "weight"): each.weight / total for name, each in settings.groups.items()}
    unused = ["checkpoint_seconds", *(_TIMEOUTS if engine == "local" else ())]
    unused += [] if any(group.task in IMAGE_TASKS for group in settings.groups.values()) else ["data_dir"]
    idle = {*_idle(job, has_radio), *((key,) for key in unused)}
    return repr([(key, value) for key, value in values.items() if key not in idle and value is not None])


class Effects:
    """What an experiment's settings do, as seen in the jobs of its first trial."""

    def __init__(self, experiment: Experiment, jobs: Sequence[Job], engine: str) -> None:
        self._experiment, self._engine = experiment, engine
        self._jobs = [job for job in jobs if job.trial == 0]
        self._has_radio = any(job.scheme.receiver != "error-free" for job in self._jobs)
        self._idle = [_idle(job, self._has_radio) for job in self._jobs]
        self._swept = {
            key: {
                leaf for value in values for leaf in _leaves(value, tuple(key_parts(key, experiment.groups)))
            }
            for key, values in experiment.sweep.items()
        }
        self._cases = {
            name: {
                leaf
                for key, value in changes.items()
                for leaf in _leaves(value, tuple(key_parts(key, experiment.groups)))
            }
            for name, changes in experiment.cases.items()
        }

    def check_sweep(self) -> None:
        """Refuse a swept key whose values all give the same jobs."""
        essences = [_essence(job, self._has_radio, self._engine) for job in self._jobs]
        for key, values in self._experiment.sweep.items():
            variants = defaultdict(set)
            for job, essence in zip(self._jobs, essences, strict=True):
                variants[repr((job.scheme_name, job.point | {key: None}))].add(essence)
            is_indifferent = key == "case" or (key.startswith("scheme_overrides") and not self._has_radio)
            if len(values) > 1 and not is_indifferent and all(len(each) == 1 for each in variants.values()):
                reasons = filter(None, map(self._reason, sorted(self._swept[key])))
                raise InputError(
                    f"sweep.{key}: its points would all be the same job, since "
                    f"{next(reasons, 'its values make no difference here')}. Change that, or sweep "
                    "another key."
                )

    def _reason(self, key: Key, case: str | None = None) -> str | None:
        """Return why a key of the config has no effect in any job, or None if it has one."""
        experiment, places = self._experiment, [key]
        cases = [job.point.get("case", experiment.case) for job in self._jobs]
        chosen = [index for index, each in enumerate(cases) if case in (None, each)]
        if case is None and experiment.cases and not any(key in each for each in self._swept.values()):
            chosen = [index for index in chosen if key not in self._cases[str(cases[index])]]
            if not chosen:
                return "each case sets it"
        if key[0] == "groups" and len(key) > 2:
            winner = ("group_overrides", key[2])
            if key[2] in experiment.group_overrides or any(winner in each for each in self._swept.values()):
                return f"{'.'.join(winner)} wins over it"
        elif key[0] == "group_overrides":
            places = [("groups", name, *key[1:]) for name in experiment.groups]
        elif key[0] == "scheme_overrides":
            places = [("scheme", *key[1:])]
        elif key[0] == "schemes":
            places = [("scheme", *key[2:])]
            chosen = [index for index in chosen if self._jobs[index].scheme_name == key[1]]
        reasons = [self._idle[index].get(place) for index in chosen for place in places]
        if all(reasons):
            return next((reason for reason in reasons if reason != _NO_RADIO and reason), None)
        if key[0] == "scheme_overrides" and len(key) == 2 and self._has_radio:
            values = [experiment.scheme_overrides.get(key[1]), *experiment.sweep.get(".".join(key), ())]
            values = [value for value in values if value is not None] or [None]
            schemes = [*experiment.schemes.values(), *(job.scheme for job in self._jobs)]
            if not any(applies(each, key[1], value) for each in schemes for value in values):
                return None if case else "it applies to none of the schemes"
        return None

    def warnings(self) -> Iterator[str]:
        """Yield a line for each fixed setting that is not at its default, and yet has no effect."""
        experiment = self._experiment
        defaults = {"network": asdict(Network()), "radio": asdict(Radio())}
        defaults |= {key: getattr(Experiment, key) for key in ("evaluate_every", "device")}
        defaults |= {"groups": dict.fromkeys(experiment.groups, asdict(Group("wine")))}
        defaults |= {"schemes": dict.fromkeys(experiment.schemes, asdict(Scheme()))}
        unchanged = _leaves(defaults)
        swept = {leaf for leaves in self._swept.values() for leaf in leaves}
        fixed = [
            key
            for key, value in _leaves(asdict(experiment)).items()
            if key not in swept
            and (key[0].endswith("_overrides") or value != unchanged.get(key, value))
            and not (
                key[0] == "groups"
                and (key[2] in experiment.group_overrides or ("group_overrides", key[2]) in swept)
            )
        ]
        alone = [
            leaf for key, leaves in self._swept.items() if len(experiment.sweep[key]) == 1 for leaf in leaves
        ]
        for key in (*fixed, *sorted(alone)):
            if reason := self._reason(key):
                yield f"{'.'.join(key)}: it has no effect, since {reason}."
        for name, keys in self._cases.items():
            for key in sorted(keys - {("schemes",)}):
                if reason := "the sweep wins over it" if key in swept else self._reason(key, name):
                    yield f"cases.{name}.{'.'.join(key)}: it has no effect, since {reason}."
            for each in experiment.cases[name].get("schemes", ()):
                if str(each) not in experiment.schemes:
                    yield f"cases.{name}.schemes: '{each}' is not run, since it is not under schemes."
