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
    """How the server reaches its devices."""

    LOCAL = "local"
    FLOWER = "flower"


def choose_folder(config: str, out: Path | None, resume: bool) -> Path:
    """Return `out`; or, to resume, the results folder that CONFIG names; or else a new folder."""
    from flower_ota.results.folder import new_folder_name

    if out is not None:
        return out.expanduser().resolve()
    if not resume:
        return new_folder_name(config, Path("results").resolve())
    named = Path(config).expanduser().resolve()
    folder = named if named.is_dir() else named.parent
    if not (folder / "run.json").is_file():
        raise InputError("--resume: it needs the folder to go on with. Name that with --out.")
    return folder


def run(
    config: Config,
    overrides: Overrides = None,
    out: Out = None,
    engine: Annotated[
        Engine, typer.Option(case_sensitive=False, help="Call the devices directly, or through `flwr run`.")
    ] = Engine.LOCAL,
    workers: Workers = None,
    ray_address: Annotated[
        str | None, typer.Option(metavar="A", help="Run the jobs on this Ray cluster.")
    ] = None,
    resume: Resume = False,
    tensorboard: TensorBoard = False,
) -> None:
    """Run an experiment, and write its results and report."""
    with guarded():
        from flower_ota.config.loader import load_config

        if engine is Engine.FLOWER and ray_address:
            raise InputError("--ray-address: it is for the local engine's jobs. Leave out --engine flower.")
        experiment = load_config(config, overrides or [])
        folder = choose_folder(config, out, resume)
        with closing_table(folder), resumable(folder), progress_bar(Path(config).name) as progress:
            if engine is Engine.FLOWER:
                from flower_ota.engines.flower import run_in_simulation

                run_in_simulation(experiment, folder, workers, resume, progress, tensorboard)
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
                )


def reproduce(
    words: Annotated[
        list[str] | None,
        typer.Argument(
            metavar="[NAME]... [KEY=VALUE]...",
            help="maps, convergence, mse, accuracy, fronthaul, theorem, or one config such as mse-g3-mode2. "
            "By default all. Changes apply to every config.",
        ),
    ] = None,
    out: Out = None,
    quick: Annotated[
        bool, typer.Option("--quick", help="A reduced run, with few trials and rounds.")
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
        list[Path], typer.Argument(metavar="DIR...", help="Results folders, finished or not.")
    ],
    out: Annotated[
        Path | None,
        typer.Option(
            metavar="DIR", help="Where to write. By default DIR itself, or a new folder for several."
        ),
    ] = None,
) -> None:
    """Write the report again, or compare several runs."""
    with guarded():
        from flower_ota.report.failures import explained_failure
        from flower_ota.report.page import write_report

        if out and (out / "run.json").exists() and [path.resolve() for path in folders] != [out.resolve()]:
            raise InputError(f"--out: {out} holds a run and its own report. Name a new folder.")
        target = choose_folder("report", out or (folders[0] if len(folders) == 1 else None), resume=False)
        with explained_failure("The report", target):
            print(f"Report: {write_report(folders, target)}")
