"""The designs of many coherence blocks: one by one, or all at once where b is the same in every block.

With b fixed, all blocks share the disturbance's covariance A = Σ_k |b_k|² C_k + δ² I, and so its whitening
matrix W, for which WᴴW = A⁻¹. With the whitened channels X = W Ĥ diag(b), the combiner (28) of
arXiv:2501.17874 takes a few batched products, as `mmse.py` derives:

    M = XᴴX,    z = (I + S M)⁻¹ S t,    v = Wᴴ X z.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from flower_ota.channel.arrays import CROWD, AnyArray, BoolArray, FloatArray, adjoint, apply
from flower_ota.channel.design.bias import device_gains, problem_to_solve, sum_gain
from flower_ota.channel.design.choose import design, predicted_mse, serving_sites, solver_of
from flower_ota.channel.design.mmse import SINGLE_PRECISION_SNR, solve_antenna_system
from flower_ota.channel.design.mse import closed_form_mse, effective_gains, mse_from_gains
from flower_ota.channel.design.pieces import Solver
from flower_ota.channel.design.problem import Design, DesignProblem
from flower_ota.channel.impairments.base import Impairment
from flower_ota.channel.scheme import Scheme


@dataclass(frozen=True)
class BlockDesigns:
    """The designs of B coherence blocks.

    Attributes:
        b: Transmit coefficients in √mW, (B, K).
        v: Combiners, (B, G, L, N).
        gains: The gain with which each device arrives over its target, Re(v_gᴴ ĥ_k b_k) / t_k, (B, K).
        mse: Each group's predicted MSE, (B, G).
        designs: Each block's `Design`, with its solver's trace. It is empty for a batched design.
    """

    b: AnyArray
    v: AnyArray
    gains: FloatArray
    mse: FloatArray
    designs: list[Design] = field(default_factory=list)


def designs_at_once(scheme: Scheme, impairments: Sequence[Impairment]) -> bool:
    """Tell whether all blocks share b and the error covariances, and so can be designed in batches."""
    solver = solver_of(scheme)
    shares_b = isinstance(solver, Solver) and solver.same_in_all_blocks
    changes_errors = scheme.level.has_fronthaul and any(
        impairment.has("with_known_impairments") for impairment in impairments
    )
    return shares_b and scheme.combiner == "mmse" and scheme.level.is_central and not changes_errors


def design_blocks(
    problem: DesignProblem,
    scheme: Scheme,
    h_hat: AnyArray,
    h: AnyArray,
    emphasis: FloatArray | None,
    impairments: Sequence[Impairment] = (),
) -> BlockDesigns:
    """Return the scheme's design and its predicted MSE for each of B coherence blocks.

    Args:
        problem: All that the blocks have in common. Each block's estimates replace its `h_hat`.
        scheme: The choice of receiver, solver and combiner.
        h_hat: Channel estimates, (B, K, L, N).
        h: The true channels, (B, K, L, N). Only Level 1's predicted MSE reads them, and no design does.
        emphasis: The factors by which gain feedback scales the targets, (K,), or None without it.
        impairments: The radio's impairments, of which the design allows for those that the receiver knows.
    """
    if (len(h_hat) > 1 or len(problem.group) > CROWD) and designs_at_once(scheme, impairments):
        designs = _all_at_once(problem, scheme, h_hat, emphasis)
    else:
        designs = _one_by_one(problem, scheme, h_hat, h, emphasis, impairments)
    if problem.symbol_correlation is None or problem.statistics is None:
        return designs
    # Correlated symbols add up coherently in the estimation errors of devices that share a pilot, and in
    # some impairments. The design leaves these terms out, but the predicted MSE includes them.
    coherent_error = np.zeros(designs.mse.shape)
    for block_error, estimate, b, v in zip(coherent_error, h_hat, designs.b, designs.v, strict=True):
        block_error += problem.statistics.shared_error(b, v, problem.symbol_correlation)
        for impairment in impairments:
            block_error += impairment.further_error(replace(problem, h_hat=estimate), b, v, scheme.level)
    return replace(designs, mse=designs.mse + coherent_error / (1 + scheme.real_part))


def with_known_impairments(
    problem: DesignProblem, scheme: Scheme, impairments: Sequence[Impairment]
) -> DesignProblem:
    """Return a block's problem with the distortion that the receiver knows of added to its C and δ²."""
    for impairment in impairments:
        problem = impairment.with_known_impairments(problem, scheme.level)
    return problem


