"""The checks before any training, which cover memory, data, tasks, channels and users' hooks.

Only the jobs of the first trial are checked. A part that several jobs have in common, such as their tasks,
gets a single dry run (see dry_run.py).
"""

import contextlib
import logging
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field
from pathlib import Path

from flower_ota.channel.checks import InputError
from flower_ota.channel.models.recorded import snr_range
from flower_ota.channel.models.settings import MODELS
from flower_ota.channel.scheme import UNUSED_OPTION
from flower_ota.config.effects import Effects
from flower_ota.config.jobs import Job
from flower_ota.config.sweep import check_sweep_names
from flower_ota.experiment.dry_run import Findings, dry_run
from flower_ota.experiment.job_process import JobProcess, imported_libraries
from flower_ota.experiment.kept_warnings import kept_warnings
from flower_ota.experiment.radio_checks import shadowing_advice
from flower_ota.experiment.radio_trial import within_scheme
from flower_ota.experiment.resources import RADIO_SIZES, radio_bytes, require_memory
from flower_ota.experiment.stored_jobs import check_code
from flower_ota.results.folder import ResultsFolder
from flower_ota.strategies.encodings.codec import Codec
from flower_ota.training.setup import Setup
from flower_ota.training.workspace import Workspace, learners_key
from flower_ota.usercode.sources import Sources

logger = logging.getLogger("flower_ota")


@dataclass
class Checked:
    """What the checks have found out about an experiment.

    Attributes:
        job_bytes: The memory that the largest job needs.
        plans: For each Flower app, a description of what its devices send.
        channels: Lines for the user that describe the channels and their SNR.
    """

    job_bytes: float = 0.0
    plans: list[str] = field(default_factory=list)
    channels: list[str] = field(default_factory=list)


def check_run(
    folder: ResultsFolder, resume: bool, workspace: Workspace, engine: str, training: bool = True
) -> Checked:
    """Check the results folder, the settings and the jobs, and fix the version of the user's code to run.

    Args:
        folder: The folder that the run will write, with its experiment.
        resume: Whether the run continues from the checkpoints in the folder.
        workspace: It keeps the copies of the user's files that the jobs will import.
        engine: The engine's name, since some settings have an effect only under some engines.
        training: See `preflight`.
    """
    folder.check_writable(resume)
    effects, warnings = Effects(folder.experiment, folder.jobs, engine), []
    try:
        check_sweep_names(folder.experiment)
        effects.check_sweep()
    except InputError as error:
        if folder.is_empty:
            raise
        warnings.append(str(error))  # A run that has already begun must remain resumable.
    checked = preflight(folder.jobs, workspace, training)
    check_code(folder, workspace)
    workspace.sources.seal()
    for warning in (*warnings, *effects.warnings()):
        logger.warning("%s", warning)
    return checked


def preflight(jobs: Sequence[Job], workspace: Workspace, training: bool = True) -> Checked:
    """Check that these jobs can run, log any warnings, and raise `InputError` for a job that cannot.

    A server whose devices run elsewhere passes `training=False`, and then reads no training data.
    """
    first_trial = [job for job in jobs if job.trial == 0]
    understood: dict[str, str] = {}
    for job in first_trial:
        file = workspace.channel_file(job)
        require_memory(
            {RADIO_SIZES: radio_bytes(job.scenario, job.channel, file.recording if file else None)}
        )
        if file and (key := repr(file.channel)) not in understood:
            power = float(job.scenario.max_power.max())
            noise_power = job.radio.noise_power_for(file.recording.gain)
            understood[key] = f"{file.contents} {snr_range(file.recording.gain, power, noise_power)}"
    checked, unused = Checked(channels=list(dict.fromkeys(understood.values()))), []
    for line in checked.channels:  # Log these before the dry runs, whose errors they may explain.
        logger.info("%s", line)
    advice = _advice_before_the_tries(first_trial)
    for note in advice:
        logger.warning("%s", note)
    found: dict[tuple[str, str], Findings] = {}
    for job in first_trial:
        keys = _what_to_try(job)
        if new := [part for part, key in keys.items() if (part, key) not in found]:
            findings = _try(job, workspace, new, training)
            found |= {(part, keys[part]): findings for part in new}
        _check_codecs(job, found["learners", keys["learners"]], training)
        parts = found["learners", keys["learners"]].memory_under(job.scenario)
        file = workspace.channel_file(job)
        radio = radio_bytes(job.scenario, job.channel, file.recording if file else None)
        checked.job_bytes = max(checked.job_bytes, require_memory({RADIO_SIZES: radio, **parts}))
        if job.scheme.options:
            unused.append((job, found["hooks", keys["hooks"]].unused_options))
    if snr_db := [value for findings in found.values() for value in findings.snr_db]:
        subject = "Over all sweep points, the devices" if first_trial[0].point else "The devices"
        checked.channels.append(
            f"{subject} are received with a mean SNR of {min(snr_db):.0f} to {max(snr_db):.0f} dB, at one "
            "antenna of their best site and at full power."
        )
        logger.info("%s", checked.channels[-1])
    checked.plans = list(dict.fromkeys(plan for each in found.values() for plan in each.plans))
    notes = [note for each in found.values() for note in each.notes if note not in advice]
    for note in dict.fromkeys([*notes, *_check_options(unused)]):
        logger.warning("%s", note)
    return checked


