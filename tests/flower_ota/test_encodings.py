"""`keep`, signs and users' own encodings, from a device to the next model."""

import numpy as np
import pytest

from flower_ota import InputError, OtAStrategy, Scheme, load_config, preset, read_metrics, run_experiment
from flower_ota.channel.randomness import Streams
from flower_ota.strategies.encodings.base import Context
from tests.helpers import assert_same_metrics, small, train

pytestmark = pytest.mark.usefixtures("no_report")

UPDATES = np.random.default_rng(0).standard_normal((4, 23), np.float32)
EXACT = {"receiver": "error-free", "payload": "update"}

FEEDBACK = """\
import numpy as np

class Half:
    def length(self, entries):
        return entries // 2

    def _chosen(self, context):
        import late
        return context.shared_rng.permutation(context.entries)[: context.entries // late.SHARE]

    def encode(self, vector, context):
        owed, chosen = context.memory.setdefault("owed", np.zeros_like(vector)), self._chosen(context)
        owed += vector
        sent, owed[chosen] = owed[chosen], 0
        return sent

    def decode(self, average, context):
        vector = np.zeros(context.entries)
        vector[self._chosen(context)] = average
        context.memory["speed"] = 0.5 * context.memory.get("speed", 0) + vector
        return context.memory["speed"]
"""


def steps(scheme, rounds):
    """Return how each round moves the model, when the devices' updates are always the same."""
    strategy, before, found = OtAStrategy(scheme), {"w": np.ones(23, np.float32)}, []
    layout = strategy.layout(before)
    uplink = strategy.connect(layout, 4)
    for number in range(1, rounds + 1):
        downlink = uplink.downlink(0, number, before)
        uploads = [uplink.encode(k, {"w": 1 + row}, k + 1, downlink) for k, row in enumerate(UPDATES)]
        found.append(strategy.aggregate_fit(number, before, uploads)[0]["w"] - 1)
    return np.array(found)


def test_over_n_rounds_each_entry_is_sent_once_and_counts_n_times():
    moved = steps(Scheme(**EXACT, keep=1 / 5), 5)
    assert (moved != 0).sum(axis=0).tolist() == [1] * 23 and set((moved != 0).sum(axis=1)) == {4, 5}
    np.testing.assert_allclose(moved.mean(axis=0), np.average(UPDATES, 0, [1, 2, 3, 4]), atol=1e-6)


def test_with_no_noise_one_bit_is_signsgd_with_a_majority_vote():
    votes = np.sign(UPDATES).sum(axis=0)
    assert {-2, 0, 2} <= set(votes)
    moved = steps(Scheme("error-free", payload="sign", step_size=0.25), 1)[0]
    np.testing.assert_array_equal(moved, 0.25 * np.sign(votes))
    over_the_air = steps(preset("one-bit", solver="uniform-forcing", csi="perfect", step_size=0.25), 1)[0]
    np.testing.assert_array_equal(over_the_air[votes != 0], moved[votes != 0])


