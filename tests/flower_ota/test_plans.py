"""What of an app's replies goes over the air, and as what."""

from pathlib import Path

import numpy as np
import pytest

from flower_ota import InputError, JobsFailedError, load_config
from tests.helpers import ROOT, local_metrics
from tests.small_apps import WEAK, final_model, run_app, write_small_app

pytestmark = pytest.mark.usefixtures("no_report")


@pytest.fixture(autouse=True)
def here(monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)


def failure(*lines, **keys):
    """Return why the job of an app that passes its trial round fails."""
    with pytest.raises(JobsFailedError):
        run_app(*lines, **keys)
    return Path("out/run.json").read_text()


# Two layers, of which each device takes a third of the way to its own goal.
DESCENT = """
FIRST = [noise(1, 500), noise(2, 300)]
GOAL = [each + 0.03 * noise(3, len(each)) for each in FIRST]
def step(arrays, k, number):
    changes = [(goal + 0.005 * noise(k + 9, len(w)) - w) / 3 for w, goal in zip(arrays, GOAL)]
    return [change if i in CHANGES else w + change for i, (w, change) in enumerate(zip(arrays, changes))]
class Strategy(Adding):
    def combine(self, held, mean):
        return [w + new if i in CHANGES else new for i, (w, new) in enumerate(zip(held, mean))]
def score(arrays, number):
    return {"loss": float(sum(np.mean((w - goal) ** 2) for w, goal in zip(arrays, GOAL)))}
"""


@pytest.mark.parametrize(
    ("changes", "words"),
    [([0, 1], "a change\n"), ([1], "a model ('0'); a change ('1')"), ([0], "a model ('1'); a change ('0')")],
)
def test_changes_fare_over_the_air_as_models_do(changes, words):
    models = run_app(DESCENT, "CHANGES = []", out="models", rounds=6, **WEAK)
    mixed = run_app(DESCENT, f"CHANGES = {changes}", rounds=6, **WEAK)
    np.testing.assert_allclose(mixed["test_loss"], models["test_loss"], rtol=1e-2)
    assert (mixed["mse_measured"] > 0).all() and mixed["test_loss"].iloc[-1] < mixed["test_loss"][0] / 10
    assert words in Path("out/plan.txt").read_text()


def test_replies_overrules_what_the_numbers_show():
    auto = run_app(DESCENT, "CHANGES = [0, 1]", out="auto", **WEAK)
    stated = run_app(DESCENT, "CHANGES = [0, 1]", out="stated", group={"replies": "change"}, **WEAK)
    wrong = run_app(DESCENT, "CHANGES = [0, 1]", group={"replies": "model"}, **WEAK)
    assert stated.equals(auto) and wrong["mse_measured"][0] > 1e3 * auto["mse_measured"][0]


ONES = """
Strategy = Adding
def step(arrays, k, number):
    return [np.full(4, np.nan if number == LOST else 1, "f")]
"""


@pytest.mark.parametrize(
    ("first", "lost", "group", "expected"),
    [(100, 2, {}, [101, 101, 102]), (0, 3, {}, [1, 2, 2]), (100, 1, {"replies": "change"}, [100, 101, 102])],
)
def test_a_lost_round_changes_nothing(first, lost, group, expected):
    metrics = run_app(ONES, f"FIRST, LOST = [np.full(4, {first}, 'f')], {lost}", group=group)
    assert metrics["test_first"].tolist() == expected and metrics["status"][lost - 1] == "diverged"


def test_a_round_that_is_lost_before_anything_is_known_asks_for_the_key():
    assert "Set replies to model or change" in failure(ONES, "FIRST, LOST = [np.ones(4, 'f')], 1")


def test_a_second_change_that_resembles_the_first_is_not_taken_for_a_model_in_a_lost_round():
    lines = """
    def train(message, context):
        return answer(message, [np.ones(20, "f")], int(message.content["config"]["server-round"] != 2))
    def main(grid, rounds):
        w = np.zeros(20, "f")
        for number in range(1, rounds + 1):
            w = w + average(grid, [w], **{"server-round": number})[0]
    """
    assert "Set replies to model or change" in failure(lines, group={"weights": "examples"})


