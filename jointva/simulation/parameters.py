"""Reads the parameter values that a user gives, and draws from their covariance matrices."""

import numbers
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..design.info import ModelSpec
from ..errors import FormulaError
from ..inference.wald import contrast_matrix
from ..parameters.layout import ParameterLayout
from ..parameters.model_parameters import ModelParameters
from ..parameters.names import Key
from ..parameters.order import ParameterOrder
from ..parameters.typed_keys import keys_meant


class GivenParameters(NamedTuple):
    """The user's params=, cov_re=, cov_resid= and cov_frailty=, before they are checked against a model."""

    coefficients: Any
    cov_re: Any = None
    cov_resid: Any = None
    cov_frailty: Any = None


def _correlation(covariance: np.ndarray, sd: np.ndarray) -> np.ndarray:
    """Returns the correlation matrix. A variable without variance keeps its row and column unscaled."""
    scale = np.where(sd > 0, sd, 1.0)
    return covariance / np.outer(scale, scale)


def draw_normal(rng: np.random.Generator, covariance: np.ndarray, n: int) -> np.ndarray:
    """Draws n normal vectors with mean zero, as (n, d). The covariance may be singular.

    It uses the correlation matrix's symmetric root. That is unique, unlike the eigenvectors, so a seed is portable.
    """
    sd = np.sqrt(np.maximum(np.diag(covariance), 0))
    eigenvalues, eigenvectors = np.linalg.eigh(_correlation(covariance, sd))
    symmetric_root = (eigenvectors * np.sqrt(np.maximum(eigenvalues, 0))) @ eigenvectors.T
    return rng.standard_normal((n, len(sd))) @ (symmetric_root * sd)


def _flattened_items(params: Mapping | pd.Series) -> Iterator[tuple[Any, Any]]:
    """Yields the keys and values of params=, with a submodel's nested terms keyed by (submodel, term)."""
    for label, entry in params.items():
        if isinstance(label, str) and isinstance(entry, Mapping | pd.Series):
            for term, value in entry.items():
                yield (label, term), value
        else:
            yield label, entry


def flatten_params(params: Any) -> dict[Key, Any]:
    """Returns params= as one dict by (submodel, term). It may be such a dict or Series, or have one by submodel."""
    if not isinstance(params, Mapping | pd.Series):
        raise FormulaError(f"params= takes a dict or Series by (submodel, term), not {type(params).__name__}.")
    flat: dict[Key, Any] = {}
    for key, value in _flattened_items(params):
        is_pair_of_names = isinstance(key, tuple) and len(key) == 2 and all(isinstance(name, str) for name in key)
        if not is_pair_of_names:
            raise FormulaError(f"The keys of params= are (submodel, term), as in fit.params; not {key!r}.")
        if key in flat:
            raise FormulaError(f"params= gives {key} twice.")
        flat[key] = value
    return flat


def _single_coefficients(params: dict[Key, Any]) -> Iterator[tuple[Key, Any]]:
    """Yields each coefficient under its own key. A list stands for term[1], term[2] and so on."""
    for (part, term), entry in params.items():
        if isinstance(entry, list | tuple | np.ndarray) and np.ndim(entry) == 1:
            for number, value in enumerate(entry, 1):
                yield (part, f"{term}[{number}]"), value
        else:
            yield (part, term), entry


def _one_per_line(keys: Sequence[Key]) -> str:
    """Lists keys for a message, each indented on a new line."""
    return "".join(f"\n    {key}" for key in keys)


