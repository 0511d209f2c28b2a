"""Tunes each scheme of a study for the least air time to its target, with the same choices for all.

    python tools/tune.py studies/leaderboard seed=1 'case="30 devices"' --out tried.csv

A scheme starts from its settings in the case. It steps along one key after another, and along some pairs of
keys, for as long as that helps or until its runs are used up. A digital scheme, as the rival, gets twice the
runs. The best settings are printed as a line `schemes.NAME: {...}` for the case. Every run is added to the
file at once, and a run that the file already holds is not repeated, so a search can be stopped and resumed.
With --air-ms, the search looks for the best accuracy within that air time instead.
"""

import argparse
import math
import statistics
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import yaml
from threadpoolctl import threadpool_limits

from flower_ota import InputError, Scheme, load_config
from flower_ota.channel.design.blocks import designs_at_once
from flower_ota.channel.exchange import Exchange, Reception
from flower_ota.channel.ledger import Ledger, Status
from flower_ota.channel.link.digital import decode_packets, digital_link
from flower_ota.channel.memory import JobMemory
from flower_ota.channel.sound.sounding import Sounding
from flower_ota.channel.uplink import LINKS
from flower_ota.channel.validation import check_settings
from flower_ota.config.jobs import Job, plan_jobs
from flower_ota.results.ranking import COSTS, cost_of_targets
from flower_ota.results.spending import accuracy_within, air_seconds_by_round
from flower_ota.training.server import Server
from flower_ota.training.setup import Setup
from flower_ota.training.workspace import Workspace

Settings = dict[str, Any]
# A move takes one step, up or down, along each of some keys.
Move = dict[str, int]

# Each key's values in order. A scheme skips a value that it refuses, and a key that means nothing to it.
LADDERS: dict[str, list[Any]] = {
    "keep": [1 / parts for parts in (2, 5, 10, 20, 40, 70, 100, 140, 200, 300, 450, 700, 1000)],
    "server_learning_rate": [0.125, 0.18, 0.25, 0.35, 0.5, 0.7, 1.0, 1.4, 2.0, 3.0, 4.0, 6.0],
    "participants": [1, 2, 3, 5, 7, 10, 15, 20, 30, 40, 55, 75, 100, 300, 1000],
    "strongest_share": [0.03, 0.1, 0.2, 0.35, 0.5, 0.7, 0.9, 1.0],
    "server_momentum": [0.0, 0.3, 0.6, 0.8, 0.9],
    "bits": [1, 2, 3],
    "levels": [4, 16, 64, 256, 1024],
    "at_once": [1, 2, 4, 6, 8, 12, 16, 30, 60, 100, None],
    "scheduler": [None, "round-robin", "best-channel"],
    "pilots": ["group", "orthogonal", "shared"],
    "side_channel": ["none", "digital"],
    "sharing": ["together", "turns"],
    "csi": ["estimated", "reciprocity"],
    "cutoff": [0.003, 0.01, 0.05, 0.2, 0.5],
    "power_limit": ["peak", "average"],
    "step_size": [0.001, 0.002, 0.003, 0.005, 0.01, 0.02, 0.04],
    "error_feedback": [False, True],
    "packing": ["real", "complex"],
    "rotate": [False, True],
    "max_power_dbm": [0, 20],
}
# Keys that must move together. Fewer entries or more momentum need a lower rate, and fewer devices more bits.
PAIRS: list[Move] = [
    {"keep": 1, "server_learning_rate": -1},
    {"keep": 1, "participants": -1},
    {"participants": 1, "server_learning_rate": 1},
    {"server_momentum": 1, "server_learning_rate": -1},
    {"keep": 1, "bits": 1},
]
# A solver that designs each block by iterating takes too long with more participants than this.
MOST_DESIGNED = 55
# The share of the study's rounds within which the target must be reached, so that slower trials reach it too.
PATIENCE = 0.7
# One of several trials is given up at this many times the best mean air time.
SLOWEST_TRIAL = 1.25
# A digital link's rates are worked out in one of this many rounds.
RATES_EVERY = 8


class SampledDigitalLink:
    """The digital link, with its rates worked out in only some rounds. The others take the same air time.

    What the devices learn does not depend on their rates, and finding those is most of a digital round's
    work. So the search can try far more settings. The study itself simulates every round in full.
    """

    def __init__(self) -> None:
        self._ledgers: dict[int | None, Ledger] = {}

    def __call__(self, exchange: Exchange, sounding: Sounding, memory: JobMemory) -> Reception:
        """Return what `digital_link` would, with the air time of the last round that was worked out."""
        if exchange.server_round % RATES_EVERY == 1 or exchange.turn not in self._ledgers:
            reception = digital_link(exchange, sounding, memory)
            self._ledgers[exchange.turn] = reception.ledger
            return reception
        status = np.where(exchange.schedule.chosen & (exchange.entries > 0), Status.SENT, 0)
        return decode_packets(exchange, sounding, replace(self._ledgers[exchange.turn], status=status))


class Score(NamedTuple):
    """How far a setting stayed below the target accuracy, and then its mean air time. Lower is better."""

    shortfall: float
    air_seconds: float


