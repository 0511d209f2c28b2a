"""The closed-form designs of `channel/design/`, for a stack of B problems at once.

Unlike the coherence blocks of one exchange, the draws differ in their targets as well as in their channels.
The functions in `channel/design/` give the formulas, and are used here wherever they take a leading axis.
Each of the others has a stacked twin of the same name here, which the tests compare with it.

Transmit coefficients b are in √mW. They have the shape (B, K), or (K,) if they are the same in all draws.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

import numpy as np

from flower_ota.channel.arrays import AnyArray, BoolArray, ComplexArray, FloatArray, adjoint
from flower_ota.channel.design.bias import sum_gain
from flower_ota.channel.design.choose import serving_sites
from flower_ota.channel.design.level1 import lsfd_weights
from flower_ota.channel.design.mse import mse_from_gains
from flower_ota.channel.design.problem import DesignProblem
from flower_ota.channel.design.published import blind, forcing, inversion
from flower_ota.channel.design.simple import full_power, group_phases
from flower_ota.channel.scheme import Scheme


class ProblemStack(DesignProblem):
    """B design problems, whose `h_hat` has the shape (B, K, L, N) and whose `target` has the shape (B, K).

    They share everything else, and the same devices have a target in all of them. Their symbols are
    independent, and nothing interferes from outside the network.
    """

    @cached_property
    def targets(self) -> FloatArray:
        """The vectors t_g, (B, G, K)."""
        return self.members * self.target[:, None]

    def single(self, draw: int) -> DesignProblem:
        """Return the problem of one draw."""
        return DesignProblem(
            h_hat=self.h_hat[draw],
            errors=self.errors,
            group=self.group,
            target=self.target[draw],
            max_power=self.max_power,
            weight=self.weight,
            noise_power=self.noise_power,
            statistics=self.statistics,
            share=self.share,
        )

    def factor(self, b: ComplexArray) -> FloatArray:
        """Return the factors, (B, G), that turn each group's sum over its senders into an average."""
        assert self.share is not None
        total = self.members @ self.share
        of_senders = (self.share * ~self.silent(b)) @ self.members.T
        return np.asarray(np.where(of_senders > 0, total, 1) / np.where(of_senders > 0, of_senders, 1))

    def among_senders(self, b: ComplexArray) -> "ProblemStack":
        """Return the stack with the targets of the devices that b silences passed on to the rest."""
        return replace(self, target=self.target * self.factor(b)[:, self.group] * ~self.silent(b))

    def disturbance(self, b: ComplexArray) -> ComplexArray:
        """Return A_l = Σ_k |b_k|² C_kl + δ² I in mW, (L, N, N), with a leading axis if b has one."""
        errors = np.tensordot(np.abs(b) ** 2, self.error_cov, axes=1)
        return np.asarray(errors + self.noise_power * np.eye(self.h_hat.shape[-1]))


def design_stack(stack: ProblemStack, scheme: Scheme) -> tuple[ComplexArray, ComplexArray]:
    """Return the b, and the combiners v, (B, G, L, N), that `design` would choose for each problem."""
    serves = serving_sites(stack.single(0), scheme)
    if scheme.baseline:
        settings = scheme.values_of(scheme.baseline.keys)
        b, combiner = BASELINES[str(scheme.solver)](stack, serves[0], **settings)
        v = combiner[:, None] * stack.factor(b)[..., None, None]
    else:
        b = POWER_CONTROLS[str(scheme.power_control)](stack, serves, scheme.real_part)
        aimed_at = stack.among_senders(b) if scheme.unbiased else stack
        v = COMBINERS[str(scheme.combiner)](aimed_at, b, serves, scheme)
    if scheme.unbiased:
        alpha = sum_gain(stack.among_senders(b), effective_gains(stack.h_hat, b, v))
        v = v / alpha[..., None, None]
    return b, v


def effective_gains(h: ComplexArray, b: ComplexArray, v: ComplexArray) -> ComplexArray:
    """Return the gains v_gᴴ h_k b_k, (B, G, K), through the channels or estimates h, (B, K, L, N)."""
    return np.asarray(all_antennas(v).conj() @ all_antennas(h).swapaxes(1, 2) * b[..., None, :])