def _read_coefficients(specs: ModelSpec, params: dict[Key, Any], model_keys: Sequence[Key]) -> np.ndarray:
    """Returns the coefficients in the model's order, and raises unless params= gives exactly the model's."""
    values: dict[Key, float] = {}
    for label, value in _single_coefficients(params):
        meant = keys_meant(label, model_keys, specs.marker_spellings)
        key = meant[0] if len(meant) == 1 else label
        if not isinstance(value, numbers.Real) or not np.isfinite(float(value)):
            raise FormulaError(f"In params=, {key} must be a finite number, not {value!r}.")
        if key in values:
            raise FormulaError(f"params= gives {key} twice.")
        values[key] = float(value)

    missing = [key for key in model_keys if key not in values]
    unknown = [key for key in values if key not in model_keys]
    faults = []
    if missing:
        faults.append(f"params= lacks{_one_per_line(missing)}")
    if unknown:
        faults.append(f"params= has keys that the model does not:{_one_per_line(unknown)}")
    if any(str(term).startswith(("sd(", "cor(")) for _, term in unknown):
        faults.append(
            "Give variances and covariances, not standard deviations, in cov_re=, cov_resid= and cov_frailty=."
        )
    if faults:
        raise FormulaError("\n".join([*faults, f"The model's coefficients are{_one_per_line(model_keys)}"]))
    return np.array([values[key] for key in model_keys])


def _read_square_matrix(option: str, argument: Any, labels: Sequence[Key | str]) -> np.ndarray:
    """Returns the argument of an option as a matrix with a row and a column for each label, in their order."""
    size = len(labels)
    if not size:
        if argument is not None and np.size(argument):
            raise FormulaError(f"{option}= is given, but the model has no use for it.")
        return np.zeros((0, 0))

    requirement = f"{option}= must be the {size} by {size} covariance matrix of {labels}"
    if argument is None:
        raise FormulaError(f"{requirement}.")
    if isinstance(argument, pd.DataFrame) and not isinstance(argument.columns, pd.RangeIndex):
        if any(len(axis) != size or set(axis) != set(labels) for axis in (argument.index, argument.columns)):
            raise FormulaError(
                f"{requirement}, but its labels are {list(argument.index)} and {list(argument.columns)}."
            )
        argument = argument.loc[labels, labels]

    try:
        matrix = np.atleast_2d(np.array(argument, dtype=float))
    except (TypeError, ValueError):
        raise FormulaError(f"{requirement}, not {argument!r}.") from None
    if matrix.shape != (size, size):
        raise FormulaError(f"{requirement}, but has the shape {np.shape(argument)}.")
    return matrix


def _read_covariance(option: str, argument: Any, labels: Sequence[Key | str], is_free: np.ndarray) -> np.ndarray:
    """Returns the argument of an option as a covariance matrix, which must be zero wherever it is not free."""
    matrix = _read_square_matrix(option, argument, labels)
    sd = np.sqrt(np.abs(np.diag(matrix)))
    if not np.isfinite(matrix).all() or (np.abs(matrix - matrix.T) > 1e-8 * np.outer(sd, sd)).any():
        raise FormulaError(f"{option}= must be finite and symmetric.")
    if np.linalg.eigvalsh(_correlation(matrix, sd)).min(initial=0) < -1e-8:
        raise FormulaError(f"{option}= is not a covariance matrix: it gives some combination a negative variance.")
    forbidden = np.argwhere((matrix != 0) & ~is_free)
    if len(forbidden):
        i, j = forbidden[0]
        raise FormulaError(f"{option}= correlates {labels[i]!r} and {labels[j]!r}, which the model holds independent.")
    return matrix


def _read_error_covariance(specs: ModelSpec, argument: Any) -> np.ndarray:
    """Returns cov_resid=, in which a marker with ``sigma=`` has a variance of one. If all have, it may be left out."""
    markers = [specs.markers[k] for k in specs.gaussian_markers]
    if argument is None and all(marker.sigma is not None for marker in markers):
        return np.eye(len(markers))
    sigma = _read_covariance("cov_resid", argument, [marker.name for marker in markers], specs.may_correlate)
    for marker, variance in zip(markers, np.diag(sigma), strict=True):
        if marker.sigma is not None and abs(variance - 1) > 1e-8:
            raise FormulaError(
                f"cov_resid= must give {marker.name!r} a variance of 1, not {variance:g}, since its sigma= scales its "
                f"errors. The log of their standard deviation goes into params=, as {marker.sigma_terms}."
            )
    return sigma