def _one_by_one(
    problem: DesignProblem,
    scheme: Scheme,
    h_hat: AnyArray,
    h: AnyArray,
    target_scale: FloatArray | None,
    impairments: Sequence[Impairment],
) -> BlockDesigns:
    """Run the scheme's solver and combiner once for each block, which works for every scheme."""
    designs = []
    gains = []
    mse = []
    for estimate, true_h in zip(h_hat, h, strict=True):
        unimpaired = replace(problem, h_hat=np.ascontiguousarray(estimate, complex))
        block = with_known_impairments(unimpaired, scheme, impairments)
        chosen = design(block, scheme, target_scale)
        designs.append(chosen)
        # Where the senders take over the weight of silenced devices, their targets have grown.
        reweighted = block.among_senders(chosen.b) if scheme.averages_senders else block
        gains.append(device_gains(reweighted, effective_gains(block.h_hat, chosen.b, chosen.v)))
        if scheme.level.is_central or block is unimpaired:
            mse.append(predicted_mse(block, chosen, scheme, true_h))
        else:
            # Level 1's MSE is conditioned on the true channels, so the distortion must come from them too.
            exact = replace(problem, h_hat=true_h.astype(complex), errors=problem.errors.of_known_channels())
            exact = with_known_impairments(exact, scheme, impairments)
            mse.append(closed_form_mse(exact, chosen.b, chosen.v))
    b = np.array([chosen.b for chosen in designs])
    v = np.array([chosen.v for chosen in designs])
    return BlockDesigns(b, v, np.array(gains), np.array(mse), designs)


def _all_at_once(
    problem: DesignProblem, scheme: Scheme, h_hat: AnyArray, target_scale: FloatArray | None
) -> BlockDesigns:
    """Compute all blocks' MMSE combiners together, in the precision of `h_hat`, for one common b."""
    solver = solver_of(scheme)
    assert isinstance(solver, Solver)
    serves = serving_sites(problem, scheme)
    scaled_problem = problem_to_solve(problem, target_scale, relative=False)
    b = solver.coefficients(scaled_problem, serves, scheme.real_part)

    # Whiten the channels, and solve for the whitened combiners u = Xz.
    whiteners = np.linalg.inv(np.linalg.cholesky(problem.disturbance(b)))
    channels = _whitened_channels(whiteners, b, h_hat, scheme.real_part)
    combiners = _whitened_combiners(channels, scaled_problem, serves, scheme.real_part)

    # Evaluate them while they are whitened: the effective gains are uᴴX, and vᴴAv is ‖u‖².
    stacked = combiners.reshape(*combiners.shape[:2], -1)
    gains = stacked.conj() @ channels.reshape(len(h_hat), len(b), -1).swapaxes(1, 2)
    if len(h_hat) == 1:  # One block's design is in double precision, even if a crowd's estimates are not.
        gains = gains.astype(complex, copy=False)
        stacked = stacked.astype(complex, copy=False)
        combiners = combiners.astype(complex, copy=False)
    scale = 1 / sum_gain(problem, gains) if scheme.unbiased else np.ones(stacked.shape[:2])
    gains = gains * scale[..., None]
    mse = mse_from_gains(problem, gains, np.vecdot(stacked, stacked).real * scale**2, scheme.real_part)

    # Undo the whitening, v = Wᴴu. `apply` is fastest with the blocks last in memory.
    v = apply(adjoint(whiteners), np.moveaxis(np.ascontiguousarray(np.moveaxis(combiners, 0, -1)), -1, 0))
    v = np.ascontiguousarray(v) * scale[..., None, None].astype(v.real.dtype)
    return BlockDesigns(np.tile(b, (len(h_hat), 1)), v, device_gains(problem, gains), mse)


