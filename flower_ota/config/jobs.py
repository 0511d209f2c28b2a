"""An experiment's independent jobs: one for each trial, sweep point and scheme."""

import itertools
import json
import math
import re
import unicodedata
from dataclasses import dataclass, field, replace
from typing import Any

from flower_ota.channel.checks import InputError
from flower_ota.channel.link.base import check_link
from flower_ota.channel.models.network import Network
from flower_ota.channel.models.settings import Channel
from flower_ota.channel.radio import Radio
from flower_ota.channel.randomness import Streams
from flower_ota.channel.scheme import Scheme
from flower_ota.config.convert import convert
from flower_ota.config.loader import from_dict, to_dict
from flower_ota.config.overrides import apply_changes
from flower_ota.config.schema import REPORT_KEYS, Experiment
from flower_ota.config.schemes import with_overrides

MAX_POINTS, MAX_JOBS, MAX_ROWS = 1_000, 100_000, 20_000_000
_AXES = ("trials", "schemes", "sweep", "cases")


@dataclass(frozen=True)
class Job:
    """One training. `settings` has one scheme, and no sweep or overrides; `name` is a safe file name."""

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
        return Channel() if self.scheme.receiver == "error-free" else self.settings.channel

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
        """Equal for jobs that must give the same result, such as error-free at different powers."""
        settings = replace(
            self.settings, schemes={"": self.scheme}, trials=1, final_evaluations=1, target_accuracy=None
        )
        if self.scheme.receiver == "error-free":
            settings = replace(settings, network=Network(), radio=Radio(), channel=Channel())
        return repr((settings, self.trial))

    def to_json(self) -> str:
        """Return what a node needs to know of the job."""
        return json.dumps([to_dict(self.settings), self.trial])

    @classmethod
    def from_json(cls, text: str) -> "Job":
        """Undo `to_json`."""
        settings, trial = json.loads(text)
        return cls(from_dict(settings), trial)


def file_stem(name: str) -> str:
    """Return a name's letters and digits, for a file name. Callers add a number to keep it unique."""
    plain = unicodedata.normalize("NFKD", name).encode("ascii", "ignore").decode()
    return re.sub(r"[^a-z0-9]+", "-", plain.lower()).strip("-")[:40] or "unnamed"


def plan_jobs(experiment: Experiment) -> list[Job]:
    """Check every sweep point, and return the jobs trial by trial, so that neighbours share their data."""
    points = _sweep_points(experiment)
    count = len(points) * len(experiment.schemes) * experiment.trials
    if count > MAX_JOBS:
        raise InputError(f"trials: {count:,} jobs are over the limit of {MAX_JOBS:,}. Split the experiment.")
    first_trial = []
    for index, point in enumerate(points):
        settings = _settings_at(experiment, point)
        for number, (name, scheme) in enumerate(settings.schemes.items()):
            check_link(
                None if settings.channel.path else settings.network,
                settings.radio,
                scheme,
                settings.group_sizes,
            )
            stem = f"{number}-{file_stem(name)}-point{index}"
            first_trial.append(Job(replace(settings, schemes={name: scheme}), 0, stem, point))
    rows = experiment.trials * sum(job.settings.rounds * len(job.settings.groups) for job in first_trial)
    if rows > MAX_ROWS:
        raise InputError(
            f"rounds: {rows:,} result rows are over the limit of {MAX_ROWS:,}. Split the experiment."
        )
    trials = range(experiment.trials)
    return [
        replace(job, trial=trial, name=f"{job.name}-trial{trial}") for trial in trials for job in first_trial
    ]


def _sweep_points(experiment: Experiment) -> list[dict[str, Any]]:
    for key, values in experiment.sweep.items():
        if key.split(".")[0] in _AXES:
            raise InputError(
                f"sweep.{key}: it is an axis of its own. To vary a scheme, sweep scheme_overrides.KEY."
            )
        if key in REPORT_KEYS:
            raise InputError(f"sweep.{key}: it is for the report, and changes no job. Give one value.")
        if not values or len(set(map(repr, values))) < len(values):
            raise InputError(f"sweep.{key}: it is empty, or lists a value twice. List each value once.")
    count = math.prod(map(len, experiment.sweep.values()))
    if count > MAX_POINTS:
        raise InputError(f"sweep: {count:,} points are over the limit of {MAX_POINTS:,}. Sweep fewer values.")
    product = itertools.product(*experiment.sweep.values())
    return [dict(zip(experiment.sweep, values, strict=True)) for values in product]


def _in_case(experiment: Experiment, name: str) -> Experiment:
    """Return the experiment with a case's changes. Its `schemes` picks among the experiment's own."""
    changes = dict(experiment.cases[name])
    picked = convert(list[str], changes.pop("schemes", list(experiment.schemes)), f"cases.{name}.schemes")
    for key in (key for key in changes if key.split(".")[0] in (*_AXES, "case", *REPORT_KEYS)):
        raise InputError(f"cases.{name}.{key}: it is the same for all cases. Set it at the top.")
    if not (schemes := {each: scheme for each, scheme in experiment.schemes.items() if each in picked}):
        raise InputError(f"cases.{name}.schemes: none of them is under schemes. List them there too.")
    try:
        return from_dict(apply_changes(to_dict(replace(experiment, schemes=schemes)), changes))
    except InputError as error:
        raise InputError(f"cases.{name}.{error}") from None


def _settings_at(experiment: Experiment, point: dict[str, Any]) -> Experiment:
    def at_point(start: Experiment, changes: dict[str, Any]) -> Experiment:
        try:
            return from_dict(apply_changes(to_dict(replace(start, sweep={})), changes))
        except InputError as error:
            raise InputError(f"sweep: {error}") from None

    if experiment.cases:
        case = at_point(experiment, {"case": point.get("case", experiment.case)}).case
        experiment = replace(_in_case(experiment, str(case)), cases={}, case=None)
        point = {key: value for key, value in point.items() if key != "case"}
    settings = at_point(experiment, point)
    schemes = {
        name: with_overrides(name, each, settings.scheme_overrides) for name, each in settings.schemes.items()
    }
    return replace(settings, schemes=schemes, group_overrides={}, scheme_overrides={})
