"""The rates of several hundred devices that send bits at once, against their plain computation."""

import functools
from collections.abc import Iterator
from unittest import mock

import numpy as np

from benchmarks.setting import LENGTH, Row, median_seconds, sender, speed_up
from flower_ota import Network, Radio, preset
from flower_ota.channel.link import packets


class PlainRates(packets._Rates):
    """Estimates all channels anew when the pilots change, and inverts a matrix of all the senders."""

    def __init__(self, exchange, sounding, memory):
        super().__init__(exchange, sounding, memory)
        self.statistics = sounding.statistics
        self.power = sounding.scenario.max_power
        channels = functools.cache(lambda block: sounding.draw(exchange, block, 1))
        self.estimate = functools.lru_cache(16)(lambda block, known: channels(block).estimate(known)[0])

    def __call__(self, block, sending, sent_pilots):
        statistics = self.statistics.among(sent_pilots)
        h_hat = self.estimate(block, statistics)[sending]
        power = self.power[sending]
        noise = statistics.noise_power * np.eye(h_hat.shape[2])
        disturbance = np.tensordot(power, statistics.error_covariance.matrices[sending], axes=1) + noise
        whitened = np.linalg.solve(np.linalg.cholesky(disturbance), h_hat.transpose(1, 2, 0) * np.sqrt(power))
        x = whitened.reshape(-1, len(power))
        rates = np.zeros(len(sending))
        rates[sending] = -np.log2(np.linalg.inv(np.eye(len(power)) + x.conj().T @ x).diagonal().real)
        return rates


def _row(what: str, devices: int, radio: Radio) -> Row:
    ours = sender(Network(), radio, preset("digital"), devices, LENGTH // 10, 1e-3)
    other = sender(Network(), radio, preset("digital"), devices, LENGTH // 10, 1e-3)

    def plain() -> None:
        with mock.patch.object(packets, "_Rates", PlainRates):
            other()

    return speed_up(what, *median_seconds(ours, plain, repeats=1), target=None)


def digital() -> Iterator[Row]:
    yield _row("A `digital` round of 300 devices at once, against plain rates", 300, Radio())
    yield _row("The same with 600 devices", 600, Radio())
    yield _row("The same with 150 devices, in blocks of 200 symbols", 150, Radio(block_symbols=200))
