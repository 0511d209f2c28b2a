"""Storing checkpoints and final models, in files that need no pickle.

A job's checkpoint is two files. JOB.npz holds the models, the memories and a JSON record named `progress`,
and is replaced at each save. JOB.jsonl holds the result rows and is only appended to, so the cost of a save
does not grow with the rounds. `progress` says how many bytes of JOB.jsonl are valid, so that rows from an
interrupted save are ignored.

In format 2, JOB.npz names the models' arrays `GROUP/NAME`, and the memories' `server/OWNER/NAME` and
`device/NUMBER/NAME`. `progress` is UTF-8 JSON with `rounds_done`, `groups`, `row_bytes`, `row_crc32`, and as
`code` the path and SHA-256 of each of the user's files. Format 1 kept its `rows` in `progress`, and had no
memories and no `code`. It is read as it is, and a job that goes on is stored in format 2.
"""

import contextlib
import json
import os
import zipfile
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from flower_ota.channel.checks import InputError
from flower_ota.errors import RunError
from flower_ota.results.files import atomic, named_errors
from flower_ota.strategies.layout import Arrays
from flower_ota.training.state import JobState, Row
from flower_ota.usercode.record import record_from_json

_NOT_BEGUN: dict[str, Any] = {"rounds_done": 0, "groups": 0, "rows": []}


def save_arrays(path: Path, arrays: Arrays) -> None:
    """Write an .npz file atomically. Unlike `np.savez`, it takes any name for an array."""
    with atomic(path) as file, zipfile.ZipFile(file, "w") as archive:
        for name, array in arrays.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                np.lib.format.write_array(member, np.asarray(array), allow_pickle=False)


class Checkpoint:
    """The checkpoint of one job, where `path` is its .npz file.

    In format 1 of the results folder there is no .jsonl file, and `progress` holds the rows. The next save
    converts such a checkpoint.
    """

    def __init__(self, path: Path) -> None:
        self._path, self._rows_path = path, path.with_suffix(".jsonl")

    @contextlib.contextmanager
    def _opened(self) -> Iterator[tuple[dict[str, Any], Any]]:
        """Yield `progress` and the arrays, or those of a job not yet begun if there is no file."""
        if not self._path.exists():
            yield _NOT_BEGUN, {}
            return
        try:
            with self._path.open("rb") as file, np.load(file, allow_pickle=False) as stored:
                yield json.loads(stored["progress"].tobytes()), stored
        except (ValueError, LookupError, TypeError, EOFError, zipfile.BadZipFile, zlib.error) as error:
            raise InputError(
                f"{self._path}: this checkpoint is damaged. Delete the file, and --resume will run its job "
                "from the start."
            ) from error

    def _progress(self) -> dict[str, Any]:
        with self._opened() as (progress, _):
            return progress

    def load(self, with_arrays: bool = True) -> JobState:
        """Return the stored state without its rows. `with_arrays` includes the models and memories."""
        with self._opened() as (progress, stored):
            state = JobState(progress["rounds_done"], code=record_from_json(progress.get("code", {})))
            state.models = [{} for _ in range(progress["groups"] * with_arrays)]
            for key in stored if with_arrays else ():
                kind, _, name = key.partition("/")
                owner, _, own_name = name.partition("/")
                if kind == "server":
                    state.server.setdefault(owner, {})[own_name] = stored[key]
                elif kind == "device":
                    state.devices.setdefault(int(owner), {})[own_name] = stored[key]
                elif kind != "progress":
                    state.models[int(kind)][name] = stored[key]
            return state

    def rows(self) -> list[Row]:
        """Return the result rows."""
        progress = self._progress()
        if "rows" in progress:
            return list(progress["rows"])
        lines = self._rows_path.read_bytes()[: progress["row_bytes"]] if self._rows_path.exists() else b""
        if zlib.crc32(lines) != progress["row_crc32"]:
            raise InputError(
                f"{self._rows_path}: this checkpoint is damaged. Delete {self._path.name} in the same "
                "folder, and --resume will run its job from the start."
            )
        return list(json.loads(b"[%s]" % lines.rstrip().replace(b"\n", b",")))

    def save(self, state: JobState) -> None:
        """Store a state. Its rows follow the stored ones, or replace them if they begin at round 1."""
        if state.rows and state.rows[0]["round"] == 1:
            self._path.unlink(missing_ok=True)
        before = self._progress()
        new = [row for row in state.rows if row["round"] > before["rounds_done"]]
        if (new[0]["round"] - 1 if new else state.rounds_done) != before["rounds_done"]:
            raise RunError(
                f"{self._path}: this checkpoint was removed or replaced during the run. Start the run again "
                "with --resume."
            )
        lines = "".join(f"{json.dumps(row)}\n" for row in (*before.get("rows", ()), *new)).encode()
        kept = before.get("row_bytes", 0)
        self._path.parent.mkdir(parents=True, exist_ok=True)
        with named_errors(self._rows_path), self._rows_path.open("ab") as file:
            file.truncate(kept)
            file.write(lines)
            file.flush()
            os.fsync(file.fileno())
        progress = {
            "rounds_done": state.rounds_done,
            "groups": len(state.models),
            "row_bytes": kept + len(lines),
            "row_crc32": zlib.crc32(lines, before.get("row_crc32", 0)),
            "code": state.code,
        }
        owners = {str(group): model for group, model in enumerate(state.models)}
        owners |= {f"server/{owner}": memory for owner, memory in state.server.items()}
        owners |= {f"device/{device}": memory for device, memory in state.devices.items()}
        arrays = {f"{owner}/{name}": array for owner, held in owners.items() for name, array in held.items()}
        save_arrays(
            self._path, {"progress": np.frombuffer(json.dumps(progress).encode(), np.uint8), **arrays}
        )
