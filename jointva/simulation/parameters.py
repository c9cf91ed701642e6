"""Reads the parameter values that a user gives, and draws from their covariance matrices."""

import numbers
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from ..design.info import ModelSpec
from ..errors import FormulaError
from ..formula.syntax import parse
from ..parameters.model_parameters import ModelParameters
from ..parameters.names import Key
from ..parameters.order import ParameterOrder


def draw_normal(rng: np.random.Generator, covariance: np.ndarray, n: int) -> np.ndarray:
    """(n, d), also where the covariance is singular. The symmetric root is unique, so a seed is portable."""
    sd = np.sqrt(np.maximum(np.diag(covariance), 0))
    unit = np.where(sd > 0, sd, 1.0)
    values, vectors = np.linalg.eigh(covariance / np.outer(unit, unit))
    return rng.standard_normal((n, len(sd))) @ ((vectors * np.sqrt(np.maximum(values, 0))) @ vectors.T * sd)


def by_key(params: Any) -> dict[Key, Any]:
    """From a dict or Series by (submodel, term), or a dict of these by submodel."""
    if not isinstance(params, Mapping | pd.Series):
        raise FormulaError(f"params= takes a dict or Series by (submodel, term), not {type(params).__name__}.")
    flat: dict[Any, Any] = {}
    for label, value in params.items():
        is_nested = isinstance(label, str) and isinstance(value, Mapping | pd.Series)
        for key, own in [((label, term), own) for term, own in value.items()] if is_nested else [(label, value)]:
            if not isinstance(key, tuple) or [isinstance(part, str) for part in key] != [True, True]:
                raise FormulaError(f"The keys of params= are (submodel, term), as in fit.params; not {key!r}.")
            if key in flat:
                raise FormulaError(f"params= gives {key} twice.")
            flat[key] = own
    return flat


def _spelling(term: str) -> str:
    """As the model names it, whatever spaces and quotes it was typed with."""
    with suppress(FormulaError):
        return str(parse(term))
    return term


def _listing(keys: list[Key]) -> str:
    return "".join(f"\n    {key}" for key in keys)


def _coefficients(specs: ModelSpec, params: dict[Key, Any]) -> np.ndarray:
    keys = ParameterOrder(specs).keys
    values: dict[Key, float] = {}
    for (part, term), given in params.items():
        term = term if (part, term) in keys else _spelling(term)
        is_list = isinstance(given, list | tuple | np.ndarray) and np.ndim(given) == 1
        for label, value in [(f"{term}[{k}]", own) for k, own in enumerate(given, 1)] if is_list else [(term, given)]:
            if not isinstance(value, numbers.Real) or not np.isfinite(float(value)):
                raise FormulaError(f"In params=, {(part, label)} must be a finite number, not {value!r}.")
            if (part, label) in values:
                raise FormulaError(f"params= gives {(part, label)} twice.")
            values[part, label] = float(value)
    unknown, missing = [key for key in values if key not in keys], [key for key in keys if key not in values]
    if unknown or missing:
        faults = [f"params= lacks{_listing(missing)}"] * bool(missing)
        faults += [f"params= has keys that the model does not:{_listing(unknown)}"] * bool(unknown)
        raise FormulaError("\n".join([*faults, f"The model's coefficients are{_listing(keys)}"]))
    return np.array([values[key] for key in keys])


def _matrix(option: str, given: Any, labels: list[Any]) -> np.ndarray:
    wanted = f"{option}= must be the {len(labels)} by {len(labels)} covariance matrix of {labels}"
    if given is None or not labels:
        if labels or (given is not None and np.size(given)):
            raise FormulaError(f"{wanted}." if labels else f"{option}= is given, but the model has no use for it.")
        return np.zeros((0, 0))
    if isinstance(given, pd.DataFrame) and not isinstance(given.columns, pd.RangeIndex):
        if any(len(own) != len(labels) or set(own) != set(labels) for own in (given.index, given.columns)):
            raise FormulaError(f"{wanted}, but its labels are {list(given.index)} and {list(given.columns)}.")
        given = given.loc[labels, labels]
    try:
        matrix = np.atleast_2d(np.array(given, dtype=float))
    except (TypeError, ValueError):
        raise FormulaError(f"{wanted}, not {given!r}.") from None
    if matrix.shape != (len(labels),) * 2:
        raise FormulaError(f"{wanted}, but has the shape {np.shape(given)}.")
    return matrix


def _covariance(option: str, given: Any, labels: list[Any], free: np.ndarray) -> np.ndarray:
    matrix = _matrix(option, given, labels)
    sd = np.sqrt(np.abs(np.diag(matrix)))
    if not np.isfinite(matrix).all() or (np.abs(matrix - matrix.T) > 1e-8 * np.outer(sd, sd)).any():
        raise FormulaError(f"{option}= must be finite and symmetric.")
    unit = np.where(sd > 0, sd, 1.0)
    if np.linalg.eigvalsh(matrix / np.outer(unit, unit)).min(initial=0) < -1e-8:
        raise FormulaError(f"{option}= is not a covariance matrix: it gives some combination a negative variance.")
    for i, j in np.argwhere((matrix != 0) & ~free):
        raise FormulaError(f"{option}= correlates {labels[i]!r} and {labels[j]!r}, which the model holds independent.")
    return matrix


def read_parameters(
    specs: ModelSpec, params: dict[Key, Any], cov_re: Any, cov_resid: Any, cov_frailty: Any
) -> ModelParameters:
    coefficients, frail = _coefficients(specs, params), [event.name for event in specs.events if event.has_frailty]
    split, free = len(specs.random_free) - len(frail), specs.random_free
    psi = np.zeros(free.shape)
    psi[:split, :split] = _covariance("cov_re", cov_re, ParameterOrder(specs).effect_keys[:split], free[:split, :split])
    psi[split:, split:] = _covariance("cov_frailty", cov_frailty, frail, free[split:, split:])
    sigma = _covariance("cov_resid", cov_resid, [specs.markers[k].name for k in specs.gaussian], specs.may_correlate)
    parameters = ModelParameters(specs, coefficients, psi, sigma)
    for k, marker in enumerate(specs.markers):
        if marker.family == "ordinal" and (np.diff(parameters.kappa(k)) <= 0).any():
            raise FormulaError(f"In params=, the thresholds {marker.family_terms} of {marker.name!r} must rise.")
    return parameters
