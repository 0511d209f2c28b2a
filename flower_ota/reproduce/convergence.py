"""How fast the paper's alternating optimisation of combiners and transmit coefficients converges."""

import numpy as np
import pandas as pd

from flower_ota.config.jobs import plan_jobs
from flower_ota.config.schema import Experiment
from flower_ota.experiment.driver import OnProgress
from flower_ota.report.curves import Panel, curve_figure
from flower_ota.report.style import scheme_styles
from flower_ota.report.tables import Table
from flower_ota.reproduce.first_round import first_round
from flower_ota.reproduce.part import Claim, Part
from flower_ota.results.summary import interval_db
from flower_ota.training.workspace import Workspace

# We take the paper's "a few" iterations to be 10, and converged to mean within 1% of the last value.
_A_FEW, _CLOSE = 10, 1.01


def convergence(experiment: Experiment, on_progress: OnProgress) -> Part:
    """Return the report's part that plots the weighted sum-MSE against the iterations, and its claim."""
    jobs, workspace, points, drops = plan_jobs(experiment), Workspace(), [], []
    most = max(job.scheme.max_iterations for job in jobs)
    shown = sorted({*range(min(most, 10) + 1), *range(10, most, 10), most})
    for number, job in enumerate(jobs, 1):
        trace = first_round(job, workspace)[1].designs[0].trace
        which = {"mode": job.settings.network.distribution_mode, "scheme": job.scheme_name}
        points += [which | {"x": x, "objective": trace[min(x, len(trace) - 1)]} for x in shown]
        settled = int(np.argmax(trace <= _CLOSE * trace[-1]))
        early = trace[min(_A_FEW, len(trace) - 1)]
        excess, reached = early / trace[-1] - 1, (trace[0] - early) / (trace[0] - trace[-1] or np.nan)
        speed = {"settled": settled, "excess": 100 * excess, "reached": 100 * reached}
        drops.append(which | speed | {"limit": len(trace) > job.scheme.max_iterations})
        on_progress(number, len(jobs))
    curves = interval_db(pd.DataFrame(points), ["mode", "scheme", "x"], "objective")
    panels = [Panel(f"Mode {mode}", "Weighted sum-MSE (dB)", rows) for mode, rows in curves.groupby("mode")]
    summary = pd.DataFrame(drops).groupby(["scheme", "mode"], sort=False)
    speeds = summary.agg(
        dict.fromkeys(("settled", "excess", "reached"), "median") | {"limit": "sum"}
    ).reset_index()
    titles = {
        "scheme": "Scheme",
        "mode": "Mode",
        "settled": "Iterations to come within 1% of the end (median)",
        "excess": f"Above the end after {_A_FEW} iterations (%, median)",
        "reached": "Share of the whole decrease by then (%, median)",
        "limit": f"Drops of {experiment.trials} that ran to the iteration limit",
    }
    evidence = "; ".join(f"{row.scheme}, mode {row.mode}: {row.settled:g}" for row in speeds.itertuples())
    shares = ", ".join(f"{share:.0f}%" for share in speeds["reached"])
    table = curves.drop(columns=["low", "high"])
    return Part(
        "Convergence of the alternating optimisation",
        f"The first round of {experiment.trials} drops, starting from full power.",
        {
            "convergence": (
                curve_figure(panels, "Iteration", scheme_styles(experiment.schemes)),
                "The objective.",
            )
        },
        {"convergence": table.rename(columns={"x": "iteration", "mean": "mse_db", "ci": "ci95_db"})},
        [Table.of("How soon it settles", speeds.rename(columns=titles))],
        [
            Claim(
                "The alternating optimisation converges after a few iterations, in both modes.",
                f"Within 1% of its last value after {_A_FEW} iterations, in the median drop",
                f"Iterations needed: {evidence}. {_A_FEW} reach {shares} of the whole decrease",
                bool((speeds["settled"] <= _A_FEW).all()),
            )
        ],
    )
