import numpy as np
import pytest

from flower_ota.channel.checks import InputError
from flower_ota.channel.models.network import Network
from flower_ota.channel.models.propagation import Propagation
from flower_ota.channel.radio import Radio
from flower_ota.channel.randomness import Streams
from flower_ota.channel.receive.fronthaul import FronthaulLoad, fronthaul_load
from flower_ota.channel.receive.receivers import RECEIVERS
from flower_ota.channel.scenario import ChannelCache
from flower_ota.channel.scheme import Scheme
from flower_ota.channel.sketch import estimate_correlation, sketch
from tests.channel.links import Group, Link, Sent

NETWORK = Network(aps=9, ap_antennas=2, bs_antennas=8, area_m=200)
PLUS = Scheme(solver="quasi-newton", symbols="correlated", real_part=True)


def signals_for(groups, server_round=1, shared=0.0, uneven=False):
    """Unit-variance symbols, of which the fraction `shared` is common to a group."""
    rng, lengths, signals = np.random.default_rng(server_round), [group.length for group in groups], {}
    for group in groups:
        common = rng.standard_normal(group.length)
        for _ in range(group.devices):
            symbols = np.sqrt(shared) * common + np.sqrt(1 - shared) * rng.standard_normal(group.length)
            symbols[: min(lengths)] *= 3 if uneven else 1
            symbols = ((symbols - symbols.mean()) / symbols.std()).astype(np.float32)
            signals[len(signals)] = Sent(symbols, 0.1, sketch(symbols, lengths, 128, Streams(), server_round))
    return signals


def errors_of(link, groups, rounds, **options):
    """Return the mean measured and predicted MSE of each group."""
    measured, predicted = [], []
    for server_round in range(1, rounds + 1):
        signals = signals_for(groups, server_round, **options)
        reception, each = link.send(server_round, signals), iter(signals.values())
        exact = [sum(0.1 * next(each).symbols for _ in range(group.devices)) for group in groups]
        measured.append(
            [np.mean((got - wanted) ** 2) for got, wanted in zip(reception.sums, exact, strict=True)]
        )
        predicted.append(reception.predicted_mse)
    return np.mean(measured, axis=0), np.mean(predicted, axis=0)


@pytest.mark.parametrize(
    ("receiver", "expected"),
    [
        ("level3", FronthaulLoad(3 * 2 * 9, 50 * 2 * 9, 0, 6 * 9 * 4 / 2)),
        ("level2", FronthaulLoad(3 * 2 * 9, 50 * 3 * 9, 3 * 2 * 9, 6 * 9 * 4 / 2)),
        ("level1", FronthaulLoad(0, 50 * 3 * 9, 0, 0)),
        ("cellular", FronthaulLoad()),
    ],
)
def test_the_per_antenna_path_passes_the_tables_counts(receiver, expected):
    groups = [Group(3, 50), Group(2, 50), Group(1, 50)]
    link = Link(
        NETWORK, Radio(transmission="per-antenna"), Scheme(receiver, max_iterations=2), groups, Streams()
    )
    reception = link.send(1, signals_for(groups))
    assert link.fronthaul.load == expected
    assert (
        fronthaul_load(RECEIVERS[receiver], devices=6, groups=3, aps=9, antennas=2, pilot_length=3, slots=50)
        == expected
    )
    assert reception.ledger.fronthaul_scalars == expected.pilots + expected.signals + expected.combiners


def test_the_improved_prediction_holds_for_correlated_symbols_of_unequal_lengths():
    groups = [Group(3, 1500), Group(3, 4000)]
    link = Link(NETWORK, Radio(max_power_dbm=-20), PLUS, groups, Streams())
    measured, predicted = errors_of(link, groups, 60, shared=0.9, uneven=True)
    np.testing.assert_allclose(measured, predicted, rtol=0.1)


def test_each_stretch_is_designed_for_the_groups_still_sending():
    groups = [Group(2, 10), Group(2, 30, max_power_dbm=[0, 3])]
    reception = Link(NETWORK, Radio(), Scheme(solver="full-power"), groups, Streams()).send(
        1, signals_for(groups)
    )
    both, alone = (np.abs(chosen.b) ** 2 for chosen in reception.designs)
    np.testing.assert_allclose([both, alone], [[100, 100, 1, 10**0.3], [0, 0, 1, 10**0.3]])
    assert [len(received) for received in reception.sums] == [10, 30]


def test_a_stretchs_rms_does_not_lift_the_power_limit():
    groups = [Group(2, 500), Group(2, 2000)]
    signals = signals_for(groups, uneven=True)
    reception = Link(NETWORK, Radio(max_power_dbm=-30), PLUS, groups, Streams()).send(1, signals)
    # A design's b is for symbols of unit RMS, so |b|² is the power sent in that section.
    average = np.abs(reception.designs[0].b[2:]) ** 2 / 4 + np.abs(reception.designs[1].b[2:]) ** 2 * 3 / 4
    assert 0.5e-3 < average.max() <= 1.00001e-3


