"""Digital over-the-air computation, against the closed forms of SumComp and of the FSK vote."""

import numpy as np
import pytest
from scipy.special import erfc

from flower_ota import AirComp, InputError, Radio, load_config, preset
from flower_ota.channel.models.rayleigh import rayleigh
from flower_ota.channel.models.textbook import awgn
from tests.helpers import train
from tests.properties.mixes import Mix, play

SMALL = {"aps": 9, "ap_antennas": 4, "area_m": 150}


def lattice_mse(levels, noise_variance):
    """The MSE of the sum of the values, for a lattice with the spacing 1."""
    n = np.arange(1, 60)
    return (1 + levels) * np.sum((2 * n - 1) * erfc((n - 0.5) / np.sqrt(noise_variance)))


@pytest.mark.parametrize(("levels", "noise_variance"), [(16, 0.2), (64, 0.1), (4, 0.5)])
def test_the_error_of_summed_qam_points_is_the_closed_form(levels, noise_variance):
    assert lattice_mse(16, 0.2) == pytest.approx(1.9355, abs=1e-4)
    # Each device holds the same values in another order, so they all lie on the levels and need no rounding.
    rng = np.random.default_rng(0)
    devices = 20
    values = np.array([rng.permutation(np.arange(64_000) % levels) for _ in range(devices)])
    # Uniform values have the power (q − 1)/6 at the spacing 1.
    snr_db = 10 * np.log10((levels - 1) / 6 / noise_variance)
    scheme = preset("sumcomp", levels=levels, rotate=False, solver="full-power")
    result = AirComp(scheme, [devices], radio={"snr_db": snr_db}, channel="awgn").average([values])
    error_of_sum = devices**2 * result.mse_total[0]
    assert error_of_sum == pytest.approx(lattice_mse(levels, noise_variance), rel=0.05)
    assert result.channel_uses[0] == 64_000 + devices
    assert result.energy_joules[0] == pytest.approx(devices * (64_000 + devices) * 0.1 / 20e6, rel=1e-3)


def test_with_little_noise_several_groups_get_their_weighted_sums_up_to_an_unbiased_rounding():
    rng = np.random.default_rng(1)
    vectors = [rng.standard_normal((4, 3000)) + 1, 5 * rng.standard_normal((3, 2000))]
    weights = [np.array([1, 2, 3, 4]), np.array([5, 1, 1])]
    air = AirComp(preset("sumcomp", rotate=False, pilots="orthogonal"), [4, 3], SMALL, {"noise_dbm": -130})
    results = [air.average(vectors, weights) for _ in range(20)]
    for group, (rows, amounts) in enumerate(zip(vectors, weights, strict=True)):
        weighted = (amounts / amounts.sum())[:, None] * (rows - rows.mean(axis=1, keepdims=True))
        rounding_variance = len(rows) * (np.ptp(weighted) / 63) ** 2 / 6
        errors = np.array([each.estimates[group] - each.exact[group] for each in results])
        assert np.mean(errors**2) == pytest.approx(rounding_variance, rel=0.1)
        assert np.mean(errors.mean(axis=0) ** 2) == pytest.approx(rounding_variance / 20, rel=0.2)


def test_the_reports_of_the_range_and_its_broadcast_are_counted():
    def measures(**keys):
        mix = Mix(0, preset("sumcomp", **keys), Radio(), awgn, (5,), (100,), absent=(2,))
        return play(mix, [mix.updates(1)])[0][0][1]

    analogue, qam = measures(modulation=None), measures()
    assert qam["side_channel_scalars"] == analogue["side_channel_scalars"] + 2 * 4
    assert qam["feedback_scalars"] == analogue["feedback_scalars"] + 2
    paid = measures(side_channel="digital")["side_channel_uses"]
    assert paid > measures(modulation=None, side_channel="digital")["side_channel_uses"]


