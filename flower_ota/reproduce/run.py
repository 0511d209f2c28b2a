"""The command `flower-ota reproduce`, which runs the paper's experiments and writes one report on them."""

import time
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from pathlib import Path

import pandas as pd

from flower_ota.channel.checks import InputError, choice
from flower_ota.config.loader import load_config, to_yaml
from flower_ota.config.schema import Experiment
from flower_ota.config.shipped import CONFIGS
from flower_ota.engines.local import run_experiment
from flower_ota.experiment.driver import OnProgress
from flower_ota.experiment.preflight import preflight
from flower_ota.report.curves import BANDS
from flower_ota.report.page import Section, write_page
from flower_ota.report.style import house_style, save
from flower_ota.report.tables import Table
from flower_ota.reproduce.accuracy import accuracy
from flower_ota.reproduce.convergence import convergence
from flower_ota.reproduce.fronthaul import fronthaul
from flower_ota.reproduce.maps import maps
from flower_ota.reproduce.mse import mse
from flower_ota.reproduce.part import Part
from flower_ota.results.files import write_text
from flower_ota.results.folder import ResultsFolder, locked
from flower_ota.results.reading import Results, read_results
from flower_ota.results.summary import to_csv
from flower_ota.training.workspace import Workspace

ProgressBar = Callable[[str], AbstractContextManager[OnProgress]]

_CASES = {f"g{groups}-mode{mode}": (groups, mode) for groups in (1, 3) for mode in (1, 2)}
RESULTS = {
    "maps": ["maps"],
    "convergence": ["convergence"],
    "mse": [f"mse-{case}" for case in _CASES],
    "accuracy": [f"accuracy-{case}" for case in _CASES],
    "fronthaul": ["fronthaul"],
    "theorem": ["theorem"],
}
_QUICK = {
    "convergence": ["trials=3"],
    "mse": ["trials=3", "sweep.radio.max_power_dbm=[-20,0,20,30,40]"],
    "accuracy": ["trials=2", "rounds=40", "evaluate_every=5"],
    "theorem": ["trials=3"],
}
_REDUCED = (
    "Reduced run: it has fewer trials and rounds than the paper, so its verdicts are only a first look."
)


def _kind(config: str) -> str:
    return config.partition("-")[0]


def _load(config: str, overrides: Sequence[str], quick: bool) -> Experiment:
    own = list(_QUICK.get(_kind(config), [])) if quick else []
    # The paper's own solver would make every round of these long trainings slow.
    if _kind(config) == "accuracy":
        own.append("scheme_overrides.solver=quasi-newton")
    words = [*own, *overrides]
    if config == "theorem":
        # This is imported late because it imports PyTorch.
        from flower_ota.reproduce.convex_task import constants

        words.append(f"group_overrides.learning_rate={1 / constants()[0]!r}")
    return load_config(CONFIGS / "paper" / f"{config}.yaml", words)


class Reproduction:
    """A reproduction of some or all of the paper's results.

    Args:
        names: The results to make: keys of `RESULTS`, or single configs such as `mse-g1-mode2`. With none,
            all are made.
        overrides: Changes to every config, each as KEY=VALUE.
        out: The folder for the report. Each experiment gets its own results folder inside it.
        quick: Whether to run fewer trials, rounds and powers, for a first look.
    """

    def __init__(self, names: Sequence[str], overrides: Sequence[str], out: Path, quick: bool) -> None:
        every = [config for configs in RESULTS.values() for config in configs]
        chosen = {
            choice("NAME", name.removeprefix("paper/"), dict.fromkeys([*RESULTS, *every])) for name in names
        }
        wanted = [config for config in every if not chosen or {config, _kind(config)} & chosen]
        self._experiments = {config: _load(config, overrides, quick) for config in wanted}
        self._out, self._finished = out, list[Path]()
        changed = f"Changed from the paper's settings: {' '.join(overrides)}."
        self._warnings = [_REDUCED] * quick + [changed] * bool(overrides)

    def run(self, workers: int | None, resume: bool, progress_bar: ProgressBar) -> Table:
        """Run the experiments, write the report, and return the table of the paper's claims."""
        if self._out.exists() and not resume and (self._out.is_file() or any(self._out.iterdir())):
            raise InputError(f"{self._out}: it is not empty. Give --out a new folder, or add --resume.")
        if (self._out / "run.json").exists():
            raise InputError(
                f"{self._out}: it holds the results of a single run, and not a reproduction. Give --out a "
                "new folder, or that of an earlier reproduction."
            )
        for config, experiment in self._experiments.items():
            folder = ResultsFolder(self._out / config, experiment)
            folder.check_writable(resume)
            if config != "maps":
                preflight(folder.jobs, Workspace())
        began = time.monotonic()
        with locked(self._out), house_style():
            kinds = dict.fromkeys(map(_kind, self._experiments))
            parts = [self._make(kind, workers, progress_bar) for kind in kinds]
            return self._write(parts, time.monotonic() - began)

    def _train(self, config: str, workers: int | None, progress_bar: ProgressBar) -> Results:
        with progress_bar(config) as progress:
            folder = run_experiment(
                self._experiments[config],
                self._out / config,
                workers=workers,
                resume=True,
                reuse=self._finished,  # Error-free training is the same in both modes.
                on_progress=progress,
            )
        self._finished = [folder]
        return read_results(folder)

    def _make(self, kind: str, workers: int | None, progress_bar: ProgressBar) -> Part:
        if kind in ("mse", "accuracy"):
            configs = {
                case: f"{kind}-{name}"
                for name, case in _CASES.items()
                if f"{kind}-{name}" in self._experiments
            }
            runs = {case: self._train(config, workers, progress_bar) for case, config in configs.items()}
            return mse(runs) if kind == "mse" else accuracy(runs)
        if kind == "theorem":
            # This is imported late because it imports PyTorch.
            from flower_ota.reproduce.theorem import theorem

            return theorem(self._train(kind, workers, progress_bar))
        if kind == "convergence":
            with progress_bar(kind) as progress:
                return convergence(self._experiments[kind], progress)
        return (maps if kind == "maps" else fronthaul)(self._experiments[kind])

    def _write(self, parts: list[Part], seconds: float) -> Table:
        intro = f"Made in {seconds / 60:.1f} minutes. {BANDS}"
        sections = [Section("", self._warnings, [intro])]
        for part in parts:
            pictures = [
                save(figure, self._out / "figures" / name, text)
                for name, (figure, text) in part.figures.items()
            ]
            sections.append(
                Section(part.title, paragraphs=[part.text], pictures=pictures, tables=part.tables)
            )
            for name, frame in part.data.items():
                write_text(self._out / "tables" / f"{name}.csv", to_csv(frame))
        rows = [
            [claim.statement, claim.test, claim.evidence, claim.verdict]
            for part in parts
            for claim in part.claims
        ]
        frame = pd.DataFrame(rows, columns=["Claim", "Test", "Measured", "Verdict"])
        write_text(self._out / "tables" / "claims.csv", to_csv(frame))
        note = "These are checks of the paper's statements, not of its curves."
        claims = Table.of("The paper's claims", frame, " ".join([note, *self._warnings]))
        settings = {config: to_yaml(experiment) for config, experiment in self._experiments.items()}
        sections += [Section("Verdicts", tables=[claims])] * bool(rows) + [
            Section("Settings", settings=settings)
        ]
        title = "Reproduction of arXiv:2501.17874" + " (reduced)" * (_REDUCED in self._warnings)
        write_page(self._out / "report.html", title, sections)
        return claims
