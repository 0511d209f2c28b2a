"""The OFDM grid, against a modem in the time domain, closed forms and the flat model."""

import logging
from dataclasses import replace

import numpy as np
import pytest
from scipy.constants import speed_of_light
from scipy.special import j0

from flower_ota import AirComp, Channel, InputError, Network, Ofdm, Radio, Scheme, preset
from flower_ota.channel.grid.offsets import Offsets
from flower_ota.channel.grid.paths import Paths
from flower_ota.channel.models.fading import Fading
from flower_ota.channel.models.multipath import PROFILES, DelayProfile
from flower_ota.channel.models.rayleigh import rayleigh
from flower_ota.channel.models.textbook import iid
from flower_ota.channel.receive.fronthaul import Fronthaul
from flower_ota.channel.scenario import RadioGroup, Scenario
from flower_ota.channel.sound.sounding import Sounding
from tests.channel import modem
from tests.properties.mixes import Mix, aggregates_of, matched, play

SAMPLE_SECONDS = 1 / (15e3 * modem.SIZE)
MODEM_GRID = Ofdm(15, modem.SIZE, 16, 14, 1e6 * modem.PREFIX * SAMPLE_SECONDS)
ONE_ANTENNA = Network(aps=1, ap_antennas=1)
SMALL = {"aps": 4, "ap_antennas": 4, "bs_antennas": 16, "area_m": 150}
PLAIN = Scheme(solver="full-power", payload="update", packing="complex")
TDL_C = {"delay_profile": "tdl-c", "delay_spread_ns": 300}
PHONE = {"ofdm": {}, "timing_error_ns": 400, "frequency_error_hz": 200, "speed_kmh": 30}


def vectors(groups, entries, seed=0):
    rng = np.random.default_rng(seed)
    return [rng.standard_normal((size, entries)) for size in groups]


def signals_on_grid(radio, model, rows, network=ONE_ANTENNA):
    """Return what one device sends and the first antenna receives, as (symbols, subcarriers)."""
    sent, received = [], []

    class Probe:
        def transmit(self, x, context):
            sent.append(x[0].copy())
            return x

        def receive(self, y, context):
            received.append(y[0, 0].copy())
            return y

    ofdm = radio.ofdm
    blocks = rows * ofdm.blocks_in_band
    radio = replace(radio, impairments=[Probe], max_power_dbm=0, pilot_power_dbm=0, noise_dbm=-200)
    mix = Mix(0, PLAIN, radio, model, (1,), (2 * blocks * (ofdm.block_elements - 1),), network=network)
    play(mix, [mix.updates(1)])

    # The pilot takes a block's first element, and is left empty here.
    centre_hz, centre_seconds = ofdm.block_centres(np.arange(blocks))
    offset_hz, offset_seconds = ofdm.element_offsets()
    subcarrier = np.add.outer(centre_hz, offset_hz[1:]) / ofdm.spacing_hz + (ofdm.subcarriers - 1) / 2
    symbol = np.add.outer(centre_seconds, offset_seconds[1:]) / ofdm.symbol_seconds - 0.5
    grids = np.zeros((2, rows * ofdm.block_length, ofdm.subcarriers), complex)
    for grid, signal in zip(grids, (sent, received), strict=True):
        grid[np.rint(symbol).astype(int).ravel(), np.rint(subcarrier).astype(int).ravel()] = np.hstack(signal)
    return grids


def fixed_paths(delays, gains):
    def model(scene):
        profile = DelayProfile(SAMPLE_SECONDS * np.array(delays), np.abs(gains) ** 2)
        phases = (np.array(gains) / np.abs(gains)).astype(np.complex64).reshape(-1, 1, 1, 1)
        return Fading(np.ones((1, 1, 1, 1), complex), lambda rng, count: phases, paths=profile)

    return model