def test_groups_interfere():
    groups = [Group(3, 100), Group(3, 100)]
    link, signals = Link(NETWORK, Radio(), Scheme(), groups, Streams()), signals_for(groups)
    assert (
        link.send(1, signals).predicted_mse[0]
        > 2 * link.send(1, {k: signals[k] for k in range(3)}).predicted_mse[0]
    )


def test_phase_errors_hurt_and_the_design_does_not_know():
    groups = [Group(4, 500)]
    clean, turned = (
        errors_of(Link(NETWORK, Radio(phase_error_deg=deg), PLUS, groups, Streams()), groups, 5)
        for deg in (0, 30)
    )
    assert turned[0] > 10 * clean[0]
    assert turned[1] == clean[1]


def test_only_perfect_csi_shows_the_design_the_true_channel():
    groups = [Group(2, 10), Group(2, 10)]
    h, estimated = Link(NETWORK, Radio(), Scheme(), groups, Streams()).estimate(1)
    same_h, perfect = Link(NETWORK, Radio(), Scheme(csi="perfect"), groups, Streams()).estimate(1)
    np.testing.assert_array_equal(h, same_h)
    np.testing.assert_array_equal(perfect.h_hat, h)
    assert not perfect.error_cov.any() and not (estimated.h_hat == h).any()


def test_a_schemes_power_replaces_the_radios():
    link = Link(
        NETWORK,
        Radio(),
        Scheme(max_power_dbm=-10),
        [Group(1, 5), Group(1, 5, max_power_dbm=0)],
        Streams(),
    )
    np.testing.assert_allclose(link.estimate(1)[1].max_power, [0.1, 1])


@pytest.mark.parametrize("receiver", ["level1", "level2", "level3", "cellular"])
@pytest.mark.parametrize("transmission", ["fast", "per-antenna"])
def test_one_device_site_and_antenna_recover_the_signal(receiver, transmission):
    network, groups = Network(1, 1, 1, 1, area_m=20), [Group(1, 200)]
    link = Link(network, Radio(transmission=transmission), Scheme(receiver), groups, Streams())
    assert errors_of(link, groups, 2)[0] < 1e-3 * 0.1**2


def test_sketches_estimate_the_correlation_and_stay_positive_definite():
    signals = signals_for([Group(5, 20_000)], shared=0.6)
    symbols = np.array([signal.symbols for signal in signals.values()])
    rounds = [np.array([sketch(row, [20_000], 128, Streams(), r)[0] for row in symbols]) for r in range(200)]
    estimates = [estimate_correlation(sketches, np.zeros(5, int))[0] for sketches in rounds]
    np.testing.assert_allclose(np.mean(estimates, axis=0), symbols @ symbols.T / 20_000, atol=0.02)
    assert np.linalg.eigvalsh(estimate_correlation(rounds[0][[0, 0, 0]], np.zeros(3, int))[0]).min() > 0


def test_a_sketch_too_short_for_the_group_is_refused():
    with pytest.raises(InputError, match="sketch_size"):
        Link(NETWORK, Radio(), Scheme(symbols="correlated", sketch_size=4), [Group(4, 10)], Streams())


def test_fading_pilot_noise_and_noise_are_new_in_every_round():
    link = Link(NETWORK, Radio(pilot_power_dbm=-100), Scheme("level1"), [Group(3, 2000)], Streams())
    (h, first), (next_h, second) = link.estimate(1), link.estimate(2)
    assert np.abs(np.angle(h / next_h)).mean() > 1 and np.abs(np.angle(first.h_hat / second.h_hat)).mean() > 1
    silence = {0: Sent(np.zeros(2000, "f"), 1.0)}
    assert abs(np.corrcoef([link.send(number, silence).sums[0] for number in (1, 2)])[0, 1]) < 0.1


def test_a_phase_error_shrinks_the_mean_gain_by_its_characteristic_function():
    scheme, ones = Scheme(solver="full-power", csi="perfect"), {0: Sent(np.ones(1, "f"), 1.0)}
    link = Link(NETWORK, Radio(phase_error_deg=40), scheme, [Group(1, 1)], Streams())
    gains = [link.send(number, ones).sums[0][0] for number in range(600)]
    assert np.mean(gains) == pytest.approx(np.exp(-(np.deg2rad(40) ** 2) / 2), abs=0.035)


def test_the_statistics_follow_the_pilots_own_power_even_from_a_cache():
    cache = ChannelCache()
    for dbm in (0, 10):
        link = Link(NETWORK, Radio(pilot_power_dbm=dbm), Scheme(), [Group(2, 1)], Streams(), cache)
        assert link.estimate(1)[1].statistics.pilot_power == pytest.approx(10 ** (dbm / 10))


def test_the_path_gain_counts_the_sites_height():
    places = {"ap_positions": [[0, 0]], "device_positions": [[30, 0]], "height_m": 40}
    network = Network(aps=1, propagation=Propagation(shadowing_db=0), **places)
    statistics = Link(network, Radio(), Scheme(), [Group(1, 1)], Streams()).estimate(1)[1].statistics
    assert 10 * np.log10(statistics.gain[0, 0]) == pytest.approx(-30.5 - 36.7 * np.log10(50))
