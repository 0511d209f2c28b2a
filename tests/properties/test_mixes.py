"""What must hold for every combination of the radio's keys."""

from dataclasses import fields, replace

import numpy as np
import pytest

from flower_ota import InputError, Network, Radio, Scheme
from flower_ota.channel.models.fading import Fading
from flower_ota.channel.scheme import TRAINING_KEYS
from tests.properties.mixes import RADIO_VALUES, SCHEME_VALUES, UNKNOWN, draw_mix, play

SEEDS = pytest.mark.parametrize("seed", range(40))
SCHEDULING = ("scheduler", "participants", "subgroups")


def two_rounds(mix):
    return [mix.updates(1, 0.5), mix.updates(2, 0.5)]


def assert_alike(first, second, ignored=()):
    (estimate, measures), (other, others) = first, second
    np.testing.assert_allclose(estimate, other, rtol=1e-5, atol=1e-5 * np.abs(other).max())
    ignored = dict.fromkeys(ignored, 0)
    assert measures | ignored == pytest.approx(others | ignored, rel=1e-4)


def test_every_key_has_values_to_be_mixed():
    """The keys that act only on the training around the uplink are mixed in test_timed_runs.py."""
    assert {key.name for key in fields(Scheme)} == {*SCHEME_VALUES, *TRAINING_KEYS}
    assert {key.name for key in fields(Radio)} == {*RADIO_VALUES, "downlink_mbps", "downlink_bits"}


@SEEDS
def test_a_device_with_no_link_is_absent_whatever_it_reports(seed):
    mix = draw_mix(seed)
    devices, dead = len(mix.group), seed % len(mix.group)
    mix = mix.scaled(np.arange(devices) != dead)
    loud = [[1e3 * (row + 1) if k == dead else row for k, row in enumerate(each)] for each in two_rounds(mix)]
    examples = np.where(np.arange(devices) == dead, 50, 1 + np.arange(devices) % 3)
    reporting = play(replace(mix, absent=tuple(set(mix.absent) - {dead})), loud, examples)
    absent = play(replace(mix, absent=(*mix.absent, dead)), two_rounds(mix))
    for first, second in zip(reporting[1], absent[1], strict=True):
        assert_alike(first, second)


def _every_other_silent(problem):
    return np.sqrt(problem.max_power) * (np.arange(len(problem.group)) % 2)


@pytest.mark.parametrize("packing", ["real", "complex"])
@pytest.mark.parametrize(
    "keys",
    [
        {"solver": "truncated-inversion", "cutoff": 0.7},
        {"solver": "uniform-forcing", "mse_target_db": -300},
        {"solver": _every_other_silent, "unbiased": True},
    ],
)
def test_those_who_send_count_with_their_share_of_the_senders_weight(keys, packing):
    scheme = Scheme(**keys, payload="update", csi="perfect", packing=packing)
    mix = replace(
        draw_mix(0), scheme=scheme, radio=Radio(noise_dbm=-170), sizes=(6,), lengths=(40,), absent=()
    )
    vectors, examples = np.array(mix.updates(1)) + np.arange(6)[:, None], np.arange(1, 7)
    [[(estimate, measures)]] = play(mix, [vectors], examples)
    weights = np.linalg.lstsq(vectors.T, estimate)[0]
    sent = weights > 0.01
    assert 0 < sent.sum() < 6 and measures["devices"] == sent.sum()
    np.testing.assert_allclose(weights, examples * sent / (examples @ sent), atol=1e-3)


