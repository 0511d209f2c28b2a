"""How devices.csv is stored and read. The devices' values are made up here."""

import json
import math
import weakref

import pandas as pd
import pytest

from flower_ota import InputError, load_config, read_devices, read_metrics, run_experiment
from flower_ota.results.folder import ResultsFolder
from flower_ota.strategies.columns import DEVICE_COLUMNS, DEVICE_ROWS
from flower_ota.training.server import Server
from tests.flower_ota.made_up import CONFIG, cells_in, made_up_folder
from tests.helpers import assert_events_equal_metrics

pytestmark = pytest.mark.usefixtures("no_report")

POWER = "radio.max_power_dbm"
SIZES = {"=wine": 3, "007": 2}
# The error-free jobs of the two points are twins, and only one of them is run.
KEYS = {
    "record_devices": True,
    "checkpoint_seconds": 0,
    "schemes": ["error-free", "level3"],
    "groups": {name: {"task": "wine", "devices": size} for name, size in SIZES.items()},
    "sweep": {POWER: [-10, 0]},
}


def device_rows(number, group):
    """Only device 0 sends, and a device's energy tells its round and its number."""
    silent = SIZES[group] - 1
    return {
        "status": ["sent"] + ["not-scheduled"] * silent,
        "weight": [1] + [0] * silent,
        "power_mw": [0.1] + [None] * silent,
        "energy_joules": [number + device / 8 for device in range(SIZES[group])],
        "epsilon": [None] + [math.nan] * silent,
    }


def cells(job, number, group):
    return {DEVICE_ROWS: device_rows(number, group)}


@pytest.fixture
def injected(monkeypatch):
    """Gives each row of a real run the made-up devices."""
    run_round = Server.run_round

    def with_devices(self, state):
        return [row | cells(None, row["round"], row["group"]) for row in run_round(self, state)]

    monkeypatch.setattr(Server, "run_round", with_devices)


def test_each_device_of_each_job_has_a_row_in_each_round(tmp_path):
    devices = read_devices(made_up_folder(tmp_path, cells, **KEYS, trials=2))
    expected = [
        (scheme, power, trial, number, group, device)
        + (("not-scheduled", 0.0, math.nan) if device else ("sent", 1.0, 0.1))
        + (number + device / 8, math.nan)
        for trial in (0, 1)
        for power in (-10, 0)
        for scheme in ("error-free", "level3")
        for number in (1, 2, 3)
        for group, size in SIZES.items()
        for device in range(size)
    ]
    columns = ["scheme", POWER, "trial", "round", "group", "device", *DEVICE_COLUMNS]
    pd.testing.assert_frame_equal(devices, pd.DataFrame(expected, columns=columns))
    assert set(cells_in(tmp_path / "devices.csv", "group")) == {"'=wine", "007"}
    assert set(cells_in(tmp_path / "devices.csv", "epsilon")) == {""}


def test_the_devices_stay_out_of_the_metrics_the_listener_and_tensorboard(tmp_path, injected):
    heard = []
    out = run_experiment(CONFIG | KEYS, tmp_path / "out", workers=1, on_rows=heard.extend, tensorboard=True)
    assert len(read_devices(out)) == 4 * 3 * 5
    assert len(heard) == 4 * 3 * 2
    assert not any(DEVICE_ROWS in row for row in heard)
    assert_events_equal_metrics(out)
    plain = run_experiment(CONFIG | KEYS | {"record_devices": False}, tmp_path / "plain", workers=1)
    assert (out / "metrics.csv").read_bytes() == (plain / "metrics.csv").read_bytes()
    assert not (plain / "devices.csv").exists()


def test_the_table_survives_an_interruption_a_longer_run_and_a_reuse(tmp_path, injected):
    def stop(rows):
        if rows[0]["round"] == 2:
            raise KeyboardInterrupt

    parts = tmp_path / "parts"
    with pytest.raises(KeyboardInterrupt):
        run_experiment(CONFIG | KEYS, parts, workers=1, on_rows=stop)
    assert set(cells_in(parts / "devices.csv", "round")) == {"1", "2"}
    longer = CONFIG | KEYS | {"rounds": 4}
    run_experiment(CONFIG | KEYS, parts, workers=1, resume=True)
    run_experiment(longer, parts, workers=1, resume=True)
    whole = run_experiment(longer, tmp_path / "whole", workers=1)
    reused = run_experiment(longer, tmp_path / "reused", workers=1, reuse=whole, on_rows=stop)
    assert len({(folder / "devices.csv").read_bytes() for folder in (parts, whole, reused)}) == 1


def test_a_running_or_killed_run_is_read_from_its_checkpoints(tmp_path):
    whole = read_devices(made_up_folder(tmp_path, cells, **KEYS, trials=2))
    (tmp_path / "run.json").write_text(json.dumps({"format_version": 2, "status": "running"}))
    for path in tmp_path.glob("checkpoints/*trial1*"):
        path.unlink()
    pd.testing.assert_frame_equal(read_devices(tmp_path), whole.query("trial == 0"))
    for path in tmp_path.glob("checkpoints/*"):
        path.unlink()
    assert read_devices(tmp_path).empty
    assert list(read_devices(tmp_path)) == list(whole)


def test_a_folder_without_the_table_names_the_key(tmp_path):
    with pytest.raises(InputError, match=r"^record_devices: .* record_devices=true"):
        read_devices(made_up_folder(tmp_path, lambda *_: {}))


def test_a_damaged_table_is_named_and_can_be_deleted(tmp_path):
    whole = read_devices(made_up_folder(tmp_path, cells, **KEYS))
    table = tmp_path / "devices.csv"
    table.write_text(table.read_text().replace("1.125", "some"))
    with pytest.raises(InputError, match=r"devices\.csv: it is damaged"):
        read_devices(tmp_path)
    table.unlink()
    pd.testing.assert_frame_equal(read_devices(tmp_path), whole)


def test_one_case_alone_may_record_its_devices(tmp_path):
    cases = {"1.5": {}, "1.50": {"record_devices": True}}
    folder = made_up_folder(tmp_path, cells, groups=KEYS["groups"], cases=cases)
    assert set(read_devices(folder)["case"]) == {"1.50"}


def test_the_swept_key_device_does_not_hide_the_devices_number(tmp_path):
    folder = made_up_folder(tmp_path, cells, **KEYS | {"sweep": {"device": ["cpu", "auto"]}})
    devices = read_devices(folder)
    assert set(devices["sweep.device"]) == set(read_metrics(folder)["device"]) == {"cpu", "auto"}
    assert set(devices["device"]) == {0, 1, 2}


def test_only_one_jobs_rows_are_held_at_a_time(tmp_path, monkeypatch):
    class Rows(list):
        """Unlike a list, it can be watched by a weak reference."""

    made_up_folder(tmp_path, cells, **KEYS)
    handed_out = []
    rows_of = ResultsFolder.rows

    def watched(self, job):
        assert all(reference() is None for reference in handed_out)
        rows = Rows(rows_of(self, job))
        handed_out.append(weakref.ref(rows))
        return rows

    monkeypatch.setattr(ResultsFolder, "rows", watched)
    ResultsFolder(tmp_path, load_config(CONFIG | KEYS)).write_tables()
    assert handed_out