def _with_covariances(
    specs: ModelSpec, coefficients: np.ndarray, given: GivenParameters, estimates: ModelParameters | None = None
) -> ModelParameters:
    """Adds the covariance matrices to the coefficients. A fit's ``estimates`` supply those that are not given."""
    effect_keys = ParameterOrder(specs).effect_keys

    # Psi has a block for the markers' random effects, and then one for the log frailties.
    is_free = specs.random_free
    frailty_names = [event.name for event in specs.events if event.has_frailty]
    n_marker_effects = len(is_free) - len(frailty_names)
    markers = slice(None, n_marker_effects)
    frailties = slice(n_marker_effects, None)
    psi = np.zeros(is_free.shape) if estimates is None else estimates.psi.copy()
    if estimates is None or given.cov_re is not None:
        psi[markers, markers] = _read_covariance(
            "cov_re", given.cov_re, effect_keys[markers], is_free[markers, markers]
        )
    if estimates is None or given.cov_frailty is not None:
        psi[frailties, frailties] = _read_covariance(
            "cov_frailty", given.cov_frailty, frailty_names, is_free[frailties, frailties]
        )

    if estimates is None or given.cov_resid is not None:
        sigma = _read_error_covariance(specs, given.cov_resid)
    else:
        sigma = estimates.sigma

    parameters = ModelParameters(specs, coefficients, psi, sigma)
    for k, marker in enumerate(specs.markers):
        if marker.family == "ordinal" and (np.diff(parameters.kappa(k)) <= 0).any():
            raise FormulaError(f"In params=, the thresholds {marker.family_terms} of {marker.name!r} must rise.")
    return parameters


def read_parameters(specs: ModelSpec, given: GivenParameters) -> ModelParameters:
    """Checks the values of `jointva.simulate`, with flattened coefficients, and returns them as a fit holds them."""
    coefficients = _read_coefficients(specs, given.coefficients, ParameterOrder(specs).keys)
    return _with_covariances(specs, coefficients, given)


def _changed_coefficients(layout: ParameterLayout, params: Any) -> dict[int, float]:
    """Returns the new values by position. A key is one coefficient, or a whole term, as in a Wald test."""
    if not isinstance(params, Mapping | pd.Series):
        raise FormulaError(f"params= takes a dict or Series by (submodel, term), not {type(params).__name__}.")
    component_labels = [label for component in layout.components for label in (component.key, component.key[1])]

    changes: dict[int, float] = {}
    for key, entry in _flattened_items(params):
        if not isinstance(key, str | tuple):
            raise FormulaError(f"The keys of params= are (submodel, term), as in fit.params; not {key!r}.")
        if key in component_labels:
            raise FormulaError(f"{key!r} is no coefficient. Change it with cov_re=, cov_resid= or cov_frailty=.")
        positions = contrast_matrix(layout, key).argmax(axis=1).tolist()

        values = np.asarray(entry)
        if values.dtype.kind not in "iuf" or not np.isfinite(values).all():
            raise FormulaError(f"In params=, {key!r} must be a finite number or a list of them, not {entry!r}.")
        is_zero = values.shape == () and values == 0
        if not is_zero and np.atleast_1d(values).shape != (len(positions),):
            names = [layout.keys[position][1] for position in positions]
            raise FormulaError(f"In params=, {key!r} takes a number for each of {names}, or 0 for them all.")

        for position, value in zip(positions, np.broadcast_to(values, len(positions)), strict=True):
            if position in changes:
                raise FormulaError(f"params= gives {layout.keys[position]} twice.")
            changes[position] = float(value)
    return changes


def change_parameters(estimates: ModelParameters, layout: ParameterLayout, given: GivenParameters) -> ModelParameters:
    """Returns a fit's estimates, with whatever the user has given in their place."""
    coefficients = estimates.coefficients.copy()
    if given.coefficients is not None:
        for position, value in _changed_coefficients(layout, given.coefficients).items():
            coefficients[position] = value
    return _with_covariances(estimates.specs, coefficients, given, estimates)
