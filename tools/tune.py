"""Tunes each scheme of a study for the least air time to its target, with the same choices and effort.

    python tools/tune.py studies/leaderboard seed=1 'case="30 devices"' --out tried.csv

It prints a line `schemes.NAME: {...}` for the case. All schemes start from the same settings, and step along
one key after another for as long as that helps, until the runs are used up. With --grid, the rivals in
`GRIDS` then get more: every combination of its values, on top of their settings in the case.
"""

import argparse
import functools
import itertools
import math
import statistics
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import pandas as pd
import yaml
from threadpoolctl import threadpool_limits

from flower_ota import InputError, Scheme, load_config
from flower_ota.channel.design.blocks import designs_at_once
from flower_ota.channel.validation import check_settings
from flower_ota.config.jobs import Job, plan_jobs
from flower_ota.results.ranking import COSTS, cost_of_targets
from flower_ota.training.server import Server
from flower_ota.training.setup import Setup
from flower_ota.training.workspace import Workspace

Settings = dict[str, Any]

# Each key's values in order, and the one to start from. A scheme skips a key that means nothing to it.
LADDERS: dict[str, tuple[list[Any], Any]] = {
    "keep": ([1 / 5, 1 / 10, 1 / 20, 1 / 40, 1 / 70, 1 / 125, 1 / 200, 1 / 300], 1 / 40),
    "participants": ([5, 10, 20, 50, 100, 1000], 20),
    "bits": ([1, 2, 3], 1),
    "step_size": ([0.001, 0.003, 0.01], 0.003),
    "at_once": ([1, 5, 15, None], None),
    "cutoff": ([0.01, 0.05, 0.2], 0.05),
    "pilots": (["group", "orthogonal", "shared"], "orthogonal"),
    "packing": (["real", "complex"], "complex"),
    "rotate": ([False, True], True),
    "mse_target_db": ([None, 0], None),
    "max_power_dbm": ([0, 20], 20),
}
# The key that matters most is tried one step beyond a miss, so that one unlucky run does not end its climb.
SECOND_CHANCES = {"keep": 1}
# A design for each block by itself takes too long with more participants than this.
MOST_DESIGNED = 50
# The share of the study's rounds within which the target must be reached, so that slower trials reach it too.
PATIENCE = 0.8
# One of several trials is given up at this many times the best mean air time.
SLOWEST_TRIAL = 1.4


@dataclass(frozen=True)
class Grid:
    """Values to try in all combinations. A setting that is tried on more `trials` needs less of a margin."""

    values: dict[str, list[Any]]
    trials: int = 1
    patience: float = PATIENCE


# Digital's keys must move together. The others design cheaply enough for many devices, if those share pilots.
GRIDS = {
    "digital-rotated": Grid(
        {
            "participants": [15, 20, 30, 40],
            "keep": [1 / 100, 1 / 70, 1 / 55, 1 / 40, 1 / 30],
            "pilots": ["orthogonal", "shared"],
        },
        trials=3,
        patience=0.9,
    ),
    "blind": Grid({"keep": [1 / 125, 1 / 70, 1 / 40], "participants": [100, 300, 1000]}),
    "truncated-inversion": Grid({"keep": [1 / 125, 1 / 70], "participants": [100, 300, 1000]}),
    "one-bit": Grid({"keep": [1 / 20, 1 / 10], "participants": [100, 300]}),
}


def with_settings(scheme: Scheme, settings: Settings) -> Scheme:
    """Return the scheme with these keys and those that follow from them."""
    return replace(scheme, **completed(scheme, settings))


def completed(scheme: Scheme, settings: Settings) -> Settings:
    """Add the pilots' power, which follows the data's, and take `real_part` out where entries are packed."""
    following = {"pilot_power_dbm": settings["max_power_dbm"]}
    if scheme.real_part and settings.get("packing") == "complex":
        following["real_part"] = False
    return settings | following


def rounds_of(job: Job, workspace: Workspace) -> Iterator[pd.DataFrame]:
    """Train, and yield all the rows so far after each evaluation."""
    server, rows = Server(Setup(job, workspace)), []
    state = server.first_state()
    while state.rounds_done < job.settings.rounds:
        rows += server.run_round(state)
        if "test_accuracy" in rows[-1]:
            yield pd.DataFrame(rows).reindex(columns=["round", "group", "test_accuracy", *COSTS])


@dataclass(frozen=True)
class Trial:
    """A trial's target accuracies, by group, and the workspace that keeps its data and channels."""

    number: int
    targets: pd.Series
    workspace: Workspace


def trial_of(reference: Job, number: int) -> Trial:
    """Return a trial, with the targets that an error-free job sets."""
    settings, workspace = reference.settings, Workspace()
    *_, rows = rounds_of(replace(reference, trial=number), workspace)
    last = rows.dropna(subset="test_accuracy").groupby("group").tail(settings.final_evaluations)
    return Trial(number, settings.target_share * last.groupby("group")["test_accuracy"].mean(), workspace)