def test_costs_are_in_symbols_seconds_and_joules():
    scheme = "schemes=[{name: few, solver: full-power, payload: update, keep: 1/10}]"
    experiment = small(scheme, "rounds=1", "radio={bandwidth_mhz: 2, max_power_dbm: 30, pilot_power_dbm: 0}")
    state = train(experiment)
    for row, model in zip(state.rows, state.models, strict=True):
        slots = -(-sum(each.size for each in model.values()) // 10)
        assert (row["channel_uses"], row["air_seconds"]) == (3 + slots, (3 + slots) / 2e6)
        assert row["energy_joules"] == pytest.approx(3 * (slots + 3 * 1e-3) / 2e6, rel=1e-5)


def test_a_digital_uplink_of_32_bits_trains_as_error_free_does():
    exact, digital = (
        train(small(f"schemes=[{each}]")) for each in ("error-free", "{name: digital, bits: 32}")
    )
    for ours, theirs in zip(digital.models, exact.models, strict=True):
        for name in theirs:
            np.testing.assert_allclose(ours[name], theirs[name], atol=1e-6)


def test_an_own_encoding_has_a_memory_on_each_device_and_at_the_server():
    class Lagging:
        def encode(self, vector, context):
            sent, context.memory["last"] = context.memory.get("last", 0 * vector), vector
            return sent

        def decode(self, average, context):
            context.memory["calls"] = context.memory.get("calls", 0) + 1
            return context.memory["calls"] * average

    mean = np.average(UPDATES, 0, [1, 2, 3, 4])
    np.testing.assert_allclose(
        steps(Scheme(**EXACT, encoding=Lagging), 3), np.outer([0, 2, 3], mean), atol=1e-5
    )


def test_an_encodings_streams_are_shared_or_its_own_and_new_in_each_round():
    def draws(stream):
        contexts = [
            Context(number, 1, {}, Streams(), device, stream_counter=number)
            for number in (1, 2)
            for device in (None, 0, 1)
        ]
        return [getattr(each, stream).random() for each in contexts]

    shared = draws("shared_rng")
    assert len(set(shared[:3])) == len(set(shared[3:])) == 1 and shared[0] != shared[3]
    assert len({*draws("rng"), *shared}) == 8


def test_an_own_encodings_memories_survive_a_resume(tmp_path):
    (tmp_path / "mine.py").write_text(FEEDBACK)
    (tmp_path / "late.py").write_text("SHARE = 2")
    scheme = f"schemes=[{{name: mine, base: level3-balanced, encoding: '{tmp_path}/mine.py:Half'}}]"
    whole = read_metrics(run_experiment(small(scheme, "evaluate_every=1"), tmp_path / "whole", workers=1))
    for rounds in (2, 4):
        experiment = small(scheme, "evaluate_every=1", f"rounds={rounds}")
        run_experiment(experiment, tmp_path / "parts", workers=1, resume=True)
    assert_same_metrics(whole, read_metrics(tmp_path / "parts"))
    assert (
        whole["channel_uses"].max() < 0.6 * train(small("schemes=level3", "rounds=1")).rows[0]["channel_uses"]
    )


class Plain:
    def encode(self, vector, context):
        return vector

    def decode(self, average, context):
        return average


@pytest.mark.parametrize(
    ("methods", "message"),
    [
        ({"decode": None}, "no method decode"),
        ({"encode": lambda self, vector, context: vector[:5]}, r"shape \(5,\). Return .* length\(self"),
        ({"decode": lambda self, vector, context: 1j * vector}, "decode returns complex"),
        ({"length": lambda self, entries: entries / 2}, "Return a whole number"),
        ({"encode": lambda self, vector, context: vars(self).setdefault("last", vector)}, "keeps state"),
        (
            {"encode": lambda self, vector, context: np.random.default_rng().permutation(vector)},
            "draws at random",
        ),
        ({"encode": lambda self, vector, context: context.memory.update(x={}) or vector}, "cannot hold"),
        ({"encode": lambda self, vector, context: 1 / 0}, "ZeroDivisionError"),
    ],
)
def test_a_faulty_encoding_is_refused_before_training(tmp_path, methods, message):
    scheme = {"name": "mine", "encoding": type("Faulty", (Plain,), methods)}
    with pytest.raises(InputError, match=f"schemes.mine.encoding: .*{message}"):
        run_experiment({"schemes": [scheme], "groups": {"wine": {"task": "wine"}}}, tmp_path / "out")
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ("keep: 0.5", "send updates"),
        ("payload: update, keep: 0.3", "Give 1/3"),
        ("base: level3-balanced, packing: complex", "the design is for real symbols"),
        ("bits: 4", "only a digital uplink"),
        ("base: digital, receiver: level1", "each AP works alone"),
        ("base: blind, cutoff: 1", "for the solver truncated-inversion"),
    ],
)
def test_keys_that_make_no_sense_together_are_refused(keys, message):
    with pytest.raises(InputError, match=message):
        load_config("quickstart", [f"schemes=[{{name: mine, {keys}}}]"])
