"""What the benchmarks share: the paper's sizes on made-up images, timing, and rows of the table."""

import itertools
import statistics
import struct
import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from flower_ota import load_config
from flower_ota.channel.design.problem import DesignProblem
from flower_ota.channel.exchange import Exchange, Reports, Upload
from flower_ota.channel.models.network import Network
from flower_ota.channel.radio import Radio
from flower_ota.channel.randomness import Streams
from flower_ota.channel.receive.fronthaul import Fronthaul
from flower_ota.channel.scenario import RadioGroup, Scenario
from flower_ota.channel.scheme import Scheme
from flower_ota.channel.sound.sounding import Sounding
from flower_ota.channel.uplink import Uplink
from flower_ota.config.jobs import Job, plan_jobs
from flower_ota.tasks.image_sets import IMAGE_SETS

LENGTH, CONFIG = 47_710, "paper/accuracy-g3-mode2"
LEVEL3 = ("trials=1", "schemes=level3", "scheme_overrides.solver=quasi-newton")


@dataclass(frozen=True)
class Row:
    what: str
    ours: str
    baseline: str = ""
    result: str = ""
    target: str = ""
    met: bool | None = None

    def __str__(self) -> str:
        verdict = {True: "yes", False: "**no**", None: ""}[self.met]
        return f"| {' | '.join([self.what, self.ours, self.baseline, self.result, self.target, verdict])} |"


def duration(seconds: float) -> str:
    return f"{seconds:.3g} s" if seconds >= 1 else f"{1000 * seconds:.3g} ms"


def speed_up(what: str, ours: float, baseline: float, target: float | None) -> Row:
    ratio = baseline / ours
    wanted, met = ("", None) if target is None else (f"{target:g}×", ratio >= target)
    return Row(what, duration(ours), duration(baseline), f"{ratio:.3g}× faster", wanted, met)


def at_most(what: str, ours: float, baseline: float, most: float) -> Row:
    ratio = ours / baseline
    result = f"{ratio:.2f}× its time"
    return Row(what, duration(ours), duration(baseline), result, f"at most {most:g}×", ratio <= most)


def median_seconds(*functions: Callable[[], object], repeats: int) -> list[float]:
    """Time the functions in turns, so that a slow spell of the machine hits them alike."""
    times: list[list[float]] = [[] for _ in functions]
    for _ in range(repeats + 1):
        for function, own in zip(functions, times, strict=True):
            began = time.perf_counter()
            function()
            own.append(time.perf_counter() - began)
    return [statistics.median(own[1:]) for own in times]


def write_images(folder: Path) -> None:
    """Write random images in the numbers of the real sets. Speed does not depend on their content."""
    rng = np.random.default_rng(0)
    for source in IMAGE_SETS.values():
        (folder / source.name / "raw").mkdir(parents=True)
        letters = source.name == "EMNIST"
        for train, count in ((True, 60_000), (False, 8_000 if letters else 10_000)):
            arrays = (
                rng.integers(0, 128, (count, 28, 28), "u1"),
                rng.integers(letters, 10 + letters, count, "u1"),
            )
            for name, array in zip(source.files(train), arrays, strict=True):
                header = struct.pack(f">4B{array.ndim}I", 0, 0, 8, array.ndim, *array.shape)
                (folder / source.name / "raw" / name).write_bytes(header + array.tobytes())


def paper_job(*overrides: str) -> Job:
    return plan_jobs(load_config(CONFIG, [*LEVEL3, *overrides]))[0]


def _uploads(symbols: np.ndarray, std: float) -> dict[int, Upload]:
    """Return the upload of each of three equal groups."""
    devices = np.arange(len(symbols)).reshape(3, -1)
    ones = np.ones(devices.shape[1])
    return {
        group: Upload(devices[group], rows, 0 * ones, std * ones, ones)
        for group, rows in enumerate(np.split(symbols, 3))
    }


def _exchange(uplink: Uplink, server_round: int, uploads: dict[int, Upload], memory: dict) -> Exchange:
    """Return a round's exchange, for three groups whose symbols are equally long."""
    schedule = uplink.schedule(server_round, server_round, memory)
    reports = Reports.of(uploads, uplink.scenario.group)
    symbols = {group: upload.symbols for group, upload in uploads.items()}
    lengths = (uploads[0].symbols.shape[1],) * 3
    return Exchange(server_round, 0, server_round, schedule, reports, symbols, lengths, np.array(lengths))


def paper_problem(receiver: str, drop: int) -> DesignProblem:
    """Return a first round's problem in mode 2, where ν is about 0.023."""
    scenario = Scenario(Network(), Radio(), Scheme(receiver), [RadioGroup(10)] * 3, Streams(0, drop))
    uploads = _uploads(np.zeros((30, 1), np.float32), 0.023)
    exchange = _exchange(Uplink(scenario), 1, uploads, {})
    sounding = Sounding(scenario, np.arange(30), Fronthaul())
    h_hat = sounding.draw(exchange, 0, 1).estimate(sounding.statistics)[0]
    return sounding.problem(h_hat, sounding.statistics, exchange.reports, np.ones(30, bool), {})


def sender(
    network: Network, radio: Radio, scheme: Scheme, devices: int, length: int, std: float
) -> Callable[[], object]:
    """Return a function that sends the next round of three groups, with no training."""
    uplink = Uplink(Scenario(network, radio, scheme, [RadioGroup(devices // 3)] * 3))
    symbols = np.random.default_rng(0).standard_normal((devices, length), np.float32)
    uploads = _uploads(symbols, std)
    rounds = itertools.count(1)
    memory = {}
    return lambda: uplink.receive(_exchange(uplink, next(rounds), uploads, memory), memory)
