"""The simulated clock for tasks: speeds, deadlines, late devices and the downlink."""

import math
from pathlib import Path

import numpy as np
import pytest
from scipy.stats import norm

from flower_ota import AirComp, InputError, load_config, preset, read_devices, read_metrics, run_experiment
from flower_ota.config.jobs import plan_jobs
from flower_ota.training.server import Server
from flower_ota.training.setup import Setup
from flower_ota.training.state import JobState
from tests.helpers import assert_same_metrics, learners_of, train, train_one
from tests.own_code import config

pytestmark = pytest.mark.usefixtures("no_report")

CLOCK = ["round_seconds", "compute_seconds", "downlink_seconds", "compute_joules", "staleness"]


@pytest.fixture(autouse=True)
def here(monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)


def experiment(seconds, scheme=None, group=None, **keys):
    """Return an experiment whose devices hold ten samples, and need these `seconds` for a round."""
    compute = {"seconds_per_sample": [each / 10 for each in seconds], "watts": 2}
    settings = {"task": "wine", "devices": len(seconds), "samples_per_device": 10, "learning_rate": 0.3}
    groups = {"g": settings | {"compute": compute} | (group or {})}
    schemes = [{"name": "s", "base": "error-free"} | (scheme or {})]
    return load_config(config(**{"groups": groups, "schemes": schemes, "record_devices": True} | keys))


def column(state, name):
    return [row.get(name) for row in state.rows]


def of_devices(state, name):
    return [row["device_rows"][name] for row in state.rows]


def test_a_round_is_the_downlink_the_wait_and_the_uplink_of_the_last_group():
    groups = {
        "slow": {"task": "wine", "devices": 2, "samples_per_device": [10, 30]},
        "large": {"task": "digits", "devices": 3},
    }
    groups["slow"]["compute"] = {"seconds_per_sample": 1e-3, "watts": 0.5}
    radio = {"downlink_mbps": 2, "downlink_bits": 16}
    slow, large = train(load_config(config(groups=groups, radio=radio, schemes=["level3"]))).rows
    assert (slow["feedback_scalars"], large["feedback_scalars"]) == (2 * 2, 2 * 2 * 3)  # two sections
    downlink = (slow["downlink_scalars"] + large["downlink_scalars"] + 16) * 16 / 2e6
    assert large["air_seconds"] > slow["air_seconds"]
    for row in (slow, large):
        assert row["compute_seconds"] == pytest.approx(0.03)
        assert row["downlink_seconds"] == pytest.approx(downlink)
        assert row["round_seconds"] == pytest.approx(downlink + 0.03 + large["air_seconds"])
    assert (slow["compute_joules"], large["compute_joules"]) == (pytest.approx(0.5 * 0.04), 0)


@pytest.mark.parametrize(
    ("keys", "samples"),
    [
        ({"local_steps": 3}, 30),
        ({"local_steps": 3, "batch_size": 4}, 12),
        ({"local_steps": 3, "batch_size": 40}, 30),
        ({"local_epochs": 2, "batch_size": 4}, 20),
    ],
)
def test_the_time_follows_the_samples_that_are_processed(keys, samples):
    assert column(train(experiment([10], group=keys)), "compute_seconds") == [pytest.approx(samples)]


def test_even_shares_of_a_data_set_are_counted():
    settings = experiment([10, 10], group={"samples_per_device": None})
    assert column(train(settings), "compute_seconds") == [pytest.approx(learners_of(settings)[0].sizes[0])]


def test_the_speeds_are_log_normal_and_only_the_jitter_is_drawn_anew():
    compute = {"seconds_per_sample": 1, "spread": 0.5, "jitter": 0.1}
    group = {"task": "gaussian", "devices": 4000, "entries": 4, "compute": compute}
    state = train(load_config(config(groups={"g": group}, rounds=2, record_devices=True)))
    first, second = np.log(of_devices(state, "compute_seconds"))
    assert first.mean() == pytest.approx(0, abs=0.03)
    assert first.std() == pytest.approx(math.hypot(0.5, 0.1), rel=0.05)
    assert (first - second).std() == pytest.approx(math.sqrt(2) * 0.1, rel=0.05)


def test_the_known_share_of_devices_is_on_time():
    group = {"task": "gaussian", "devices": 4000, "entries": 4}
    group["compute"] = {"seconds_per_sample": 1, "spread": 0.5}
    scheme = {"name": "error-free", "deadline_seconds": 1.5}
    [row] = train(load_config(config(groups={"g": group}, schemes=[scheme]))).rows
    assert row["devices"] / 4000 == pytest.approx(norm.cdf(math.log(1.5) / 0.5), abs=0.02)
    assert row["compute_seconds"] == 1.5


