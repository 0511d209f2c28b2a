"""The command `flower-ota design`, which runs a scheme's solver on channels from a .npz or .mat file.

A design is a choice of the transmit coefficients b and the receive combiners v. There are K devices in G
groups, and L sites (access points or base stations) with N antennas each.
"""

import contextlib
import logging
from dataclasses import replace
from difflib import get_close_matches
from pathlib import Path

import numpy as np
from scipy.io import savemat

from flower_ota.channel.arrays import AnyArray, ComplexArray
from flower_ota.channel.checks import InputError
from flower_ota.channel.covariance import ROUNDING, ErrorCovariance, checked_covariances
from flower_ota.channel.design.choose import design, predicted_mse, stopped_too_soon
from flower_ota.channel.design.problem import DesignProblem
from flower_ota.channel.scheme import Scheme
from flower_ota.files.arrays import describe_arrays, open_arrays
from flower_ota.files.stored import Stored
from flower_ota.results.checkpoint import save_arrays
from flower_ota.results.files import atomic
from flower_ota.usercode.calling import blamed
from flower_ota.usercode.loading import with_functions

logger = logging.getLogger("flower_ota")

_NEEDED = ("h_hat", "error_cov", "group", "gamma", "nu", "max_power", "noise_power")
_OPTIONAL = ("weight", "h", "symbol_correlation")


def design_file(source: Path, scheme: Scheme, out: Path) -> dict[str, AnyArray]:
    """Compute a scheme's design for the problem in `source`, write it to `out`, and return it.

    Returns:
        The transmit coefficients `b`, (K,), the combiners `v`, (G, L, N), each group's predicted `mse`, (G,),
        and the `trace` of the solver's objective over its iterations.
    """
    for path in (source, out):
        if path.suffix.lower() not in (".npz", ".mat"):
            raise InputError(f"{path}: its format is not known. Use a .npz or .mat file.")
    if out.resolve() == source.resolve() or out.is_dir():
        raise InputError(f"{out}: it is the input, or a folder. Give --out another file.")
    if scheme.max_power_dbm is not None:
        raise InputError(
            "max_power_dbm: `design` takes the power limits from the array max_power in its input file. "
            "Leave this key out."
        )
    if scheme.gain_feedback:
        logger.warning(
            "gain_feedback: it learns from earlier rounds, and `design` has none. The result is the design "
            "of a first round, in which it has no effect."
        )
    with open_arrays(source) as held:
        try:
            problem, h = _problem(_chosen_arrays(held), scheme)
        except InputError as error:
            raise InputError(f"{source}: {error} The file holds: {describe_arrays(held)}.") from None
    try:
        scheme = with_functions(scheme)
        with blamed("its solver or combiner") if scheme.own_code else contextlib.nullcontext():
            chosen = design(problem, scheme)
    except np.linalg.LinAlgError:
        raise InputError(
            f"{source}: noise_power is so small beside error_cov that it is lost in the rounding. Check that "
            "both have the same unit."
        ) from None
    except InputError as error:
        raise InputError(f"{source}: {error}") from None
    if warning := stopped_too_soon(chosen, scheme):
        logger.warning(
            "%s",
            f"{warning} You can also multiply nu by a large factor, which changes only the scale of the MSE.",
        )
    mse = predicted_mse(problem, chosen, scheme, h)
    results: dict[str, AnyArray] = {"b": chosen.b, "v": chosen.v, "mse": mse, "trace": chosen.trace}
    if out.suffix.lower() == ".mat":
        with atomic(out) as file:
            savemat(file, results, oned_as="column")
    else:
        save_arrays(out, results)
    return results


def _chosen_arrays(held: dict[str, Stored]) -> dict[str, AnyArray]:
    """Read the arrays of the design problem, by name. They may also be the fields of one MATLAB struct."""
    chosen: dict[str, AnyArray] = {}
    for key in (*_NEEDED, *_OPTIONAL):
        found = [key] if key in held else [name for name in held if name.rpartition(".")[2] == key]
        if len(found) > 1:
            raise InputError(
                f"{' and '.join(found)} could each be {key}. Save only one struct with that field."
            )
        if found:
            chosen[key] = held[found[0]].read(found[0])
    if missing := [key for key in _NEEDED if key not in chosen]:
        raise InputError(f"it has no {', '.join(missing)}. Save all of {', '.join(_NEEDED)}.")
    if "weight" not in chosen and (near := get_close_matches("weight", held, 1, 0.8)):
        raise InputError(f"it has {near[0]}, but no weight. Rename it, or leave it out for equal weights.")
    return chosen


