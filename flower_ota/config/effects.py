"""Finding the settings that have no effect on the results, so that the user can be told.

Such a setting is called idle. An example is `dirichlet_alpha` in a group whose partition is `iid`. An idle
setting that the user has changed gets a warning. A sweep over one is refused, because all its points would
give the same result. The reason why a setting is idle is a clause that completes "it has no effect, since …".
"""

import operator
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import asdict, is_dataclass
from typing import Any

from flower_ota.channel.checks import InputError
from flower_ota.channel.keys import Idle
from flower_ota.channel.models.geometry import is_square
from flower_ota.channel.models.network import Network
from flower_ota.channel.models.settings import Channel
from flower_ota.channel.radio import Radio
from flower_ota.channel.scenario import Scenario
from flower_ota.channel.scheme import TRAINING_KEYS, Scheme
from flower_ota.channel.validation import NO_PILOTS, idle_radio_keys
from flower_ota.config.compute import Compute
from flower_ota.config.jobs import Job
from flower_ota.config.overrides import key_parts
from flower_ota.config.schema import IMAGE_TASKS, Experiment, Group
from flower_ota.config.schemes import applies, nearest_preset

# A setting's place in one job, such as ("groups", "wine", "devices") or ("scheme", "solver").
KeyPath = tuple[str, ...]

_NO_RADIO = "the scheme error-free has no radio"
_DOWNLINK_SPEED = ("downlink_mbps", "downlink_bits")
_TIMEOUTS = ("round_timeout_seconds", "node_timeout_seconds")


def _leaves(value: Any, key: KeyPath = ()) -> dict[KeyPath, Any]:
    """Return the innermost values of nested dicts, each under the path of keys that leads to it."""
    if not isinstance(value, dict):
        return {key: value}
    return {leaf: item for name in value for leaf, item in _leaves(value[name], (*key, name)).items()}


def _settings(job: Job) -> dict[KeyPath, Any]:
    """Return every setting of a job by its path. The keys of the job's scheme stand under `scheme`."""
    return _leaves(asdict(job.settings) | {"schemes": {}, "scheme": asdict(job.scheme)})


def _under(section: KeyPath, idle: Idle) -> dict[KeyPath, str]:
    """Return the reasons in `idle`, with each dotted key turned into a path that starts with `section`."""
    return {(*section, *key.split(".")): reason for key, reason in idle.items()}


def idle_radio_settings(scenario: Scenario, channel: Channel, scheme_key: str) -> dict[KeyPath, str]:
    """Return the idle settings of the network, the radio and the scheme, each with its reason.

    The scheme must use the radio, so it cannot be error-free. `scheme_key` is the key under which the reasons
    refer to the scheme, such as `schemes.level3`.
    """
    scheme = scenario.scheme
    idle_network = channel.idle_network_keys(scenario.network, scheme.level.is_cellular)
    # This SNR sets the noise from the APs' gains, so their settings matter even to a cellular scheme.
    if scenario.radio.received_snr_db is not None:
        for_the_aps = channel.idle_network_keys(scenario.network, cellular=False)
        idle_network = {key: reason for key, reason in idle_network.items() if key in for_the_aps}
    idle = _under(("network",), idle_network)
    idle |= _under(("radio",), idle_radio_keys(scenario))
    idle |= _idle_by_scheme(scheme)
    if scenario.radio.csi_error is not None:
        idle["scheme", "pilots"] = NO_PILOTS
        if not scheme.may_probe:
            idle["scheme", "pilot_power_dbm"] = NO_PILOTS
    # When the noise is set by an SNR, it depends on the radio's power limit even if the scheme has its own.
    if scheme.max_power_dbm is not None and not scenario.radio.sets_noise_by_snr:
        idle["radio", "max_power_dbm"] = f"{scheme_key}.max_power_dbm wins over it"
    if channel.path is None and (scheme.cluster_size or 0) >= scenario.network.aps:
        idle["scheme", "cluster_size"] = "it is at least network.aps"
    return idle


