"""What can be told of users' code without running it: where it lies, and what it may import."""

from dataclasses import dataclass, field
from pathlib import Path

from flower_ota.usercode.modules import PrivateModules
from flower_ota.usercode.places import SHARED, import_root, is_installed
from flower_ota.usercode.sources import Sources


@dataclass(frozen=True)
class Reference:
    """The `text` of the setting `prefix` + `key`. An app's modules are looked for in its folder, `app`."""

    key: str
    text: str
    prefix: str = ""
    app: Path | None = None
    cwd: Path = field(default_factory=Path.cwd, compare=False)

    @property
    def owner(self) -> str:
        """The group that it belongs to, or nothing for a hook."""
        return self.prefix if self.prefix.startswith("groups.") else ""

    @property
    def file(self) -> Path | None:
        """Its file, if it is named by one."""
        source = self.text.rpartition(":")[0]
        return (self.cwd / Path(source).expanduser()).resolve() if source.endswith(".py") else None

    @property
    def package(self) -> str | None:
        """The package that is the user's even if pip has installed it. A model may be a library's."""
        top = self.text.partition(":")[0].partition(".")[0]
        return None if self.file or self.key == "model" or top in SHARED else top

    def root(self, sources: Sources) -> Path | None:
        """Return the folder in which its modules are looked for first."""
        return import_root(self.file, sources.has) if self.file else self.app

    def entry(self, sources: Sources) -> Path | None:
        """Return the file that importing it runs."""
        return self.file or PrivateModules(sources, self.app).locate(self.text.partition(":")[0])

    def home(self, sources: Sources) -> Path:
        """Return the folder from which a record counts its paths."""
        entry = self.app or self.entry(sources)
        return self.app or (entry.parent if entry else self.cwd)

    def read_ahead(self, sources: Sources) -> None:
        """Copy the files that it may import."""
        entry, root = self.entry(sources), self.root(sources)
        if entry and (self.file or self.package or not is_installed(str(entry))):
            packages = [each / "__init__.py" for each in entry.parents[:-1]]
            top = import_root(entry, sources.has)
            files = [entry, *(each for each in packages if top in each.parent.parents)]
            sources.read_ahead(files, [str(root or top), *sources.folders])