@pytest.mark.parametrize("late", ["drop", "stale"])
@pytest.mark.parametrize("keys", [{}, {"participants": 2}, {"participants": 2, "scheduler": "round-robin"}])
def test_a_deadline_that_nobody_misses_changes_nothing(late, keys):
    scheme = {"base": "level3-balanced", **keys}
    settings = {"rounds": 5, "group": {"dropout": 0.3}}
    plain = train(experiment([1, 2, 3], scheme, **settings))
    hurried = train(experiment([1, 2, 3], scheme | {"deadline_seconds": 3, "late": late}, **settings))
    assert hurried.rows == plain.rows


def test_the_clock_alone_changes_no_other_column():
    timed = train(experiment([1, 2], {"base": "level3"}, rounds=3, record_devices=False))
    plain = train(experiment([1, 2], {"base": "level3"}, {"compute": None}, rounds=3, record_devices=False))
    assert [{key: row[key] for key in row if key not in CLOCK} for row in timed.rows] == plain.rows


def test_a_dropped_device_works_until_the_deadline_and_counts_for_nothing():
    settings = experiment([0.5, 2.5], {"deadline_seconds": 1}, rounds=2)
    state = train(settings)
    assert of_devices(state, "status") == [["sent", "late"]] * 2
    assert of_devices(state, "compute_joules") == [pytest.approx([2 * 0.5, 2 * 1])] * 2
    assert column(state, "round_seconds") == [1, 1]
    [learner] = learners_of(settings)
    model = learner.initial
    for number in (1, 2):
        model, _ = train_one(learner, 0, model, number)
    np.testing.assert_allclose(state.models[0]["output.weight"], model["output.weight"], atol=1e-6)


def test_a_round_in_which_everyone_is_late_still_takes_its_broadcast_and_its_wait():
    scheme = {"base": "level3", "deadline_seconds": 1}
    [row] = train(experiment([2, 3], scheme, radio={"downlink_mbps": 1})).rows
    assert (row["status"], row["devices"]) == ("no-uploads", 0)
    assert row["round_seconds"] == pytest.approx(1 + row["downlink_scalars"] * 32 / 1e6)


def test_a_device_that_drops_out_does_no_work_and_is_not_waited_for():
    state = train(experiment([1, 5], group={"dropout": 0.5}, rounds=12))
    is_there = np.array(of_devices(state, "status")) == "sent"
    assert 0 < is_there[:, 1].sum() < 12
    assert column(state, "compute_seconds") == pytest.approx((is_there * [1, 5]).max(axis=1))
    assert column(state, "compute_joules") == pytest.approx(2 * is_there @ [1, 5])


STALE = {"deadline_seconds": 1, "late": "stale"}


def test_a_device_that_needs_two_and_a_half_deadlines_sends_in_every_third_round():
    state = train(experiment([0.2, 2.5], STALE, rounds=6))
    assert [slow for _, slow in of_devices(state, "status")] == ["late", "late", "sent"] * 2
    assert [slow for _, slow in of_devices(state, "staleness")] == [None, None, 2] * 2
    assert column(state, "round_seconds") == pytest.approx([1, 1, 0.5] * 2)
    assert column(state, "compute_joules") == pytest.approx([2 * 2.7, 2 * 0.2, 2 * 0.2] * 2)
    assert of_devices(state, "weight")[2] == pytest.approx(np.array([1, 3**-0.5]) / (1 + 3**-0.5))
    assert column(state, "staleness")[2] == 1
    assert not [name for name in state.server if name.startswith("earlier model")]


def test_a_busy_device_goes_on_working_during_the_downlink():
    [row] = train(experiment([1], radio={"downlink_mbps": 1})).rows
    mbps = row["downlink_seconds"] / 0.75  # Each broadcast then takes 0.75 s.
    state = train(experiment([2.5], STALE, radio={"downlink_mbps": mbps}, rounds=2))
    assert column(state, "compute_seconds") == pytest.approx([1, 2.5 - 1 - 0.75])
    assert column(state, "devices") == [0, 1]


