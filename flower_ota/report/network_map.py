"""The map of a trial's sites and devices."""

import itertools

import numpy as np
from matplotlib.figure import Figure

from flower_ota.channel.models.geometry import wrapped_distances
from flower_ota.channel.models.network import draw_drop
from flower_ota.config.jobs import Job
from flower_ota.report.labels import labels
from flower_ota.report.style import BLUE, COLUMN_INCHES, GREEN, GREY, ORANGE, PURPLE, SKY, VERMILION

_MOST_LABELS = 9


def network_map(job: Job) -> Figure:
    """Return the job's APs, its base stations with their cells, and each group's devices."""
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
    looks = zip(itertools.cycle((BLUE, VERMILION, GREEN, ORANGE, PURPLE, SKY)), itertools.cycle("osDvP"))
    for group, (colour, marker) in zip(range(len(names)), looks, strict=False):
        handles += axes.plot(
            *drop.devices[drop.group == group].T, marker, color=colour, mfc=colour, clip_on=False
        )
    texts = ["Access point", "Base station", *labels(figure, names[:_MOST_LABELS], 16).values()]
    figure.legend(handles[: len(texts)], texts, loc="outside upper center", ncols=3, handlelength=1)
    return figure
