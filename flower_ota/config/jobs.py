"""Expanding an experiment into its jobs, and checking each of them before anything runs.

A job trains all groups under one scheme, at one sweep point, in one trial. Jobs are independent of each
other.
"""

import functools
import json
import re
import unicodedata
from dataclasses import dataclass, field, replace
from typing import Any

from flower_ota.channel.checks import InputError
from flower_ota.channel.models.network import Network
from flower_ota.channel.models.settings import Channel
from flower_ota.channel.privacy import privacy_leak
from flower_ota.channel.radio import Radio
from flower_ota.channel.randomness import Streams
from flower_ota.channel.scenario import RadioGroup, Scenario
from flower_ota.channel.scheme import Scheme
from flower_ota.channel.validation import check_settings
from flower_ota.config.loader import from_dict, to_dict
from flower_ota.config.schema import REPORT_KEYS, Experiment
from flower_ota.config.schemes import with_overrides
from flower_ota.config.sweep import resolved_at, schemes_at, sweep_points, tree_at, with_case

MAX_JOBS, MAX_ROWS = 100_000, 20_000_000


@functools.lru_cache(maxsize=16)
def _only_downlink(mbps: float | None, bits: int) -> Radio:
    """Return the default radio with this downlink. It is cached, since every round asks for it."""
    return Radio() if mbps is None else Radio(downlink_mbps=mbps, downlink_bits=bits)


@dataclass(frozen=True)
class Job:
    """The training of all groups under one scheme, at one sweep point, in one trial.

    Attributes:
        settings: The experiment with this one scheme, and with the case, the swept values and the overrides
            already applied.
        trial: The number of the trial, counted from 0.
        name: A name that is unique in the experiment, and safe to use as a file name.
        point: The value of each swept key in this job.
    """

    settings: Experiment
    trial: int = 0
    name: str = "job"
    point: dict[str, Any] = field(default_factory=dict)

    @property
    def scheme_name(self) -> str:
        """The scheme's name in the config."""
        return next(iter(self.settings.schemes))

    @property
    def scheme(self) -> Scheme:
        """The job's only scheme."""
        return self.settings.schemes[self.scheme_name]

    @property
    def channel(self) -> Channel:
        """The channel's settings, or the default where the scheme has no radio."""
        return self.settings.channel if self.scheme.has_radio else Channel()

    @property
    def radio(self) -> Radio:
        """The radio's settings. An error-free scheme has the defaults, apart from the downlink's speed."""
        radio = self.settings.radio
        return radio if self.scheme.has_radio else _only_downlink(radio.downlink_mbps, radio.downlink_bits)

    @property
    def scenario(self) -> Scenario:
        """The job's network, radio, scheme and groups, with no user's code or channel file loaded yet."""
        groups = [
            RadioGroup(each.devices, each.weight, each.max_power_dbm)
            for each in self.settings.groups.values()
        ]
        return Scenario(
            self.settings.network,
            self.radio,
            self.scheme,
            groups,
            self.streams,
            rounds=self.settings.rounds,
            privacy_delta=self.settings.privacy_delta,
            has_clock=self.settings.has_clock,
        )

    @property
    def streams(self) -> Streams:
        """The trial's random streams."""
        return Streams(self.settings.seed, self.trial)

    @property
    def has_app(self) -> bool:
        """Whether a group runs its own ServerApp, whose state no checkpoint can hold."""
        return any(group.app for group in self.settings.groups.values())

    @property
    def outcome_key(self) -> str:
        """A text that is equal for jobs that must give the same result, so that only one has to run.

        For example, the jobs of `error-free` are all the same in a sweep over the transmit power.
        """
        for_the_report = {key: getattr(Experiment, key) for key in REPORT_KEYS}
        settings = replace(self.settings, schemes={"": self.scheme}, trials=1, **for_the_report)
        if not self.scheme.has_radio:
            settings = replace(settings, network=Network(), radio=self.radio, channel=Channel())
        return repr((settings, self.trial))

    def to_json(self) -> str:
        """Return the job's settings and trial as JSON, which is what a Flower node needs to know of it."""
        return json.dumps([to_dict(self.settings), self.trial])

    @classmethod
    def from_json(cls, text: str) -> "Job":
        """Return the job that `to_json` has written, without its name and its sweep point."""
        settings, trial = json.loads(text)
        return cls(from_dict(settings), trial)


def file_stem(name: str) -> str:
    """Return a name reduced to lower-case letters, digits and hyphens, for use in a file name.

    Different names can give the same result, so callers add a number.
    """
    plain = unicodedata.normalize("NFKD", name).encode("ascii", "ignore").decode()
    return re.sub(r"[^a-z0-9]+", "-", plain.lower()).strip("-")[:40] or "unnamed"


