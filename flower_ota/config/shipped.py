"""Finding the shipped configs, which come with the package and can be run by name, such as `quickstart`."""

from pathlib import Path

from flower_ota.channel.checks import InputError, suggestion

_PACKAGE = Path(__file__).resolve().parents[1]
# A wheel holds them inside the package; a checkout and Flower's bundle hold them beside it.
CONFIGS = _PACKAGE / "configs" if (_PACKAGE / "configs").is_dir() else _PACKAGE.parent / "configs"


def shipped_configs() -> dict[str, Path]:
    """Return the file of each shipped config, by name. The file of presets is not among them."""
    paths = sorted(CONFIGS.rglob("*.yaml"), key=lambda path: (len(path.parts), path))
    names = {path.relative_to(CONFIGS).with_suffix("").as_posix(): path for path in paths}
    del names["schemes"]
    return names


def find_config(name: str | Path, folder: Path) -> Path:
    """Return the config file that `name` stands for.

    `name` is tried as a file and as a results folder, both relative to `folder`, and then as a shipped
    config.
    """
    path = folder / Path(name).expanduser()
    for candidate in (path, path / "config.yaml"):
        if candidate.is_file():
            return candidate.resolve()
    shipped = shipped_configs()
    spelled = str(name).lower().removesuffix(".yaml")
    if spelled not in shipped:
        raise InputError(f"{name}: there is no such file or shipped config. {suggestion(spelled, shipped)}")
    return shipped[spelled]