NO_SCORE = Score(math.inf, math.inf)


@dataclass(frozen=True)
class Trial:
    """A trial's target accuracies, by group, and the workspace that keeps its data and channels."""

    number: int
    targets: pd.Series
    workspace: Workspace


def rounds_of(job: Job, workspace: Workspace) -> Iterator[pd.DataFrame]:
    """Train, and yield all the rows so far after each evaluation."""
    server = Server(Setup(job, workspace))
    state = server.first_state()
    rows = []
    while state.rounds_done < job.settings.rounds:
        rows += server.run_round(state)
        if state.rounds_done % job.settings.evaluate_every == 0 or state.rounds_done == job.settings.rounds:
            yield pd.DataFrame(rows).reindex(columns=["round", "group", "status", "test_accuracy", *COSTS])


def trial_of(reference: Job, number: int) -> Trial:
    """Return a trial, with the targets that an error-free job sets."""
    settings = reference.settings
    workspace = Workspace()
    *_, rows = rounds_of(replace(reference, trial=number), workspace)
    last = rows.dropna(subset="test_accuracy").groupby("group").tail(settings.final_evaluations)
    return Trial(number, settings.target_share * last.groupby("group")["test_accuracy"].mean(), workspace)


def with_settings(scheme: Scheme, settings: Settings) -> Scheme:
    """Return the scheme with these keys. The pilots' power follows the data's, if it has pilots."""
    if "pilot_power_dbm" in scheme.idle_keys():
        return replace(scheme, **{key: settings[key] for key in settings if key != "pilots"})
    return replace(scheme, **settings, pilot_power_dbm=settings["max_power_dbm"])


@dataclass
class Log:
    """The runs of one scheme in one case, which a CSV file keeps beside those of other searches."""

    case: str = ""
    scheme: str = ""
    file: Path | None = None
    scores: dict[str, Score] = field(default_factory=dict)

    def __post_init__(self) -> None:
        if self.file and self.file.exists():
            table = pd.read_csv(self.file, keep_default_na=False)
            own = table[(table["case"] == self.case) & (table["scheme"] == self.scheme)]
            for row in own.to_dict("records"):
                self.scores[row["settings"]] = Score(row["shortfall"], row["air_seconds"])

    def add(self, settings: str, score: Score) -> None:
        """Keep the score of the settings with this text."""
        self.scores[settings] = score
        if self.file:
            row = {"case": self.case, "scheme": self.scheme, **score._asdict(), "settings": settings}
            is_new = not self.file.exists()
            pd.DataFrame([row]).to_csv(self.file, mode="a", header=is_new, index=False, float_format="%.6g")


