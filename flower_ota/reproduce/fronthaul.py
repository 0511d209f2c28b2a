"""The paper's table of fronthaul signalling, and its rule for when Level 2 is cheaper than Level 3.

The fronthaul links the access points to the central processor. The table's formulas are compared with the
scalars that the simulation passes over it when it forms every antenna's signal.
"""

import itertools
from collections.abc import Iterator, Mapping
from dataclasses import asdict

import numpy as np
import pandas as pd

from flower_ota.channel.exchange import Reception
from flower_ota.channel.receive.fronthaul import fronthaul_load, level2_is_cheaper
from flower_ota.channel.receive.receivers import RECEIVERS
from flower_ota.config.jobs import plan_jobs
from flower_ota.config.schema import Experiment
from flower_ota.report.curves import Panel, curve_figure
from flower_ota.report.style import scheme_styles
from flower_ota.report.tables import Table
from flower_ota.reproduce.first_round import first_round
from flower_ota.reproduce.part import Claim, Part
from flower_ota.training.workspace import Workspace

# This is τu, the number of data slots in a coherence block, which the paper does not give. With 10 pilots, it
# makes a block of 200 samples.
_SLOTS = 190
_LEVELS = ("level1", "level2", "level3")


def _per_block(level: str, sizes: Mapping[str, int], rounds_per_block: int) -> float:
    """Return a level's fronthaul scalars in one coherence block, with new combiners in every round."""
    load = fronthaul_load(RECEIVERS[level], **sizes)
    return load.pilots + load.signals + rounds_per_block * load.combiners


def fronthaul(experiment: Experiment) -> Part:
    """Return the report's part with the formulas, one round's counts, and the load by rounds per block."""
    rows, receptions, workspace = [], {}, Workspace()
    for job in (job for job in plan_jobs(experiment) if job.trial == 0):
        uplink, reception = first_round(job, workspace)
        network, devices = job.settings.network, job.settings.group_sizes
        sizes = {
            "devices": sum(devices),
            "groups": len(devices),
            "aps": network.aps,
            "antennas": network.ap_antennas,
            "pilot_length": max(devices),
            "slots": len(reception.sums[0]),
        }
        formula, counted = asdict(fronthaul_load(job.scheme.level, **sizes)), asdict(uplink.fronthaul.load)
        rows += [
            {"scheme": job.scheme_name, "kind": key, "formula": formula[key], "counted": counted[key]}
            for key in formula
        ]
        receptions[job.scheme_name] = reception
    table, block = pd.DataFrame(rows), sizes | {"slots": _SLOTS}
    costs = pd.DataFrame(
        {"scheme": level, "x": rounds, "mean": _per_block(level, block, rounds) / 1000}
        for level, rounds in itertools.product(_LEVELS, range(1, 41))
    )
    panel = Panel("", "Scalars per block (thousands)", costs)
    figure = curve_figure(
        [panel], "Training rounds per coherence block, C", scheme_styles(experiment.schemes)
    )
    crossing = _SLOTS * (sizes["antennas"] - sizes["groups"]) / (sizes["antennas"] * sizes["groups"])
    where = (
        f"Level 2 is cheaper than Level 3 for C < {crossing:.1f}"
        if crossing > 0
        else "Level 2 is never cheaper"
    )
    return Part(
        "Fronthaul signalling",
        f"One round of {sizes['slots']:,} slots in one coherence block, with every antenna's signal formed.",
        {"fronthaul": (figure, f"With τu = {_SLOTS}, {where}.")},
        {"fronthaul": table},
        [Table.of("Complex scalars: the paper's formulas, and the count of what was passed", table)],
        list(_claims(table, block, receptions)),
    )


def _claims(
    table: pd.DataFrame, block: Mapping[str, int], receptions: Mapping[str, Reception]
) -> Iterator[Claim]:
    equal = table["formula"] == table["counted"]
    yield Claim(
        "The fronthaul table gives each level's signalling.",
        "Every formula equals the count of the per-antenna path",
        f"{equal.sum()} of {len(equal)} entries are equal",
        bool(equal.all()),
    )
    if {"level2", "level3"} <= receptions.keys():
        second, third = (np.concatenate(receptions[level].sums) for level in ("level2", "level3"))
        difference = float(np.abs(second - third).max() / np.abs(third).max())
        yield Claim(
            "Level 2 recovers the same models as Level 3.",
            "They differ by rounding alone, under 1e-5 of the largest entry",
            f"They differ by {difference:.1g}",
            difference < 1e-5,
        )
    rule, lowest = [], []
    for antennas, groups, rounds in itertools.product(range(1, 17), range(1, 9), range(1, 201)):
        sizes = {**block, "antennas": antennas, "groups": groups}
        one, two, three = (_per_block(level, sizes, rounds) for level in _LEVELS)
        said = level2_is_cheaper(groups=groups, antennas=antennas, slots=_SLOTS, rounds_per_block=rounds)
        rule.append(said == (two < three))
        lowest.append(one < two)
    grid = "N to 16, G to 8 and C to 200"
    for statement, test, outcomes in (
        ("Level 2 is cheaper than Level 3 just when N > G and C < τu(N − G)/(NG).", "The table agrees", rule),
        ("Level 1 always signals less than Level 2.", "The table agrees", lowest),
    ):
        yield Claim(
            statement, f"{test}, for {grid}", f"{sum(outcomes):,} of {len(outcomes):,} cases", all(outcomes)
        )
