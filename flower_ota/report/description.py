"""Describes a run's settings, and what went wrong in it, in sentences for the report."""

from pathlib import Path

from flower_ota.channel.models.settings import TEXTBOOK
from flower_ota.channel.radio import Radio
from flower_ota.config.schema import Experiment
from flower_ota.report.tables import counted
from flower_ota.results.pairing import unpaired_warning
from flower_ota.results.reading import Results

_STATUS_WARNINGS = {
    "no-uploads": "In some rounds no device's upload arrived, so the model stayed as it was.",
    "diverged": "Some models diverged, which means that they stopped being finite. The test scores leave "
    "those rounds out.",
    "exploded": "Some test losses exploded, which means that they grew to over ten times their first value.",
}


def run_warnings(results: Results) -> list[str]:
    """Return what a reader must know before trusting the results, such as that some jobs failed."""
    frame = results.metrics
    status = results.status.get("status")
    warnings = []
    expected = sum(job.settings.rounds * len(job.settings.groups) for job in results.jobs)
    # A job whose groups are all Flower apps ends when they do, which may be before its last round.
    may_end_early = all(group.app for job in results.jobs for group in job.settings.groups.values())
    if len(frame) < expected and not (may_end_early and status == "complete"):
        warnings.append(
            f"Partial results: {len(frame):,} of {expected:,} rows of metrics.csv exist so far. The status "
            f"of the run is: {status or 'unknown'}."
        )
    for job, failure in results.status.get("failed_jobs", {}).items():
        warnings.append(f"The job {job} failed: {failure.strip().splitlines()[-1]}")
    warnings += map(unpaired_warning, results.unpaired_groups)
    for row_status, text in _STATUS_WARNINGS.items():
        groups = frame.loc[frame["status"] == row_status, "group"].unique()
        if len(groups):
            warnings.append(f"{text} This happened in these groups: {', '.join(groups)}.")
    return warnings


def description(results: Results) -> list[str]:
    """Return paragraphs on what was trained, what was swept, and the radio."""
    settings = results.jobs[0].settings
    groups = "; ".join(
        f"{name} ({Path(str(group.task or group.app or group.client_app)).name}, "
        f"{counted(group.devices, 'device')})"
        for name, group in settings.groups.items()
    )
    trials = counted(results.experiment.trials, "trial")
    paragraphs = [
        f"The experiment has {trials} of {counted(settings.rounds, 'round')}, with the seed {settings.seed}. "
        f"Its groups, with their tasks, are: {groups}. Its schemes, with the power control of each analogue "
        f"one, are: {_schemes(results)}."
    ]
    if results.swept:
        sweeps = [f"{key} over [{', '.join(results.swept_keys[key].texts)}]" for key in results.swept]
        paragraphs.append(f"It sweeps {' and '.join(sweeps)}. This section describes the first point.")
    if any(job.scheme.has_radio for job in results.jobs):
        paragraphs.append(f"{_channel(settings)} {_powers(settings.radio)}")
    return paragraphs


def _schemes(results: Results) -> str:
    first_of_each = {job.scheme_name: job.scheme for job in reversed(results.jobs)}
    names = []
    for name in results.experiment.schemes:
        scheme = first_of_each.get(name)
        is_analogue = scheme is not None and scheme.has_radio and not scheme.access
        names.append(f"{name} ({Path(str(scheme.power_control)).name})" if scheme and is_analogue else name)
    return ", ".join(names)


def _channel(settings: Experiment) -> str:
    network = settings.network
    channel = settings.channel
    if channel.path:
        return f"The channels come from the file {Path(channel.path).name}."
    text = (
        f"The channel model is {Path(str(channel.model)).name}, and the network has "
        f"{counted(network.aps, 'access point')} with {counted(network.ap_antennas, 'antenna')}."
    )
    if channel.model in TEXTBOOK:
        return text
    return (
        f"{text} Cellular schemes use {counted(network.cells, 'base station')} with "
        f"{counted(network.bs_antennas, 'antenna')}. The devices are placed by distribution mode "
        f"{network.distribution_mode}."
    )


def _powers(radio: Radio) -> str:
    if radio.received_snr_db is not None:
        noise = f"The noise is set so that the median device has an SNR of {radio.received_snr_db:g} dB."
    elif radio.snr_db is not None:
        noise = f"The noise is {radio.snr_db:g} dB below the largest data power."
    else:
        noise = f"The noise power is {radio.noise_dbm:g} dBm."
    return (
        f"Devices send data with at most {radio.max_power_dbm:g} dBm and pilots with "
        f"{radio.pilot_power_dbm:g} dBm, unless a scheme or a group sets its own power. {noise}"
    )
