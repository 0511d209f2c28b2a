"""Schedulers, impairments, detectors, encodings' messages and options."""

import numpy as np
import pytest

from flower_ota import AirComp, InputError, load_config, preset, read_metrics, run_experiment
from flower_ota.config.effects import Effects
from flower_ota.config.jobs import plan_jobs
from flower_ota.tasks.mlp import MlpLearner
from tests.helpers import ROOT, assert_same_metrics, small, train

pytestmark = pytest.mark.usefixtures("no_report")

NETWORK = {"aps": 9, "ap_antennas": 2, "area_m": 100}
VECTORS = [np.random.default_rng(0).normal(0, 1, (6, 400)) * np.arange(1, 7)[:, None]]
EXAMPLES = ROOT / "examples"


def air(radio=None, base="level3-no-tco", **keys):
    return AirComp(preset(base, **keys), [6], NETWORK, radio)


def test_round_robin_goes_through_all_and_only_the_chosen_send_pilots():
    radio = air({"max_power_dbm": 10}, scheduler="round-robin", participants=4)
    results = [radio.average(VECTORS) for _ in range(3)]
    assert [each.devices[0].tolist() for each in results] == [[0, 1, 2, 3], [0, 1, 4, 5], [2, 3, 4, 5]]
    np.testing.assert_allclose(results[1].estimates[0], VECTORS[0][[0, 1, 4, 5]].mean(axis=0), atol=0.1)
    assert results[1].channel_uses[0] == 4 + 400 and results[1].problem.devices.tolist() == [0, 1, 4, 5]
    assert results[1].energy_joules[0] == pytest.approx(4 * (400 * 10 + 4 * 100) / 1e3 / 20e6, rel=1e-5)


@pytest.mark.parametrize(("participants", "count"), [(1, 1), (1.0, 6), (0.5, 3), (9, 6), ([2], 2)])
def test_participants_is_a_number_or_a_fraction(participants, count):
    assert len(air(participants=participants).average(VECTORS).devices[0]) == count


def test_random_is_uniform():
    radio = air(base="error-free", participants=2)
    chosen = np.concatenate([radio.average(VECTORS).devices[0] for _ in range(600)])
    np.testing.assert_allclose(np.bincount(chosen) / 600, 1 / 3, atol=0.07)


def test_best_channel_pays_for_its_estimates_which_are_those_of_the_first_block():
    everyone = air(csi="perfect").average(VECTORS).problem.h_hat
    result = air(csi="perfect", scheduler="best-channel", participants=2).average(VECTORS)
    best = np.sort(np.argsort(-np.linalg.norm(everyone, axis=(1, 2)))[:2])
    np.testing.assert_array_equal(result.problem.h_hat, everyone[best])
    assert result.channel_uses[0] == 6 + 2 + 400
    assert result.energy_joules[0] == pytest.approx(100 * (6 + 2 * 402) / 1e3 / 20e6, rel=1e-5)


def test_a_scheduler_sees_the_last_reports_and_keeps_a_memory():
    seen = []

    def next_one(context):
        seen.append(context.last_std)
        context.memory["calls"] = context.memory.get("calls", -1) + 1
        return [int(context.memory["calls"])]

    radio = air(scheduler=next_one)
    assert [radio.average(VECTORS).devices[0].tolist() for _ in range(3)] == [[0], [1], [2]]
    np.testing.assert_allclose(seen[2], [*VECTORS[0][:2].std(axis=1), *[np.nan] * 4], rtol=1e-5)


def test_devices_that_are_not_chosen_do_not_train(monkeypatch):
    trained, real = [], MlpLearner.train
    monkeypatch.setattr(MlpLearner, "train", lambda self, k, *rest: trained.extend(k) or real(self, k, *rest))
    state = train(small("schemes=[{name: one, scheduler: round-robin, participants: 1}]", "rounds=3"))
    assert trained == [0, 0, 0, 1, 1, 1, 2, 2, 2] and {row["devices"] for row in state.rows} == {1}


def test_a_solver_that_silences_devices_is_pointed_to_the_scheduler(caplog):
    def two(problem):
        return np.sqrt(problem.max_power) * (np.arange(6) < 2)

    result = air(solver=two).average(VECTORS)
    assert result.devices[0].tolist() == [0, 1] and caplog.text.count("scheduler") == 1
    np.testing.assert_allclose(result.estimates[0], VECTORS[0][:2].sum(axis=0) / 6, atol=0.2)


class Scaled:
    def __init__(self, factor):
        self.factor = factor

    def transmit(self, x, context):
        return self.factor * x


class Doubled:
    def receive(self, y, context):
        return 2 * y


