"""The designs of many coherence blocks: one by one, or all at once where b is the same in each.

With b fixed, all blocks share A = Σ|b|²C + δ²I. With W its whitener and X = W·Ĥ·diag(b), the algebra of
mmse.py is a few batched products: M = XᴴX, z = (I + S·M)⁻¹St, and v = WᴴXz.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from flower_ota.channel.arrays import AnyArray, BoolArray, FloatArray, adjoint, apply
from flower_ota.channel.design.bias import bias, device_gains, problem_to_solve
from flower_ota.channel.design.choose import design, first_coefficients, predicted_mse, serving_sites
from flower_ota.channel.design.mmse import CROWD, SINGLE_PRECISION_SNR, antenna_side
from flower_ota.channel.design.mse import closed_form_mse, effective_gains
from flower_ota.channel.design.problem import Design, DesignProblem
from flower_ota.channel.impairments.base import Impairment
from flower_ota.channel.scheme import Scheme


@dataclass(frozen=True)
class BlockDesigns:
    """For each block: `b` (B, K), `v` (B, G, L, N), the `gains` a/t (B, K) and the predicted `mse` (B, G).

    Blocks that were designed one by one also have their `designs`.
    """

    b: AnyArray
    v: AnyArray
    gains: FloatArray
    mse: FloatArray
    designs: list[Design] = field(default_factory=list)


def designs_at_once(scheme: Scheme, impairments: Sequence[Impairment]) -> bool:
    """Tell whether all blocks share b and the errors' covariance, and so can be designed in batches."""
    is_fixed = scheme.power_control in ("full-power", "statistical")
    is_simple = is_fixed and scheme.combiner == "mmse" and scheme.level.is_central
    changes_errors = scheme.level.has_fronthaul and any(
        each.has("with_known_impairments") for each in impairments
    )
    return is_simple and not changes_errors


def design_blocks(
    problem: DesignProblem,
    scheme: Scheme,
    h_hat: AnyArray,
    h: AnyArray,
    emphasis: FloatArray | None,
    impairments: Sequence[Impairment] = (),
) -> BlockDesigns:
    """Design for each block's `h_hat`. Only Level 1's predicted MSE reads the true `h`."""
    if (len(h_hat) > 1 or len(problem.group) > CROWD) and designs_at_once(scheme, impairments):
        plan = _all_at_once(problem, scheme, h_hat, emphasis)
    else:
        plan = _one_by_one(problem, scheme, h_hat, h, emphasis, impairments)
    if problem.symbol_correlation is None or problem.statistics is None:
        return plan
    further = np.zeros(plan.mse.shape)
    for row, estimate, b, v in zip(further, h_hat, plan.b, plan.v, strict=True):
        row += problem.statistics.shared_error(b, v, problem.symbol_correlation)
        for impairment in impairments:
            row += impairment.further_error(replace(problem, h_hat=estimate), b, v, scheme.level)
    return replace(plan, mse=plan.mse + further / (1 + scheme.real_part))


def with_known_impairments(
    problem: DesignProblem, scheme: Scheme, impairments: Sequence[Impairment]
) -> DesignProblem:
    """Return a block's problem with what the receiver knows of the impairments in it."""
    for impairment in impairments:
        problem = impairment.with_known_impairments(problem, scheme.level)
    return problem


def _one_by_one(
    problem: DesignProblem,
    scheme: Scheme,
    h_hat: AnyArray,
    h: AnyArray,
    emphasis: FloatArray | None,
    impairments: Sequence[Impairment],
) -> BlockDesigns:
    designs, gains, errors = [], [], []
    for estimate, true in zip(h_hat, h, strict=True):
        plain = replace(problem, h_hat=np.ascontiguousarray(estimate, complex))
        block = with_known_impairments(plain, scheme, impairments)
        chosen = design(block, scheme, emphasis)
        designs.append(chosen)
        wanted = block.among_senders(chosen.b) if scheme.averages_senders else block
        gains.append(device_gains(wanted, effective_gains(block.h_hat, chosen.b, chosen.v)))
        if not scheme.level.is_central and block is not plain:
            truth = replace(problem, h_hat=true.astype(complex), errors=problem.errors.of_known_channels())
            errors.append(
                closed_form_mse(with_known_impairments(truth, scheme, impairments), chosen.b, chosen.v)
            )
        else:
            errors.append(predicted_mse(block, chosen, scheme, true))
    b, v = np.array([each.b for each in designs]), np.array([each.v for each in designs])
    return BlockDesigns(b, v, np.array(gains), np.array(errors), designs)


