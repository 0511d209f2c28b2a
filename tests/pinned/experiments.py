"""The small experiments whose results are pinned, so that a seed keeps its results from release to release.

`python -m tests.pinned.experiments NAME...` stores the present results of those experiments. Do that only
for a new experiment, or after correcting a wrong number, which then gets a row in docs/upgrading.md.
"""

import sys
import tempfile
from pathlib import Path
from unittest import mock

from flower_ota import read_metrics, run_experiment
from flower_ota.config.schemes import presets
from tests.helpers import ROOT

FOLDER = Path(__file__).parent
EXAMPLES = ROOT / "examples"

COMMON = {
    "seed": 7,
    "rounds": 3,
    "evaluate_every": 1,
    "save_models": False,
    "network": {"aps": 9, "ap_antennas": 2, "bs_antennas": 8, "area_m": 200},
    "radio": {"max_power_dbm": 0},
    "groups": {
        "wine": {"task": "wine", "devices": 4, "learning_rate": 0.1},
        "cancer": {"task": "breast-cancer", "devices": 3, "learning_rate": 0.1},
    },
}


def scheme(name, base="level3-balanced", **keys):
    """Return a scheme with few iterations, since a long search magnifies a processor's own rounding."""
    optimises = base in ("level3", "level2", "level3-balanced", "level3-plus") and "solver" not in keys
    return {"name": name, "base": base, **({"max_iterations": 6} if optimises else {}), **keys}


def radios(**cases):
    return {name: {"radio": keys} for name, keys in cases.items()}


EXPERIMENTS = {
    "presets": {"schemes": list(presets())},
    "clock": {
        "rounds": 5,
        "radio": {"max_power_dbm": 0, "downlink_mbps": 10},
        "group_overrides": {
            "dropout": 0.2,
            "compute": {"seconds_per_sample": 1e-3, "spread": 0.5, "watts": 1},
        },
        "schemes": [
            scheme("drop", deadline_seconds=0.1, side_channel="digital"),
            scheme("stale", deadline_seconds=0.1, late="stale", broadcast="step"),
            scheme("no reports", "level3-crowd", side_channel="none", server_momentum=0.5),
            scheme("reciprocity", "one-bit", csi="reciprocity", side_channel="digital"),
            scheme("feedback", "digital-rotated", error_feedback=True, keep="1/2", strongest_share=0.7),
        ],
    },
    "grid": {
        "radio": {"max_power_dbm": 0, "ofdm": {"subcarriers": 48}, "timing_error_ns": 400, "speed_kmh": 30}
        | {"frequency_error_hz": 200},
        "channel": {"delay_profile": "tdl-c", "delay_spread_ns": 300},
        "schemes": [scheme("balanced"), "level1", "level3-crowd", "digital", "fsk-vote"],
    },
    "programmed": {
        "radio": {"max_power_dbm": 0, "received_snr_db": 20, "csi_error": 0.01, "block_symbols": 500},
        "channel": {"round_correlation": 0.5, "independent_blocks": True},
        "group_overrides": {"attackers": 1, "attack": "label-flip"},
        "schemes": [
            scheme("median", aggregator=f"{EXAMPLES}/own_aggregator/median.py:geometric_median"),
            scheme("raw", "level3-no-tco", payload="update", normalise=False),
        ],
    },
    "schedulers": {
        "group_overrides": {"dropout": 0.2},
        "schemes": [
            scheme("random", participants=2),
            scheme("round-robin", participants=0.7, scheduler="round-robin"),
            scheme("best-channel", participants=2, scheduler="best-channel", csi="perfect"),
            scheme("estimated", participants=2, scheduler="best-channel", pilots="group"),
            scheme("turns", participants=2, scheduler="best-channel", csi="perfect", sharing="turns"),
            scheme("own", participants=2, scheduler=f"{FOLDER}/scheduler.py:channel_and_norm"),
            scheme("median", subgroups=2),
            scheme("geometric", subgroups=3, robust="geometric-median", sharing="turns"),
            scheme("digital sets", "digital", participants=3, at_once=2),
            scheme("tdma", "digital", access="tdma", bits=4),
        ],
    },
    "encodings": {
        "group_overrides": {"attackers": 1, "attack": "noise", "server_momentum": 0.5},
        "schemes": [
            scheme("keep", keep=0.25),
            scheme("rotated", "level3-crowd", keep=0.5, packing="complex"),
            scheme("signs", payload="sign"),
            scheme("sketches", "level3-plus", keep=0.5),
            scheme("error feedback", encoding=f"{EXAMPLES}/own_encoding/encoding.py:RandomTenth"),
            scheme("low rank", encoding=f"{EXAMPLES}/own_encoding/low_rank.py:LowRank"),
            scheme("no channel", "error-free", payload="update", keep=0.25),
        ],
    },
    "impairments": {
        "schemes": [
            scheme("level3"),
            scheme("level2", "level2", solver="full-power"),
            scheme("level1", "level1"),
            scheme("inversion", "truncated-inversion"),
            scheme("digital", "digital"),
        ],
        "rounds": 2,
        "cases": radios(
            blocks={"block_symbols": 200, "speed_kmh": 30, "pilots": "greedy"},
            offsets={"phase_error_deg": 10, "timing_error_ns": 10, "frequency_error_hz": 100},
            hardware={"amplifier_backoff_db": 3, "fronthaul_bits": 3, "jammer_dbm": -10},
            antennas={"transmission": "per-antenna", "block_symbols": 500},
            own={"impairments": [{"use": f"{EXAMPLES}/own_impairment/amplifier.py:Rapp"}]},
            downlink={"downlink_snr_db": 30},
        ),
    },
    "channels": {
        "schemes": [scheme("level3"), scheme("few", participants=2), scheme("blind", "blind")],
        "cases": {
            "rician": {"channel": {"model": "rician"}},
            "drift": {"channel": {"round_correlation": 0.9}},
            "awgn": {"channel": {"model": "awgn"}, "radio": {"snr_db": 10}},
            "own": {"channel": {"model": f"{EXAMPLES}/own_channel/channel.py:nakagami"}},
        },
    },
    "privacy": {
        "schemes": [
            scheme("clip", clip=0.5, max_power_dbm=-40),
            scheme("budget", clip=0.5, epsilon=30),
            scheme("turns", "uniform-forcing", clip=0.5, epsilon=30, packing="complex"),
            scheme("subgroups", clip=0.5, epsilon=30, subgroups=2),
        ]
    },
    "apps": {
        "schemes": ["error-free", scheme("level3"), scheme("few", participants=3, keep=0.5)],
        "groups": {
            "app": {"app": f"{EXAMPLES}/flower_app", "devices": 4},
            "scaffold": {"app": f"{EXAMPLES}/scaffold", "devices": 4},
            "clients": {
                "client_app": f"{EXAMPLES}/flower_app/digits_app/client_app.py:app",
                "model": f"{EXAMPLES}/flower_app/digits_app/task.py:Net",
                "devices": 3,
            },
            "wine": COMMON["groups"]["wine"],
        },
    },
}


def metrics_of(name, folder):
    """Run one of the experiments, and return its metrics."""
    return read_metrics(run_experiment(COMMON | EXPERIMENTS[name], folder, workers=1))


if __name__ == "__main__":
    for name in sys.argv[1:]:
        with tempfile.TemporaryDirectory() as scratch, mock.patch("flower_ota.report.page.write_report"):
            metrics_of(name, scratch).to_csv(FOLDER / f"{name}.csv", index=False, float_format="%.7g")