def plan_jobs(experiment: Experiment) -> list[Job]:
    """Check the settings at every sweep point, and return all the jobs of the experiment.

    The jobs are ordered trial by trial, so that consecutive jobs can reuse the same data.
    """
    points, data = sweep_points(experiment.sweep), to_dict(experiment)
    count = len(points) * len(experiment.schemes) * experiment.trials
    if count > MAX_JOBS:
        raise InputError(
            f"trials: {count:,} jobs are over the limit of {MAX_JOBS:,}. There is a job for each trial, "
            "sweep point and scheme, so split the experiment into smaller ones."
        )
    first_trial = []
    for index, point in enumerate(points):
        settings = _settings_at(experiment, data, point)
        for number, (name, scheme) in enumerate(settings.schemes.items()):
            stem = f"{number}-{file_stem(name)}-point{index}"
            first_trial.append(Job(replace(settings, schemes={name: scheme}), 0, stem, point))
            _check(first_trial[-1])
    rows = experiment.trials * sum(job.settings.rounds * _rows_in_a_round(job) for job in first_trial)
    if rows > MAX_ROWS:
        raise InputError(
            f"rounds: {rows:,} result rows are over the limit of {MAX_ROWS:,}. Split the experiment."
        )
    trials = range(experiment.trials)
    return [
        replace(job, trial=trial, name=f"{job.name}-trial{trial}") for trial in trials for job in first_trial
    ]


def _rows_in_a_round(job: Job) -> int:
    """Return the number of rows that each round adds to metrics.csv and devices.csv together."""
    settings = job.settings
    return len(settings.groups) + (sum(settings.group_sizes) if settings.record_devices else 0)


def check_radio_settings(scenario: Scenario, channel: Channel) -> None:
    """Refuse groups that do not fit the network, and a scheme that they cannot use. No channel is drawn."""
    if not channel.path:  # A channel file has its own network.
        scenario.network.check_groups(scenario.sizes, scenario.scheme.level.is_cellular)
    check_settings(scenario)


def _check(job: Job) -> None:
    """Refuse a job whose settings are valid one by one, but do not work together."""
    settings, scenario = job.settings, job.scenario
    check_radio_settings(scenario, settings.channel)
    apps = [name for name, group in settings.groups.items() if group.task is None]
    if apps and job.radio.downlink_snr_db is not None:
        raise InputError(
            f"radio.downlink_snr_db: the app of groups.{apps[0]} sends its own messages to the devices, and "
            "no noise can be added to those. Write it as a task, or leave this key out."
        )
    if apps and scenario.has_privacy:
        raise privacy_leak(
            f"the app of groups.{apps[0]} sends metrics that the receiver's noise does not protect",
            "Write it as a task.",
        )
    if apps:
        _check_scheme_for_apps(job, apps)
    if job.scheme.broadcast == "step" and job.radio.downlink_snr_db is not None:
        raise InputError(
            f"schemes.{job.scheme_name}.broadcast: with radio.downlink_snr_db, the noise on each step would "
            "add up in the devices' models, which is not simulated. Set broadcast to model."
        )


def _check_scheme_for_apps(job: Job, apps: list[str]) -> None:
    """Refuse the keys of a scheme that the Flower apps of these groups cannot follow."""
    scheme = job.scheme
    with_server = [name for name in apps if job.settings.groups[name].app]
    own_steps = "leaves the server's step to its Flower strategy"
    for key, is_used, groups, cause in (
        ("late", scheme.late == "stale", apps, "expects each reply within its round"),
        ("side_channel", not scheme.has_reports, apps, "needs each device's examples and metrics"),
        ("broadcast", scheme.broadcast == "step", with_server, "chooses what its server sends"),
        ("server_learning_rate", scheme.server_learning_rate != 1, apps, own_steps),
        ("server_momentum", bool(scheme.server_momentum), apps, own_steps),
    ):
        if is_used and groups:
            raise InputError(
                f"schemes.{job.scheme_name}.{key}: {getattr(scheme, key)} does not work with the app of "
                f"groups.{groups[0]}, which {cause}. Leave the key out, or write the app as a task."
            )


def _settings_at(experiment: Experiment, data: dict[str, Any], swept: dict[str, Any]) -> Experiment:
    """Return the settings at a sweep point. `data` is the experiment as plain values."""
    point = with_case(data, swept)
    tree = tree_at(data, point, resolved_at(experiment.resolved, point))
    try:
        settings = from_dict(tree)
    except InputError as error:
        raise InputError(f"{_origin(error, data, point)}{error}") from None
    schemes = {
        name: with_overrides(name, settings.schemes[name], settings.scheme_overrides)
        for name in schemes_at(data, point)
    }
    return replace(settings, schemes=schemes, group_overrides={}, scheme_overrides={})


def _origin(error: InputError, data: dict[str, Any], point: dict[str, Any]) -> str:
    """Return the prefix that tells the user where an error at a sweep point comes from.

    The prefix names the case if that causes the same error without the swept values, or if nothing else is
    swept. Otherwise it names the sweep.
    """
    if "case" not in point:
        return "sweep: "
    try:
        from_dict(tree_at(data, {"case": point["case"]}, {}))
    except InputError as alone:
        if str(alone) == str(error):
            return f"cases.{point['case']}."
    return "sweep: " if len(point) > 1 else f"cases.{point['case']}: "
