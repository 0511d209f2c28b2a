"""An app's own rounds, final model, files and messages."""

from pathlib import Path

import numpy as np
import pytest

from flower_ota import InputError, JobsFailedError, load_config
from flower_ota.hosting.folder import AppFolder
from flower_ota.hosting.metrics import columns
from tests.own_code import write
from tests.small_apps import final_model, run_app

pytestmark = pytest.mark.usefixtures("no_report")

TWO = ["error-free", "level3"]


@pytest.fixture(autouse=True)
def here(monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize("evaluates", [0.0, 1.0])
@pytest.mark.parametrize("skipped", [[2], [1, 2], [3, 4]], ids=str)
def test_a_round_without_training_keeps_its_number(skipped, evaluates):
    lines = f"""
    class Strategy(FedAvg):
        def configure_train(self, number, *rest):
            self.fraction_evaluate = {evaluates}
            return [] if number in {skipped} else super().configure_train(number, *rest)
    score = lambda arrays, number: dict(number=number, first=float(arrays[0][0]))
    evaluate = lambda message, _: answer(message, [], number=message.content["config"]["server-round"])
    """
    metrics, trains = run_app(lines, rounds=4), [number not in skipped for number in range(1, 5)]
    assert metrics["test_number"].tolist() == [1, 2, 3, 4]
    assert metrics["status"].tolist() == ["ok" if each else "no-uploads" for each in trains]
    assert metrics["test_first"].tolist() == np.cumsum(trains).tolist()
    assert not evaluates or metrics["test_clients_number"].tolist() == [1, 2, 3, 4]
    assert (final_model()[0] == sum(trains)).all()


def test_a_strategy_that_is_started_again_counts_on():
    lines = """
    def main(grid, rounds):
        arrays = ArrayRecord(FIRST)
        for _ in range(rounds):
            test = lambda number, arrays: MetricRecord(score(arrays.to_numpy_ndarrays(), number))
            arrays = FedAvg().start(grid, arrays, 1, evaluate_fn=test).arrays
    """
    assert run_app(lines)["devices"].tolist() == [4, 4, 4] and (final_model()[0] == 3).all()


TWICE = """
step = lambda arrays, k, number: [arrays[0] + 1 + 0.01 * (k - 1.5) * np.arange(4, dtype="f")]
def main(grid, rounds):
    w = FIRST
    for number in range(1, rounds + 1):
        {body}
"""


@pytest.mark.parametrize(
    ("body", "model"),
    [
        ("average(grid, w); w = average(grid, w)", 4),
        ("n = {'server-round': number}; w = average(grid, average(grid, w, **n), **n)", 8),
    ],
)
def test_a_round_of_two_exchanges_is_one_row_and_costs_both(body, model):
    once = run_app(TWICE.format(body="w = average(grid, w)"), out="once", rounds=4, schemes=["level3"])
    twice = run_app(TWICE.format(body=body), rounds=4, schemes=TWO)
    assert (twice["status"] == "ok").all() and twice["round"].tolist() == [1, 2, 3, 4] * 2
    for cost in ("channel_uses", "side_channel_scalars"):
        assert twice[cost][4:].tolist() == (2 * once[cost]).tolist()
    stored = np.load("out/models/0-error-free-point0-trial0/0-app.npz")
    np.testing.assert_allclose(stored["0"], model, rtol=1e-5)


def test_rounds_that_cannot_be_told_apart_are_never_cut_short_in_silence():
    with pytest.raises(JobsFailedError):
        run_app(TWICE.format(body="w = average(grid, average(grid, w))"))
    assert "Put 'server-round' into its messages" in Path("out/run.json").read_text()


def test_exchanges_that_all_send_one_model_are_one_round_with_a_warning(caplog):
    assert run_app(TWICE.format(body="average(grid, w)"))["status"].tolist() == ["ok"]
    assert "has ended after 1 of 3 rounds" in caplog.text


def test_the_model_of_an_earlier_strategy_is_not_taken_for_that_of_a_later_loop():
    lines = """
    def main(grid, rounds):
        result = FedAvg().start(grid, ArrayRecord(FIRST), 1)
        w = result.arrays.to_numpy_ndarrays()
        for _ in range(rounds - 1):
            w = average(grid, w)
    """
    assert (run_app(lines)["status"] == "ok").all() and (final_model()[0] == 3).all()


def test_the_last_gradient_is_never_stored_as_the_model():
    lines = """
    step = lambda arrays, k, number: [np.ones(4, "f")]
    def main(grid, rounds):
        w = np.full(4, 10, "f")
        for _ in range(rounds):
            w = w - average(grid, [w])[0]
        np.save("own.npy", w)
    """
    assert len(run_app(lines)) == 3 and final_model() is None
    assert (np.load("out/models/0-error-free-point0-trial0/0-app/own.npy") == 7).all()


def tree(folder):
    return {file: file.read_bytes() for file in Path(folder).rglob("*") if file.is_file()}


@pytest.mark.parametrize(
    "place", ["Path()", "Path(__file__).resolve().parent", "Path('many')", "Path('../up')"]
)
def test_a_jobs_server_and_devices_share_files_that_no_other_job_sees(place):
    lines = f"""
    from pathlib import Path
    def train(message, context):
        with ({place} / "visits.txt").open("a") as file:
            file.write("x")
        ({place} / f"new-{{context.node_config['partition-id']}}").write_text("")
        return answer(message, received(message))
    score = lambda arrays, number: dict(visits=len(({place} / "visits.txt").read_text()))
    """
    write({f"{folder}/visits.txt": "old" for folder in ("app", "app/many", "up")})
    write({f"app/many/{number}": "" for number in range(600)})
    before = tree("app") | tree("up")
    assert run_app(lines, rounds=2, schemes=TWO)["test_visits"].tolist() == [7, 11] * 2
    after = tree("app") | tree("up")
    assert {
        file: after[file] for file in after if file.name not in ("one_file.py", "pyproject.toml")
    } == before


def test_data_is_found_by_a_relative_path_without_a_copy_and_a_saved_model_is_not_overwritten(tmp_path):
    lines = f"""
    import os, torch
    AT_IMPORT = int(open("data/deep/number.txt").read()) + int(open("../beside/number.txt").read())
    def score(arrays, number):
        torch.save(torch.ones(1), "final.pt")
        is_same = os.path.samefile("data/deep/number.txt", "{tmp_path}/app/data/deep/number.txt")
        return dict(found=AT_IMPORT * is_same)
    """
    write({"app/data/deep/number.txt": "3", "beside/number.txt": "4", "app/final.pt": "mine"})
    assert (run_app(lines)["test_found"] == 7).all() and Path("app/final.pt").read_text() == "mine"
    assert [file.name for file in tree("out/models/0-error-free-point0-trial0/0-app")] == ["final.pt"]


def test_an_app_is_imported_once_a_job_and_may_set_up_its_process(tmp_path):
    lines = f"""
    import multiprocessing, torch
    torch.set_num_interop_threads(1)
    multiprocessing.set_start_method("spawn")
    open("{tmp_path}/imports.txt", "a").write("x")
    """
    assert len(run_app(lines, schemes=TWO)) == 6 and Path("imports.txt").read_text() == "xxx"


def test_a_seed_at_import_gives_way_to_the_trials_and_one_in_main_holds():
    draws = (
        "def main(grid, rounds, rest=main):\n    {}\n    FIRST[0] = np.random.rand(4)\n    rest(grid, rounds)"
    )
    still = "step = lambda arrays, k, number: arrays"
    at_import = run_app(still, "np.random.seed(42)", draws.format("pass"), trials=2, rounds=1, out="import")
    in_main = run_app(still, draws.format("np.random.seed(42)"), trials=2, rounds=1)
    assert at_import["test_first"].nunique() == 2
    assert in_main["test_first"].tolist() == pytest.approx([np.random.RandomState(42).rand()] * 2)


def test_each_device_has_its_own_message_and_its_own_error_code():
    lines = """
    def train(message, context):
        if context.node_config["partition-id"] == 3:
            return Message(Error(42, "no data today"), reply_to=message)
        seen = message.content["config"]["seen"]
        seen.append(1)
        return answer(message, received(message), length=len(seen))
    class Strategy(FedAvg):
        def configure_train(self, number, arrays, config, grid):
            config.setdefault("seen", [0])
            return super().configure_train(number, arrays, config, grid)
        def aggregate_train(self, number, replies):
            arrays, metrics = super().aggregate_train(number, replies)
            metrics["code"] = sum(each.error.code for each in replies if each.has_error())
            return arrays, metrics
    """
    assert run_app(lines)[["train_length", "train_code"]].values.tolist() == [[2, 42]] * 3


def test_metrics_by_data_set_become_columns():
    found = columns({"accuracy": {"MNIST": 0.5, "USPS": 0.25}, "name": "MNIST"}, "train")
    assert found == {"train_accuracy_MNIST": 0.5, "train_accuracy_USPS": 0.25}


@pytest.mark.parametrize(
    "files", [{}, {"pyproject.toml": "[tool.poetry]\nname = 'old'"}], ids=["bare", "poetry"]
)
def test_a_folder_with_a_script_gets_the_line_that_works(files):
    script = "import flwr as fl\nhistory = fl.simulation.start_simulation(\n    strategy=chosen,\n)\n"
    write({"old/main.py": script, **files}, "baseline")
    wanted = r'old/main.py, line 3, write strategy=over_the_air\(chosen, "level3-balanced"\)'
    with pytest.raises(InputError, match=wanted):
        load_config("baseline")


def test_a_file_that_is_too_large_to_keep_does_not_push_out_the_small_ones(tmp_path, monkeypatch, caplog):
    monkeypatch.setattr("flower_ota.hosting.folder._MOST_KEPT_BYTES", 10)
    (tmp_path / "a/b/app").mkdir(parents=True)
    folder = AppFolder(tmp_path / "a/b/app", tmp_path / "tree")
    (folder.mirror.folder / "large").write_bytes(b"x" * 11)
    (folder.mirror.folder / "small").write_bytes(b"x")
    written = folder.written()
    folder.close()
    assert written == {"small": b"x"} and "large is not kept" in caplog.text