@SEEDS
def test_a_group_that_is_done_disturbs_no_later_block(seed):
    def is_together(mix):
        scheme = mix.scheme
        is_plain = not (scheme.access or scheme.rotate or scheme.payload == "sign")
        # These two fix their powers or beams from the gains of all scheduled devices.
        is_fixed = scheme.solver == "statistical" or scheme.csi == "reciprocity"
        return is_plain and scheme.sharing == "together" and not is_fixed

    # With no reports, the weight symbol of the first block scales all later ones, and so does carry over.
    # A received SNR would move the noise with the second group's gains, and an aggregator the entries' order.
    without = (
        "keep",
        "encoding",
        "pilots",
        "clip",
        "side_channel",
        "received_snr_db",
        "aggregator",
        *SCHEDULING,
    )
    mix = draw_mix(seed, radio={"block_symbols": 40}, without=without, accept=is_together)
    mix = replace(mix, sizes=(3, 3), lengths=(400, 30), absent=())
    quiet, loud = (
        play(mix.scaled([1, 1, 1, *[factor] * 3]), [mix.updates(1)])[0][0][0] for factor in (1, 30)
    )
    np.testing.assert_allclose(loud[80:], quiet[80:], atol=0.01 * quiet.std())


@pytest.mark.parametrize("seed", range(15))
def test_a_digital_device_that_is_done_delays_no_other(seed):
    radio = {"pilots": "orthogonal", "block_symbols": None}
    mix = draw_mix(
        seed, {"access": "mmse", "sharing": "together"}, radio, ("keep", "cluster_size", *SCHEDULING)
    )
    few = Network(aps=1, ap_antennas=2, bs_antennas=2, area_m=100)
    mix = replace(mix, sizes=(1, 4), lengths=(5000, 8), absent=(), network=few)
    [[(_, beside), (_, short)]] = play(mix, [mix.updates(1)])
    [[(_, alone), _]] = play(replace(mix, absent=(1, 2, 3, 4)), [mix.updates(1)])
    assert alone["channel_uses"] <= beside["channel_uses"] <= alone["channel_uses"] + short["channel_uses"]


@SEEDS
def test_in_turns_a_group_does_not_depend_on_the_other_groups_models(seed):
    def has_several_groups(mix):
        # All groups' reports are sent together, and a shorter model's sketch has fewer new numbers.
        pays_for_sketches = mix.scheme.symbols == "correlated" and mix.scheme.side_channel == "digital"
        return len(mix.sizes) > 1 and not pays_for_sketches

    mix = draw_mix(seed, {"sharing": "turns"}, accept=has_several_groups)
    other = replace(mix, lengths=(*[24] * (len(mix.sizes) - 1), mix.lengths[-1]))
    waiting = ("channel_uses", "air_seconds", "fronthaul_scalars")
    assert_alike(play(mix, two_rounds(mix))[1][-1], play(other, two_rounds(other))[1][-1], waiting)


@SEEDS
def test_a_block_longer_than_the_round_is_the_same_as_no_blocks(seed):
    mix = draw_mix(seed, radio={"block_symbols": None, "ofdm": None})
    long = replace(mix, radio=replace(mix.radio, block_symbols=10**12))
    for first, second in zip(play(mix, two_rounds(mix))[1], play(long, two_rounds(mix))[1], strict=True):
        assert_alike(first, second)


def _white(scene):
    gain = 10 ** scene.rng("gains").uniform(-9.5, -9, scene.distance_m.shape)
    return Fading.gaussian(gain[..., None, None] * np.eye(scene.antennas, dtype=complex))