@pytest.mark.parametrize("keys", [{}, {"payload": "update", "keep": "1/2"}], ids=["model", "keep"])
def test_a_stale_update_is_the_change_from_the_model_that_the_device_began_with(keys):
    group = {"learning_rate_decay": 0.5, "batch_size": 5}
    # A step takes half of the samples, so the second device needs one and a half deadlines.
    settings = experiment([0.2, 3], STALE | {"staleness_exponent": 1} | keys, group, rounds=2)
    [learner] = learners_of(settings)
    flat = learner.layout.flatten

    def sent(change, server_round):
        if not keys:
            return change
        order = plan_jobs(settings)[0].streams.get("parts").permutation(len(change))
        return 2 * change * np.isin(np.arange(len(change)), order[server_round % 2 :: 2])

    start = learner.initial
    first = flat(start) + sent(flat(train_one(learner, 0, start, 1)[0]) - flat(start), 1)
    fresh = flat(train_one(learner, 0, learner.layout.unflatten(first, start), 2)[0]) - first
    stale = flat(train_one(learner, 1, start, 1)[0]) - flat(start)
    expected = first + sent((fresh + stale / 2) / 1.5, 2)
    np.testing.assert_allclose(flat(train(settings).models[0]), expected, atol=1e-6)


@pytest.mark.parametrize("scheduler", ["random", "round-robin", "best-channel"])
def test_a_busy_device_keeps_its_place_among_the_participants(scheduler):
    scheme = STALE | {"base": "level3-balanced", "participants": 2, "scheduler": scheduler}
    state = train(experiment([2.5, 0.1, 1.5, 0.1, 3.5], scheme, rounds=20))
    status = np.array(of_devices(state, "status"))
    assert (np.isin(status, ["sent", "late"]).sum(axis=1) == 2).all()
    began = np.array(of_devices(state, "compute_seconds")) > 0
    assert (status == "late").any() and not began[1:][status[:-1] == "late"].any()
    assert scheduler != "round-robin" or np.ptp(began.sum(axis=0)) <= 2


@pytest.mark.parametrize("keys", [{}, {"side_channel": "none"}, {"side_channel": "digital"}], ids=str)
def test_a_resume_goes_on_with_the_updates_that_are_under_way(keys):
    scheme = (
        STALE | {"base": "level3-crowd", "keep": "1/2", "error_feedback": True, "broadcast": "step"} | keys
    )

    def run(out, rounds, **options):
        radio = {"downlink_mbps": 1}
        settings = experiment([0.2, 2.5, 3.7], scheme, {"dropout": 0.2}, rounds=rounds, radio=radio)
        return run_experiment(settings, out, workers=1, **options)

    whole = run("whole", 9)
    assert "late" in read_devices(run("parts", 2)).query("round == 2")["status"].tolist()
    resumed = run("parts", 9, resume=True)
    assert_same_metrics(read_metrics(resumed), read_metrics(whole))
    assert_same_metrics(read_devices(resumed), read_devices(whole))


def test_stale_updates_pass_a_noisy_downlink():
    def losses(snr_db):
        scheme = STALE | {"base": "level3-balanced"}
        state = train(experiment([0.2, 2.5], scheme, rounds=4, radio={"downlink_snr_db": snr_db}))
        return column(state, "test_loss")

    assert losses(150) == pytest.approx(losses(None), rel=1e-3)
    assert losses(0) != pytest.approx(losses(None), rel=1e-3)


def test_the_calls_that_shared_rounds_foresee_are_those_of_the_round():
    server = Server(Setup(plan_jobs(experiment([0.2, 2.5], STALE, rounds=4))[0]))
    state = JobState()
    for expected in ([0], [0], [0, 1], [0]):
        assert sorted(server.next_calls(state)) == expected
        state = server.advance(state, 0)
        assert state.rows[-1]["devices"] == len(expected)


def test_a_step_is_broadcast_once_the_devices_have_a_model():
    scheme = {"base": "level3-balanced", "keep": "1/4", "broadcast": "step"}
    state = train(experiment([1, 1], scheme, rounds=3))
    whole = train(experiment([1, 1], scheme | {"broadcast": "model"}, rounds=3))
    [entries] = set(column(whole, "downlink_scalars"))
    assert column(state, "downlink_scalars") == [entries, math.ceil(entries / 4), math.ceil(entries / 4)]
    assert column(state, "test_loss") == column(whole, "test_loss")


def test_the_servers_rate_and_momentum_are_those_of_a_group():
    by_scheme = train(experiment([1, 1], {"server_learning_rate": 2, "server_momentum": 0.5}, rounds=3))
    by_group = train(experiment([1, 1], group={"learning_rate": 0.6, "server_momentum": 0.5}, rounds=3))
    assert column(by_scheme, "test_loss") == pytest.approx(column(by_group, "test_loss"), rel=1e-4)


