"""Reading the pyproject.toml of a user's Flower app, so that the app can run as a group.

A Flower app is a folder whose pyproject.toml names a ServerApp and a ClientApp. Its run config is the table
`[tool.flwr.app.config]`, from which the app reads settings such as its number of rounds. An experiment can
change those settings through `rounds`, and through a group's `learning_rate` and `app_config`.
"""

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
    """Return a nested config with dotted keys, as Flower gives it to an app. Errors begin with `source`."""
    # Flower is slow to import, and a run without apps does not need it.
    from flower_ota.strategies.apps.flower_internals import flatten_dict

    try:
        return dict(flatten_dict(config))
    except ValueError as error:
        raise InputError(f"{source}: {error}") from None


@dataclass(frozen=True)
class AppProject:
    """The contents of the table `[tool.flwr]` in an app's pyproject.toml.

    Attributes:
        config: The app's run config, with nested tables flattened into dotted keys.
        components: Where the app's `serverapp` and `clientapp` are imported from.
        nodes: The `num-supernodes` of the app's default federation, which apps for older Flower versions
            state.
    """

    config: dict[str, Any]
    components: dict[str, str]
    nodes: int | None = None

    @classmethod
    def read(cls, file: Path, read: Callable[[Path], bytes] = Path.read_bytes) -> "AppProject":
        """Read a pyproject.toml, whose bytes are fetched with the function `read`."""
        try:
            flwr = tomllib.loads(read(file).decode("utf-8-sig")).get("tool", {}).get("flwr", {})
        except OSError as error:
            raise InputError(
                f"app: {file} cannot be read ({error.strerror}). Name the folder that holds the app's "
                "pyproject.toml."
            ) from None
        except ValueError as error:
            raise InputError(f"app: {file} is not valid TOML ({error}). Correct the file.") from None
        app = flwr.get("app", {})
        federations = flwr.get("federations", {})
        nodes = federations.get(federations.get("default"), {}).get("options", {}).get("num-supernodes")
        return cls(_flat(app.get("config", {}), str(file)), app.get("components", {}), nodes)

    def keys_like(self, names: tuple[str, ...]) -> list[str]:
        """Return the keys of the run config whose last part is one of `names`, spelled with - or _."""
        return [key for key in self.config if key.rpartition(".")[2].replace("_", "-") in names]

    def run_config(self, group: Group, rounds: int) -> dict[str, Any]:
        """Return the run config with which the app runs in an experiment.

        It is the app's own run config, changed by the group's `learning_rate` and `app_config`. An app that
        runs with its own server is also given the experiment's `rounds`, unless `app_config` sets that
        number.
        """
        changes = _flat(group.app_config, "app_config")
        config = dict(self.config)
        for key in changes.keys() - config.keys():
            hint = suggestion(key, config) if config else "The app's [tool.flwr.app.config] is empty."
            # A ClientApp that runs without its server may read keys that no file lists, so only a likely
            # misspelling is refused for it.
            if group.app or hint.startswith("Did"):
                raise InputError(f"app_config: the app has no key '{key}'. {hint}")
        rates = self.keys_like(_RATES)
        if group.app and group.learning_rate is not None:
            if len(rates) != 1:
                problem = (
                    f"could be meant for the app's key {' or '.join(rates)}"
                    if rates
                    else "has no key in the app's config"
                )
                raise InputError(
                    f"learning_rate: it {problem}. Leave it out, and set the app's own key under app_config."
                )
            if rates[0] in changes:
                raise InputError(
                    f"learning_rate: app_config.{rates[0]} wins over it. Keep only one of the two."
                )
        if group.learning_rate is not None and len(rates) == 1:
            config[rates[0]] = group.learning_rate
        return config | dict.fromkeys(self.keys_like(_ROUNDS) if group.app else (), rounds) | changes

    def takes_rounds(self, group: Group) -> bool:
        """Tell whether the app has a key for its number of rounds, which `app_config` does not set."""
        keys = self.keys_like(_ROUNDS)
        return bool(keys) and not _flat(group.app_config, "app_config").keys() & set(keys)

    def rate(self, group: Group) -> float:
        """Return the learning rate that is sent to a ClientApp which runs without its own server.

        It is the group's rate if that is set, or else the one in the app's run config, or else the paper's.
        """
        if group.learning_rate is not None:
            return group.learning_rate
        rates = self.keys_like(_RATES)
        return cast(float, self.run_config(group, 0)[rates[0]]) if len(rates) == 1 else PAPERS_RATE


def nearest_project(file: Path, exists: Callable[[Path], bool] = Path.is_file) -> Path | None:
    """Return the pyproject.toml in the nearest folder above a file, or None if there is none."""
    return next(filter(exists, (folder / PROJECT for folder in file.parents)), None)


def is_app_folder(folder: Path) -> bool:
    """Tell whether a folder has a pyproject.toml, and has no config.yaml that describes an experiment."""
    return (folder / PROJECT).is_file() and not _holds_experiment(folder)


def _holds_experiment(folder: Path) -> bool:
    try:
        return "groups" in read_file(folder / "config.yaml")
    except InputError:
        return False


def refuse_script(folder: Path) -> None:
    """Refuse a folder that starts Flower from a script, and so is not a Flower app.

    Such a script cannot be run as a group. The error shows the line of the script in which the user can wrap
    the strategy with `over_the_air` instead.
    """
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
    """Return the expression that a call passes as the keyword `name`, unless it is missing or None."""
    values = [keyword.value for keyword in call.keywords if keyword.arg == name]
    return values[0] if values and ast.unparse(values[0]) != "None" else None


def _where_to_wrap(file: Path, start: ast.Call, calls: list[ast.Call]) -> str:
    """Return the advice on where a script should call `over_the_air`.

    Args:
        file: The script.
        start: Its call of `start_simulation` or `start_server`.
        calls: All the calls in the script, among which the construction of a server is looked for.
    """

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
