"""Building the parts of one job's Flower apps: their folders, their clients and their servers."""

import contextlib
import functools
import tempfile
from collections.abc import Callable
from pathlib import Path

from flower_ota.config.apps import PROJECT, AppProject, nearest_project
from flower_ota.config.jobs import Job
from flower_ota.hosting.app_group import AppGroup
from flower_ota.hosting.client_group import ClientGroup, first_model
from flower_ota.hosting.clients import AppClients
from flower_ota.hosting.folder import AppFolder
from flower_ota.hosting.server import AppServer
from flower_ota.strategies.apps.patches import patch_flower
from flower_ota.tasks.task import GroupPlace
from flower_ota.training.groups import GroupServer
from flower_ota.training.workspace import within_group
from flower_ota.usercode.loading import Loaded
from flower_ota.usercode.modules import Mirror
from flower_ota.usercode.sources import Sources


class AppSetup:
    """Builds the Flower apps of one job. `group_server` and `clients` take the index of a group.

    Args:
        job: The job.
        places: Each group's settings, and the position of its devices among all.
        sources: The copies of the user's files.
        load: Imports the user's code that a key of a group names. It takes the group's index, the key, and
            the mirrored folder from which to import.
        scratch: The folder in which the apps work. By default it is a temporary one.
    """

    def __init__(
        self,
        job: Job,
        places: list[GroupPlace],
        sources: Sources,
        load: Callable[[int, str, Mirror], Loaded],
        scratch: Path | None,
    ) -> None:
        patch_flower()
        self._rounds = job.settings.rounds
        self._names = list(job.settings.groups)
        self._places = places
        self._sources = sources
        self._load_into = load
        self._scratch = scratch
        self._closing = contextlib.ExitStack()
        self._folder = functools.cache(self._new_folder)
        self.clients = functools.cache(self._new_clients)

    def close(self) -> None:
        """Stop watching the apps' folders, and delete the temporary folder if this object has made one."""
        self._closing.close()

    def group_server(self, index: int) -> GroupServer:
        """Return a new server side: the app's own ServerApp, or plain averaging for a ClientApp alone."""
        name = self._names[index]
        place = self._places[index]
        clients = self.clients(index)
        project = self._project(index)
        folder = self._folder(index)
        with within_group(name):
            if place.group.app:
                run_config = project.run_config(place.group, self._rounds)
                server = AppServer(self._load(index, "serverapp"), place, run_config, folder.mirror.folder)
                return AppGroup(name, place, server, folder, project.takes_rounds(place.group))
            factory = self._load(index, "model")
            with contextlib.chdir(folder.mirror.folder), factory.space:
                model = first_model(factory.loaded, place)
            return ClientGroup(name, place, model, project.rate(place.group), clients.is_older, folder)

    def _new_clients(self, index: int) -> AppClients:
        place = self._places[index]
        with within_group(self._names[index]):
            app = self._load(index, "clientapp" if place.group.app else "client_app")
            run_config = self._project(index).run_config(place.group, self._rounds)
            return AppClients(app, place, run_config, self._folder(index).mirror.folder)

    def _new_folder(self, index: int) -> AppFolder:
        """Make a group's working folder. It mirrors the app's folder, or the current one for a ClientApp."""
        if self._scratch is None:
            temporary = tempfile.TemporaryDirectory(prefix="flower-ota-", ignore_cleanup_errors=True)
            self._scratch = Path(self._closing.enter_context(temporary))
        original = Path(self._places[index].group.app or Path.cwd())
        folder = AppFolder(original, self._scratch.resolve() / str(index))
        self._closing.callback(folder.close)
        return folder

    def _load(self, index: int, key: str) -> Loaded:
        return self._load_into(index, key, self._folder(index).mirror)

    def _project(self, index: int) -> AppProject:
        """Return an app's pyproject.toml. For a ClientApp alone, take the nearest above its model's file."""
        if app := self._places[index].group.app:
            return AppProject.read(Path(app, PROJECT), self._load(index, "clientapp").space.read)
        model = self._load(index, "model")
        module = getattr(model.loaded, "__module__", "")
        model_file = model.space.files.get(module) or model.reference.entry(self._sources)
        project_file = nearest_project(model_file, self._sources.has) if model_file else None
        return AppProject.read(project_file, model.space.read) if project_file else AppProject({}, {})
