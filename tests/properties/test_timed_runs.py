"""The clock's keys in whole runs, mixed with every key of the uplink."""

from dataclasses import asdict, fields, replace

import numpy as np
import pytest

from flower_ota import load_config
from flower_ota.config.jobs import plan_jobs
from flower_ota.training.server import Server
from flower_ota.training.setup import Setup
from flower_ota.training.state import JobState
from tests.properties.mixes import draw_mix

OWN_CODE = ("solver", "encoding", "scheduler", "detector", "aggregator", "options", "impairments")
WATTS = 2


def timed_job(seed):
    rng = np.random.default_rng(seed)
    mix = draw_mix(seed, without=(*OWN_CODE, "downlink_snr_db"))
    scheme = replace(
        mix.scheme,
        deadline_seconds=[None, 0.08, 0.15][rng.integers(3)],
        late=["drop", "stale"][rng.integers(2)],
        staleness_exponent=rng.uniform(0, 1),
        broadcast=["model", "step"][rng.integers(2)],
        server_learning_rate=rng.uniform(0.5, 1),
        server_momentum=[None, 0.5][rng.integers(2)],
    )
    compute = {"seconds_per_sample": 0.01, "spread": 0.7, "jitter": 0.3, "watts": WATTS}
    group = {"task": "wine", "samples_per_device": 10, "dropout": 0.2, "compute": compute}
    config = {
        "seed": seed,
        "rounds": 5,
        "record_devices": True,
        "network": asdict(mix.network),
        "radio": asdict(mix.radio) | {"downlink_mbps": 5, "downlink_bits": 16},
        "groups": {f"g{number}": group | {"devices": size} for number, size in enumerate(mix.sizes)},
        "schemes": [{"name": "mixed"} | {key.name: getattr(scheme, key.name) for key in fields(scheme)}],
    }
    return plan_jobs(load_config(config))[0]


@pytest.mark.parametrize("seed", range(40))
def test_the_times_and_energies_add_up_and_a_new_server_can_take_over_after_any_round(seed):
    job = timed_job(seed)
    rows = Server(Setup(job)).advance(JobState(), np.inf).rows

    for number in range(1, 6):
        of_round = [row for row in rows if row["round"] == number]
        scalars = sum(row["downlink_scalars"] + row["feedback_scalars"] for row in of_round)
        uplink = max(row.get("air_seconds", 0) for row in of_round)
        if job.radio.ofdm:  # The clock waits for the last blocks of the reports, and for those of the data.
            reports = max(row.get("side_channel_uses", 0) for row in of_round) * (not job.scheme.access)
            data = max(row.get("channel_uses", 0) for row in of_round) - reports
            uplink = np.ceil(np.array([reports, data]) / (12 * 7)).sum() * job.radio.ofdm.block_seconds
        for row in of_round:
            devices = row["device_rows"]
            assert row["compute_seconds"] <= (job.scheme.deadline_seconds or np.inf)
            assert "late" not in devices["status"] or row["compute_seconds"] == job.scheme.deadline_seconds
            assert row["downlink_seconds"] == pytest.approx(scalars * 16 / 5e6)
            assert row["round_seconds"] == pytest.approx(
                row["downlink_seconds"] + row["compute_seconds"] + uplink
            )
            assert row["compute_joules"] == pytest.approx(sum(devices["compute_joules"]))
            assert row.get("energy_joules", 0) == pytest.approx(sum(devices["energy_joules"]))
            for status, weight in zip(devices["status"], devices["weight"], strict=True):
                assert status in ("sent", "silenced") or weight == 0

    state = JobState()
    in_parts = []
    for _ in range(5):
        state = Server(Setup(job)).advance(state, 0)
        in_parts += state.rows
    assert in_parts == rows
