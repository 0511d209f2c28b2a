import pytest
import torch

from flower_ota import InputError, machine
from flower_ota.config.jobs import plan_jobs
from flower_ota.engines.flower import simulated_federation
from flower_ota.engines.ray_cluster import share_out
from tests.helpers import small
from tests.own_code import write


@pytest.mark.parametrize(
    ("membership", "files"),
    [
        ("0::/", {"memory.max": "4096\n", "cpu.max": "50000 100000\n"}),
        (
            "0::/slurm/job_7/step_0/task_0",
            {
                "slurm/job_7/step_0/task_0/memory.max": "max\n",
                "slurm/job_7/step_0/cpu.max": "max 100000\n",
                "slurm/job_7/memory.max": "4096\n",
                "slurm/job_7/cpu.max": "100000 100000\n",
                "slurm/memory.max": "8192\n",
                "slurm/job_8/memory.max": "1024\n",
            },
        ),
        (
            "5:memory:/slurm/job_7\n4:cpu,cpuacct:/slurm/job_7\n3:pids:/other",
            {
                "memory/slurm/job_7/memory.limit_in_bytes": "4096\n",
                "memory/memory.limit_in_bytes": "9223372036854771712\n",
                "cpu,cpuacct/slurm/job_7/cpu.cfs_quota_us": "-1\n",
                "cpu,cpuacct/slurm/job_7/cpu.cfs_period_us": "100000\n",
                "cpu,cpuacct/slurm/cpu.cfs_quota_us": "100000\n",
                "cpu,cpuacct/slurm/cpu.cfs_period_us": "100000\n",
            },
        ),
    ],
    ids=["container", "slurm", "slurm on version 1"],
)
def test_the_tightest_limit_above_this_process_counts(tmp_path, monkeypatch, membership, files):
    write(files | {"membership": membership}, tmp_path)
    monkeypatch.setattr(machine, "_CGROUP", tmp_path)
    monkeypatch.setattr(machine, "_MEMBERSHIP", tmp_path / "membership")
    assert (machine.usable_bytes(), machine.usable_cores()) == (4096, 1)


@pytest.mark.parametrize(
    ("device", "gpus", "most", "expected"),
    [
        ("cpu", 2, 99, (10, {"num_cpus": 1})),
        ("auto", 0, 99, (10, {"num_cpus": 1})),
        ("auto", 2, 99, (6, {"num_cpus": 1, "num_gpus": 0.3333})),
        ("cuda", 2, 2, (2, {"num_cpus": 1, "num_gpus": 1})),
    ],
)
def test_ray_jobs_ask_for_the_gpus_that_they_want(device, gpus, most, expected):
    assert (
        share_out([{"CPU": 4}, {"CPU": 6, "GPU": gpus}], plan_jobs(small(f"device={device}")), most)
        == expected
    )


def test_cuda_on_a_cluster_with_no_gpu_is_refused():
    with pytest.raises(InputError, match="no node of the Ray cluster has a GPU"):
        share_out([{"CPU": 4}], plan_jobs(small("device=cuda")), 1)


@pytest.mark.parametrize(
    ("device", "gpus", "share"), [("auto", 1, "0.1666"), ("cuda", 4, "0.5"), ("auto", 0, ""), ("cpu", 1, "")]
)
def test_simulated_nodes_ask_for_them_too(monkeypatch, device, gpus, share):
    monkeypatch.setattr(torch.cuda, "device_count", lambda: gpus)
    assert simulated_federation(plan_jobs(small(f"device={device}")), 6).partition("num-gpus=")[2] == share