def test_flowers_own_fedavg_keeps_its_model_through_a_lost_first_round():
    lines = "FIRST = [np.ones(4, 'f')]\nstep = lambda w, k, number: [w[0] + (np.nan if number == 1 else 1)]"
    assert run_app(lines)["test_first"].tolist() == [1, 2, 3]


def test_the_plan_is_printed_before_training_and_stored(cli):
    write_small_app("FIRST = [noise(0, 30, 40), noise(1, 7), np.zeros(1, int)]")
    words = ["schemes=level3", "groups.app.devices=2", "groups.app.frozen=1"]
    said = cli("run", "app", *words, "--out", "out").stderr
    plan = Path("out/plan.txt").read_text()
    snr_line, _, after_it = said.partition("\n")
    assert "mean SNR" in snr_line
    assert after_it.startswith(plan)
    assert [" ".join(line.split()) for line in plan.splitlines()[1:6]] == [
        "it holds a model",
        "weights the strategy's own",
        "over the air 1,200 entries: '0'",
        "side channel 1 entries: '2'",
        "not sent 7 entries: '1'",
    ]
    assert "the devices change '1', and that is thrown away" in said


def test_weights_rounded_to_bytes_go_over_the_air():
    lines = """
    FIRST = [np.zeros((40, 25)), np.zeros(5, "f")]
    def step(arrays, k, number):
        return [np.rint(30 * noise(k, 40, 25)).astype("i1"), arrays[1] + k]
    """
    exact = run_app(lines, out="exact")
    expected = np.mean([np.rint(30 * np.random.default_rng(k).normal(size=(40, 25))) for k in range(4)], 0)
    np.testing.assert_allclose(final_model("exact")[0], expected, atol=1e-4)
    noisy = run_app(lines, **WEAK)
    assert (exact["side_channel_scalars"] == 4 * 3).all() and (noisy["channel_uses"] > 500).all()
    assert np.abs(final_model()[0] - expected).mean() > 1e-3


@pytest.mark.parametrize(
    "record", ["ConfigRecord({'v': noise(0, 700).tobytes()})", "MetricRecord({'v': noise(0, 700).tolist()})"]
)
def test_numbers_in_other_records_are_counted_with_a_warning(record, caplog):
    lines = f"""
    def train(message, context):
        reply = answer(message, step(received(message), 0, 0))
        reply.content["beside"] = {record}
        return reply
    def main(grid, rounds):
        for number in range(rounds):
            average(grid, [np.full(4, number, "f")])
    """
    assert (run_app(lines)["side_channel_scalars"] == 4 * (3 + 700)).all()
    assert "700 numbers of a training reply reach the server without error, while 4" in caplog.text


KERAS = """
FIRST = [noise(0, 9, 24), np.zeros(24, "f"), *(np.full(24, value, "f") for value in (1, 0, 0, 1))]
def step(arrays, k, number):
    return [each + 0.1 * noise(k, *each.shape) for each in arrays[:5]] + [np.full(24, 0.002, "f")]
"""


@pytest.mark.parametrize(
    ("group", "exact"),
    [({}, 48), ({"buffers": [-1, 2]}, 72), ({"on_air": "4"}, 24), ({"buffers": "[1-3]"}, 120)],
)
def test_batchnorms_statistics_are_found_in_kerass_order_or_named(group, exact):
    metrics = run_app(KERAS, group=group, **WEAK | {"schemes": ["level3"]})
    np.testing.assert_allclose(final_model()[5], 0.002, rtol=1e-6)
    assert (metrics["side_channel_scalars"] == 4 * (3 + exact)).all()


