"""Checkpoints and final models, as .npz files that need no pickle."""

import json
import zipfile
import zlib
from pathlib import Path

import numpy as np

from flower_ota.channel.checks import InputError
from flower_ota.results.files import atomic
from flower_ota.strategies.layout import Arrays
from flower_ota.training.state import JobState


def save_arrays(path: Path, arrays: Arrays) -> None:
    """Write an .npz file atomically. Unlike `np.savez`, it takes any name for an array."""
    with atomic(path) as file, zipfile.ZipFile(file, "w") as archive:
        for name, array in arrays.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                np.lib.format.write_array(member, np.asarray(array), allow_pickle=False)


def save_checkpoint(path: Path, state: JobState) -> None:
    """Store `progress` as UTF-8 JSON, and each model array as `GROUP NUMBER/NAME`."""
    progress = {"rounds_done": state.rounds_done, "groups": len(state.models), "rows": state.rows}
    arrays = {
        f"{group}/{name}": array for group, model in enumerate(state.models) for name, array in model.items()
    }
    save_arrays(path, {"progress": np.frombuffer(json.dumps(progress).encode(), np.uint8), **arrays})


def load_checkpoint(path: Path, with_models: bool = True) -> JobState:
    """Return the stored state, or that of a job not yet begun if there is no file."""
    if not path.exists():
        return JobState()
    try:
        with path.open("rb") as file, np.load(file, allow_pickle=False) as stored:
            progress = json.loads(stored["progress"].tobytes())
            models: list[Arrays] = [{} for _ in range(progress["groups"] * with_models)]
            for key in stored.files if with_models else ():
                group, slash, name = key.partition("/")
                if slash:
                    models[int(group)][name] = stored[key]
            return JobState(progress["rounds_done"], models, progress["rows"])
    except (ValueError, KeyError, EOFError, zipfile.BadZipFile, zlib.error) as error:
        raise InputError(
            f"{path}: this checkpoint is damaged. Delete it, and its job starts again."
        ) from error