def idle_setting_warnings(scenario: Scenario, channel: Channel) -> Iterator[str]:
    """Yield a warning for each idle setting that differs from its default.

    This serves `AirComp` and `over_the_air`, which have no experiment. `Effects` does the same for a config.
    """
    if not scenario.scheme.has_radio:
        return
    sections = {
        "network": (scenario.network, Network()),
        "radio": (scenario.radio, Radio()),
        "scheme": (scenario.scheme, nearest_preset(scenario.scheme)),
    }
    for (section, *path), reason in idle_radio_settings(scenario, channel, "scheme").items():
        value, default = map(operator.attrgetter(".".join(path)), sections[section])
        is_left_out = section == "scheme" and value == getattr(Scheme, path[0], None)
        if value != default and not is_left_out and not is_dataclass(value):
            yield f"{section}.{'.'.join(path)}: it has no effect, since {reason}."


def _idle_by_scheme(scheme: Scheme) -> dict[KeyPath, str]:
    """Return the settings that the scheme itself declares idle, by their paths in a job."""
    return {
        tuple(key.split(".")) if "." in key else ("scheme", key): reason
        for key, reason in scheme.idle_keys().items()
    }


def _idle_by_groups(job: Job) -> dict[KeyPath, str]:
    """Return the power limits and the priorities of groups that are idle in a job that uses the radio."""
    groups = job.settings.groups
    idle: dict[KeyPath, str] = {}
    if all(group.max_power_dbm is not None for group in groups.values()):
        winners = ", ".join(f"groups.{name}.max_power_dbm" for name in groups)
        idle["scheme", "max_power_dbm"] = f"{winners} wins over it"
        if not job.radio.sets_noise_by_snr:
            idle["radio", "max_power_dbm"] = f"{winners} wins over it"
    if not job.scheme.weighs_groups:
        idle |= {
            ("groups", name, "weight"): "no solver weighs the groups against each other" for name in groups
        }
    return idle


def _idle_in_training(job: Job) -> dict[KeyPath, str]:
    """Return the idle settings of the simulated clock and the server's step, which every scheme has."""
    scheme = job.scheme
    idle = {key: reason for key, reason in _idle_by_scheme(scheme).items() if key[-1] in TRAINING_KEYS}
    if not job.settings.has_computing:
        for key in ("deadline_seconds", "late", "staleness_exponent"):
            idle["scheme", key] = "no group has compute.seconds_per_sample, so no device takes any time"
    if job.radio.downlink_mbps is None:
        idle["radio", "downlink_bits"] = "radio.downlink_mbps is not set"
    if scheme.server_momentum is not None:
        for name in job.settings.groups:
            idle["groups", name, "server_momentum"] = (
                f"schemes.{job.scheme_name}.server_momentum wins over it"
            )
    return idle


def _idle(job: Job, has_radio: bool) -> dict[KeyPath, str]:
    """Return all idle settings of a job, each with its reason.

    `has_radio` says whether any scheme of the experiment uses the radio. If none does, the radio's settings
    are not reported, so that a config can be run under `error-free` alone without complaints.
    """
    scheme, settings, idle = job.scheme, job.settings, dict[KeyPath, str]()
    for name, group in settings.groups.items():
        idle |= _under(("groups", name), group.idle_keys(name, settings.rounds))
    if all(group.app for group in settings.groups.values()):
        idle["evaluate_every",] = "a Flower app evaluates when its own server says so"
    if all(group.task is None for group in settings.groups.values()):
        idle["device",] = "a Flower app chooses its own device, CPU or GPU"
    if not job.scenario.has_privacy:
        idle["privacy_delta",] = "privacy is accounted only for an analogue scheme that sets clip"
    idle |= _idle_in_training(job)
    if not scheme.has_radio:
        on_air = [key for key in _settings(job) if key[0] in ("network", "radio", "channel")]
        on_air += [("scheme", "receiver"), *_idle_by_scheme(scheme)]
        on_air = [key for key in on_air if key[-1] not in (*_DOWNLINK_SPEED, *TRAINING_KEYS)]
        on_air += [("groups", name, key) for name in settings.groups for key in ("weight", "max_power_dbm")]
        return idle | (dict.fromkeys(on_air, _NO_RADIO) if has_radio else {})
    idle |= idle_radio_settings(job.scenario, settings.channel, f"schemes.{job.scheme_name}")
    return idle | _idle_by_groups(job)