def test_arrays_that_never_change_get_a_warning_and_frozen_ends_their_drift(caplog):
    lines = "FIRST = [noise(0, 3000), np.zeros(50, 'f')]\nstep = lambda w, k, _: [w[0], w[1] + noise(k, 50)]"
    backbone, keys = np.random.default_rng(0).normal(size=3000), WEAK | {"schemes": ["level3"]}
    frozen = run_app(lines, out="frozen", group={"frozen": [0]}, **keys)
    np.testing.assert_allclose(final_model("frozen")[0], backbone, rtol=1e-6)
    assert "frozen" not in caplog.text
    sent = run_app(lines, **keys)
    assert "no device has changed '0', yet these 3,000 of 3,050 entries" in caplog.text
    assert (sent["channel_uses"] - frozen["channel_uses"] == 3000).all()
    assert np.abs(final_model()[0] - backbone).max() > 1e-3


@pytest.mark.parametrize(
    ("group", "message"),
    [
        ({"buffers": "head*"}, r"groups.app.buffers: the model has no array 'head\*'"),
        ({"frozen": [3]}, "groups.app.frozen: the model has no array '3'"),
        ({"frozen": 0, "on_air": "*"}, "frozen: '0' is also selected by on_air"),
        ({"buffers": 0}, "on_air: no array of a training reply would go over the air"),
        ({"replies": "changes"}, "Did you mean 'change'"),
    ],
)
def test_a_key_that_cannot_be_followed_is_named(group, message):
    with pytest.raises(InputError, match=message):
        run_app(group=group)


@pytest.mark.parametrize("word", ["replies=change", "weights=equal", "buffers=0", "frozen=[a]", "on_air=a*"])
def test_a_task_takes_none_of_the_keys(word):
    with pytest.raises(InputError, match="it is for an app"):
        load_config("quickstart", f"groups.wine.{word}")


@pytest.mark.parametrize(("arrays", "counted"), [("received(message)", 0), ("[np.arange(4)]", 4)])
def test_an_evaluation_may_reply_with_arrays_and_those_that_are_news_count(arrays, counted):
    metrics = run_app(f"evaluate = lambda message, context: answer(message, {arrays}, loss=0.5)")
    assert metrics["test_first"].tolist() == [1, 2, 3] and (metrics["test_clients_loss"] == 0.5).all()
    assert (metrics["side_channel_scalars"] == 4 * (3 + counted)).all()


def test_a_model_that_comes_back_in_an_evaluation_gets_a_warning(caplog):
    run_app("FIRST = [noise(0, 90)]\nevaluate = lambda message, _: answer(message, [noise(1, 90)])")
    assert "90 numbers of a reply to 'evaluate' reach the server without error" in caplog.text


def test_training_replies_without_arrays_are_an_error():
    with pytest.raises(InputError, match="hold no arrays, so nothing goes over the air"):
        run_app("train = lambda message, _: answer(message, [], model=[1.0, 2.0])", "score = lambda *_: {}")


LAYERS = """
FIRST = [np.zeros(8, "f"), np.zeros(14, "f")]
step = lambda arrays, k, number: [arrays[number % 2] + np.arange(len(arrays[number % 2]), dtype="f")]
class Strategy(Adding):
    def combine(self, held, mean):
        return [mean[0] if len(old) == len(mean[0]) else old for old in held]
"""


def test_each_round_may_send_other_arrays_even_beside_a_task():
    run_app(LAYERS, out="exact")
    np.testing.assert_allclose(np.concatenate(final_model("exact")), [*range(8), *range(0, 28, 2)], atol=1e-5)
    alone = run_app(LAYERS, out="alone", schemes=["level3"])
    assert np.diff(alone["channel_uses"]).tolist() == [-6, 6]
    shared = run_app(LAYERS, schemes=["level3-plus"], beside={"wine": {"task": "wine", "devices": 2}})
    assert shared["devices"].tolist() == [4, 2] * 3 and (shared["status"] == "ok").all()


def test_an_encoding_that_follows_one_vector_refuses_changing_arrays():
    scheme = {"name": "half", "payload": "update", "keep": 0.5}
    assert "keep: it needs the same arrays exactly once" in failure(LAYERS, schemes=[scheme])


