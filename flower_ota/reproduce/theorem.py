"""Checking the paper's Theorem 1, which bounds the optimality gap E{F(θ) − F(θ_opt)} of a convex task."""

import numpy as np
import pandas as pd

from flower_ota.report.curves import Panel, curve_figure
from flower_ota.report.style import Style, scheme_styles
from flower_ota.reproduce.convex_task import constants
from flower_ota.reproduce.part import Claim, Part
from flower_ota.results.reading import Results
from flower_ota.results.summary import interval, interval_db
from flower_ota.theory import convergence_bound
from flower_ota.training.setup import Setup


def theorem(run: Results) -> Part:
    """Return the report's part that compares the measured gap with its bound.

    `run` must have trained the task of convex_task.py with the learning rate η = 1/χ.
    """
    smoothness, convexity, optimum = constants()
    learners = [Setup(job).learner(0) for job in {job.trial: job for job in run.jobs}.values()]
    initial_gap = float(np.mean([each.evaluate(each.initial)["loss"] for each in learners])) - optimum
    frame, tables = run.metrics.assign(gap=run.metrics["test_loss"] - optimum), []
    for name, rows in frame.groupby("scheme", sort=False):
        energy = learners[0].layout.length * rows.groupby("round")["mse_measured"].mean()
        bound = pd.Series(
            convergence_bound(initial_gap, energy, smoothness, convexity), energy.index, name="bound"
        )
        tables.append(interval(rows, ["round"], "gap").join(bound, on="round").assign(scheme=name))
    table = pd.concat(tables).rename(columns={"mean": "gap", "ci": "gap_ci95", "count": "trials"})
    shown = table[table["gap"] > 0].assign(x=lambda rows: rows["round"])
    frame = frame.assign(x=frame["round"])
    gaps = interval_db(frame, ["scheme", "x"], "gap")
    bounds = shown[["x"]].assign(scheme=shown["scheme"] + " bound", mean=10 * np.log10(shown["bound"]))
    styles: dict[str, Style] = {}
    for name, style in scheme_styles(run.experiment.schemes).items():
        styles |= {name: style, f"{name} bound": style | {"marker": "", "linestyle": "--"}}
    figure = curve_figure([Panel("", "Optimality gap (dB)", pd.concat([gaps, bounds]))], "Round", styles)
    worst = float((table["gap"] / table["bound"]).max())
    return Part(
        "Theorem 1",
        f"Least squares on five features of the diabetes data, with χ = {smoothness:.4f}, "
        f"ξ = {convexity:.4f} and η = 1/χ. The bound takes the measured aggregation error of each round.",
        {"theorem": (figure, f"E{{F(θ) − F(θ_opt)}} over {run.experiment.trials} trainings, and its bound.")},
        {"theorem": table[["scheme", "round", "gap", "gap_ci95", "bound", "trials"]]},
        claims=[
            Claim(
                "Theorem 1 bounds the optimality gap of a strongly convex task.",
                "The mean gap lies under the bound in every round, for every scheme",
                f"The gap is at most {worst:.0%} of the bound",
                worst <= 1,
            )
        ],
    )
