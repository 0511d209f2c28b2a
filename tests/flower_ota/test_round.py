"""A round's schedule, exchanges and ledger, beside groups that end or take two sums, and in devices.csv."""

import numpy as np
import pandas as pd
import pytest

from flower_ota import preset, read_devices, read_metrics, run_experiment
from flower_ota.channel.randomness import Streams
from flower_ota.strategies.encodings.codec import Codec, Downlink
from flower_ota.strategies.layout import Layout
from tests.own_code import config
from tests.small_apps import run_app

pytestmark = pytest.mark.usefixtures("no_report")


TASK = {"task": "gaussian", "entries": 100, "devices": 4}
TWENTY_ENTRIES = 'FIRST = [np.linspace(0, 1, 20, dtype="f")]\n'
TWO_SUMS = """
def main(grid, rounds):
    arrays = FIRST
    for number in range(1, rounds + 1):
        for _ in range(2):
            config = ConfigRecord({"server-round": number})
            content = RecordDict({"arrays": ArrayRecord(arrays), "config": config})
            messages = [Message(content, node, "train") for node in grid.get_node_ids()]
            mean, _ = FedAvg().aggregate_train(number, grid.send_and_receive(messages))
        arrays = mean.to_numpy_ndarrays()

def step(arrays, k, number):
    return [arrays[0] + noise(k, 20)]
"""