def _whitened_channels(whiteners: AnyArray, b: AnyArray, h_hat: AnyArray, real_part: bool) -> AnyArray:
    """Return W_l ĥ_kl b_k, (B, K, L, N), from W, (L, N, N), b, (K,), and the estimates, (B, K, L, N)."""
    if len(b) <= CROWD:
        return np.ascontiguousarray(apply(whiteners * b[:, None, None, None], h_hat))
    # With many devices, one matrix product for each site is faster than one for each device and site.
    by_site = np.moveaxis(h_hat, 1, -1)
    if by_site.flags.c_contiguous:
        whitened = whiteners.astype(h_hat.dtype) @ by_site
        whitened *= b.astype(h_hat.dtype)
        # To count as two antennas, an antenna's real and imaginary part must be neighbours in a device's row.
        return np.asarray(np.moveaxis(whitened, -1, 1), order="C" if real_part else "K")
    transposed = whiteners.swapaxes(1, 2).astype(h_hat.dtype)
    channels = np.empty(h_hat.shape, h_hat.dtype)
    for whitened, estimate in zip(channels, h_hat, strict=True):
        scaled = np.multiply(estimate, b.astype(h_hat.dtype)[:, None, None], order="C")
        np.matmul(scaled.swapaxes(0, 1), transposed, out=whitened.swapaxes(0, 1))
    return channels


def _whitened_combiners(
    channels: AnyArray, problem: DesignProblem, serves: BoolArray, real_part: bool
) -> AnyArray:
    """Return Xz, (B, G, L, N), from the whitened channels, (B, K, L, N). It is zero where no site serves."""
    correlation = problem.symbol_correlation
    if serves.all():
        return _solve_blocks(channels, problem.targets, correlation, real_part)
    combiners = np.zeros((len(channels), *serves.shape, channels.shape[3]), channels.dtype)
    for group, sites in enumerate(serves):
        served = np.ascontiguousarray(channels[:, :, sites])
        targets = problem.targets[group, None]
        combiners[:, group, sites] = _solve_blocks(served, targets, correlation, real_part)[:, 0]
    return combiners


def _solve_blocks(
    channels: AnyArray, targets: FloatArray, correlation: FloatArray | None, real_part: bool
) -> AnyArray:
    """Return Xz, (B, G, L, N), for groups that all use the same L sites.

    Args:
        channels: The whitened channels at those sites, (B, K, L, N).
        targets: The groups' targets t, (G, K).
        correlation: The symbols' correlation S, (K, K), or None for independent symbols.
        real_part: Whether only the real part of the error counts, in which case M is 2 Re(XᴴX) and v doubles.
    """
    blocks, devices, *antenna_shape = channels.shape
    rows = channels.reshape(blocks, devices, -1)
    if real_part:
        # With the real and imaginary parts as separate entries, a dot product gives Re(XᴴX).
        rows = rows.view(rows.real.dtype)
    if correlation is None and devices > max(CROWD, rows.shape[2]):
        combiners = np.array([solve_antenna_system(x, targets.T, 1 + real_part).T for x in rows], order="C")
    else:
        gram = 2 * rows @ rows.swapaxes(1, 2) if real_part else rows.conj() @ rows.swapaxes(1, 2)
        if channels.dtype == np.complex64 and np.abs(gram).max() > SINGLE_PRECISION_SNR:
            return _solve_blocks(channels.astype(complex), targets, correlation, real_part)
        if correlation is not None:
            gram = correlation @ gram
            targets = targets @ correlation
        z = np.linalg.solve(np.eye(devices) + gram, (1 + real_part) * targets.T[None])
        combiners = z.swapaxes(1, 2).astype(rows.dtype) @ rows
    return combiners.view(channels.dtype).reshape(blocks, -1, *antenna_shape)
