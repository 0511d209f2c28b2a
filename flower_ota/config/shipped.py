"""The configs that come with the package."""

from pathlib import Path

from flower_ota.channel.checks import InputError, suggestion

_PACKAGE = Path(__file__).resolve().parents[1]
# A wheel holds them inside the package; a checkout and Flower's bundle hold them beside it.
CONFIGS = _PACKAGE / "configs" if (_PACKAGE / "configs").is_dir() else _PACKAGE.parent / "configs"


def shipped_configs() -> dict[str, Path]:
    """Return the shipped experiments by name."""
    paths = sorted(CONFIGS.rglob("*.yaml"), key=lambda path: (len(path.parts), path))
    names = {path.relative_to(CONFIGS).with_suffix("").as_posix(): path for path in paths}
    del names["schemes"]
    return names


def find_config(name: str | Path, folder: Path) -> Path:
    """Return the file for a path from `folder`, a results folder, or a shipped name."""
    path = folder / Path(name).expanduser()
    for candidate in (path, path / "config.yaml"):
        if candidate.is_file():
            return candidate.resolve()
    shipped = shipped_configs()
    spelled = str(name).lower().removesuffix(".yaml")
    if spelled not in shipped:
        raise InputError(f"{name}: there is no such file or shipped config. {suggestion(spelled, shipped)}")
    return shipped[spelled]
