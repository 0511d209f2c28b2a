"""Checking that stored jobs were made by the user's present code, before they are resumed or reused.

Each checkpoint has a *code record*, with hashes of the user's files and functions that its job has used.
Checkpoints in format 1 of the results folder have none.
"""

import logging
from dataclasses import replace
from pathlib import Path

from flower_ota.channel.checks import InputError
from flower_ota.config.jobs import Job
from flower_ota.results.folder import ResultsFolder
from flower_ota.training.workspace import Workspace
from flower_ota.usercode.record import CodeRecord, changed

logger = logging.getLogger("flower_ota")


def _references(job: Job) -> dict[str, str]:
    """Return the user's code and the channel file that a job names, by config key."""
    owners = {f"groups.{name}.": group.own_code for name, group in job.settings.groups.items()}
    owners[""] = job.scheme.own_code
    owners["radio."] = job.radio.own_code
    owners["channel."] = job.channel.own_code | ({"path": job.channel.path} if job.channel.path else {})
    return {prefix + key: str(code) for prefix, own in owners.items() for key, code in own.items()}


def _changed(job: Job, record: CodeRecord, workspace: Workspace) -> str | None:
    """Return the name of the first file or function that has changed since `record` was made, or None."""
    file, before = workspace.channel_file(job), record.get("channel.path")
    if file and before and before["file"].sha256 != file.sha256:
        return job.channel.path
    changes = (
        changed(each, record.get(each.prefix + each.key, {}), workspace.sources)
        for each in workspace.references(job)
    )
    return next(filter(None, changes), None)


def _records(folder: ResultsFolder) -> list[tuple[Job, CodeRecord]]:
    """Return the distinct code records of the stored jobs with users' code, each with one of its jobs."""
    found = {}
    for job in filter(_references, folder.distinct_jobs):
        if (state := folder.checkpoint(job).load(with_arrays=False)).rounds_done:
            found[repr((_references(job), state.code))] = job, state.code
    return list(found.values())


def check_code(folder: ResultsFolder, workspace: Workspace) -> None:
    """Refuse to resume if the code of a stored job has changed. Jobs with no checkpoint are not checked."""
    records = _records(folder)
    for job, record in records:
        if edited := _changed(job, record, workspace):
            raise InputError(
                f"{edited}: it has changed since {folder.path} was run, and --resume would mix two versions "
                "of it in one learning curve. Undo the change, or give --out a new folder."
            )
    if unknown := [job for job, record in records if not record]:
        _check_places(folder, unknown)
        logger.warning(
            "%s: its checkpoints do not record which version of your code made them. The run assumes that "
            "the code is unchanged.",
            folder.path,
        )


def _check_places(folder: ResultsFolder, jobs: list[Job]) -> None:
    """Refuse jobs without a code record that now name other code, while the file named before still exists.

    If that file is gone, it is assumed to have been moved to the new place.
    """
    stored = {job.name: _references(job) for job in ResultsFolder.open(folder.path).jobs}
    for job in jobs:
        for key, reference in _references(job).items():
            before = stored[job.name][key]
            if before != reference and Path(before.rpartition(":")[0]).exists():
                raise InputError(
                    f"{key}: {folder.path} was run with {before}, not {reference}. Set it back, or give "
                    "--out a new folder."
                )


def folder_for_this_code(first: ResultsFolder, workspace: Workspace) -> ResultsFolder:
    """Return the first of the folders NAME, NAME-2, ... that is new or was run with the present code."""
    folder, number = first, 1
    while any(not record or _changed(job, record, workspace) for job, record in _records(folder)):
        logger.warning(
            "%s holds results that were made with another version of your code. It is left as it is, and "
            "this run uses another folder.",
            folder.path,
        )
        number += 1
        folder = ResultsFolder(first.path.with_name(f"{first.path.name}-{number}"), first.experiment)
    return folder


def adopt(folder: ResultsFolder, other: ResultsFolder, workspace: Workspace) -> None:
    """Copy into `folder` the jobs that `other` has already finished with the same settings and code."""
    theirs = {job.outcome_key: job for job in other.distinct_jobs}
    for job in folder.distinct_jobs:
        twin = theirs.get(job.outcome_key)
        if twin and other.rounds_done(twin) == job.settings.rounds > folder.rounds_done(job):
            state = other.load(twin)
            if (state.code or not _references(job)) and not _changed(job, state.code, workspace):
                folder.save(job, replace(state, rows=other.rows(twin), files=other.app_files(twin)))
