"""Parameter values in the user's units, from ``start=`` and ``fixed=``, put into theta."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from ..errors import FormulaError, did_you_mean
from .constraints import Constraints
from .layout import ParameterLayout
from .names import Key


def find_key(layout: ParameterLayout, key: Any) -> Key:
    """A (submodel, term), or a term alone where only one submodel has it."""
    keys = [*layout.keys, *(component.key for component in layout.components)]
    found = [known for known in keys if key in (known, known[1])] if isinstance(key, str | tuple) else []
    if len(found) > 1:
        raise FormulaError(f"{key!r} is in several submodels. Write it as {found[0]!r}.")
    if not found:
        hint = did_you_mean(key, [known[1] for known in keys] if isinstance(key, str) else keys)
        raise FormulaError(f"The model has no parameter {key!r}.{hint}")
    return found[0]


def read_values(layout: ParameterLayout, option: str, given: Any) -> dict[Key, float]:
    if not isinstance(given, Mapping | pd.Series):
        raise FormulaError(f"{option}= takes a dict or Series by (submodel, term), not {type(given).__name__}.")
    components, values = {component.key: component for component in layout.components}, {}
    for label, value in given.items():
        key = find_key(layout, label)
        component = components.get(key)
        low, high = (-np.inf, np.inf) if component is None else (0, np.inf) if component.i == component.j else (-1, 1)
        if not isinstance(value, int | float | np.number) or not low < value < high:
            advice = " To do without a random effect, leave it out of the formula." if low == 0 and value == 0 else ""
            raise FormulaError(
                f"In {option}=, {key} must be a number strictly between {low} and {high}, not {value!r}.{advice}"
            )
        values[key] = float(value)
    return values


def constraints_for_fixed(layout: ParameterLayout, fixed: Mapping[Key, float]) -> Constraints:
    constraints = Constraints.structural(layout)
    for key, value in fixed.items():
        constraints = constraints.holding(layout, key, value)
    return constraints


def _with_components(covariance: np.ndarray, values: dict[tuple[int, int], float]) -> np.ndarray:
    sd = np.sqrt(np.maximum(np.diag(covariance), 0))
    correlation = covariance / np.maximum(np.outer(sd, sd), 1e-300)
    np.fill_diagonal(correlation, 1.0)
    given = np.eye(len(sd), dtype=bool)
    for (i, j), value in values.items():
        if i == j:
            sd[i] = value
        else:
            correlation[i, j] = correlation[j, i] = value
            given[i, j] = given[j, i] = True
    for _ in range(30):  # the other correlations give way until they fit with the given ones
        if not len(sd) or np.linalg.eigvalsh(correlation)[0] > -1e-9:
            break
        correlation = np.where(given, correlation, 0.7 * correlation)
    return correlation * np.outer(sd, sd)


def with_values(layout: ParameterLayout, theta: np.ndarray, values: Mapping[Key, float]) -> np.ndarray:
    """Other coefficients change as little as they can, so an intercept makes up for an uncentred covariate."""
    theta = theta.copy()
    if places := [place for place, key in enumerate(layout.keys) if key in values]:
        rows = layout.transform[places]
        lengths = np.linalg.norm(rows, axis=1)
        change = [values[layout.keys[place]] for place in places] - layout.coefficients(theta)[places]
        theta += np.linalg.lstsq(rows / lengths[:, None], change / lengths, rcond=1e-15)[0]
    errors, effects = (
        {(c.i, c.j): values[c.key] for c in layout.components if c.key in values and c.is_residual == kind}
        for kind in (True, False)
    )
    if errors:
        sigma = _with_components(layout.resid_covariance(theta), errors)
        theta[layout.sigma] = layout.sigma_entries.entries(sigma / np.outer(layout.marker_scale, layout.marker_scale))
    if effects:
        inverse = np.linalg.inv(layout.effect_transform)
        theta[layout.psi] = layout.psi_entries.entries(
            inverse @ _with_components(layout.random_covariance(theta), effects) @ inverse.T
        )
    return theta