def _essence(job: Job, has_radio: bool, engine: str) -> str:
    """Return a text that is equal for two jobs if they differ only in ways that cannot change the result.

    Idle settings are left out. Settings that can be written in several ways, such as `solver: auto`, are
    replaced by what they come to.
    """
    values, settings, network = _settings(job), job.settings, job.settings.network
    values["scheme", "solver"] = job.scheme.power_control
    values["scheme", "tolerance"] = job.scheme.stopping_threshold()
    values["evaluate_every",] = min(settings.evaluate_every, settings.rounds)
    for kind, count in (("ap", network.aps), ("bs", network.cells)):
        is_grid = getattr(network, f"{kind}_layout") != "random" and is_square(count)
        values["network", f"{kind}_layout"] = is_grid if has_radio else getattr(network, f"{kind}_layout")
    # This solver depends only on the ratios of the groups' weights.
    if job.scheme.power_control == "quasi-newton" and not job.scheme.has_own_design:
        total = sum(group.weight for group in settings.groups.values())
        values |= {("groups", name, "weight"): each.weight / total for name, each in settings.groups.items()}
    unused = ["checkpoint_seconds", *(_TIMEOUTS if engine == "local" else ())]
    unused += [] if any(group.task in IMAGE_TASKS for group in settings.groups.values()) else ["data_dir"]
    idle = {*_idle(job, has_radio), *((key,) for key in unused)}
    return repr([(key, value) for key, value in values.items() if key not in idle and value is not None])