def test_values_with_indices_are_refused_before_the_model_is_used():
    lines = """
    step = lambda arrays, k, number: [np.ones(2, "f"), np.array([2 * k, 2 * k + 1])]
    class Strategy(FedAvg):
        def aggregate_train(self, number, replies):
            dense = np.zeros(8, "f")
            for values, indices in map(received, replies):
                dense[indices] += values
            return ArrayRecord([dense]), None
    def score(arrays, number):
        assert number == 0
        return {}
    """
    with pytest.raises(InputError, match="sparse values and their indices, and so needs each upload"):
        run_app(lines)


def test_a_sum_of_only_some_uploads_in_place_never_reaches_an_evaluation():
    lines = """
    class Strategy(FedAvg):
        def aggregate_train(self, number, replies):
            total = np.zeros(4, "f")
            total += received(list(replies)[0])[0]
            return ArrayRecord([total]), None
    def score(arrays, number):
        assert number == 0
        return {}
    """
    with pytest.raises(InputError, match="of only some uploads"):
        run_app(lines)


STACKED = """
def train(message, context):
    k = context.node_config["partition-id"]
    assert k != 2, "this device is broken"
    return answer(message, [received(message)[0] + k], examples=k)
class Strategy(FedAvg):
    def aggregate_train(self, number, replies):
        layers = np.stack([received(each)[0] for each in replies if not each.has_error()])
        assert (layers == layers[0]).all()
        return ArrayRecord([layers.mean(axis=0)]), None
"""


@pytest.mark.parametrize(("weights", "step", "devices"), [("examples", 10 / 4, 2), ("equal", 4 / 3, 3)])
def test_with_stated_weights_every_reply_holds_the_average(weights, step, devices):
    metrics = run_app(STACKED, group={"weights": weights})
    assert metrics["test_first"].tolist() == pytest.approx([step, 2 * step, 3 * step])
    assert (metrics["devices"] == devices).all()


def test_with_no_examples_at_all_the_round_is_lost():
    lines = "train = lambda message, _: answer(message, step(received(message), 0, 0), examples=0)"
    metrics = run_app(STACKED, lines, group={"weights": "examples", "replies": "model"})
    assert (metrics["status"] == "no-uploads").all() and (metrics["test_first"] == 0).all()


def test_without_them_the_refusal_names_the_key():
    with pytest.raises(InputError, match="set weights to examples or equal"):
        run_app(STACKED)


@pytest.mark.parametrize("weights", ["auto", "equal"])
def test_the_plan_holds_where_devices_drop_out_or_are_not_scheduled(weights):
    scheme = {"name": "few", "receiver": "error-free", "scheduler": "round-robin", "participants": 3}
    lines = ONES, "FIRST, LOST = [np.full(4, 50, 'f')], 0"
    metrics = run_app(*lines, group={"weights": weights, "dropout": 0.1}, schemes=[scheme], rounds=6)
    assert metrics["test_first"].tolist() == pytest.approx(range(51, 57))
    assert metrics["devices"].max() == 3 > metrics["devices"].min()


def test_scaffold_ends_within_a_point_of_error_free_at_minus_20_dbm():
    words = ["schemes=[error-free,level3-balanced]", "radio.max_power_dbm=-20"]
    metrics = local_metrics("out", ROOT / "examples/scaffold", *words)
    exact, on_air = metrics.query("round == 60")["test_accuracy"]
    assert exact > 0.95 and on_air > exact - 0.01


def test_scaffolds_two_changes_are_found_though_its_control_variate_begins_at_zero():
    words = ["schemes=level3-balanced", "rounds=6", "groups.app.app_config.control=change"]
    stated = local_metrics("stated", ROOT / "examples/scaffold", *words, "groups.app.replies=change")
    assert local_metrics("auto", ROOT / "examples/scaffold", *words).equals(stated)