@pytest.fixture(autouse=True)
def in_an_empty_folder(monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize(
    ("keys", "symbols"),
    [
        ({}, 4 + 100),
        ({"pilots": "orthogonal"}, 4 + 100),
        ({"pilots": "group"}, 1 + 100),
        ({"participants": 3, "scheduler": "best-channel"}, 4 + 3 + 100),
        ({"subgroups": 2}, 2 * (2 + 100)),
    ],
)
def test_a_group_that_has_ended_has_no_pilots_and_sends_no_probes(keys, symbols):
    metrics = run_app(
        TWENTY_ENTRIES,
        group={"devices": 9, "app_config": {"num-server-rounds": 1}},
        beside={"task": TASK},
        schemes=[{"name": "mine", "base": "level3-no-tco", **keys}],
        record_devices=True,
    )
    task = metrics.query("group == 'task'")["channel_uses"].tolist()
    assert task[0] > symbols and task[1:] == [symbols, symbols]
    ended = read_devices("out").query("group == 'app' and round > 1")
    assert len(ended) == 18 and (ended["status"] == "ended").all() and not ended["energy_joules"].any()


def test_beside_two_sums_the_scheduler_runs_once_a_round_and_sees_the_rounds_number():
    scheme = {"name": "half", "base": "level3-no-tco", "participants": 2, "scheduler": "round-robin"}
    run_app(TWENTY_ENTRIES, TWO_SUMS, beside={"task": TASK}, schemes=[scheme], rounds=4, record_devices=True)
    sent = read_devices("out").query("status == 'sent'").groupby(["group", "round"])["device"].agg(list)
    assert sent["task"].tolist() == sent["app"].tolist() == [[0, 1], [2, 3], [0, 1], [2, 3]]


def test_a_second_sum_waits_for_the_first_and_has_only_its_own_pilots_and_no_probes():
    scheme = {"name": "mine", "solver": "full-power", "pilots": "orthogonal"}
    scheme |= {"participants": 3, "scheduler": "best-channel"}
    metrics = run_app(TWENTY_ENTRIES, TWO_SUMS, beside={"task": TASK}, schemes=[scheme]).set_index("group")
    first_exchange = 8 + 6 + 100
    assert metrics.loc["task", "channel_uses"].tolist() == [first_exchange] * 3
    assert metrics.loc["app", "channel_uses"].tolist() == [first_exchange + 3 + 20] * 3
    # At 100 mW, the app's four devices send a probe, and three of them 6 + 3 pilots and twice 20 symbols.
    assert metrics.loc["app", "energy_joules"].tolist() == pytest.approx([(4 + 3 * 49) * 0.1 / 20e6] * 3)


def test_beside_two_sums_an_encoding_sees_the_rounds_number():
    zeros = {"w": np.zeros(8, "f")}
    codec = Codec(preset("level3-balanced", keep=0.5), Layout.of(zeros), 0, Streams())
    steps = [codec.decode(np.ones(4, "f"), Downlink(number, 2 * number - 1, zeros), {}) for number in (1, 2)]
    np.testing.assert_array_equal(sum(steps), np.full(8, 2))


def test_a_device_that_an_app_does_not_sample_is_not_scheduled_and_has_not_dropped_out():
    half = "Strategy = lambda: FedAvg(fraction_train=0.5)"
    run_app(TWENTY_ENTRIES, half, schemes=["level3-no-tco"], record_devices=True)
    assert read_devices("out")["status"].value_counts().to_dict() == {"sent": 6, "not-scheduled": 6}


def dead_first_device(scene, rng):
    gain = np.where(np.arange(len(scene.device_positions)) == 0, 0, 1e-9)
    return gain[:, None, None, None] * np.ones((len(scene.site_positions), 1, 1)) * np.eye(scene.antennas)


RECORDED = config(
    rounds=6,
    record_devices=True,
    channel={"model": dead_first_device},
    radio={"max_power_dbm": 10},
    groups={
        "a": TASK | {"devices": 7, "dropout": 0.3, "samples_per_device": [1, 2, 3, 4, 5, 6, 7]},
        "b": TASK,
    },
    schemes=[
        "error-free",
        {"name": "full", "base": "level3-no-tco", "participants": 4, "scheduler": "best-channel"},
        {"name": "private", "base": "truncated-inversion", "cutoff": 0.7, "clip": 1.0},
        {"name": "digital", "at_once": 2},
    ],
)


def test_the_devices_rows_add_up_to_their_groups(tmp_path):
    folder = run_experiment(RECORDED, tmp_path / "out", workers=1)
    devices, row = read_devices(folder), ["scheme", "round", "group"]
    metrics = read_metrics(folder).set_index(row).sort_index()
    assert len(devices) == 4 * 6 * 11
    assert set(devices["status"]) == {"sent", "not-scheduled", "no-link", "dropped", "silenced"}

    totals = devices.assign(sent=devices["status"] == "sent").groupby(row)
    np.testing.assert_array_equal(totals["sent"].sum(), metrics["devices"])
    np.testing.assert_allclose(totals["energy_joules"].sum(), metrics["energy_joules"].fillna(0))
    np.testing.assert_allclose(totals["epsilon"].max(), metrics["epsilon"])
    np.testing.assert_allclose(totals["weight"].sum(), metrics["devices"] > 0)

    sent = devices.query("status == 'sent' and group == 'a'")
    examples = sent["device"] + 1
    np.testing.assert_allclose(
        sent["weight"], examples / examples.groupby([sent[key] for key in row]).transform("sum")
    )
    np.testing.assert_allclose(sent.query("scheme in ('full', 'digital')")["power_mw"], 10, rtol=1e-5)
    assert devices.query("status != 'sent'")["power_mw"].isna().all()


def test_the_devices_rows_survive_a_resume_and_change_no_result(tmp_path):
    whole = run_experiment(RECORDED, tmp_path / "whole", workers=1)
    run_experiment(RECORDED | {"rounds": 2}, tmp_path / "parts", workers=1)
    resumed = run_experiment(RECORDED, tmp_path / "parts", workers=1, resume=True)
    pd.testing.assert_frame_equal(read_devices(resumed), read_devices(whole))
    plain = run_experiment(RECORDED | {"record_devices": False}, tmp_path / "plain", workers=1)
    pd.testing.assert_frame_equal(read_metrics(plain), read_metrics(whole))


@pytest.mark.parametrize("keys", [{"payload": "model"}, {"payload": "update"}, {"keep": 0.5, "subgroups": 2}])
def test_with_a_noisy_downlink_the_relative_error_is_that_of_the_saved_models(keys, tmp_path):
    def run(name, rate, **radio):
        groups = {"g": {"task": "digits", "devices": 4, "learning_rate": rate}}
        schemes = [{"name": "digital", "bits": 32, **keys}]
        folder = run_experiment(
            config(schemes=schemes, groups=groups, radio=radio), tmp_path / name, workers=1
        )
        [file] = folder.glob("models/*/*.npz")
        return np.concatenate([array.ravel() for array in np.load(file).values()]), read_metrics(folder)

    previous, desired = run("still", 1e-12)[0], run("exact", 0.1)[0]
    recovered, metrics = run("noisy", 0.1, downlink_snr_db=10)
    expected = np.sum((recovered - desired) ** 2) / np.sum((desired - previous) ** 2)
    assert expected > 0.01 and metrics["relative_error"].item() == pytest.approx(expected, rel=1e-3)
