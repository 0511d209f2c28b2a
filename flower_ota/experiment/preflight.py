"""Everything that can be found wrong before training: memory, data, tasks and users' own designs."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from threadpoolctl import threadpool_limits

from flower_ota.channel.checks import InputError
from flower_ota.channel.design.receivers import design
from flower_ota.channel.link import Link, Senders
from flower_ota.channel.plugins import is_reference
from flower_ota.config.jobs import Job
from flower_ota.experiment.resources import radio_bytes, require_memory
from flower_ota.training.learners import build_learners, check_training, learners_key, within_group

_RADIO = "network.aps, its antennas and the groups' devices"
_MODELS = "groups: the devices and their model's size"
_DATA = "groups: the devices and samples_per_device"


def preflight(jobs: Sequence[Job], training: bool = True) -> float:
    """Raise `InputError` for a job that cannot run, and return the bytes that the largest needs.

    A server whose devices run elsewhere passes `training=False`, and reads no training data.
    """
    first_trial = [job for job in jobs if job.trial == 0]
    for job in first_trial:
        require_memory({_RADIO: radio_bytes(job)})
    checked: dict[str, dict[str, float]] = {}
    largest, tried = 0.0, set()
    for job in first_trial:
        key = learners_key(job)
        if key not in checked:
            with threadpool_limits(job.settings.threads):
                checked[key] = _check_learners(job, training)
        largest = max(largest, require_memory({_RADIO: radio_bytes(job), **checked[key]}))
        if (is_reference(job.scheme.solver) or is_reference(job.scheme.combiner)) and job.scheme not in tried:
            tried.add(job.scheme)
            with threadpool_limits(job.settings.threads):  # the job may reuse the statistics made here
                _try_design(job)
    return largest


def _check_learners(job: Job, training: bool) -> dict[str, float]:
    learners = build_learners(job)
    sizes = zip(job.settings.group_sizes, learners, strict=True)
    parts = {_MODELS: sum(4.0 * (devices + 8) * learner.layout.length for devices, learner in sizes)}
    require_memory(parts)
    parts[_DATA] = check_training(job) if training else 0
    for name, learner in zip(job.settings.groups, learners, strict=True):
        with within_group(name):
            try:
                learner.evaluate(learner.initial)
            except InputError:
                raise
            except Exception as error:
                raise InputError(
                    f"evaluation fails ({type(error).__name__}: {error}). Mend that code."
                ) from error
    return parts


def _try_design(job: Job) -> None:
    """Run users' own power control or combiner once."""
    settings = job.settings
    groups = [
        Senders(group.devices, 1, group.weight, group.max_power_dbm) for group in settings.groups.values()
    ]
    _, problem = Link(settings.network, settings.radio, job.scheme, groups, job.streams).estimate(1)
    devices = len(problem.group)
    correlation = np.eye(devices) if job.scheme.symbols == "correlated" else None
    try:
        design(replace(problem, target=np.full(devices, 0.01), symbol_correlation=correlation), job.scheme)
    except InputError as error:
        raise InputError(f"schemes.{job.scheme_name}.{error}") from error
    except Exception as error:
        raise InputError(
            f"schemes.{job.scheme_name}: its own code fails ({type(error).__name__}: {error}). Mend it."
        ) from error
