"""Users' own power control and combiners: what they are given, and the checks on what they return."""

from dataclasses import fields, replace
from typing import Any

import numpy as np

from flower_ota.channel.arrays import AnyArray, BoolArray, ComplexArray, settle
from flower_ota.channel.checks import Function, InputError
from flower_ota.channel.covariance import ErrorCovariance
from flower_ota.channel.design.problem import DesignProblem


def custom_coefficients(function: str | Function, problem: DesignProblem) -> ComplexArray:
    """Call `function(problem)` for b, and hold it to the power limits."""
    source = f"solver: {getattr(function, '__name__', function)}"
    b = _checked(source, _call(source, function, problem), problem.max_power.shape, "(K,)")
    over = np.flatnonzero(np.abs(b) ** 2 > problem.max_power * (1 + 1e-9))
    if len(over):
        k = over[0]
        raise InputError(
            f"{source} gives device {k} the power {abs(b[k]) ** 2:.6g}, above its limit of "
            f"{problem.max_power[k]:.6g}. Keep |b|² within problem.max_power."
        )
    return b


def custom_combiners(
    function: str | Function, problem: DesignProblem, b: ComplexArray, serves: BoolArray
) -> ComplexArray:
    """Call `function(problem, b)` for v, which must be zero at the sites that a group may not use."""
    source = f"combiner: {getattr(function, '__name__', function)}"
    result = _call(source, function, problem, b.copy())
    v = _checked(source, result, (*serves.shape, problem.h_hat.shape[2]), "(G, L, N)")
    if v[~serves].any():
        group, site = np.argwhere(v.any(axis=2) & ~serves)[0]
        raise InputError(
            f"{source} lets group {group} listen at site {site}, which does not serve it. Return zeros there."
        )
    return v


def _call(source: str, function: str | Function, problem: DesignProblem, *more: ComplexArray) -> Any:
    """Call the function, and leave its memory as a checkpoint would give it back."""
    if isinstance(function, str):
        raise InputError(f"{source} is a name, and the channel loads no code. Pass the function itself.")
    result = function(_read_only(problem), *more)
    settle(problem.memory, source, "problem.memory")
    return result


def _checked(source: str, result: Any, shape: tuple[int, ...], letters: str) -> ComplexArray:
    try:
        values = np.array(result, dtype=complex)
    except (TypeError, ValueError):
        raise InputError(f"{source} returns {type(result).__name__}. Return a NumPy array.") from None
    if values.shape != shape:
        raise InputError(f"{source} returns the shape {values.shape}. Return {letters} = {shape}.")
    if not np.isfinite(values).all():
        raise InputError(f"{source} returns NaN or infinity. Silent devices have max_power 0 and target 0.")
    return values


def _read_only(problem: DesignProblem) -> DesignProblem:
    """Return a view of the problem through which nothing can be changed by accident."""

    def locked(array: AnyArray) -> AnyArray:
        view = array.view()
        view.flags.writeable = False
        return view

    values = {field.name: getattr(problem, field.name) for field in fields(problem)}
    arrays: dict[str, Any] = {key: locked(x) for key, x in values.items() if isinstance(x, np.ndarray)}
    return replace(problem, errors=ErrorCovariance(locked(problem.error_cov)), **arrays)