@pytest.mark.parametrize(
    ("delay", "offset", "delays", "gains", "known"),
    [
        (8, 0.0, [0], [1], (1, 0)),
        (-9, 0.0, [0], [1], (1, 0)),
        (25, 0.0, [0], [1], (0.9375, 0.121)),
        (-25, 0.0, [0], [1], (0.9375, 0.121)),
        (0, 0.1, [0], [1], (0.9836, 0.0325)),
        (25, -0.2, [0], [1], None),
        (-3, 0.02, [0, 2, 7], [0.8, 0.5j, -0.3], None),
        (4, 0.05, [0, 3, 40], [0.6, 0.5j, -0.6], None),
    ],
)
def test_each_resource_element_arrives_as_it_does_through_a_modem(
    delay, offset, delays, gains, known, monkeypatch
):
    class Ones:
        def standard_normal(self, count):
            return np.ones(count)

    # With every normal draw at ±1, the device's errors are exactly the standard deviations.
    draw = Offsets.draw

    def draw_exactly(grid, sounding, counter):
        with monkeypatch.context() as patch:
            patch.setattr(sounding, "rng", lambda *arguments: Ones())
            offsets = draw(grid, sounding, counter)
        return replace(
            offsets,
            delay_seconds=np.sign(delay) * offsets.delay_seconds,
            frequency_hz=np.sign(offset) * offsets.frequency_hz,
        )

    monkeypatch.setattr(Offsets, "draw", draw_exactly)
    errors = {"timing_error_ns": 1e9 * abs(delay) * SAMPLE_SECONDS, "frequency_error_hz": 15e3 * abs(offset)}
    x, y = signals_on_grid(Radio(ofdm=MODEM_GRID, **errors), fixed_paths(delays, gains), rows=20)

    # The grid's subcarriers lie half a spacing above the modem's, which turns each path by a constant phase.
    total_delays = delay + np.array(delays)
    modem_gains = gains * np.exp(-1j * np.pi * total_delays / modem.SIZE)
    truth = modem.demodulate(modem.propagate(modem.modulate(x), total_delays, modem_gains, offset))

    # Both are the same wanted signal plus interference of their own, so their product gives its power.
    is_data = x != 0
    x, y, truth = x[is_data], y[is_data], truth[is_data]
    wanted_power = abs(np.vdot(y, truth)) / np.vdot(x, x).real
    interference, true_interference = (
        np.vdot(z, z).real / np.vdot(x, x).real - wanted_power for z in (y, truth)
    )
    assert interference == pytest.approx(true_interference, rel=0.06, abs=3e-3)
    if known:
        assert (wanted_power**0.5, interference) == pytest.approx(known, abs=3e-3)
    else:
        window_gains = 1 - (np.abs(total_delays) - 9).clip(min=0) / modem.SIZE
        expected = np.sinc(offset) ** 2 * np.sum(np.abs(window_gains * gains) ** 2)
        assert wanted_power == pytest.approx(expected, rel=0.015)


def paths_of(channel, radio, seconds, model=iid, network=Network(aps=50, ap_antennas=4)):  # noqa: B008
    scenario = Scenario(network, radio, PLAIN, [RadioGroup(50)], model=channel.applied_to(model))
    sounding = Sounding(scenario, np.arange(50), Fronthaul())
    return Paths(scenario.grid, sounding, 1, seconds)


@pytest.mark.parametrize("name", list(PROFILES)[1:])
def test_a_profile_has_its_delay_spread_and_the_channel_its_correlation_over_frequency(name):
    profile = DelayProfile.named(name, 300)
    mean = profile.powers @ profile.delays
    assert np.sqrt(profile.powers @ (profile.delays - mean) ** 2) == pytest.approx(300e-9, rel=0.005)

    paths = paths_of(Channel(delay_profile=name, delay_spread_ns=300), Radio(ofdm={}), 1e-3)
    gaps = np.array([0, 1e5, 5e5, 2e6])
    h = paths.add_up(paths.fading_at(np.zeros(1))[0], 1e6 + gaps).reshape(len(gaps), -1)
    expected = np.exp(-2j * np.pi * np.outer(gaps, profile.delays)) @ profile.powers
    np.testing.assert_allclose(np.mean(h * h[0].conj(), axis=1), expected, atol=0.03)
    if name == "exponential":
        np.testing.assert_allclose(expected[:3], 1 / (1 + 2j * np.pi * gaps[:3] * 300e-9), atol=2e-3)