def predicted_mse(
    stack: ProblemStack, b: ComplexArray, v: ComplexArray, scheme: Scheme, h: ComplexArray
) -> FloatArray:
    """Return each group's closed-form MSE, (B, G). Only Level 1's is conditioned on the true channels h."""
    if scheme.level.is_central:
        gains = effective_gains(stack.h_hat, b, v)
        disturbance_power = _disturbance_power(stack, b, v)
    else:
        gains = effective_gains(h, b, v)
        disturbance_power = stack.noise_power * (np.abs(v) ** 2).sum(axis=(2, 3))
    return mse_from_gains(stack, gains, disturbance_power, scheme.real_part)


def all_antennas(vectors: AnyArray) -> AnyArray:
    """Stack the antennas of all sites, which turns the shape (..., L, N) into a contiguous (..., LN)."""
    return np.ascontiguousarray(vectors).reshape(*vectors.shape[:-2], -1)


def _disturbance_power(stack: ProblemStack, b: ComplexArray, v: ComplexArray) -> FloatArray:
    """Return v_gᴴ A v_g, (B, G)."""
    columns = v.transpose(0, 2, 3, 1)
    return np.asarray((columns.conj() * (stack.disturbance(b) @ columns)).real.sum(axis=(1, 2)))


def _served_estimates(stack: ProblemStack, serves: BoolArray) -> ComplexArray:
    """Return ĥ, (B, K, L, N), at the sites that serve each device's group, and zeros at the others."""
    return stack.h_hat * serves[stack.group][..., None]


def statistical_power(stack: ProblemStack, serves: BoolArray, real_part: bool) -> ComplexArray:
    """Return b with |b_k| = min(√P_k, √(P_k p_k) t_k / t_rms)."""
    power = stack.max_power * stack.known_statistics("statistical").pilot_shares
    senders = (stack.targets > 0).sum(axis=2).clip(min=1)
    rms = np.sqrt((stack.targets**2).sum(axis=2) / senders)[:, stack.group]
    amplitude = np.sqrt(power) * stack.target / np.where(rms > 0, rms, 1)
    return np.asarray(np.minimum(np.sqrt(stack.max_power), amplitude) * group_phases(stack, real_part))


def channel_inversion(stack: ProblemStack, serves: BoolArray, real_part: bool) -> ComplexArray:
    """Return b_k = c_g t_k / ‖ĥ_k‖, with the largest c_g that group g's power limits allow."""
    norm = np.linalg.norm(_served_estimates(stack, serves), axis=(2, 3))
    sending = (norm > 0) & (stack.target > 0)
    unscaled = np.where(sending, stack.target / np.where(sending, norm, 1), 0)
    headroom = np.where(sending, np.sqrt(stack.max_power) / np.where(sending, unscaled, 1), np.inf)
    scale = np.where(stack.members, headroom[:, None], np.inf).min(axis=2)[:, stack.group]
    return np.asarray(unscaled * np.where(sending, scale, 0), complex)


def mmse(stack: ProblemStack, b: ComplexArray, serves: BoolArray, scheme: Scheme) -> ComplexArray:
    """Return the MMSE combiners over all the sites that serve a group, or Level 1's average of local ones."""
    if not scheme.level.is_central:
        return _local_combiners(stack, b) / len(serves[0])

    # Whiten the disturbance, solve for the whitened combiners u, and undo the whitening with v = Wᴴu.
    whiteners = np.linalg.inv(np.linalg.cholesky(stack.disturbance(b)))
    whitened_h = (whiteners @ stack.h_hat.transpose(0, 2, 3, 1)).transpose(0, 3, 1, 2)
    solve = _real_part_combiners if scheme.real_part else _whitened_combiners
    whitened_v = _at_serving_sites(solve, whitened_h * b[..., None, None], stack.targets, serves)
    return np.asarray((adjoint(whiteners) @ whitened_v.transpose(0, 2, 3, 1)).transpose(0, 3, 1, 2))


def _whitened_combiners(channels: AnyArray, targets: FloatArray, noise_power: float = 1.0) -> AnyArray:
    """Return (XXᴴ + δ²I)⁻¹ X t = X (XᴴX + δ²I)⁻¹ t, (B, G, antennas), by the smaller of the two systems.

    The `channels` are the transpose of X, (B, K, antennas), and the `targets` are t, (B, G, K).
    """
    x = channels.swapaxes(1, 2)
    t = targets.swapaxes(1, 2)
    antennas, devices = x.shape[1:]
    if antennas < devices:
        columns = np.linalg.solve(x @ adjoint(x) + noise_power * np.eye(antennas), x @ t)
    else:
        columns = x @ np.linalg.solve(adjoint(x) @ x + noise_power * np.eye(devices), t)
    return np.ascontiguousarray(columns.swapaxes(1, 2))


