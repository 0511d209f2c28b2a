"""The digital rates of many senders, against each device's SINR from the dense equations."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.linalg import block_diag

from flower_ota.channel.design.blocks import with_known_impairments
from flower_ota.channel.design.choose import serving_sites
from flower_ota.channel.link import packets
from flower_ota.channel.models.network import Network
from flower_ota.channel.models.textbook import awgn
from flower_ota.channel.scheme import Scheme
from tests.channel.links import TARGET, Sent, air_for, send

NETWORK = Network(aps=9, ap_antennas=4, bs_antennas=16, area_m=200)


class DenseRates(packets._Rates):
    """Estimates everything anew for each call, and finds each sender's SINR by itself."""

    def __init__(self, exchange, sounding, memory):
        super().__init__(exchange, sounding, memory)
        self.exchange = exchange
        self.sounding = sounding

    def __call__(self, block, sending, sent_pilots):
        scenario = self.sounding.scenario
        statistics = self.sounding.statistics.among(sent_pilots)
        h_hat = self.sounding.draw(self.exchange, block, 1).estimate(statistics)[0]
        everyone = np.ones(len(sending), bool)
        problem = self.sounding.problem(h_hat, statistics, self.exchange.reports, everyone, {})
        serves = serving_sites(problem, scenario.scheme)
        problem = with_known_impairments(problem, scenario.scheme, scenario.impairments)
        b = np.sqrt(problem.max_power) * sending
        disturbance = problem.disturbance(b)
        rates = np.zeros(len(b))
        for group, sites in enumerate(serves):
            x = h_hat[:, sites].reshape(len(b), -1) * b[:, None]
            total = x.T @ x.conj() + block_diag(*disturbance[sites])
            for k in np.flatnonzero(sending & (problem.group == group)):
                sinr = x[k].conj() @ np.linalg.solve(total - np.outer(x[k], x[k].conj()), x[k])
                rates[k] = np.log2(1 + sinr.real)
        return rates


@pytest.mark.parametrize(
    ("keys", "radio"),
    [
        ({}, {}),
        ({"csi": "perfect"}, {}),
        ({"receiver": "cellular"}, {}),
        ({"cluster_size": 1}, {"jammer_dbm": 0}),
        ({"at_once": 40}, {}),
        ({}, {"pilots": "group", "pilots_per_group": 8, "fronthaul_bits": 4}),
    ],
)
def test_many_senders_finish_when_the_dense_rates_say(keys, radio, monkeypatch):
    sizes = (40, 30)
    air = air_for(Scheme(access="mmse", **keys), sizes, network=NETWORK, **radio)
    send(air, 2, sizes)  # An earlier round must leave no trace in the statistics.
    ours = send(air, 1, sizes)[0].ledger.data_symbols
    monkeypatch.setattr(packets, "_Rates", DenseRates)
    air = air_for(Scheme(access="mmse", **keys), sizes, network=NETWORK, **radio)
    np.testing.assert_allclose(ours, send(air, 1, sizes)[0].ledger.data_symbols, rtol=1e-7)


@pytest.mark.parametrize("radio", [{}, {"pilots": "group", "pilots_per_group": 5, "speed_kmh": 30}])
def test_the_rates_hold_for_any_order_of_blocks_and_senders(radio):
    air = air_for(Scheme(access="mmse"), (40, 30), network=NETWORK, block_symbols=100, **radio)
    exchange = air.exchange(1, dict.fromkeys(range(70), Sent(None, TARGET)))
    ours = packets._Rates(exchange, air.whole, {})
    dense = DenseRates(exchange, air.whole, {})
    rng = np.random.default_rng(0)
    for share in np.linspace(1, 0.2, 20):
        sent_pilots = rng.random(70) < share
        sending = sent_pilots & (rng.random(70) < 0.9)
        for block in rng.integers(3, size=2).tolist():
            expected = dense(block, sending, sent_pilots)
            np.testing.assert_allclose(ours(block, sending, sent_pilots), expected, rtol=1e-6, atol=1e-10)


def test_equal_senders_on_one_antenna_have_the_known_rate():
    network = replace(NETWORK, aps=1, ap_antennas=1)
    air = air_for(Scheme(access="mmse"), (100,), model=awgn, network=network, snr_db=10)
    exchange = air.exchange(1, dict.fromkeys(range(100), Sent(None, TARGET)))
    everyone = np.ones(100, bool)
    rates = packets._Rates(exchange, air.whole, {})(0, everyone, everyone)
    np.testing.assert_allclose(rates, np.log2(1 + 10 / (1 + 99 * 10)))