def test_a_moving_channel_has_jakes_correlation_over_a_long_exchange():
    paths = paths_of(Channel(), Radio(ofdm={}, speed_kmh=120), 0.02)
    seconds = np.linspace(0, 0.02, 15)
    g = paths.fading_at(seconds).reshape(len(seconds), -1)
    doppler_hz = 120 / 3.6 * 2e9 / speed_of_light
    np.testing.assert_allclose(
        np.mean(g * g[0].conj(), axis=1), j0(2 * np.pi * doppler_hz * seconds), atol=0.03
    )


def test_the_nodes_give_the_channel_of_every_element_and_movement_leaks_as_in_theory():
    radio = Radio(ofdm=Ofdm(subcarriers=48), speed_kmh=300)
    channel = Channel(delay_profile="tdl-b", delay_spread_ns=400)
    x, y = signals_on_grid(radio, channel.applied_to(iid), rows=60)

    scenario = Scenario(ONE_ANTENNA, radio, PLAIN, [RadioGroup(1)], model=channel.applied_to(iid))
    paths = Paths(
        scenario.grid, Sounding(scenario, np.arange(1), Fronthaul()), 1, 60 * radio.ofdm.block_seconds
    )
    fading = paths.fading_at((np.arange(len(x)) + 0.5) * radio.ofdm.symbol_seconds)
    h = np.array([paths.add_up(g, 15e3 * (np.arange(48) - 23.5)).ravel() for g in fading])
    leak = np.sum(np.abs(y - h * x) ** 2) / np.sum(np.abs(y) ** 2)
    assert leak == pytest.approx((np.pi * radio.doppler_hz / 15e3) ** 2 / 6, rel=0.3)


def test_a_device_is_on_time_at_its_nearest_site_and_late_at_the_others():
    scenario = Scenario(Network(), Radio(ofdm={}), PLAIN, [RadioGroup(200)])
    flight = scenario.grid.flight_seconds
    assert (flight.min(axis=1) == 0).all() and 1.0e-6 < flight.max() < 1.16e-6
    cellular = replace(scenario, scheme=Scheme("cellular"), groups=[RadioGroup(20)] * 2)
    assert not cellular.grid.flight_seconds[np.arange(40), cellular.group].any()

    # The first AP is 300 m further from the device than the second, and sees its phase turn accordingly.
    network = Network(
        aps=2,
        ap_antennas=1,
        area_m=1000,
        height_m=1e-3,
        ap_positions=[[400, 0], [100, 0]],
        device_positions=[[0, 0]],
    )
    x, y = signals_on_grid(Radio(ofdm=Ofdm(subcarriers=120)), rayleigh, rows=1, network=network)
    h = y[0] / x[0]
    turning = np.exp(-2j * np.pi * 15e3 * np.arange(120) * 300 / speed_of_light)
    np.testing.assert_allclose(h / h[0], turning, atol=0.05)


@pytest.mark.parametrize(
    ("radio", "gain_at"),
    [
        ({"timing_error_ns": 1000}, lambda hz, seconds: np.exp(-((2 * np.pi * 1e-6 * hz) ** 2) / 2)),
        ({"frequency_error_hz": 400}, lambda hz, seconds: np.exp(-((2 * np.pi * 400 * seconds) ** 2) / 2)),
    ],
)
def test_the_mean_gain_falls_with_the_distance_from_the_centre_of_a_block(radio, gain_at):
    scheme = preset("zero-forcing", payload="update", csi="perfect", pilots="group")
    air = AirComp(scheme, [30], {"aps": 64}, {"ofdm": {"prefix_us": 10}, "snr_db": 60, **radio}, "iid")
    same = [np.tile((-1.0) ** np.arange(167), (30, 1))]
    mean = np.mean([air.average(same).estimates[0] for _ in range(60)], axis=0)
    np.testing.assert_allclose(
        mean / same[0][0], gain_at(*Ofdm(prefix_us=10).element_offsets())[1:], atol=0.04
    )