@dataclass
class Search:
    """One scheme's search.

    Attributes:
        job: The scheme's job, with the settings to start from.
        trials: The trials on which each setting is tried.
        runs: The most settings to try.
        log: The settings that have been tried.
        patience: The share of the rounds within which the target must be reached.
        air_seconds: If given, a setting is scored by its accuracy after this air time.
        best: The best settings so far.
        best_score: Their score.
    """

    job: Job
    trials: list[Trial]
    runs: int
    log: Log = field(default_factory=Log)
    patience: float = PATIENCE
    air_seconds: float | None = None
    best: Settings = field(default_factory=dict)
    best_score: Score = NO_SCORE

    def run(self) -> None:
        """Search until no move helps, or the runs are used up."""
        self.best = self._first_settings()
        self.helps(self.best)
        singles: list[Move] = [{key: 1} for key in LADDERS]
        moves = [*singles[:5], *PAIRS, *singles[5:]]
        before = None
        while before != self.best:
            before = self.best
            for move in moves:
                if not self._climb(move):
                    self._climb({key: -step for key, step in move.items()})

    def _first_settings(self) -> Settings:
        """Return the scheme's own value of each key, with what a missing one stands for."""
        scheme = self.job.scheme
        settings = {key: getattr(scheme, key) for key in LADDERS}
        settings["participants"] = scheme.participants or max(self.job.settings.group_sizes)
        settings["server_momentum"] = scheme.server_momentum or 0.0
        settings["pilots"] = scheme.pilots or self.job.radio.pilots
        settings["max_power_dbm"] = round(10 * math.log10(self.job.scenario.max_power.max()))
        return settings

    def _climb(self, move: Move) -> bool:
        """Repeat a move for as long as it helps, and tell whether it did."""
        start = self.best
        while (settings := self._moved(move)) and self.helps(settings):
            pass
        return self.best is not start

    def _moved(self, move: Move) -> Settings | None:
        """Return the best settings after a move, or None at a ladder's end or on a key with no effect."""
        settings = dict(self.best)
        idle = with_settings(self.job.scheme, settings).idle_keys()
        for key, step in move.items():
            values = LADDERS[key]
            if key in idle:
                return None
            if settings[key] not in values:
                # A number between two steps joins the ladder. A free side channel stays as it is.
                if isinstance(settings[key], str):
                    return None
                values = sorted([settings[key], *filter(None, values)])
            place = values.index(settings[key]) + step
            if not 0 <= place < len(values):
                return None
            settings[key] = values[place]
        return settings if self._is_worth_a_run(settings, move) else None

    def _is_worth_a_run(self, settings: Settings, move: Move) -> bool:
        scheme = self.job.scheme
        sizes = self.job.settings.group_sizes
        is_quick = scheme.access or scheme.solver in ("truncated-inversion", "blind")
        most = max(sizes) if is_quick or designs_at_once(scheme, ()) else min(MOST_DESIGNED, max(sizes))
        schedules_everyone = settings["participants"] >= max(sizes)
        return settings["participants"] <= most and not ("scheduler" in move and schedules_everyone)

    def helps(self, settings: Settings) -> bool:
        """Run some settings, and keep them if they are the best so far."""
        try:
            schemes = {self.job.scheme_name: with_settings(self.job.scheme, settings)}
            job = replace(self.job, settings=replace(self.job.settings, schemes=schemes))
            check_settings(job.scenario)
        except InputError:
            return False
        text = self.written(settings)
        if text not in self.log.scores:
            if len(self.log.scores) >= self.runs:
                return False
            score = self._score_within(job, self.air_seconds) if self.air_seconds else self._score(job)
            self.log.add(text, score)
        if self.log.scores[text] >= self.best_score:
            return False
        self.best = settings
        self.best_score = self.log.scores[text]
        return True

    def _score_within(self, job: Job, air_seconds: float) -> Score:
        """Return how far the mean accuracy is below 100% after this air time."""
        accuracies = []
        for trial in self.trials:
            for rows in rounds_of(replace(job, trial=trial.number), trial.workspace):
                if air_seconds_by_round(rows).sum() >= air_seconds:
                    break
            accuracies.append(np.nan_to_num(accuracy_within(rows, air_seconds)))
        return Score(1 - statistics.fmean(accuracies), air_seconds)

    def _score(self, job: Job) -> Score:
        """Stop at the first trial that misses its target, or once the mean can no longer be the best."""
        best = math.inf if self.best_score.shortfall else self.best_score.air_seconds
        times: list[float] = []
        for trial in self.trials:
            allowed = min(SLOWEST_TRIAL * best, len(self.trials) * best - sum(times))
            score = self._train(job, trial, allowed)
            if score.shortfall:
                return score
            times.append(score.air_seconds)
        return Score(0.0, statistics.fmean(times))

    def _train(self, job: Job, trial: Trial, allowed: float) -> Score:
        """Stop at the target, or once the run has taken more air time than `allowed`."""
        for rows in rounds_of(replace(job, trial=trial.number), trial.workspace):
            air_seconds = cost_of_targets(rows, trial.targets)["air_seconds"]
            if not math.isnan(air_seconds):
                return Score(0.0, air_seconds)
            spent = air_seconds_by_round(rows).sum()
            if spent > allowed or rows["round"].max() >= self.patience * job.settings.rounds:
                break
        best_accuracy = rows.groupby("group")["test_accuracy"].max().fillna(0)
        return Score((trial.targets - best_accuracy).max(), spent)

    def written(self, settings: Settings) -> str:
        """Return the settings that have an effect as a line of YAML."""
        idle = with_settings(self.job.scheme, settings).idle_keys()
        keys = {key: value for key, value in settings.items() if key not in idle}
        keys["keep"] = f"1/{round(1 / settings['keep'])}"
        if "pilot_power_dbm" not in idle:
            keys["pilot_power_dbm"] = settings["max_power_dbm"]
        return yaml.dump(keys, default_flow_style=True, sort_keys=False, width=1000).strip()


def main() -> None:
    """Tune the schemes of one case."""
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("config")
    parser.add_argument("overrides", nargs="*")
    parser.add_argument("--runs", type=int, default=20, help="the most settings to try for each scheme")
    parser.add_argument("--trials", type=int, default=2, help="the trials on which to try each setting")
    parser.add_argument("--schemes", nargs="+", help="tune only these")
    parser.add_argument("--air-ms", type=float, help="look for the best accuracy within this air time")
    parser.add_argument("--out", type=Path, help="a CSV file for all that is tried")
    arguments = parser.parse_args()
    experiment = load_config(arguments.config, [*arguments.overrides, "trials=1"])
    jobs = plan_jobs(experiment)
    references = [job for job in jobs if not job.scheme.has_radio]
    if len(references) != 1:
        parser.error("name one case, with error-free among its schemes")

    LINKS["mmse"] = LINKS["tdma"] = SampledDigitalLink()
    trials = [trial_of(references[0], number) for number in range(arguments.trials)]
    for job in jobs:
        name = job.scheme_name
        if job.scheme.has_radio and name in (arguments.schemes or [name]):
            runs = 2 * arguments.runs if job.scheme.access else arguments.runs
            search = Search(job, trials, runs, Log(experiment.case or "", name, arguments.out))
            if arguments.air_ms:
                search.air_seconds = arguments.air_ms / 1000
            search.run()
            print(f"schemes.{name}: {search.written(search.best)}  # {search.best_score}", flush=True)


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
