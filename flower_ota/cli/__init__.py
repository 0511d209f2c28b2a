"""The `flower-ota` command. Each subcommand imports what it needs only when it runs, so `--help` is quick."""

import io
import sys
from typing import Annotated

import typer

from flower_ota import __version__
from flower_ota.cli import deployment, experiments, output, tools
from flower_ota.cli.command import Command

app = typer.Typer(
    help="Simulate federated learning in which devices send their updates at the same time, and the radio "
    "channel adds them up. The system model is that of arXiv:2501.17874. To begin, try `flower-ota run "
    "quickstart`.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)
for command in (experiments.run, experiments.reproduce, experiments.report, output.plot, output.table):
    app.command(cls=Command)(command)
for tool in (tools.design, tools.new_task):
    app.command(cls=Command)(tool)
app.command("list")(tools.list_all)
for service in (
    deployment.deploy,
    deployment.submit,
    deployment.keys,
    deployment.register,
    deployment.gateway,
):
    app.command(cls=Command)(service)


def _show_version(is_asked: bool) -> None:
    if is_asked:
        print(f"flower-ota {__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool,
        typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version and exit."),
    ] = False,
) -> None:
    pass


def main() -> None:
    """Run the command line."""
    if isinstance(sys.stdout, io.TextIOWrapper):  # a terminal without ± must not fail a finished run
        sys.stdout.reconfigure(errors="replace")
    app(prog_name="flower-ota")