def _channel_shape(arrays: dict[str, AnyArray]) -> tuple[int, int, int]:
    """Return (K, L, N). If the devices are on the last axis, the error says how to reorder the axes."""
    h_hat, devices = arrays["h_hat"], arrays["group"].size
    wanted = f"h_hat has the shape {h_hat.shape}. Give (K devices, L sites, N antennas)"
    if h_hat.ndim > 3 or not h_hat.size:
        raise InputError(f"{wanted}.")
    first, sites, antennas = (*h_hat.shape, 1, 1, 1)[:3]
    if first != devices and h_hat.ndim > 1 and h_hat.shape[-1] == devices:
        raise InputError(
            f"{wanted}, with K = {devices} as in group. To convert it from (N·L) × K or N × L × K, use "
            "permute(reshape(h_hat, N, L, K), [3 2 1]) in MATLAB, or h_hat.T.reshape(K, L, N) in NumPy. To "
            "convert error_cov from N × N × L × K, use permute(error_cov, [4 3 1 2])."
        )
    if first > 1 and h_hat.ndim > 1 and h_hat.shape[-1] == first and arrays["error_cov"].size == 1:
        logger.warning(
            "h_hat: its shape %s could be read both ways, with the devices first or last. Its first axis is "
            "taken to be the devices.",
            h_hat.shape,
        )
    return first, sites, antennas


def _shaped(arrays: dict[str, AnyArray], key: str, shape: tuple[int, ...], letters: str) -> AnyArray:
    """Return the array `key` as complex numbers of the given `shape`, or refuse it.

    MATLAB drops trailing axes of length 1 and stores a vector as a matrix, so both forms are accepted.
    `letters` describes the shape in errors, as in `(K, L, N)`.
    """
    array = arrays[key]
    if array.dtype.kind not in "biufc":
        raise InputError(f"{key} cannot be read as numbers. Save it as a plain, dense array of numbers.")
    is_vector = len(shape) == 1 and array.size == shape[0] == max(array.shape, default=1)
    if not is_vector and array.shape + (1,) * (len(shape) - array.ndim) != shape:
        raise InputError(
            f"{key} has the shape {array.shape}. Give {letters} = {shape}, to match h_hat and group."
        )
    if not np.isfinite(array).all():
        raise InputError(f"{key} holds NaN or infinity. Give finite numbers.")
    return array.reshape(shape).astype(complex)


def _amounts(arrays: dict[str, AnyArray], key: str, count: int, letters: str, zero: bool = True) -> AnyArray:
    """Return the array `key` as `count` real numbers that are not negative. One number stands for all.

    `zero` says whether 0 is allowed.
    """
    values = np.broadcast_to(_shaped(arrays, key, (1 if arrays[key].size == 1 else count,), letters), count)
    if values.imag.any() or (values.real < 0).any() or not (zero or values.all()):
        least = "at least 0" if zero else "above 0"
        raise InputError(f"{key} is out of range. Give real numbers {least}; powers are linear, not in dB.")
    return np.ascontiguousarray(values.real)


def _problem(arrays: dict[str, AnyArray], scheme: Scheme) -> tuple[DesignProblem, ComplexArray | None]:
    """Return the design problem that the arrays describe, and the true channels h if the file has them."""
    shape = _channel_shape(arrays)
    arrays = {"weight": np.ones(1)} | arrays
    devices = shape[0]
    labels, group = np.unique(_shaped(arrays, "group", (devices,), "(K,)"), return_inverse=True)
    gamma = _amounts(arrays, "gamma", devices, "(K,)")
    target = gamma * _amounts(arrays, "nu", devices, "(K,)")
    if arrays["error_cov"].size == 1 and not _shaped(arrays, "error_cov", (1,), "one number").any():
        arrays["error_cov"] = np.zeros((*shape, shape[2]))
    error_cov = checked_covariances(
        "error_cov", _shaped(arrays, "error_cov", (*shape, shape[2]), "(K, L, N, N)")
    )
    problem = DesignProblem(
        h_hat=_shaped(arrays, "h_hat", shape, "(K, L, N)"),
        errors=ErrorCovariance(error_cov),
        group=group,
        target=target,
        max_power=_amounts(arrays, "max_power", devices, "(K,)") * (target > 0),
        weight=_amounts(arrays, "weight", len(labels), "(G,)", zero=False),
        noise_power=float(_amounts(arrays, "noise_power", 1, "one number", zero=False)[0]),
        share=gamma,
    )
    h = _shaped(arrays, "h", shape, "(K, L, N)") if "h" in arrays else None
    if scheme.csi == "perfect":
        if h is None:
            raise InputError("it has no h, which perfect CSI needs. Save the true channels as h.")
        problem = replace(problem, h_hat=h, errors=ErrorCovariance(0 * error_cov))
    if scheme.symbols == "correlated":
        problem = replace(problem, symbol_correlation=_symbol_correlation(arrays, devices))
    return problem, h


def _symbol_correlation(arrays: dict[str, AnyArray], devices: int) -> AnyArray:
    key = "symbol_correlation"
    if key not in arrays:
        raise InputError(
            f"it has no {key}, which correlated symbols need. Save it, or add symbols=independent."
        )
    matrix = checked_covariances(key, _shaped(arrays, key, (devices, devices), "(K, K)"))
    if matrix.imag.any() or not np.allclose(matrix.diagonal(), 1, atol=2 * ROUNDING):
        raise InputError(
            f"{key} must be real, with ones on its diagonal. Give the correlation matrix of the devices' "
            "symbols."
        )
    return np.ascontiguousarray(matrix.real)