def test_the_pilots_suffer_the_offsets_too():
    """With a pilot half a symbol from the centre, the same phase would be wrong if they did not."""
    radio = {"ofdm": {"block_subcarriers": 2, "block_length": 1}, "frequency_error_hz": 100, "snr_db": 80}
    result = AirComp(preset("level3-no-tco", packing="complex"), [1], radio=radio, channel="iid").average(
        vectors([1], 60_000)
    )
    assert 1e-6 < result.mse_measured[0] < 5e-3


def test_with_nothing_changing_the_closed_form_holds_and_else_none_is_given():
    scheme = preset("level3-no-tco", packing="complex")
    air = AirComp(scheme, [4, 4], {"aps": 16}, {"ofdm": {}, "snr_db": 10}, "iid")
    predicted, measured = air.monte_carlo(60, 4000)
    assert measured.mean() == pytest.approx(predicted.mean(), rel=0.05)
    changing = AirComp(scheme, [4, 4], SMALL, {"ofdm": {}}).average(vectors([4, 4], 400))
    assert np.isnan(changing.mse_predicted).all() and (changing.mse_measured > 0).all()


@pytest.mark.parametrize(
    "scheme",
    [
        *("level1", "level2", "level3", "cellular", "level1-lsfd", "level3-plus", "level3-crowd"),
        *("uniform-forcing", "truncated-inversion", "blind", "digital", "sumcomp"),
        Scheme(solver="full-power", detector=matched, sharing="turns"),
    ],
    ids=lambda scheme: scheme if isinstance(scheme, str) else "detector",
)
def test_every_kind_of_scheme_gets_through_a_phone_s_impairments(scheme):
    air = AirComp(scheme, [3, 2], SMALL, PHONE, TDL_C)
    results = [air.average(vectors([3, 2], 800, seed)) for seed in range(4)]
    cosines = [np.corrcoef(each.estimates[0], each.exact[0])[0, 1] for each in results]
    assert np.median(cosines) > 0.5


@pytest.mark.parametrize("radio", [{}, {"fronthaul_bits": 2}, {"jammer_dbm": 10}])
def test_forming_every_antenna_s_signal_gives_the_same_error(radio):
    errors = []
    for transmission in ("fast", "per-antenna"):
        air = AirComp(PLAIN, [3, 2], SMALL, PHONE | radio | {"transmission": transmission}, TDL_C)
        errors.append(air.monte_carlo(6, 8000).mse_measured.mean())
    assert errors[0] == pytest.approx(errors[1], rel=0.05)


@pytest.mark.parametrize("scheme", [PLAIN, preset("digital")], ids=["analogue", "digital"])
def test_air_time_counts_resource_elements_with_their_prefix_and_the_clock_whole_blocks(scheme):
    mix = Mix(0, scheme, Radio(ofdm={}), rayleigh, (4,), (40_000,))
    [[(_, measures)]] = play(mix, [mix.updates(1)])
    [[aggregate]] = aggregates_of(mix, [mix.updates(1)])
    symbol_seconds = 1 / 15e3 + 4.7e-6
    elements = measures["channel_uses"]
    assert scheme.access or elements == 20_000 + 4 * 122
    assert measures["air_seconds"] == pytest.approx(elements / 1200 * symbol_seconds)
    rows = np.ceil(elements / 16_800)
    assert aggregate.reception.ledger.seconds(mix.radio) == pytest.approx(rows * 14 * symbol_seconds)


