"""Draws the map of a trial's access points and devices, and the path gains between them."""

import itertools
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from flower_ota.channel.arrays import FloatArray, Memory
from flower_ota.channel.models.geometry import wrapped_distances
from flower_ota.channel.models.network import draw_drop
from flower_ota.channel.models.settings import TEXTBOOK, Channel
from flower_ota.config.jobs import Job
from flower_ota.report.figures import MOST_POINTS, Drawn
from flower_ota.report.labels import labels
from flower_ota.report.style import BLUE, COLUMN_INCHES, GREEN, GREY, ORANGE, PURPLE, SKY, VERMILION
from flower_ota.results.folder import ResultsFolder
from flower_ota.results.reading import Results
from flower_ota.training.state import CHANNEL

_MOST_LABELS = 9
_MOST_MARKERS = 300


def network_map(job: Job) -> Figure:
    """Return a map of the job's access points, its base stations with their cells, and its devices."""
    network, names = job.settings.network, list(job.settings.groups)
    drop = draw_drop(network, job.settings.group_sizes, job.streams)
    figure = Figure((COLUMN_INCHES, 3.6 + 0.16 * (min(len(names), _MOST_LABELS) // 3)))
    axes = figure.add_subplot(
        xlim=(0, network.area_m), ylim=(0, network.area_m), xlabel="x (m)", ylabel="y (m)"
    )
    axes.set_aspect("equal")
    axes.grid(False)
    if 1 < network.cells <= 25:
        ticks = np.linspace(0, network.area_m, 300)
        points = np.stack(np.meshgrid(ticks, ticks), axis=-1).reshape(-1, 2)
        cells = wrapped_distances(
            points * 0.999 + network.area_m / 2000, drop.stations, network.area_m
        ).argmin(axis=1)
        for cell in np.unique(cells):
            axes.contour(
                ticks, ticks, (cells == cell).reshape(300, 300), [0.5], colors="#bbbbbb", linewidths=0.5
            )
    handles = axes.plot(*drop.aps.T, "+", color=GREY) + axes.plot(
        *drop.stations.T, "k^", mfc="k", markersize=6
    )
    for number, (x, y) in enumerate(drop.stations[:25], 1):
        axes.annotate(str(number), (x, y), xytext=(4, 3), textcoords="offset points", fontsize=7)
    _add_devices(figure, job, drop.devices, dict(zip(("Access point", "Base station"), handles, strict=True)))
    return figure


def _add_devices(figure: Figure, job: Job, positions: FloatArray, sites: dict[str, Line2D]) -> None:
    names, handles = list(job.settings.groups), list(sites.values())
    groups = np.split(positions, np.cumsum(job.settings.group_sizes)[:-1])
    looks = zip(itertools.cycle((BLUE, VERMILION, GREEN, ORANGE, PURPLE, SKY)), itertools.cycle("osDvP"))
    axes = figure.axes[0]
    for own, (colour, marker) in zip(groups, looks, strict=False):
        if len(positions) <= _MOST_MARKERS:
            handles += axes.plot(*own.T, marker, color=colour, mfc=colour, clip_on=False)
            continue
        # Many devices are drawn as dots beneath the sites. The more there are, the smaller each dot is.
        size = 60 / np.sqrt(len(positions))
        axes.plot(*own.T, "o", mfc=colour, mew=0, markersize=size, zorder=0, rasterized=True)
        handles.append(Line2D([], [], linestyle="", marker="o", color=colour, mfc=colour))
    texts = [*sites, *labels(figure, names[:_MOST_LABELS], 16).values()]
    figure.legend(handles[: len(texts)], texts, loc="outside upper center", ncols=3, handlelength=1)


def _file_map(job: Job, overview: Memory) -> Figure | None:
    if "device_positions" not in overview:
        return None
    figure = Figure((COLUMN_INCHES, 3.6))
    axes = figure.add_subplot(xlabel="x (m)", ylabel="y (m)")
    axes.set_aspect("equal", adjustable="datalim")
    aps = axes.plot(*overview["ap_positions"].T, "+", color="black") if "ap_positions" in overview else []
    _add_devices(figure, job, overview["device_positions"], dict(zip(["Access point"], aps, strict=False)))
    return figure


def _gain_figure(gain: FloatArray) -> Figure:
    figure = Figure((COLUMN_INCHES, 3.0))
    axes = figure.add_subplot(xlabel="Site", ylabel="Device")
    image = axes.imshow(10 * np.ma.log10(gain), aspect="auto", interpolation="nearest")
    axes.grid(False)
    axes.locator_params(integer=True)
    figure.colorbar(image, label="Path gain (dB)")
    return figure


def channel_figures(results: Results) -> Iterator[Drawn]:
    """Yield the map of the first job's network, and the path gains of each channel that is not the paper's.

    Jobs without a radio have no channel, and the models awgn and iid have no geometry, so neither is drawn.
    """
    jobs = [job for job in results.jobs if job.trial == 0 and job.scheme.has_radio]
    jobs = [job for job in jobs if job.channel.model not in TEXTBOOK]
    if jobs and jobs[0].channel.path is None:
        caption = "The network in trial 0, with its access points, its base stations and each group's devices"
        yield "network", caption, network_map(jobs[0])
    folder = ResultsFolder(results.path, results.experiment)
    shown: list[Channel] = []
    for job in jobs:
        is_new = job.channel not in (Channel(), *shown) and len(shown) < MOST_POINTS
        if is_new and (overview := folder.checkpoint(job).load().server.get(CHANNEL)):
            suffix = f"-{len(shown)}" if shown else ""
            name = Path(job.channel.path or str(job.channel.model)).name
            shown.append(job.channel)
            caption = (
                f"The path gain from each device to each receiving site in trial 0, for the channel {name}. "
                "A white cell has no link"
            )
            yield f"path-gains{suffix}", caption, _gain_figure(overview["gain"])
            caption = f"The positions in trial 0, as the channel {name} gives them"
            yield f"map{suffix}", caption, _file_map(job, overview)