class Effects:
    """Finds the keys of an experiment's config that have no effect in any of its jobs.

    All trials have the same settings, so only the jobs of the first trial are examined.

    Args:
        experiment: The experiment as the user has written it, with its sweep, cases and overrides.
        jobs: The jobs into which it expands.
        engine: The name of the engine that will run them. The `local` engine does not use the timeouts.
    """

    def __init__(self, experiment: Experiment, jobs: Sequence[Job], engine: str) -> None:
        self._experiment, self._engine = experiment, engine
        self._jobs = [job for job in jobs if job.trial == 0]
        self._has_radio = any(job.scheme.has_radio for job in self._jobs)
        self._idle = [_idle(job, self._has_radio) for job in self._jobs]
        self._swept = {
            key: {leaf for value in values for leaf in self._leaves_at(key, value)}
            for key, values in experiment.sweep.items()
        }
        self._cases = {
            name: {leaf for key, value in changes.items() for leaf in self._leaves_at(key, value)}
            for name, changes in experiment.cases.items()
        }

    def _leaves_at(self, key: str, value: Any) -> dict[KeyPath, Any]:
        """Return the single settings, by path, that giving `value` to the dotted `key` would set."""
        names = self._experiment.schemes if key.startswith("schemes.") else self._experiment.groups
        return _leaves(value, tuple(key_parts(key, names)))

    def check_sweep(self) -> None:
        """Refuse a swept key whose values all give the same jobs."""
        essences = [_essence(job, self._has_radio, self._engine) for job in self._jobs]
        for key, values in self._experiment.sweep.items():
            variants = defaultdict(set)
            for job, essence in zip(self._jobs, essences, strict=True):
                variants[repr((job.scheme_name, job.point | {key: None}))].add(essence)
            is_of_radio = key.startswith("scheme_overrides") and key.partition(".")[2] not in TRAINING_KEYS
            is_indifferent = key == "case" or (is_of_radio and not self._has_radio)
            if len(values) > 1 and not is_indifferent and all(len(each) == 1 for each in variants.values()):
                reasons = filter(None, map(self._reason, sorted(self._swept[key])))
                raise InputError(
                    f"sweep.{key}: its points would all be the same job, since "
                    f"{next(reasons, 'its values make no difference here')}. Change that, or sweep "
                    "another key."
                )

    def _reason(self, key: KeyPath, case: str | None = None) -> str | None:
        """Return why a key of the config has no effect in any job, or None if there is nothing to report.

        With `case`, only the jobs of that case are considered.
        """
        experiment, places = self._experiment, [key]
        cases = [job.point.get("case", experiment.case) for job in self._jobs]
        chosen = [index for index, each in enumerate(cases) if case in (None, each)]
        if case is None and experiment.cases and not any(key in each for each in self._swept.values()):
            chosen = [index for index in chosen if key not in self._cases[str(cases[index])]]
            if not chosen:
                return "each case sets it"
        if key[0] == "groups" and len(key) > 2:
            winner = ("group_overrides", *(key[2:] if key[2] == "compute" else key[2:3]))
            if self._is_set(winner) or self._is_set(winner[:2], as_a_whole=True):
                return f"{'.'.join(winner)} wins over it"
        elif key[0] == "group_overrides":
            places = [("groups", name, *key[1:]) for name in experiment.groups]
        elif key[0] == "scheme_overrides":
            places = [("scheme", *key[1:])]
        elif key[0] == "schemes":
            places = [("scheme", *key[2:])]
            chosen = [index for index in chosen if self._jobs[index].scheme_name == key[1]]
        reasons = [
            self._idle[index].get(place[:2] if place[0] == "scheme" else place)
            for index in chosen
            for place in places
        ]
        if all(reasons):
            return next((reason for reason in reasons if reason != _NO_RADIO and reason), None)
        if key[0] == "scheme_overrides" and len(key) == 2 and self._has_radio:
            values = [experiment.scheme_overrides.get(key[1]), *experiment.sweep.get(".".join(key), ())]
            values = [value for value in values if value is not None] or [None]
            schemes = [*experiment.schemes.values(), *(job.scheme for job in self._jobs)]
            if not any(applies(each, key[1], value) for each in schemes for value in values):
                return None if case else "it applies to none of the schemes"
        return None

    def _is_set(self, key: KeyPath, as_a_whole: bool = False) -> bool:
        """Tell whether the config sets or sweeps this key of `group_overrides`, or any key inside it.

        With `as_a_whole`, only a value for the key itself counts, as in `compute: null`.
        """
        written = _leaves(self._experiment.group_overrides, ("group_overrides",))
        leaves = [*written, *(leaf for swept in self._swept.values() for leaf in swept)]
        return any(leaf == key if as_a_whole else leaf[: len(key)] == key for leaf in leaves)

    def warnings(self) -> Iterator[str]:
        """Yield a warning for each idle setting that the user has changed, and that is not swept.

        A sweep with a single value counts as not swept. A case also gets a warning if it picks a scheme that
        the config does not list.
        """
        experiment = self._experiment
        defaults = {"network": asdict(Network()), "radio": asdict(Radio())}
        defaults |= {key: getattr(Experiment, key) for key in ("evaluate_every", "device", "privacy_delta")}
        defaults |= {"groups": dict.fromkeys(experiment.groups, asdict(Group("wine", compute=Compute())))}
        defaults |= {
            "schemes": {name: asdict(nearest_preset(each)) for name, each in experiment.schemes.items()}
        }
        unchanged = _leaves(defaults)
        swept = {leaf for leaves in self._swept.values() for leaf in leaves}
        fixed = [
            key
            for key, value in _leaves(asdict(experiment)).items()
            if key not in swept
            and (key[0].endswith("_overrides") or value != unchanged.get(key, value))
            and not (key[0] == "schemes" and value == getattr(Scheme, key[2], None))
            and not (
                key[0] == "groups"
                and (key[2] in experiment.group_overrides or ("group_overrides", key[2]) in swept)
            )
        ]
        alone = [
            leaf for key, leaves in self._swept.items() if len(experiment.sweep[key]) == 1 for leaf in leaves
        ]
        followers = {
            leaf
            for entry in experiment.resolved
            for key, value in entry.values.items()
            # A placeholder that copies a whole section also copies defaults, which the user has not chosen.
            if not isinstance(value, dict)
            for leaf in self._leaves_at(key, value)
        }
        for key in dict.fromkeys((*fixed, *sorted(alone), *sorted(followers))):
            if reason := self._reason(key):
                yield f"{'.'.join(key)}: it has no effect, since {reason}."
        for name, keys in self._cases.items():
            for key in sorted(key for key in keys if key[0] != "schemes"):
                if reason := "the sweep wins over it" if key in swept else self._reason(key, name):
                    yield f"cases.{name}.{'.'.join(key)}: it has no effect, since {reason}."
            for each in experiment.cases[name].get("schemes", ()):
                if str(each) not in experiment.schemes:
                    yield (
                        f"cases.{name}.schemes: '{each}' is not run, since it is not under schemes at the "
                        "top level of the config."
                    )