@dataclass
class Search:
    """One scheme's search. A score is how far a run stayed from the target, and then the mean air time."""

    job: Job
    trials: list[Trial]
    runs: float
    patience: float = PATIENCE
    tried: list[Settings] = field(default_factory=list)
    best: Settings = field(default_factory=dict)
    best_score: tuple[float, float] = (math.inf, math.inf)

    def ladders(self) -> dict[str, list[Any]]:
        """Return the values of the keys that the scheme has, and set the first of each."""
        scheme, ladders = self.job.scheme, {}
        idle = replace(scheme, real_part=False).idle_keys()
        for key, (values, first) in LADDERS.items():
            if key not in idle:
                ladders[key], self.best[key] = values, first
        is_batched = designs_at_once(scheme, ())
        most = min(max(self.job.settings.group_sizes), math.inf if is_batched else MOST_DESIGNED)
        ladders["participants"] = [count for count in ladders["participants"] if count <= most]
        self.best["participants"] = min(self.best["participants"], ladders["participants"][-1])
        if scheme.pilots:  # a preset with pilots of its own is made for all devices
            self.best |= {"pilots": scheme.pilots, "participants": ladders["participants"][-1]}
        return ladders

    def run(self) -> None:
        """Search until no step helps, or the runs are used up."""
        ladders = self.ladders()
        self.helps(self.best)
        before = None
        while before != self.best:
            before = self.best
            for key, values in ladders.items():
                if not self._climb(key, values, 1):
                    self._climb(key, values, -1)

    def run_grid(self, values: dict[str, list[Any]]) -> None:
        """Try the scheme's own settings, and then each combination of these values."""
        scheme = self.job.scheme
        start = {key: getattr(scheme, key) for key in self.ladders()}
        self.helps(start)
        for combination in itertools.product(*values.values()):
            settings = start | dict(zip(values, combination, strict=True))
            if settings["participants"] <= max(self.job.settings.group_sizes):
                self.helps(settings)

    def _climb(self, key: str, values: list[Any], step: int) -> bool:
        start = self.best
        ahead = values[values.index(start[key]) :: step][1:]
        misses = 0
        for value in ahead:
            misses = 0 if self.helps(self.best | {key: value}) else misses + 1
            if misses > SECOND_CHANCES.get(key, 0):
                break
        return self.best is not start

    def helps(self, settings: Settings) -> bool:
        """Run some settings, and keep them if they are the best so far."""
        if len(self.tried) >= self.runs or any(settings.items() <= each.items() for each in self.tried):
            return False
        try:
            schemes = {self.job.scheme_name: with_settings(self.job.scheme, settings)}
            job = replace(self.job, settings=replace(self.job.settings, schemes=schemes))
            check_settings(job.scenario)
        except InputError:
            return False
        score = self._score(job)
        self.tried.append(settings | {"shortfall": score[0], "air_seconds": score[1]})
        if score >= self.best_score:
            return False
        self.best, self.best_score = settings, score
        return True

    def _score(self, job: Job) -> tuple[float, float]:
        """Stop at the first trial that misses its target."""
        best_shortfall, best_seconds = self.best_score
        allowed = math.inf if best_shortfall else best_seconds * min(len(self.trials), SLOWEST_TRIAL)
        times = []
        for trial in self.trials:
            shortfall, seconds = self._train(job, trial, allowed)
            if shortfall:
                return shortfall, seconds
            times.append(seconds)
        return 0.0, statistics.fmean(times)

    def _train(self, job: Job, trial: Trial, allowed: float) -> tuple[float, float]:
        """Stop at the target, or once the run has taken longer than `allowed`."""
        for rows in rounds_of(replace(job, trial=trial.number), trial.workspace):
            air_seconds = cost_of_targets(rows, trial.targets)["air_seconds"]
            if not math.isnan(air_seconds):
                return 0.0, air_seconds
            spent = rows.groupby("round")["air_seconds"].max().sum()
            if spent > allowed or rows["round"].max() >= self.patience * job.settings.rounds:
                break
        return (trial.targets - rows.groupby("group")["test_accuracy"].max()).max(), spent


def written(search: Search) -> str:
    """Return the best settings as a line of YAML."""
    keys = completed(search.job.scheme, search.best) | {"keep": f"1/{round(1 / search.best['keep'])}"}
    return yaml.dump(keys, default_flow_style=True, sort_keys=False, width=1000).strip()


def main() -> None:
    """Tune the schemes of one case."""
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("config")
    parser.add_argument("overrides", nargs="*")
    parser.add_argument("--runs", type=int, default=16, help="the most trainings of each scheme")
    parser.add_argument("--grid", action="store_true", help="try the rivals' grids instead")
    parser.add_argument("--out", type=Path, help="a CSV file for all that was tried")
    arguments = parser.parse_args()
    experiment = load_config(arguments.config, [*arguments.overrides, "trials=1"])
    jobs = plan_jobs(experiment)
    references = [job for job in jobs if not job.scheme.has_radio]
    if len(references) != 1:
        parser.error("name one case, with error-free among its schemes")
    trial = functools.cache(functools.partial(trial_of, references[0]))
    tried = []
    for job in jobs:
        name = job.scheme_name
        if not job.scheme.has_radio or (arguments.grid and name not in GRIDS):
            continue
        if arguments.grid:
            grid = GRIDS[name]
            search = Search(job, [trial(number) for number in range(grid.trials)], math.inf, grid.patience)
            search.run_grid(grid.values)
        else:
            untuned = replace(job.settings, schemes={name: experiment.schemes[name]})
            search = Search(replace(job, settings=untuned), [trial(0)], arguments.runs)
            search.run()
        print(f"schemes.{name}: {written(search)}", flush=True)
        known = {"case": experiment.case, "scheme": name, "search": "grid" if arguments.grid else "steps"}
        tried += [known | each for each in search.tried]
        if arguments.out:
            pd.DataFrame(tried).to_csv(arguments.out, index=False, float_format="%.4g")


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