def _combine(white: AnyArray, wanted: FloatArray, mixing: FloatArray | None, real_part: bool) -> AnyArray:
    """Return Xz (B, G, entries), from the rows of X (B, K, entries) and t (G, K)."""
    rows = white.view(white.real.dtype) if real_part else white
    if mixing is None and rows.shape[1] > max(CROWD, rows.shape[2]):
        return np.array([antenna_side(block, wanted.T, 1 + real_part).T for block in rows], order="C").view(
            white.dtype
        )
    coupling = 2 * rows @ rows.swapaxes(1, 2) if real_part else rows.conj() @ rows.swapaxes(1, 2)
    if white.dtype == np.complex64 and np.abs(coupling).max() > SINGLE_PRECISION_SNR:
        return _combine(white.astype(complex), wanted, mixing, real_part)
    if mixing is not None:
        coupling, wanted = mixing @ coupling, wanted @ mixing
    z = np.linalg.solve(np.eye(len(wanted.T)) + coupling, (1 + real_part) * wanted.T[None])
    return np.asarray(z.swapaxes(1, 2).astype(rows.dtype) @ rows).view(white.dtype)


def _whitened_combiners(
    white: AnyArray, wanted: FloatArray, problem: DesignProblem, scheme: Scheme
) -> AnyArray:
    serves: BoolArray = serving_sites(problem, scheme)
    blocks, devices, _, antennas = white.shape
    rest = problem.symbol_correlation, scheme.real_part
    if serves.all():
        return _combine(white.reshape(blocks, devices, -1), wanted, *rest).reshape(
            blocks, *serves.shape, antennas
        )
    combined = np.zeros((blocks, *serves.shape, antennas), white.dtype)
    for group, sites in enumerate(serves):
        own = np.ascontiguousarray(white[:, :, sites]).reshape(blocks, devices, -1)
        combined[:, group, sites] = _combine(own, wanted[group, None], *rest).reshape(blocks, -1, antennas)
    return combined


def _whitened(whiteners: AnyArray, b: AnyArray, h_hat: AnyArray) -> AnyArray:
    """Return X's rows (B, K, L, N). For a crowd, one product for each site beats one for each link."""
    if len(b) <= CROWD:
        return np.ascontiguousarray(apply(whiteners * b[:, None, None, None], h_hat))
    white = np.empty(h_hat.shape, h_hat.dtype)
    for block, own in zip(white, h_hat, strict=True):
        scaled = np.multiply(own, b.astype(h_hat.dtype)[:, None, None], order="C")
        np.matmul(
            scaled.swapaxes(0, 1), whiteners.swapaxes(1, 2).astype(h_hat.dtype), out=block.swapaxes(0, 1)
        )
    return white


def _all_at_once(
    problem: DesignProblem, scheme: Scheme, h_hat: AnyArray, emphasis: FloatArray | None
) -> BlockDesigns:
    b = first_coefficients(problem_to_solve(problem, emphasis, False), scheme, serving_sites(problem, scheme))
    blocks, whiteners = len(h_hat), np.linalg.inv(np.linalg.cholesky(problem.disturbance(b)))
    white = _whitened(whiteners, b, h_hat)
    combined = _whitened_combiners(
        white, problem.targets * (1 if emphasis is None else emphasis), problem, scheme
    )
    flat = combined.reshape(*combined.shape[:2], -1)
    arriving = flat.conj() @ white.reshape(blocks, len(b), -1).swapaxes(1, 2)
    scale = 1 / bias(problem, arriving) if scheme.unbiased else np.ones(flat.shape[:2])
    arriving, spread = arriving * scale[..., None], np.vecdot(flat, flat).real * scale**2
    error = (arriving.real if scheme.real_part else arriving) - problem.targets
    mixed = error if problem.symbol_correlation is None else error @ problem.symbol_correlation
    mse = np.vecdot(error, mixed).real + spread / (1 + scheme.real_part)
    v = apply(adjoint(whiteners), np.moveaxis(np.ascontiguousarray(np.moveaxis(combined, 0, -1)), -1, 0))
    v = np.ascontiguousarray(v) * scale[..., None, None].astype(v.real.dtype)
    return BlockDesigns(np.tile(b, (blocks, 1)), v, device_gains(problem, arriving), mse)
