"""A round's transmission, a whole round, and how a round grows."""

import itertools
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

from benchmarks.setting import (
    LENGTH,
    Row,
    duration,
    median_seconds,
    paper_job,
    paper_problem,
    sender,
    speed_up,
)
from flower_ota.channel.arrays import AnyArray
from flower_ota.channel.design.choose import design
from flower_ota.channel.models.network import Network
from flower_ota.channel.radio import Radio
from flower_ota.channel.receive.antennas import transmit_per_antenna
from flower_ota.channel.receive.fronthaul import Fronthaul
from flower_ota.channel.scheme import Scheme
from flower_ota.channel.transmit.transmission import Transmission, transmit_fast
from flower_ota.config.jobs import Job
from flower_ota.training.server import Server
from flower_ota.training.setup import Setup


def transmission() -> Iterator[Row]:
    problem, rng = paper_problem("level3", 0), np.random.default_rng(0)
    chosen, symbols = design(problem, Scheme()), np.split(rng.standard_normal((30, LENGTH), np.float32), 3)
    x = Transmission(problem.h_hat[None], chosen.b[None], chosen.v[None], symbols, problem.noise_power)
    fast, slow = median_seconds(
        lambda: transmit_fast(x, rng),
        lambda: transmit_per_antenna(x, rng, Fronthaul()),
        repeats=9,
    )
    yield speed_up("One round's transmission, against per-antenna", fast, slow, 100)


def rounds_of(job: Job) -> Callable[[], object]:
    """Return a function that runs the next round. Its median time leaves out the rounds that evaluate."""
    server = Server(Setup(job))
    return partial(server.run_round, server.first_state())


def local_round(*overrides: str) -> Callable[[], object]:
    """Return `rounds_of` the paper's experiment."""
    return rounds_of(paper_job(*overrides))


def whole_round() -> Iterator[Row]:
    rng = np.random.default_rng(0)
    inputs, weights, errors = (
        rng.standard_normal(shape, np.float32) for shape in ((30, 500, 784), (60, 784), (60, 500))
    )

    def products(forward: Callable[[AnyArray], object], errors: AnyArray) -> None:
        for device in inputs:
            forward(device)
            np.matmul(errors, device)

    # Which layout is the fastest depends on the processor.
    layouts = itertools.product(
        (lambda device: weights @ device.T, lambda device: device @ weights.T),
        (errors, np.asfortranarray(errors)),
    )
    ours, no_radio, *baselines = median_seconds(
        local_round(),
        local_round("schemes=error-free"),
        *(partial(products, *layout) for layout in layouts),
        repeats=60,
    )
    baseline = min(baselines)
    what, ratio = "A whole Level 3 round, against the first layer's two products", ours / baseline
    yield Row(
        what, duration(ours), duration(baseline), f"{ratio:.2f}× their time", "at most 1.5×", ratio <= 1.5
    )
    yield Row(
        "The same with no radio",
        duration(no_radio),
        duration(baseline),
        f"{no_radio / baseline:.2f}× their time",
    )


def _radio_seconds(devices: int = 30, aps: int = 64, length: int = LENGTH) -> float:
    send = sender(Network(aps=aps), Radio(), Scheme(solver="quasi-newton"), devices, length, 0.023)
    return median_seconds(send, repeats=7)[0]


def growth() -> Iterator[Row]:
    for key, letter, size in (("devices", "K", 30), ("aps", "L", 64), ("length", "D", LENGTH)):
        seconds = [_radio_seconds(**{key: factor * size}) for factor in (1, 3, 10)]
        what = f"The radio's share of a round at 1, 3 and 10 times {letter}"
        yield Row(what, ", ".join(map(duration, seconds)), result=f"{seconds[-1] / seconds[0]:.1f}× for 10×")