@pytest.mark.parametrize("blocks", [None, 56])
def test_energy_is_counted_after_an_impairment_and_the_error_against_the_clean_average(blocks):
    radio = {"block_symbols": blocks, "pilot_power_dbm": -150, "noise_dbm": -130}
    clean, halved, undone = (
        air(radio | {"impairments": each}, csi="perfect").average(VECTORS)
        for each in ([], [{"use": Scaled, "factor": 0.5}], [Scaled(0.5), Doubled])
    )
    assert halved.energy_joules[0] == pytest.approx(clean.energy_joules[0] / 4, rel=1e-4)
    assert halved.mse_measured[0] == pytest.approx(clean.exact[0].var() / 4, rel=0.01)
    np.testing.assert_allclose(undone.estimates, clean.exact, atol=0.05)


def test_an_impairment_knows_its_slots_and_has_streams_for_slots_and_for_the_round():
    calls = []

    class Spy:
        def transmit(self, x, context):
            draws = context.rng.random(), context.device_rngs[0].random()
            calls.append((context.first_slot, x.shape, context.devices.tolist(), *draws))
            return x

    radio = AirComp("level3", [1, 2], NETWORK, {"impairments": [Spy]})
    for _ in range(2):
        radio.average([VECTORS[0][:1], VECTORS[0][:2, :150]])
    assert [call[:3] for call in calls[:2]] == [(0, (3, 150), [0, 1, 2]), (150, (1, 250), [0])]
    assert len({call[3] for call in calls}) == 4 and calls[0][4] == calls[1][4] != calls[2][4]


def test_an_impairment_that_a_digital_link_ignores_is_warned_of(caplog):
    air({"impairments": [Doubled], "phase_error_deg": 5}, "digital").average(VECTORS)
    assert [each.partition(":")[0] for each in caplog.messages if "does not reach" in each] == [
        "radio.impairments[0]",
        "radio.phase_error_deg",
    ]


@pytest.mark.parametrize("keys", [{}, {"packing": "complex"}, {"receiver": "cellular"}])
def test_a_detector_that_zero_forces_recovers_the_average_block_by_block(keys):
    def inverse(y, problem, b):
        arriving = problem.h_hat.reshape(len(b), -1).T * b
        return problem.targets @ np.linalg.lstsq(arriving, y.reshape(len(arriving), -1))[0]

    result = air({"block_symbols": 56, "noise_dbm": -150}, detector=inverse, csi="perfect", **keys).average(
        VECTORS
    )
    np.testing.assert_allclose(result.estimates, result.exact, atol=1e-2)
    assert np.isnan(result.mse_predicted[0])


def raises(*arguments):
    return {}["missing"]


def impairment(method, function):
    return {
        "radio": {"impairments": [type("Mine", (), {method: lambda self, x, context: function(self, x)})]}
    }


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"scheduler": raises}, "scheduler: raises fails .KeyError"),
        ({"scheduler": lambda context: [0, 0]}, "scheduler: <lambda> returns the 2 devices"),
        ({"scheduler": lambda context: [6]}, "from 0 to 5"),
        ({"scheduler": lambda context: [0, 1], "participants": 1}, "at most 1"),
        ({"scheduler": lambda context: context.gain[:, 0] > 0}, "returns bool"),
        ({"scheduler": lambda context: None}, "returns NoneType"),
        ({"detector": raises}, "detector: raises fails"),
        ({"detector": lambda y, problem, b: y[0, 0]}, r"Return \(G, slots\) = \(1, 400\)"),
        ({"detector": lambda y, problem, b: np.nan * y[0, :1]}, "NaN"),
        (impairment("transmit", lambda self, x: x[0]), r"impairments\[0\]: Mine.transmit returns the shape"),
        (impairment("receive", lambda self, y: np.nan * y), "Mine.receive returns NaN"),
        (impairment("receive", raises), "Mine fails .KeyError"),
        (impairment("transmit", lambda self, x: vars(self).setdefault("last", x)), "keeps state"),
        (impairment("transmits", raises), "has no method transmit"),
    ],
)
def test_a_hooks_fault_is_reported_by_name_with_the_users_line(keys, message):
    with pytest.raises(InputError, match=f"{message}.*test_hooks.py, line"):
        air(**keys).average(VECTORS)


def test_options_go_to_the_hooks_that_take_them():
    def solver(problem, fraction=1):
        return np.sqrt(fraction * problem.max_power)

    keys = {"solver": solver, "scheduler": lambda context, count: range(count)}
    np.testing.assert_allclose(air(**keys, options={"fraction": 0.25, "count": 2}).average(VECTORS).b, [5, 5])
    with pytest.raises(InputError, match=r"options.fration: none of the scheme's hooks"):
        air(**keys, options={"fration": 0.25, "count": 2})


def test_a_swept_option_that_no_hook_takes_is_refused_before_training(tmp_path):
    experiment = load_config(
        EXAMPLES / "own_scheduler/config.yaml", "sweep.scheme_overrides.options.p=[1, 2]"
    )
    with pytest.raises(InputError, match=r"schemes.lyapunov.options.p: none"):
        run_experiment(experiment, tmp_path / "out")