def _advice_before_the_tries(jobs: Sequence[Job]) -> list[str]:
    """Return the advice on slow shadowing. It must come before the dry runs, which draw the shadowing."""
    advice = []
    for job in jobs:
        if job.scheme.has_radio and job.channel.model in MODELS:
            advice += shadowing_advice(job.scenario, MODELS[str(job.channel.model)])
    return list(dict.fromkeys(advice))


def _what_to_try(job: Job) -> dict[str, str]:
    """Return the parts of a job that need a dry run, each with a key. Parts with equal keys share one."""
    keys = {"learners": learners_key(job)}
    if job.scheme.has_radio:
        scenario = job.scenario
        keys["channel"] = repr(
            (job.channel, scenario.network, scenario.radio, scenario.scheme, scenario.groups)
        )
    if job.scheme.own_code or job.radio.own_code or job.scheme.options:
        reads_models = job.scheme.encoding or job.scheme.aggregator
        keys["hooks"] = repr((job.scheme, job.radio.impairments, keys["learners"] if reads_models else ""))
    return keys


def _check_codecs(job: Job, learners: Findings, training: bool) -> None:
    """Refuse a model that the scheme cannot encode. A user's own encoding is checked with the hooks."""
    if job.scheme.encoding:
        return
    for index, (group, layout) in enumerate(zip(job.settings.groups.values(), learners.layouts, strict=True)):
        if layout and (training or not group.app):  # An app's layout shows only in a training reply.
            with within_scheme(job):
                Codec(job.scheme, layout, index, job.streams)


def _try(job: Job, workspace: Workspace, parts: Collection[str], training: bool) -> Findings:
    """Do a dry run, in a separate process if it runs users' code, so that it leaves no state for the jobs."""
    sources = workspace.sources
    for reference in workspace.references(job):
        reference.read_ahead(sources)
    if any(group.task and group.own_code for group in job.settings.groups.values()):
        sources.libraries.add("flower_ota.tasks.torch_learner")
    runs_users_code = bool(set(parts) - {"channel"} or job.channel.own_code)
    if not (runs_users_code and workspace.needs_own_process(job)):
        with contextlib.closing(Setup(job, workspace)) as setup:
            return dry_run(setup, parts, training)
    process = JobProcess(sources.libraries)
    try:
        findings, read = process.call(
            _try_here, job, sources, workspace.trains, process.scratch, parts, training
        )
    except ChildProcessError as error:
        raise InputError(
            f"{job.name}: your code ends the process that checks it before training ({error}). Look in that "
            "code for a call that exits or crashes."
        ) from None
    finally:
        process.end()
    sources.files |= read.files
    sources.libraries |= read.libraries
    return findings


def _try_here(
    job: Job, sources: Sources, trains: bool, scratch: Path, parts: Collection[str], training: bool
) -> tuple[Findings, Sources]:
    """Do the dry run in the separate process, and return its findings and the files that it has read."""
    with kept_warnings() as warnings:
        findings = dry_run(Setup(job, Workspace(sources, trains), scratch), parts, training)
    findings.notes += warnings
    return findings, Sources(files=sources.files, libraries=sources.libraries | imported_libraries())


def _check_options(unused: Sequence[tuple[Job, list[str]]]) -> list[str]:
    """Refuse an option that no scheme's hooks take, and return warnings for those that only others take.

    Args:
        unused: Each job that has `options`, with those that its own hooks do not take.
    """
    taken = {key for job, own in unused for key in job.scheme.options if key not in own}
    warnings = []
    for job, own in unused:
        for key in own:
            name = f"schemes.{job.scheme_name}.options.{key}"
            if key not in taken:
                raise InputError(f"{name}: {UNUSED_OPTION}")
            warnings.append(
                f"{name}: it has no effect in this scheme, since only the hooks of other schemes have an "
                "argument of that name."
            )
    return warnings