@pytest.mark.parametrize(("yes", "no", "snr_db"), [(7, 3, 0), (7, 3, -10), (2, 1, 20)])
@pytest.mark.parametrize("radio", [{}, {"phase_error_deg": 180}])
def test_a_vote_by_fsk_says_yes_as_often_as_the_closed_form_does(yes, no, snr_db, radio):
    votes = np.repeat([1.0, -1.0], [yes, no])[:, None] * np.ones(20_000)
    radio = radio | {"snr_db": snr_db, "block_symbols": 2}
    result = AirComp("fsk-vote", [yes + no], radio=radio, channel="iid").average([votes])
    snr = 10 ** (snr_db / 10)
    assert np.mean(result.estimates[0] > 0) == pytest.approx(
        (yes * snr + 1) / ((yes + no) * snr + 2), abs=0.01
    )
    # It sends no pilots, and one symbol in every two slots.
    assert result.channel_uses[0] == 40_000
    assert result.energy_joules[0] == pytest.approx((yes + no) * 20_000 * 0.1 / 20e6, rel=1e-4)


def test_on_a_cell_free_network_the_energies_estimate_each_group_s_mean_vote_whatever_the_offsets():
    radio = Radio(ofdm={}, timing_error_ns=400, frequency_error_hz=500)
    mix = Mix(0, preset("fsk-vote"), radio, rayleigh, (5, 4), (600, 400), delay_profile="tdl-c")
    results = play(mix, [mix.updates(number) for number in range(1, 41)])
    for group in range(2):
        assert np.mean([each[group][1]["gain"] for each in results]) == pytest.approx(1, abs=0.1)
    assert results[0][1][1]["channel_uses"] == 2 * (600 + 400)
    assert results[0][0][1]["side_channel_scalars"] == results[0][0][1]["feedback_scalars"] == 0


def test_a_stale_vote_counts_less_and_a_frame_with_no_votes_is_charged():
    group = {"task": "gaussian", "devices": 2, "entries": 100, "compute": {"seconds_per_sample": [0.5, 1.5]}}
    scheme = {"name": "fsk-vote", "deadline_seconds": 1, "late": "stale", "staleness_exponent": 2}
    config = {"rounds": 2, "record_devices": True, "schemes": [scheme], "channel": {"model": "iid"}}
    devices = train(load_config(config | {"groups": {"g": group}})).rows[1]["device_rows"]
    assert devices["weight"] == pytest.approx([0.8, 0.2]) and devices["power_mw"] == pytest.approx([50, 12.5])
    nobody = train(load_config(config | {"groups": {"g": group | {"dropout": 1}}})).rows[0]
    assert (nobody["channel_uses"], nobody["energy_joules"], nobody["devices"]) == (200, 0, 0)


def test_an_entry_of_zero_abstains():
    votes = np.array([[0.0] * 1000, [0.0] * 1000, [1.0] * 1000])
    result = AirComp("fsk-vote", [3], radio={"snr_db": 40}, channel="awgn").average([votes])
    assert (result.estimates[0] > 0).all()


@pytest.mark.parametrize(
    ("name", "keys", "message"),
    [
        ("sumcomp", {"levels": 32}, "levels: 32 points do not fill a square"),
        ("sumcomp", {"side_channel": "none"}, "side_channel: with none, the server cannot learn the range"),
        ("sumcomp", {"packing": "complex"}, "packing: complex makes no sense here"),
        ("sumcomp", {"clip": 1}, "clip: 1.0 makes no sense here"),
        ("level3", {"levels": 16}, "levels: 16 makes no sense here"),
        ("digital", {"modulation": "qam"}, "modulation: qam makes no sense here"),
        ("fsk-vote", {"payload": "update"}, "modulation: fsk carries only a vote"),
        ("fsk-vote", {"receiver": "level2"}, "receiver: fsk adds up the energies"),
        ("fsk-vote", {"sharing": "together"}, "sharing: a receiver of energies"),
        ("fsk-vote", {"csi": "perfect"}, "csi: perfect makes no sense here"),
    ],
)
def test_what_a_modulation_cannot_do_is_refused_by_name(name, keys, message):
    with pytest.raises(InputError, match=message):
        AirComp(preset(name, **keys), [2, 2], SMALL)
