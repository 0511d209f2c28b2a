"""A Flower app's pyproject.toml, and what a group's keys change in its run config."""

import ast
import itertools
import tomllib
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any, cast

from flower_ota.channel.checks import InputError, suggestion
from flower_ota.config.reader import read_file
from flower_ota.config.schema import PAPERS_RATE, Group

PROJECT = "pyproject.toml"
BEST_SCHEME = "level3-balanced"

_ROUNDS = ("num-server-rounds",)
_RATES = ("learning-rate", "lr")
_STARTS = ("start_simulation", "start_server")


def _flat(config: dict[str, Any], source: str) -> dict[str, Any]:
    # Flower is slow to import, and tasks need none of it.
    from flower_ota.strategies.apps.flower_internals import flatten_dict

    try:
        return dict(flatten_dict(config))
    except ValueError as error:
        raise InputError(f"{source}: {error}") from None


@dataclass(frozen=True)
class AppProject:
    """What `[tool.flwr]` says. `config` has Flower's dotted keys; `nodes` is an older app's own count."""

    config: dict[str, Any]
    components: dict[str, str]
    nodes: int | None = None

    @classmethod
    def read(cls, file: Path, read: Callable[[Path], bytes] = Path.read_bytes) -> "AppProject":
        """Read a pyproject.toml."""
        try:
            flwr = tomllib.loads(read(file).decode("utf-8-sig")).get("tool", {}).get("flwr", {})
        except OSError as error:
            raise InputError(
                f"app: {file} cannot be read ({error.strerror}). Name the app's folder."
            ) from None
        except ValueError as error:
            raise InputError(f"app: {file} is not valid TOML ({error}). Mend it.") from None
        app = flwr.get("app", {})
        federations = flwr.get("federations", {})
        nodes = federations.get(federations.get("default"), {}).get("options", {}).get("num-supernodes")
        return cls(_flat(app.get("config", {}), str(file)), app.get("components", {}), nodes)

    def keys_like(self, names: tuple[str, ...]) -> list[str]:
        """Return the keys whose last part is one of these, with - or _."""
        return [key for key in self.config if key.rpartition(".")[2].replace("_", "-") in names]

    def run_config(self, group: Group, rounds: int) -> dict[str, Any]:
        """Return the app's run config with the experiment's `rounds`, and the group's rate and changes."""
        changes = _flat(group.app_config, "app_config")
        config = dict(self.config)
        for key in changes.keys() - config.keys():
            hint = suggestion(key, config) if config else "The app's [tool.flwr.app.config] is empty."
            if group.app or hint.startswith("Did"):  # A ClientApp alone may read keys that no file lists.
                raise InputError(f"app_config: the app has no key '{key}'. {hint}")
        rates = self.keys_like(_RATES)
        if group.app and group.learning_rate is not None:
            if len(rates) != 1:
                problem = f"could be {' or '.join(rates)}" if rates else "has no key in the app's config"
                raise InputError(f"learning_rate: it {problem}. Leave it out, and use app_config.")
            if rates[0] in changes:
                raise InputError(f"learning_rate: app_config.{rates[0]} wins over it. Keep one.")
        if group.learning_rate is not None and len(rates) == 1:
            config[rates[0]] = group.learning_rate
        return config | dict.fromkeys(self.keys_like(_ROUNDS) if group.app else (), rounds) | changes

    def takes_rounds(self, group: Group) -> bool:
        """Tell whether the app is told the experiment's `rounds`."""
        keys = self.keys_like(_ROUNDS)
        return bool(keys) and not _flat(group.app_config, "app_config").keys() & set(keys)

    def rate(self, group: Group) -> float:
        """Return the `lr` for a ClientApp that runs without its server: the group's, else the app's own."""
        if group.learning_rate is not None:
            return group.learning_rate
        rates = self.keys_like(_RATES)
        return cast(float, self.run_config(group, 0)[rates[0]]) if len(rates) == 1 else PAPERS_RATE


def nearest_project(file: Path, exists: Callable[[Path], bool] = Path.is_file) -> Path | None:
    """Return the pyproject.toml that is nearest above a file."""
    return next(filter(exists, (folder / PROJECT for folder in file.parents)), None)


def is_app_folder(folder: Path) -> bool:
    """Tell whether a folder is a Flower app, and not one of results or with an experiment's config.yaml."""
    return (folder / PROJECT).is_file() and not _holds_experiment(folder)


def _holds_experiment(folder: Path) -> bool:
    try:
        return "groups" in read_file(folder / "config.yaml")
    except InputError:
        return False


def refuse_script(folder: Path) -> None:
    """Refuse a folder whose Flower code is a script and no app, and give the line that works there."""
    project = folder / PROJECT
    if not folder.is_dir() or _holds_experiment(folder):
        return
    if project.is_file() and AppProject.read(project).components:
        return
    for file in itertools.chain(*(sorted(folder.glob(f"{'*/' * depth}*.py")) for depth in range(3))):
        source = file.read_bytes()
        calls = _calls_in(source) if any(name.encode() in source for name in _STARTS) else []
        if start := next((call for call in calls if _function_name(call) in _STARTS), None):
            raise InputError(
                f"{folder}: it holds a script that calls {_function_name(start)}, and no Flower app: no "
                f"pyproject.toml names [tool.flwr.app.components]. {_where_to_wrap(file, start, calls)}, "
                "after `from flower_ota import over_the_air`. Then run the script as its README says."
            )


def _calls_in(source: bytes) -> list[ast.Call]:
    try:
        tree = ast.parse(source)
    except (SyntaxError, ValueError):
        return []
    return [node for node in ast.walk(tree) if isinstance(node, ast.Call)]


def _function_name(call: ast.Call) -> str:
    return ast.unparse(call.func).rpartition(".")[2]


def _argument(call: ast.Call, name: str) -> ast.expr | None:
    values = [keyword.value for keyword in call.keywords if keyword.arg == name]
    return values[0] if values and ast.unparse(values[0]) != "None" else None


def _where_to_wrap(file: Path, start: ast.Call, calls: list[ast.Call]) -> str:
    """Return the advice for a script that has these `calls`, and starts Flower with the call `start`."""

    def advice(call: ast.Call) -> str:
        strategy = _argument(call, "strategy")
        name = ast.unparse(strategy) if isinstance(strategy, ast.Name | ast.Attribute) else "..."
        line = (strategy or call).lineno
        return f'{file}, line {line}, write strategy=over_the_air({name}, "{BEST_SCHEME}")'

    if _argument(start, "server") is None:
        return f"In {advice(start)}"
    reason = (
        f"The call in {file}, line {start.lineno}, passes server=, and Flower then ignores its strategy=."
    )
    servers = [call for call in calls if "Server" in _function_name(call) and _argument(call, "strategy")]
    if len(servers) == 1:
        return f"{reason} So in {advice(servers[0])}"
    return f'{reason} So build that server with strategy=over_the_air(..., "{BEST_SCHEME}")'


def experiment_for(folder: Path) -> dict[str, Any]:
    """Return the config that compares the main schemes on one app, for the app's own number of rounds."""
    project = AppProject.read(folder / PROJECT)
    group = {"app": str(folder), "devices": project.nodes or Group.devices}
    keys = project.keys_like(_ROUNDS)
    rounds = {"rounds": project.config[keys[0]]} if keys else {}
    return {**rounds, "schemes": ["error-free", "level3", BEST_SCHEME], "groups": {"app": group}}