def test_a_key_that_a_scheme_only_inherits_gets_no_warning():
    def warnings(scheme):
        experiment = small(
            f"schemes=[{{name: x, {scheme}}}]", "network.bs_antennas=64", "scheme_overrides={}"
        )
        return [
            each
            for each in Effects(experiment, plan_jobs(experiment), "local").warnings()
            if "schemes.x" in each
        ]

    assert not warnings("base: level3-balanced, solver: full-power")
    assert warnings("base: level3-no-tco, objective: relative")


def example(name, folder, *words):
    return read_metrics(
        run_experiment(load_config(EXAMPLES / name / "config.yaml", words), folder, workers=1)
    )


def test_the_amplifier_example_saves_energy_and_raises_the_error(tmp_path):
    means = example("own_impairment", tmp_path, "rounds=4", "schemes=level3-balanced").groupby(
        "radio.impairments[0].backoff_db"
    )
    assert means["energy_joules"].mean().is_monotonic_increasing and means["gain"].mean().iloc[0] < 0.8
    assert means["mse_measured"].mean().is_monotonic_decreasing


LOW_RANK = f"encoding: '{EXAMPLES}/own_encoding/low_rank.py:LowRank'"


def test_the_low_rank_example_learns_and_its_message_is_counted():
    scheme = f"schemes=[{{name: low, base: level3-balanced, {LOW_RANK}, options: {{rank: 6}}}}]"
    state = train(small(scheme, "rounds=30", "groups={digits: {task: digits, learning_rate: 0.5}}"))
    first, second, *_, last = state.rows
    assert (first["downlink_scalars"], second["downlink_scalars"]) == (4510, 4510 + 6 * (60 + 64))
    assert last["channel_uses"] == 3 + 4510 - 60 * 64 + 6 * (60 + 64) and last["test_accuracy"] > 0.85


DRIFT = """
import numpy as np

class Drift:
    def transmit(self, x, context):
        context.memory["phase"] = context.memory.get("phase", 0) + context.rng.normal(0, 0.05)
        return x * np.exp(1j * context.memory["phase"])

def inverse(y, problem, b):
    problem.memory["calls"] = problem.memory.get("calls", 0) + 1
    arriving = problem.h_hat.reshape(len(b), -1).T * b
    fading = 0.99 ** problem.memory["calls"]
    return fading * problem.targets @ np.linalg.pinv(arriving) @ y.reshape(len(arriving), -1)
"""


def all_hooks(folder):
    """Return the words for a run that has a memory in each of its hooks."""
    (folder / "drift.py").write_text(DRIFT)
    scheduler = f"scheduler: '{ROOT}/tests/pinned/scheduler.py:channel_and_norm', participants: 2"
    hooks = f"{scheduler}, detector: '{folder}/drift.py:inverse', {LOW_RANK}"
    return [
        f"schemes=[{{name: all, payload: update, {hooks}, options: {{rank: 2}}}}]",
        f"radio.impairments=[{{use: '{folder}/drift.py:Drift'}}]",
        "scheme_overrides={}",
        "evaluate_every=1",
    ]


def test_every_hook_lasts_through_a_resume_which_notices_an_edit(tmp_path):
    words = all_hooks(tmp_path)
    whole = read_metrics(run_experiment(small(*words), tmp_path / "whole", workers=1))
    for rounds in (2, 4):
        run_experiment(small(*words, f"rounds={rounds}"), tmp_path / "parts", workers=1, resume=True)
    assert_same_metrics(whole, read_metrics(tmp_path / "parts"))
    (tmp_path / "drift.py").write_text(DRIFT.replace("0.05", "0.5"))
    with pytest.raises(InputError, match=r"drift.py: it has changed"):
        run_experiment(small(*words, "rounds=5"), tmp_path / "parts", resume=True)


def test_hooks_that_are_objects_reach_the_workers(tmp_path):
    config = {
        "rounds": 2,
        "network": NETWORK,
        "radio": {"impairments": [Scaled(0.5)]},
        "schemes": ["level3", {"name": "two", "scheduler": lambda context: [0, 1]}],
        "groups": {"g": {"task": "gaussian", "devices": 3}},
    }
    metrics = read_metrics(run_experiment(config, tmp_path, workers=2))
    assert metrics["devices"].tolist() == [3, 3, 2, 2]
    np.testing.assert_allclose(metrics["gain"], 0.5, atol=0.02)


def test_a_keep_that_leaves_under_four_entries_is_refused_before_training(tmp_path):
    with pytest.raises(InputError, match=r"schemes.x.keep: it leaves 1 of 1,023"):
        run_experiment(
            {
                "schemes": [{"name": "x", "payload": "update", "keep": "1/1023"}],
                "groups": {"w": {"task": "wine"}},
            },
            tmp_path / "out",
        )
    assert not (tmp_path / "out").exists()
