"""References to a user's code, and what can be found out about that code without running it.

A reference is the text with which a config names code: `path/to/file.py:name` or `package.module:name`.
"""

from dataclasses import dataclass, field
from pathlib import Path

from flower_ota.usercode.modules import PrivateModules
from flower_ota.usercode.places import SHARED, import_root, is_installed
from flower_ota.usercode.sources import Sources


@dataclass(frozen=True)
class Reference:
    """A setting that names a user's code.

    Attributes:
        key: The key of the setting, such as `task`.
        text: Its value, such as `my_task.py:task`.
        prefix: The section that holds the key, such as `groups.mine.`.
        app: For the code of a Flower app, the app's folder, in which its modules are looked for.
        cwd: The folder from which a relative path is taken.
    """

    key: str
    text: str
    prefix: str = ""
    app: Path | None = None
    cwd: Path = field(default_factory=Path.cwd, compare=False)

    @property
    def owner(self) -> str:
        """The prefix of the group that the code belongs to, or empty text if it belongs to no group."""
        return self.prefix if self.prefix.startswith("groups.") else ""

    @property
    def file(self) -> Path | None:
        """The absolute path of the file that is named, or None if a module is named."""
        source = self.text.rpartition(":")[0]
        return (self.cwd / Path(source).expanduser()).resolve() if source.endswith(".py") else None

    @property
    def package(self) -> str | None:
        """The top-level package that is named, which counts as the user's even if pip has installed it.

        It is None for a file, for a shared library, and for the key `model`, which may name a library's
        class.
        """
        top = self.text.partition(":")[0].partition(".")[0]
        return None if self.file or self.key == "model" or top in SHARED else top

    def root(self, sources: Sources) -> Path | None:
        """Return the folder in which the code's modules are looked for first, if there is one."""
        return import_root(self.file, sources.has) if self.file else self.app

    def entry(self, sources: Sources) -> Path | None:
        """Return the file of the module that is named, or None if it cannot be found."""
        return self.file or PrivateModules(sources, self.app).locate(self.text.partition(":")[0])

    def home(self, sources: Sources) -> Path:
        """Return the folder to which the paths in a checkpoint's record of this code are relative."""
        entry = self.app or self.entry(sources)
        return self.app or (entry.parent if entry else self.cwd)

    def read_ahead(self, sources: Sources) -> None:
        """Copy the code's file, and the user's files that it may import, into `sources`."""
        entry, root = self.entry(sources), self.root(sources)
        if entry and (self.file or self.package or not is_installed(str(entry))):
            packages = [each / "__init__.py" for each in entry.parents[:-1]]
            top = import_root(entry, sources.has)
            files = [entry, *(each for each in packages if top in each.parent.parents)]
            sources.read_ahead(files, [str(root or top), *sources.folders])