def _real_part_combiners(channels: ComplexArray, targets: FloatArray) -> ComplexArray:
    """Take the real and the imaginary part of each antenna's signal as two antennas with half the noise."""
    return _whitened_combiners(channels.view(float), targets, noise_power=0.5).view(complex)


def _at_serving_sites(
    solve: Callable[[ComplexArray, FloatArray], ComplexArray],
    channels: ComplexArray,
    targets: FloatArray,
    serves: BoolArray,
) -> ComplexArray:
    """Return the combiners, (B, G, L, N), that `solve` finds from only the sites that serve each group.

    It is given the `channels` at those sites, (B, K, antennas), and the `targets` of the groups they serve.
    """
    draws, _, sites, antennas = channels.shape
    if serves.all():
        return solve(all_antennas(channels), targets).reshape(draws, -1, sites, antennas)
    v = np.zeros((draws, *serves.shape, antennas), complex)
    for group, is_serving in enumerate(serves):
        combiner = solve(all_antennas(channels[:, :, is_serving]), targets[:, group, None])
        v[:, group, is_serving] = combiner.reshape(draws, -1, antennas)
    return v


def _local_combiners(stack: ProblemStack, b: ComplexArray) -> ComplexArray:
    """Return each AP's own MMSE combiner for each group, (B, G, L, N)."""
    channels = (stack.h_hat * b[..., None, None]).transpose(0, 2, 3, 1)
    covariance = channels @ adjoint(channels) + stack.disturbance(b)
    desired = channels @ stack.targets.swapaxes(1, 2)[:, None]
    return np.asarray(np.linalg.solve(covariance, desired).transpose(0, 3, 1, 2), complex)


def lsfd(stack: ProblemStack, b: ComplexArray, serves: BoolArray, scheme: Scheme) -> ComplexArray:
    """Return the local combiners times the weights of large-scale fading decoding, found draw by draw."""
    coefficients = np.broadcast_to(b, stack.target.shape)
    weights = [lsfd_weights(stack.single(draw), row) for draw, row in enumerate(coefficients)]
    return np.asarray(_local_combiners(stack, b) * np.array(weights)[..., None])


def zero_forcing(stack: ProblemStack, b: ComplexArray, serves: BoolArray, scheme: Scheme) -> ComplexArray:
    """Return the shortest combiners with v_gᴴ ĥ_k b_k = t_gk, or else the least-squares fit."""
    return _at_serving_sites(_least_squares, stack.h_hat * b[..., None, None], stack.targets, serves)


def _least_squares(channels: ComplexArray, targets: FloatArray) -> ComplexArray:
    # This is the share of the largest singular value below which `np.linalg.lstsq` drops the others.
    negligible = np.finfo(float).eps * max(channels.shape[1:])
    return np.asarray(targets @ adjoint(np.linalg.pinv(channels, rcond=negligible)))


def maximum_ratio(stack: ProblemStack, b: ComplexArray, serves: BoolArray, scheme: Scheme) -> ComplexArray:
    """Return v_g = c_g Σ_{k in g} t_k ĥ_k b_k / ‖ĥ_k b_k‖², with the c_g that minimises group g's MSE."""
    channels = all_antennas(_served_estimates(stack, serves) * b[..., None, None])
    received_power = np.vecdot(channels, channels).real
    weights = stack.targets / np.where(received_power > 0, received_power, np.inf)[:, None]
    v = np.asarray(weights @ channels, complex).reshape(len(channels), *serves.shape, -1)
    gains = effective_gains(stack.h_hat, b, v)
    output_power = np.vecdot(gains, gains).real + _disturbance_power(stack, b, v)
    scale = (gains * stack.targets).sum(axis=2) / np.where(output_power > 0, output_power, 1)
    return np.asarray(v * scale[..., None, None])


# The solvers and combiners that take a stack, under the names that a scheme gives them.
POWER_CONTROLS: dict[str, Callable[[ProblemStack, BoolArray, bool], ComplexArray]] = {
    "full-power": full_power,
    "statistical": statistical_power,
    "channel-inversion": channel_inversion,
}
COMBINERS = {"mmse": mmse, "lsfd": lsfd, "maximum-ratio": maximum_ratio, "zero-forcing": zero_forcing}
BASELINES: dict[str, Callable[..., tuple[ComplexArray, ComplexArray]]] = {
    "truncated-inversion": inversion.truncated_inversion,
    "uniform-forcing": forcing.one_antenna_forcing,
    "blind": blind.blind,
}
