"""The analogue link for B independent draws at once, reduced to what each draw's MSE depends on.

With the true channels h, group g's received sum differs from the exact one by

    e_g = Σ_k (Re(v_gᴴ h_k b_k) − t_gk) s_k + Re(v_gᴴ n) + shift_g,

where the shift takes the means of silenced devices out of the average. The measured MSE is ‖e_g‖² over the
group's number of entries. The symbols s and the noise n are drawn in the few coordinates of `vectors.py`.
"""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from flower_ota.channel.arrays import BoolArray, ComplexArray, FloatArray
from flower_ota.channel.monte_carlo.designs import (
    ProblemStack,
    all_antennas,
    design_stack,
    effective_gains,
    predicted_mse,
)
from flower_ota.channel.monte_carlo.vectors import coordinate_count, normal_coordinates, normalise_coordinates
from flower_ota.channel.receive.fronthaul import Fronthaul
from flower_ota.channel.scenario import Scenario
from flower_ota.channel.sketch import sections
from flower_ota.channel.sound.sounding import BlockChannels, Sounding

# A batch holds about this many numbers, so that memory does not grow with the number of draws.
_NUMBERS_PER_BATCH = 300_000


def numbers_per_draw(scenario: Scenario, entries: Sequence[int]) -> int:
    """Return the numbers in one draw's largest arrays: channels, combiners, covariances and coordinates."""
    devices, sites, antennas = scenario.fading.correlation.shape[:3]
    groups = len(scenario.groups)
    vectors = devices + groups
    coordinates = sum(coordinate_count(vectors, len(section)) for section in _sections(entries))
    return int(vectors * (sites * antennas + groups + coordinates) + sites * antennas**2)


