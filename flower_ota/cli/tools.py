"""The commands that do not train: `design`, `list` and `new-task`."""

import logging
import shutil
import textwrap
from pathlib import Path
from typing import Annotated

import typer

from flower_ota.cli.terminal import Overrides, guarded


def design(
    source: Annotated[Path, typer.Argument(metavar="IN", help="The .npz or .mat file with the channels.")],
    scheme: Annotated[
        str, typer.Option(metavar="NAME", help="Design for this scheme from `flower-ota list`.")
    ],
    out: Annotated[
        Path, typer.Option("--out", metavar="OUT", help="Write the design to this .npz or .mat file.")
    ],
    overrides: Overrides = None,
) -> None:
    """Design a scheme's transmitters and receiver for your channels.

    The command computes each device's transmit coefficient and each group's combiner, and trains nothing.
    Each KEY=VALUE changes a key of the scheme.
    """
    with guarded():
        from flower_ota.config.overrides import parse_overrides
        from flower_ota.config.paths import anchor_paths
        from flower_ota.config.schemes import preset
        from flower_ota.files.designs import design_file

        changes = anchor_paths(parse_overrides(overrides or []), Path.cwd())
        chosen = preset(scheme, **changes)
        results = design_file(source.expanduser(), chosen, out.expanduser())
        idle = chosen.idle_keys() | dict.fromkeys(("payload", "sketch_size"), "`design` sends nothing")
        for key in sorted(changes.keys() & idle.keys()):
            logging.getLogger("flower_ota").warning("%s: it has no effect, since %s.", key, idle[key])
        errors = ", ".join(f"{mse:.4g}" for mse in results["mse"])
        print(f"After {len(results['trace']) - 1} iterations, the MSE of each group is: {errors}.")
        print(f"Wrote {out}")


def list_all() -> None:
    """Show the built-in tasks, schemes and configs."""
    from flower_ota.config.schemes import presets
    from flower_ota.config.shipped import shipped_configs
    from flower_ota.tasks.builtin import describe_tasks

    schemes = {
        name: ", ".join(f"{key}={value}".lower() for key, value in keys.items())
        for name, keys in presets().items()
    }
    configs = {
        name: path.read_text("utf-8").partition("\n")[0].lstrip("# ")
        for name, path in shipped_configs().items()
    }
    width = max(60, shutil.get_terminal_size().columns)
    for title, entries in (("Tasks", describe_tasks()), ("Schemes", schemes), ("Configs", configs)):
        print(title)
        indent = 4 + max(map(len, entries))
        for name, text in entries.items():
            first = f"  {name}".ljust(indent)
            print(
                textwrap.fill(
                    text, width, initial_indent=first, subsequent_indent=" " * indent, break_on_hyphens=False
                )
            )
        print()


def new_task(
    name: Annotated[str, typer.Argument(metavar="NAME", help="The name of the new task, such as my_task.")],
) -> None:
    """Write a working example of a learning task, for you to edit.

    The task is written to NAME.py, and a config that runs it to NAME.yaml.
    """
    with guarded():
        from flower_ota.tasks.template import write_task

        code, config = write_task(Path(name).expanduser())
        print(f"Wrote {code} and {config}. Run it with:\n  flower-ota run '{config}'")
