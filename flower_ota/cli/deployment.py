"""The commands that run Flower's server and its nodes as separate processes, on one machine or several."""

from pathlib import Path
from typing import Annotated

import typer

from flower_ota.cli.experiments import choose_folder
from flower_ota.cli.terminal import (
    Config,
    Out,
    Overrides,
    Resume,
    TensorBoard,
    closing_table,
    guarded,
    progress_bar,
    resumable,
)

Address = Annotated[
    str,
    typer.Option(metavar="HOST:PORT", help="The address of the SuperLink, which is Flower's server process."),
]
Authority = Annotated[
    Path | None,
    typer.Option(
        metavar="FILE", help="Connect with TLS, and trust this ca.crt. Without it, nothing is encrypted."
    ),
]


def deploy(
    config: Config,
    overrides: Overrides = None,
    out: Out = None,
    nodes: Annotated[int, typer.Option(metavar="N", min=1, help="Start this many SuperNodes.")] = 3,
    resume: Resume = False,
    tensorboard: TensorBoard = False,
) -> None:
    """Run an experiment on Flower processes on this machine.

    The command starts a SuperLink, which is Flower's server process, and SuperNodes, which hold the
    devices. It stops them when the run ends.
    """
    with guarded():
        from flower_ota.config.loader import load_config
        from flower_ota.engines.flower import run_on_processes

        experiment = load_config(config, overrides or [])
        folder = choose_folder(config, out, resume)
        with closing_table(folder), resumable(folder), progress_bar(Path(config).name) as progress:
            run_on_processes(experiment, folder, nodes, resume, progress, tensorboard)


def submit(
    config: Config,
    overrides: Overrides = None,
    superlink: Address = "127.0.0.1:8000",
    root_certificates: Authority = None,
    out: Annotated[
        str | None,
        typer.Option(metavar="DIR", help="Write the results to this folder on the SuperLink's machine."),
    ] = None,
    tensorboard: TensorBoard = False,
) -> None:
    """Run an experiment on a SuperLink that is already running.

    Submitting the same experiment again resumes it.
    """
    with guarded():
        from flower_ota.config.loader import load_config
        from flower_ota.engines.control import SuperLink
        from flower_ota.engines.submission import submit_experiment
        from flower_ota.results.settings import lasting_folder_name

        experiment = load_config(config, overrides or [])
        run_config = {
            "out": out or lasting_folder_name(config, experiment),
            "resume": True,
            "tensorboard": tensorboard,
            "out-may-change": out is None,
        }
        submit_experiment(experiment, SuperLink(superlink, root_certificates), run_config, echo=True)


def keys(
    folder: Annotated[
        Path, typer.Argument(metavar="DIR", help="The folder in which to write the keys.")
    ] = Path("keys"),
    host: Annotated[
        list[str] | None,
        typer.Option(
            metavar="NAME",
            help="A name or address at which the nodes reach the server. Repeat it for several.",
        ),
    ] = None,
    nodes: Annotated[
        int, typer.Option(metavar="N", min=1, max=1000, help="Make keys for this many nodes.")
    ] = 3,
) -> None:
    """Make a TLS certificate for the server and a key for each node."""
    with guarded():
        from flower_ota.deploy.keys import write_keys

        write_keys(folder.expanduser(), host or [], nodes)
        print(
            f"Wrote {folder}/server, which stays on this machine, and one folder for each of the {nodes} "
            "nodes. Copy each node's folder to its machine."
        )


def register(
    folder: Annotated[
        Path, typer.Argument(metavar="DIR", help="The folder with the nodes' public keys, as .pub files.")
    ],
    superlink: Address = "127.0.0.1:8000",
    root_certificates: Authority = None,
    wait: Annotated[
        float, typer.Option(metavar="SECONDS", min=0, help="Wait this long for the SuperLink to start.")
    ] = 0,
) -> None:
    """Tell a SuperLink which nodes may join it.

    The SuperLink forgets them when it stops, so register them again after a restart.
    """
    with guarded():
        from flower_ota.deploy.keys import register_nodes
        from flower_ota.engines.control import SuperLink

        link = SuperLink(superlink, root_certificates)
        link.wait(wait)
        print(f"{register_nodes(folder, link)} nodes are registered.")


def gateway(
    folder: Annotated[
        Path, typer.Argument(metavar="DIR", help="The folder with the server's keys, such as keys/server.")
    ],
    superlink: Address = "127.0.0.1:8000",
    host: Annotated[str, typer.Option(metavar="ADDRESS", help="Listen on this address.")] = "127.0.0.1",
    port: Annotated[int, typer.Option(min=1, max=65535, help="Listen on this port.")] = 8443,
) -> None:
    """Let nodes on other machines reach a SuperLink.

    The gateway passes on only the nodes' traffic, so nobody can submit runs or register keys through it.
    """
    with guarded():
        from flower_ota.deploy.gateway import serve

        serve(folder, superlink, host, port)
