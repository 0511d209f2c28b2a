"""`over_the_air` and `OtAStrategy` with infinite entries, late replies, timeouts and absent nodes."""

import numpy as np
import pytest
from flwr.app import Array, ArrayRecord, ConfigRecord
from flwr.serverapp import strategy as newer

from flower_ota import InputError, OtAStrategy, Radio, Scheme, ota_mod, over_the_air, preset
from flower_ota.strategies.records import from_record, to_record
from tests.strategies.test_wrapper import NODES, QUIET, SMALL, START, Grid, outcome, runtime  # noqa: F401

BODY = {"body": START["body"]}
NO_NOISE = SMALL | {"radio": Radio(noise_dbm=-200)}


def on_air(is_wrapped, scheme, **options):
    """Return FedAvg over the air in one of the two ways, and the mods that its clients need."""
    if is_wrapped:
        return over_the_air(newer.FedAvg(**QUIET), scheme, **options), []
    return OtAStrategy(scheme, **options, **QUIET), [ota_mod]


both_ways = pytest.mark.parametrize("is_wrapped", [True, False], ids=["wrapped", "OtAStrategy"])


@both_ways
@pytest.mark.parametrize("route", [{}, {"buffers": "bias"}], ids=["air", "side"])
@pytest.mark.parametrize("payload", ["model", "update"])
@pytest.mark.parametrize("value", [-np.inf, np.nan])
def test_constant_entries_that_are_not_finite_stay_and_the_rest_is_trained(is_wrapped, route, payload, value):
    start = BODY | {"bias": np.array([1, value, 2, value], "f")}
    expected = outcome(newer.FedAvg(**QUIET), start)[0]
    strategy, mods = on_air(is_wrapped, preset("level3", payload=payload, csi="perfect"), **NO_NOISE, **route)
    model, metrics = outcome(strategy, start, mods=mods)
    assert not metrics["diverged"]
    for name in start:
        np.testing.assert_allclose(model[name], expected[name], atol=2e-5)


@both_ways
def test_an_infinity_that_training_makes_is_a_divergence_and_its_array_is_named(is_wrapped, caplog):
    start = {"mask": np.array([0, -np.inf], "f")} | BODY
    strategy, mods = on_air(is_wrapped, preset("level3"), **SMALL)
    model, metrics = outcome(
        strategy, start, mods=mods, change=lambda new: new | {"body": new["body"] * np.inf}
    )
    assert metrics["diverged"]
    assert "the array 'body' holds NaN or infinity" in caplog.text
    np.testing.assert_equal(model, start)


def test_with_privacy_an_infinite_array_must_be_frozen():
    start = BODY | {"mask": np.array([0, -np.inf], "f")}
    with pytest.raises(
        InputError,
        match=r"the infinities in 'mask' reach the server without the channel's noise. "
        r"Name that array in frozen",
    ):
        train_privately(start)
    assert train_privately(start, frozen="mask")["mask"].tolist() == [0, -np.inf]


def train_privately(start, **options):
    class OnlyExamples(Grid):
        def send_and_receive(self, messages, timeout):
            replies = super().send_and_receive(messages, timeout)
            for reply in replies:
                del reply.content["m"]["rows"], reply.content["m"]["late"]
            return replies

    strategy = over_the_air(newer.FedAvg(**QUIET), Scheme(payload="update", clip=1.0), **SMALL, **options)
    return from_record(strategy.start(OnlyExamples(), to_record(start), 1).arrays)


def replies_of_a_round(strategy, grid, server_round, arrays):
    messages = strategy.configure_train(server_round, arrays, ConfigRecord(), grid)
    return sorted(grid.send_and_receive(messages, None), key=lambda reply: reply.content["m"]["num-examples"])


def semi_asynchronous(strategy, mods, fresh_replies):
    """The last node's reply misses the first round, and is averaged in the second with some fresh ones."""
    grid = Grid(mods)
    *early, late = replies_of_a_round(strategy, grid, 1, to_record(BODY))
    arrays, _ = strategy.aggregate_train(1, early)
    fresh = replies_of_a_round(strategy, grid, 2, arrays)[:fresh_replies]
    return from_record(strategy.aggregate_train(2, [late, *fresh])[0])["body"]


@both_ways
def test_a_late_reply_is_sent_in_the_round_that_averages_it(is_wrapped):
    expected = semi_asynchronous(newer.FedAvg(), [], NODES - 1)
    strategy, mods = on_air(is_wrapped, preset("level3", payload="update", csi="perfect"), **NO_NOISE)
    model = semi_asynchronous(strategy, mods, NODES - 1)
    np.testing.assert_allclose(model, expected, atol=2e-5)


@both_ways
def test_a_late_reply_beside_a_fresh_one_of_the_same_node_is_refused(is_wrapped):
    with pytest.raises(InputError, match=r"two replies of the same node.*late replies"):
        semi_asynchronous(*on_air(is_wrapped, preset("error-free")), NODES)


def test_a_strategy_that_buffers_late_replies_is_not_advised_to_state_its_weights():
    class Buffered(newer.FedAvg):
        buffer = ()

        def aggregate_train(self, server_round, replies):
            *now, late = [*self.buffer, *replies]
            self.buffer = [late]
            return super().aggregate_train(server_round, now)

    with pytest.raises(InputError, match="late replies") as refusal:
        outcome(over_the_air(Buffered(**QUIET), "error-free"), BODY)
    assert "set weights" not in str(refusal.value)


@both_ways
def test_the_timeout_reaches_flowers_own_grid_which_keeps_it(is_wrapped, caplog):
    class OneIsSlow(Grid):
        def send_and_receive(self, messages, timeout):
            return super().send_and_receive(messages, timeout)[: NODES - (timeout < 1)]

    strategy, mods = on_air(is_wrapped, preset("error-free"))
    result = strategy.start(OneIsSlow(mods), to_record(BODY), 1, timeout=0.5)
    assert result.train_metrics_clientapp[1]["devices"] == NODES - 1
    assert "timeout" not in caplog.text


def test_a_node_that_is_not_scheduled_gives_no_error_reply():
    class ExpectsContent(newer.FedAvg):
        def aggregate_train(self, server_round, replies):
            layers = [reply.content["arrays"]["body"].numpy() for reply in replies]
            return ArrayRecord({"body": Array(sum(layers) / len(layers))}), None

    strategy = over_the_air(ExpectsContent(**QUIET), preset("error-free", participants=2))
    assert outcome(strategy, BODY)[1]["devices"] == 2


@both_ways
def test_server_side_clipping_around_ours_is_refused_in_a_loop_of_ones_own_too(is_wrapped):
    strategy, mods = on_air(is_wrapped, preset("error-free"))
    clipped = newer.DifferentialPrivacyServerSideFixedClipping(strategy, 0.1, 1.0, NODES)
    with pytest.raises(InputError, match="ServerSideFixedClipping needs each upload"):
        replies_of_a_round(clipped, Grid(mods), 1, to_record(BODY))


def test_flower_still_logs_the_name_of_the_strategy(caplog):
    outcome(over_the_air(newer.FedAdam(**QUIET), "error-free"))
    assert "Starting FedAdam strategy" in caplog.text