def assert_predicted(mix):
    factor = 20 * mix.scheme.parts * (2 if mix.scheme.packing == "complex" else 1)
    mix = replace(mix, lengths=tuple(factor * length for length in mix.lengths), model=_white)
    shared = 0.8 if mix.scheme.symbols == "correlated" else 0
    # A round's ratio scatters by up to a fifth, so a mix of fewer groups gets more rounds.
    rounds = [mix.updates(number, shared) for number in range(1, 1 + 18 // len(mix.sizes))]
    rows = [measures for each in play(mix, rounds) for _, measures in each if measures.get("mse_predicted")]
    # One block in a deep fade can fill a whole round's error, and is a single draw. The median leaves it out.
    ratio = np.median([row["mse_measured"] / row["mse_predicted"] for row in rows])
    if mix.scheme.real_part or mix.scheme.packing == "complex" or mix.scheme.access:
        assert ratio == pytest.approx(1, rel=0.15)
    else:  # the paper's closed form also counts the imaginary part, which holds half of the noise
        assert 0.35 < ratio < 1.15
    if mix.scheme.unbiased or (mix.scheme.solver == "blind" and mix.scheme.csi == "perfect"):
        is_whole = mix.scheme.solver not in ("truncated-inversion", "uniform-forcing")
        assert not is_whole or np.mean([row["gain"] for row in rows]) == pytest.approx(1, abs=0.1)
    return rows


@SEEDS
def test_the_predicted_mse_is_the_measured_one_and_an_unbiased_gain_is_1(seed):
    scheme = [{}, {"real_part": True}, {"packing": "complex"}][seed % 3]
    assert_predicted(
        draw_mix(seed, scheme, {"block_symbols": 24}, ("detector", "subgroups", "clip", *UNKNOWN), _is_unit)
    )


def _is_unit(mix):
    """Votes are not normalised, and those of one group are not independent.

    Nor are raw symbols. No error is predicted with no reports, for a modulation or an aggregator, or for
    groups that share the air by reciprocity. With error feedback, a digital link adds none.
    """
    scheme = mix.scheme
    if not scheme.normalise or scheme.modulation or scheme.aggregator:
        return False
    if scheme.csi == "reciprocity" and scheme.sharing == "together" and len(mix.sizes) > 1:
        return False
    return scheme.payload != "sign" and scheme.has_reports and not (scheme.access and scheme.error_feedback)


@pytest.mark.parametrize("receiver", ["level2", "level3"])
@pytest.mark.parametrize("radio", [{"fronthaul_bits": 1}, {"pilots": "greedy", "pilot_power_dbm": -5}])
def test_the_prediction_holds_for_correlated_symbols_too(receiver, radio):
    scheme = Scheme(receiver, "full-power", symbols="correlated", real_part=True, sketch_size=1024)
    mix = replace(draw_mix(0), scheme=scheme, radio=Radio(block_symbols=70, **radio), absent=())
    assert_predicted(replace(mix, sizes=(6, 3), lengths=(200, 200)))


def test_blind_devices_have_the_gain_1_behind_a_coarse_fronthaul():
    scheme = Scheme(solver="blind", payload="update", packing="complex")
    radio = Radio(block_symbols=20, fronthaul_bits=1)
    rows = assert_predicted(
        replace(draw_mix(0), scheme=scheme, radio=radio, sizes=(4,), lengths=(200,), absent=())
    )
    assert np.mean([row["gain"] for row in rows]) == pytest.approx(1, abs=0.05)


@SEEDS
def test_with_far_too_little_power_nothing_is_learnt(seed):
    scheme = {"max_power_dbm": None} | ({"payload": "update", "keep": 1 / 60} if seed % 4 == 0 else {})
    # The aggregator of the mixes needs two entries, and `keep` may leave one.
    without = ("encoding", "snr_db", "received_snr_db", *(["aggregator"] if "keep" in scheme else []))
    mix = draw_mix(seed, scheme, {"max_power_dbm": -150}, without)
    rounds = [[row - row.mean() for row in mix.updates(number, 1)] for number in range(1, 21)]
    try:
        results = play(mix, rounds)
    except InputError as error:
        if mix.scheme.side_channel == "digital" and "its reports would never arrive" in str(error):
            return
        assert str(error).startswith("keep: it leaves") and min(mix.lengths) < 4 * mix.scheme.parts
        return
    first = np.searchsorted(mix.group, np.arange(len(mix.sizes)))
    for group, device in enumerate(first):
        if mix.scheme.access:  # bits do get through in the end, if at all
            assert all(
                each[group][1].get("channel_uses", np.inf) > 1e6 or not each[group][1]["devices"]
                for each in results
            )
            continue
        estimates = np.array([each[group][0] / (np.linalg.norm(each[group][0]) or 1) for each in results])
        wanted = np.array([each[device] for each in rounds]) * (estimates != 0)
        cosines = (estimates * wanted).sum(axis=1) / np.linalg.norm(wanted, axis=1).clip(min=1e-30)
        assert cosines.mean() < 0.75 if mix.scheme.parts > 3 else cosines.mean() < 0.25