@pytest.mark.parametrize(
    "text",
    [
        b"0.1\n0.3\n",
        b"0.1, 0.3",
        b"\xef\xbb\xbfseconds_per_sample\r\n0.1\r\n0.3\r\n\r\n",
        b"phone,seconds_per_sample\nold,1e-1\nnew,0.3\n",
    ],
)
def test_the_times_can_come_from_a_file_beside_the_config(text):
    Path("study").mkdir()
    Path("study/times.csv").write_bytes(text)
    Path("study/run.yaml").write_text(
        "groups: {g: {task: wine, devices: 2, compute: {seconds_per_sample: times.csv}}}"
    )
    assert load_config("study/run.yaml").groups["g"].compute.seconds_per_sample == [0.1, 0.3]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (None, "times.csv cannot be read"),
        ("0.1\n0.2\n0.3", "groups.g.compute.seconds_per_sample: 3 values are given for 2 devices"),
        ("1,0.1\n2,0.2", "several columns"),
        ("0.1\nslow", "holds 'slow'"),
        ("0.1\n-1", "groups.g.compute.seconds_per_sample: -1.0 is out of range"),
        ("0.1\nnan", "nan is out of range"),
    ],
)
def test_a_bad_file_of_times_is_named(text, message):
    if text is not None:
        Path("times.csv").write_text(text)
    with pytest.raises(InputError, match=message):
        experiment([1, 1], group={"compute": {"seconds_per_sample": "times.csv"}})


def test_the_keys_of_compute_can_be_overridden_and_swept():
    changes = [
        "group_overrides.compute.seconds_per_sample=1/100",
        "sweep.group_overrides.compute.watts=[1, 2]",
    ]
    metrics = read_metrics(run_experiment(load_config(config(), changes), "out", workers=1))
    assert metrics["compute_joules"].tolist() == pytest.approx(2 * metrics["compute_seconds"] * [1, 2])


def test_an_override_of_one_key_of_compute_leaves_the_others(caplog):
    sweep = {"group_overrides.compute.jitter": [0, 0.5]}
    settings = experiment([1, 2], group_overrides={"compute": {"spread": 0}}, sweep=sweep)
    metrics = read_metrics(run_experiment(settings, "out", workers=1))
    assert metrics.loc[0, ["compute_seconds", "compute_joules"]].tolist() == pytest.approx([2, 6])
    assert metrics.loc[1, "compute_seconds"] not in (0, 2) and "no effect" not in caplog.text


def test_a_spread_of_no_time_is_said_to_have_no_effect(caplog):
    run_experiment(experiment([1], group={"compute": {"spread": 1}}), "out", workers=1)
    assert "groups.g.compute.spread: it has no effect" in caplog.text


def test_a_sweep_over_files_is_refused():
    with pytest.raises(InputError, match="To compare several files, give each a case"):
        experiment([1], sweep={"groups.g.compute.seconds_per_sample": ["a.csv", "b.csv"]})


def test_a_deadline_for_all_schemes_reaches_error_free_too():
    settings = experiment([1, 2], sweep={"scheme_overrides.deadline_seconds": [1.5, 3]})
    assert read_metrics(run_experiment(settings, "out", workers=1))["devices"].tolist() == [1, 2]


def test_error_free_follows_a_swept_downlink_and_has_no_clock_without_one():
    settings = config(sweep={"radio.downlink_mbps": [None, 1, 4]}, schemes=["error-free", "level3"])
    metrics = read_metrics(run_experiment(settings, "out", workers=1)).query("scheme == 'error-free'")
    expected = metrics["downlink_scalars"] * 32 / 1e6 / [np.nan, 1, 4]
    np.testing.assert_allclose(metrics["round_seconds"], expected)


def test_a_deadline_with_no_computing_is_said_to_have_no_effect(caplog):
    run_experiment(experiment([1], {"deadline_seconds": 1}, {"compute": None}), "out", workers=1)
    assert "schemes.s.deadline_seconds: it has no effect, since no group has compute" in caplog.text


def test_what_cannot_be_timed_rightly_is_refused():
    with pytest.raises(InputError, match="deadline_seconds: only the uplink is simulated here"):
        AirComp(preset("level3", deadline_seconds=1))
    with pytest.raises(InputError, match=r"radio\.downlink_mbps: only the uplink is simulated here"):
        AirComp(radio={"downlink_mbps": 1})
    with pytest.raises(InputError, match=r"broadcast: with radio\.downlink_snr_db"):
        plan_jobs(experiment([1], {"base": "level3", "broadcast": "step"}, radio={"downlink_snr_db": 10}))
