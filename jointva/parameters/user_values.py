"""Parameter values in the user's units, from ``start=`` and ``fixed=``, checked and put into theta."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from ..errors import FormulaError, did_you_mean
from .constraints import Constraints
from .layout import ParameterLayout, VarianceComponent
from .names import Key
from .typed_keys import keys_meant

_MAX_SHRINKINGS = 30  # of the correlations that the user did not give

_ComponentValues = dict[tuple[int, int], float]  # standard deviations and correlations, by row and column


def find_key(layout: ParameterLayout, key: object) -> Key:
    """Returns the key that the user means by a (submodel, term), or by a term that only one submodel has."""
    keys = layout.all_keys
    matches = keys_meant(key, keys, layout.marker_spellings)
    if len({submodel for submodel, _ in matches}) > 1:
        raise FormulaError(f"{key!r} is in several submodels. Write it as {' or '.join(map(repr, matches[:4]))}.")
    if len(matches) > 1:
        raise FormulaError(f"{key!r} could be {' or '.join(map(repr, matches))}. Write it exactly so.")
    if not matches:
        terms = [term for _, term in keys]
        hint = did_you_mean(key, terms if isinstance(key, str) else keys)
        raise FormulaError(f"The model has no parameter {key!r}.{hint}")
    return matches[0]


def _open_range(component: VarianceComponent | None) -> tuple[float, float]:
    """Returns the ends of the range of a variance component, or for None those of a coefficient."""
    if component is None:
        return -np.inf, np.inf
    if component.is_correlation:
        return -1, 1
    return 0, np.inf


def read_values(layout: ParameterLayout, option: str, given: object) -> dict[Key, float]:
    """Checks what the user gave for the argument named ``option``, and returns the values by their full keys."""
    if not isinstance(given, Mapping | pd.Series):
        raise FormulaError(f"{option}= takes a dict or Series by (submodel, term), not {type(given).__name__}.")
    components = {component.key: component for component in layout.components}
    values = {}
    for label, value in given.items():
        key = find_key(layout, label)
        if key in values:
            raise FormulaError(f"{option}= gives {key} twice.")
        low, high = _open_range(components.get(key))
        if not isinstance(value, int | float | np.number) or not low < value < high:
            message = f"In {option}=, {key} must be a number strictly between {low} and {high}, not {value!r}."
            if low == 0 and value == 0:
                message += " To do without a random effect, leave it out of the formula."
            raise FormulaError(message)
        values[key] = float(value)
    return values


def constraints_for_fixed(layout: ParameterLayout, fixed: Mapping[Key, float]) -> Constraints:
    """Returns the model's own constraints, and one for each parameter that is held fixed."""
    constraints = Constraints.structural(layout)
    for key, value in fixed.items():
        constraints = constraints.holding(layout, key, value)
    return constraints


def _component_values(layout: ParameterLayout, values: Mapping[Key, float], is_residual: bool) -> _ComponentValues:
    """Picks out the values that belong to Sigma, or else to Psi."""
    return {
        (component.i, component.j): values[component.key]
        for component in layout.components
        if component.key in values and component.is_residual == is_residual
    }


def _with_components(covariance: np.ndarray, values: _ComponentValues) -> np.ndarray:
    """Returns a covariance matrix with some of its standard deviations and correlations replaced."""
    sd = np.sqrt(np.maximum(np.diag(covariance), 0))
    correlation = covariance / np.maximum(np.outer(sd, sd), 1e-300)
    np.fill_diagonal(correlation, 1.0)

    is_given = np.eye(len(sd), dtype=bool)
    for (i, j), value in values.items():
        if i == j:
            sd[i] = value
        else:
            correlation[i, j] = correlation[j, i] = value
            is_given[i, j] = is_given[j, i] = True

    # The other correlations shrink until the matrix is positive semi-definite.
    for _ in range(_MAX_SHRINKINGS):
        if np.linalg.eigvalsh(correlation)[0] > -1e-9:
            break
        correlation = np.where(is_given, correlation, 0.7 * correlation)
    return correlation * np.outer(sd, sd)


def with_values(layout: ParameterLayout, theta: np.ndarray, values: Mapping[Key, float]) -> np.ndarray:
    """Returns a copy of theta in which some reported parameters have these values.

    theta changes as little as it can, so an intercept makes up for the coefficient of an uncentred covariate.
    """
    theta = theta.copy()

    positions = [position for position, key in enumerate(layout.keys) if key in values]
    if positions:
        forms = layout.transform[positions]
        lengths = np.linalg.norm(forms, axis=1)
        targets = [values[layout.keys[position]] for position in positions]
        changes = targets - layout.coefficients(theta)[positions]
        theta += np.linalg.lstsq(forms / lengths[:, None], changes / lengths, rcond=1e-15)[0]

    sigma_values = _component_values(layout, values, is_residual=True)
    if sigma_values:
        sigma = _with_components(layout.resid_covariance(theta), sigma_values)
        theta[layout.sigma] = layout.sigma_entries.entries(sigma / np.outer(layout.marker_scale, layout.marker_scale))

    psi_values = _component_values(layout, values, is_residual=False)
    if psi_values:
        psi = _with_components(layout.random_covariance(theta), psi_values)
        standardise = np.linalg.inv(layout.effect_transform)
        theta[layout.psi] = layout.psi_entries.entries(standardise @ psi @ standardise.T)
    return theta
