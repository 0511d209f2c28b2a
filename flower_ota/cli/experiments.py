"""The commands that run experiments and report on them."""

from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

from flower_ota.channel.checks import InputError
from flower_ota.cli.terminal import (
    Config,
    Out,
    Overrides,
    Resume,
    TensorBoard,
    Workers,
    closing_table,
    guarded,
    progress_bar,
    resumable,
)


class Engine(StrEnum):
    """The ways in which the server can reach its devices."""

    LOCAL = "local"
    FLOWER = "flower"


def choose_folder(config: str, out: Path | None, resume: bool) -> Path:
    """Return the folder for a run's results.

    That is `out` if it is given. Otherwise a resumed run uses the results folder that holds `config`, and
    any other run gets a new folder in results/.
    """
    from flower_ota.results.folder import new_folder_name

    if out is not None:
        return out.expanduser().resolve()
    if not resume:
        return new_folder_name(config, Path("results").resolve())
    named = Path(config).expanduser().resolve()
    folder = named if named.is_dir() else named.parent
    if not (folder / "run.json").is_file():
        raise InputError("--resume: it needs the folder of the run to continue. Name that with --out.")
    return folder


def run(
    config: Config,
    overrides: Overrides = None,
    out: Out = None,
    engine: Annotated[
        Engine,
        typer.Option(
            case_sensitive=False,
            help="Choose how the server reaches the devices. The local engine calls them directly, and the "
            "flower engine runs them in Flower's simulation, through `flwr run`.",
        ),
    ] = Engine.LOCAL,
    workers: Workers = None,
    ray_address: Annotated[
        str | None, typer.Option(metavar="ADDRESS", help="Run the jobs on the Ray cluster at this address.")
    ] = None,
    resume: Resume = False,
    tensorboard: TensorBoard = False,
    no_report: Annotated[
        bool,
        typer.Option(
            "--no-report",
            help="Skip report.html, its figures and the summary tables such as summary.csv. "
            "`flower-ota report` can make them later.",
        ),
    ] = False,
) -> None:
    """Run an experiment, and write its results and a report.

    An experiment trains each scheme, which is a way to send the devices' updates to the server, once for
    each trial and sweep point. Each such training is a job. For example:

    \b
      flower-ota run quickstart rounds=10 radio.max_power_dbm=0
    """
    with guarded():
        from flower_ota.config.loader import load_config

        if engine is Engine.FLOWER and ray_address:
            raise InputError("--ray-address: only the local engine can use it. Leave out --engine flower.")
        experiment = load_config(config, overrides or [])
        folder = choose_folder(config, out, resume)
        with closing_table(folder), resumable(folder), progress_bar(Path(config).name) as progress:
            if engine is Engine.FLOWER:
                from flower_ota.engines.flower import run_in_simulation

                run_in_simulation(experiment, folder, workers, resume, progress, tensorboard, not no_report)
            else:
                from flower_ota.engines.local import run_experiment

                run_experiment(
                    experiment,
                    folder,
                    workers=workers,
                    ray_address=ray_address,
                    resume=resume,
                    on_progress=progress,
                    tensorboard=tensorboard,
                    report=not no_report,
                )


def reproduce(
    words: Annotated[
        list[str] | None,
        typer.Argument(
            metavar="[NAME]... [KEY=VALUE]...",
            help="The parts to reproduce: maps, convergence, mse, accuracy, fronthaul, theorem, or a single "
            "config such as mse-g3-mode2. By default all are run. Each KEY=VALUE changes every config.",
        ),
    ] = None,
    out: Out = None,
    quick: Annotated[
        bool, typer.Option("--quick", help="Use only a few trials and rounds, to finish sooner.")
    ] = False,
    workers: Workers = None,
    resume: Resume = False,
) -> None:
    """Reproduce the paper's results, and check its claims."""
    with guarded():
        from flower_ota.report.console import show
        from flower_ota.reproduce.run import Reproduction

        names = [word for word in words or [] if "=" not in word]
        overrides = [word for word in words or [] if "=" in word]
        folder = choose_folder("reproduction", out, resume)
        with resumable(folder):
            claims = Reproduction(names, overrides, folder, quick).run(workers, resume, progress_bar)
        if claims.rows:
            show(claims)
        print(f"Results: {folder}\nReport:  {folder / 'report.html'}")


def report(
    folders: Annotated[
        list[Path],
        typer.Argument(
            metavar="DIR...", help="One or more results folders. Their runs need not be finished."
        ),
    ],
    out: Annotated[
        Path | None,
        typer.Option(
            metavar="DIR",
            help="Write the report into this folder. The default is the results folder itself, or a new "
            "folder if there are several.",
        ),
    ] = None,
) -> None:
    """Write a run's report again, or compare several runs."""
    with guarded():
        from flower_ota.report.failures import explained_failure
        from flower_ota.report.page import write_report

        if out and (out / "run.json").exists() and [path.resolve() for path in folders] != [out.resolve()]:
            raise InputError(
                f"--out: {out} holds another run, whose report would be lost. Name a new folder."
            )
        target = choose_folder("report", out or (folders[0] if len(folders) == 1 else None), resume=False)
        with explained_failure("The report", target):
            print(f"Report: {write_report(folders, target)}")