def test_a_digital_link_suffers_paths_that_miss_the_window():
    """At a high SNR, the interference of the late paths alone sets the rate."""
    ofdm = Ofdm(subcarriers=16, block_subcarriers=1, block_length=1000, prefix_us=0)
    channel = {"model": "iid", "delay_profile": "tdl-c", "delay_spread_ns": 5000}
    air = AirComp(preset("digital", csi="perfect"), [1], {"aps": 64}, {"ofdm": ofdm, "snr_db": 60}, channel)
    profile = DelayProfile.named("tdl-c", 5000)
    kept = profile.powers @ (1 - 15e3 * profile.delays) ** 2
    rate = np.log2(1 + 64 * kept / (1 - kept))
    assert air.average(vectors([1], 16_000)).channel_uses[0] == pytest.approx(8 * 16_000 / rate, rel=0.02)


def test_a_static_channel_keeps_its_paths_from_round_to_round():
    scheme = replace(PLAIN, csi="perfect")
    air = AirComp(scheme, [2], SMALL, {"ofdm": {}}, TDL_C | {"round_correlation": 1})
    first, second = (air.average(vectors([2], 400)).problem.h_hat for _ in range(2))
    np.testing.assert_array_equal(first, second)
    flat = AirComp(scheme, [2], SMALL, {"ofdm": {}}, {"round_correlation": 1}).average(vectors([2], 400))
    assert np.std(np.abs(first / flat.problem.h_hat)) > 0.3


def reads_estimates(context):
    return np.argsort(np.abs(context.h_hat).sum(axis=(1, 2)))[:1]


@pytest.mark.parametrize(
    ("scheme", "radio", "channel", "message"),
    [
        ({}, {"block_symbols": 200}, {}, "radio.block_symbols: radio.ofdm sets"),
        ({}, {"bandwidth_mhz": 10}, {}, "radio.bandwidth_mhz: radio.ofdm sets"),
        ({}, {"csi_age_ms": 2}, {}, "radio.csi_age_ms: radio.ofdm sets"),
        ({}, {"ofdm": {"subcarriers": 100}}, {}, "radio.ofdm.subcarriers: 100 do not divide"),
        ({}, {"ofdm": {"block_length": 1, "block_subcarriers": 2}}, {}, "leave no room for data"),
        ({}, {"ofdm": {"block_subcarriers": 1200}}, TDL_C, "radio.ofdm.block_subcarriers: with its delays"),
        ({}, {"ofdm": None}, TDL_C, "channel.delay_profile: it needs the OFDM grid"),
        ({}, {}, {"delay_spread_ns": 300}, "delay_spread_ns: a flat channel has none"),
        ({}, {}, TDL_C | {"model": "rician"}, "channel.delay_profile: the paths of tdl-c"),
        ({}, {"speed_kmh": 30}, {"model": "rician"}, "radio.speed_kmh: on the OFDM grid"),
        ({}, {"speed_kmh": 1000}, {}, "radio.speed_kmh: it gives a Doppler shift"),
        ({}, {"speed_kmh": 30}, {"round_correlation": 0.5}, "channel.round_correlation: on the OFDM grid"),
        ({}, {"amplifier_backoff_db": 3}, {}, "radio.amplifier_backoff_db: its limiter"),
        ({"clip": 1.0}, {}, {}, "clip: its ε would not hold"),
        ({"scheduler": "best-channel", "participants": 1}, {}, {}, "scheduler: best-channel needs probes"),
        ({"scheduler": reads_estimates}, {}, {}, "scheduler: it reads context.h_hat"),
        ({"solver": "truncated-inversion", "csi": "reciprocity"}, PHONE, {}, "csi: errors of timing"),
    ],
)
def test_what_the_grid_cannot_do_is_refused_by_name(scheme, radio, channel, message):
    with pytest.raises(InputError, match=message):
        AirComp(replace(PLAIN, **scheme), [3], SMALL, {"ofdm": {}} | radio, channel).average(vectors([3], 8))


@pytest.mark.parametrize(("radio", "warns"), [({"timing_error_ns": 10}, True), (PHONE, False), ({}, False)])
def test_the_timing_model_without_the_grid_warns_that_it_is_pessimistic(radio, warns, caplog):
    with caplog.at_level(logging.WARNING):
        AirComp(PLAIN, [3], SMALL, radio).average(vectors([3], 8))
    assert ("its model is pessimistic" in caplog.text) == warns
