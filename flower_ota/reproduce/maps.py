"""Maps of the network in each of the paper's two device distribution modes."""

from flower_ota.config.jobs import plan_jobs
from flower_ota.config.schema import Experiment
from flower_ota.report.network_map import network_map
from flower_ota.reproduce.part import Part

_MODES = {1: "each group's devices lie in its own cell", 2: "devices lie anywhere in the area"}


def maps(experiment: Experiment) -> Part:
    """Return the report's part with one map for each mode."""
    part = Part(
        "Device distribution modes", "The area wraps around. Grey lines are the borders of the cells."
    )
    jobs = {job.settings.network.distribution_mode: job for job in plan_jobs(experiment) if job.trial == 0}
    for mode, job in jobs.items():
        part.figures[f"map-mode{mode}"] = network_map(job), f"Mode {mode}: {_MODES[mode]}."
    return part