def batched_draws(
    scenario: Scenario, first_round: int, draws: int, entries: Sequence[int]
) -> Iterator[tuple[FloatArray, FloatArray]]:
    """Yield the predicted and the measured MSE, each (B, G), of one batch of draws after another.

    Args:
        scenario: A scenario for which `reason_to_loop` finds nothing.
        first_round: The round of the first draw. A batch's random streams are those of its first round.
        draws: The number of draws in all.
        entries: The length of the vectors of each group.
    """
    turns = range(len(scenario.groups)) if scenario.takes_turns else [None]
    soundings = []
    for turn in turns:
        devices = np.arange(len(scenario.group)) if turn is None else np.flatnonzero(scenario.group == turn)
        soundings.append(Sounding(scenario, devices, Fronthaul(), turn))

    batch_size = max(1, _NUMBERS_PER_BATCH // numbers_per_draw(scenario, entries))
    for start in range(0, draws, batch_size):
        counter = first_round + start
        count = min(batch_size, draws - start)
        # As in a round, all turns see the same draw of the channel model.
        h = scenario.fading.draw(scenario.streams.get("monte carlo fading", counter), count).astype(complex)
        errors = [_send(sounding, h, counter, entries) for sounding in soundings]
        predicted, measured = zip(*errors, strict=True)
        yield np.hstack(predicted), np.hstack(measured)


def _sections(entries: Sequence[int]) -> list[range]:
    """Return the ranges of slots in which the same groups send."""
    return [range(section.start, section.stop) for section in sections(entries)]


def _send(
    sounding: Sounding, all_channels: ComplexArray, counter: int, entries: Sequence[int]
) -> tuple[FloatArray, FloatArray]:
    """Return the predicted and the measured MSE, each (B, G), of the G groups that send together."""
    scheme = sounding.scenario.scheme
    h, h_hat = _channels_and_estimates(sounding, all_channels, counter)
    draws, devices = h.shape[:2]
    lengths = np.array(entries)[sounding.groups]
    device_lengths = lengths[sounding.group]
    frame_sections = _sections(lengths.tolist())

    # Each section of the frame holds a part of each device's vector, and one noise vector for each group.
    rng = sounding.rng("monte carlo vectors", counter)
    parts = [normal_coordinates(rng, draws, devices + len(lengths), len(slots)) for slots in frame_sections]
    symbols = [part[:, :devices] for part in parts]
    noises = [part[:, devices:] for part in parts]
    mean, std = normalise_coordinates(symbols, frame_sections, device_lengths)

    predicted = np.zeros((draws, len(lengths)))
    measured = np.zeros(predicted.shape)
    has_sent = np.zeros(predicted.shape, bool)
    for section, section_symbols, noise in zip(frame_sections, symbols, noises, strict=True):
        # A group with a shorter vector falls silent, so each section has a design of its own.
        stack = _problems(sounding, h_hat, std, device_lengths >= section.stop)
        b, v = design_stack(stack, scheme)
        shift = _mean_shift(stack, b, mean) if scheme.averages_senders else np.zeros(predicted.shape)

        misalignment = effective_gains(h, b, v).real - stack.targets
        error = misalignment @ section_symbols + _combined_noise(v, noise, stack.noise_power)
        error[..., 0] += shift * math.sqrt(len(section))

        share_of_a_slot = (lengths >= section.stop) / lengths
        predicted += share_of_a_slot * len(section) * (predicted_mse(stack, b, v, scheme, h) + shift**2)
        measured += share_of_a_slot * np.vecdot(error, error)
        has_sent |= (b != 0) @ stack.members.T

    if scheme.averages_senders:  # A group whose devices were all silenced has no average, and so no MSE.
        predicted[~has_sent] = np.nan
        measured[~has_sent] = np.nan
    return predicted, measured


def _channels_and_estimates(
    sounding: Sounding, all_channels: ComplexArray, counter: int
) -> tuple[ComplexArray, ComplexArray]:
    """Return the senders' true channels at the sites that listen, and their estimates, each (B, K, L, N)."""
    h = all_channels[:, sounding.devices]
    if sounding.scenario.scene.cellular:  # Station g listens only while group g sends.
        h = h[:, :, sounding.groups]
    statistics = sounding.statistics
    # The estimates take the noise's precision, and a round computes them in double precision.
    noise = statistics.pilot_noise(sounding.rng("monte carlo pilot noise", counter), len(h)).astype(complex)
    h_hat = BlockChannels(h, h, noise, np.zeros(h.shape[:2])).estimate(statistics)
    return np.ascontiguousarray(h), np.ascontiguousarray(h_hat)


def _problems(
    sounding: Sounding, h_hat: ComplexArray, std: FloatArray, is_sending: BoolArray
) -> ProblemStack:
    """Return what the receiver knows of each draw, in which the devices have reported ν = `std`, (B, K)."""
    statistics = sounding.statistics
    share = 1 / np.bincount(sounding.group)[sounding.group]
    return ProblemStack(
        h_hat=h_hat,
        errors=statistics.error_covariance,
        group=sounding.group,
        target=share * std * is_sending,
        max_power=sounding.scenario.max_power[sounding.devices] * is_sending,
        weight=np.ones(len(sounding.groups)),
        noise_power=statistics.noise_power,
        statistics=statistics,
        share=share,
    )


def _mean_shift(stack: ProblemStack, b: ComplexArray, mean: FloatArray) -> FloatArray:
    """Return how far each group's Σγθ̄ moves, (B, G), when silenced devices leave their weight to the rest."""
    assert stack.share is not None
    weighted_mean = stack.share * mean
    of_senders = (weighted_mean * ~stack.silent(b)) @ stack.members.T * stack.factor(b)
    return np.asarray(of_senders - weighted_mean @ stack.members.T)


def _combined_noise(v: ComplexArray, white: FloatArray, noise_power: float) -> FloatArray:
    """Return Re(v_gᴴ n), (B, G, C), from the coordinates of G standard normal vectors, (B, G, C).

    All groups combine the same noise, so theirs has the covariance δ²/2 · Re(VᴴV). With the real and the
    imaginary parts of V as separate rows, the triangle of its QR decomposition is a root of Re(VᴴV).
    """
    triangle = np.asarray(np.linalg.qr(all_antennas(v).view(float).swapaxes(1, 2), mode="r"))
    root = math.sqrt(noise_power / 2) * triangle.swapaxes(1, 2)
    return np.asarray(root @ white[:, : root.shape[2]])
