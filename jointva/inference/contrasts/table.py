"""The record of a contrast, contrasts from weights by key, and the table in which they are reported."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from ...errors import FormulaError
from ...fitted.estimates import check_alpha, coefficients
from ...fitted.model import FittedModel
from ...parameters.layout import ParameterLayout
from ..wald import contrast_matrix

_FORMS = (
    "A contrast is a key, or a dict of weights by key such as {'age': 10}. For several, pass a list of these or a "
    "dict of them by name. To compare covariates' values, pass a submodel's name and changes=."
)


@dataclass(frozen=True, eq=False)
class Contrast:
    """The function constant + weights @ b + b @ products @ b of the coefficients b."""

    label: Any
    weights: np.ndarray  # (coefficients,)
    constant: float = 0.0  # from offsets
    products: np.ndarray | None = None  # (coefficients, coefficients): an association times a marker's coefficient

    def at(self, estimates: np.ndarray) -> tuple[float, np.ndarray]:
        """Returns the value and the gradient at these coefficients."""
        value = self.constant + self.weights @ estimates
        if self.products is None:
            return float(value), self.weights
        gradient = self.weights + (self.products + self.products.T) @ estimates
        return float(value + estimates @ self.products @ estimates), gradient


def _label_of(layout: ParameterLayout, weights: np.ndarray) -> str:
    """Writes a combination out, as in "death: 10 * age - value(bili)"."""
    terms_by_submodel: dict[str, str] = {}
    for (submodel, term), weight in zip(layout.keys, weights, strict=True):
        if weight:
            sign = " - " if weight < 0 else " + "
            multiple = "" if abs(weight) == 1 else f"{abs(weight):g} * "
            terms_by_submodel[submodel] = terms_by_submodel.get(submodel, "") + sign + multiple + term
    return "; ".join(f"{submodel}: {terms.removeprefix(' +').strip()}" for submodel, terms in terms_by_submodel.items())


def _rows_of(layout: ParameterLayout, hypothesis: Any) -> np.ndarray:
    """Returns the (contrasts, coefficients) of anything that a Wald test takes."""
    is_mapping = isinstance(hypothesis, Mapping | pd.Series)
    if is_mapping and any(isinstance(weight, str) for _, weight in hypothesis.items()):
        raise FormulaError(
            "The weights of a contrast must be numbers. For an effect per standard deviation or per doubling, pass a "
            "submodel's name and changes=, such as changes={'age': 'sd'}."
        )
    is_submodel = isinstance(hypothesis, str) and any(hypothesis == submodel for submodel, _ in layout.keys)
    is_term = isinstance(hypothesis, str) and any(term.startswith(hypothesis) for _, term in layout.keys)
    if hypothesis is None or (is_submodel and not is_term) or (is_mapping and not len(hypothesis)):
        raise FormulaError(_FORMS)

    rows = contrast_matrix(layout, hypothesis)
    if not rows.any(axis=1).all():
        raise FormulaError("All the weights of a contrast are zero.")
    return rows


def _named_contrasts(layout: ParameterLayout, by_name: Mapping[Any, Any]) -> list[Contrast]:
    """Returns the contrast of each name."""
    contrasts = []
    for name, hypothesis in by_name.items():
        rows = _rows_of(layout, hypothesis)
        if len(rows) > 1:
            raise FormulaError(
                f"The contrast {name!r} has {len(rows)} rows, but a name is for one. Give it a dict of weights by key."
            )
        contrasts.append(Contrast(name, rows[0]))
    return contrasts


def weighted_contrasts(layout: ParameterLayout, contrasts: Any) -> list[Contrast]:
    """Reads weights by key. A contrast that the user did not name is labelled with its terms."""
    if isinstance(contrasts, pd.DataFrame):
        if not contrasts.index.is_unique:
            raise FormulaError("The rows of a table of contrasts must have distinct names.")
        return _named_contrasts(layout, dict(contrasts.iterrows()))

    if isinstance(contrasts, Mapping):
        is_named = [isinstance(item, Mapping | pd.Series | tuple | list | np.ndarray) for item in contrasts.values()]
        if any(is_named):
            return _named_contrasts(layout, contrasts)
    return [Contrast(_label_of(layout, row), row) for row in _rows_of(layout, contrasts)]


def estimate_contrasts(fit: FittedModel, contrasts: Sequence[Contrast]) -> tuple[np.ndarray, np.ndarray]:
    """Returns the contrasts' estimates, and their variances by the delta method, which is exact for linear ones."""
    estimates = coefficients(fit).to_numpy()
    values, gradients = map(np.array, zip(*(contrast.at(estimates) for contrast in contrasts), strict=True))
    variances = ((gradients @ fit.coefficient_covariance) * gradients).sum(axis=1)
    return values, np.maximum(variances, 0)


def t_quantile(alpha: float, df: np.ndarray | float) -> np.ndarray:
    """Returns the number of standard errors in half of a two-sided interval. Infinite ``df`` give the normal's."""
    check_alpha(alpha)
    return np.where(np.isposinf(df), special.ndtri(1 - alpha / 2), special.stdtrit(df, 1 - alpha / 2))


def t_pvalue(estimate: np.ndarray, se: np.ndarray, df: np.ndarray | float) -> np.ndarray:
    """Returns two-sided p-values. What has no standard error, like a fixed coefficient, gets NaN."""
    statistic = np.abs(estimate) / np.where(se > 0, se, np.nan)
    return 2 * np.where(np.isposinf(df), special.ndtr(-statistic), special.stdtr(df, -statistic))


def contrast_table(
    contrasts: Sequence[Contrast], estimate: np.ndarray, se: np.ndarray, df: np.ndarray | float, exp: Any, alpha: float
) -> pd.DataFrame:
    """Lays the results out. A ratio's limits are those of its log, and its standard error is by the delta method."""
    if not isinstance(exp, bool | np.bool_):
        raise FormulaError(f"exp= must be True or False, not {exp!r}.")
    margin = np.where(se == 0, 0.0, t_quantile(alpha, df) * se)
    table = {"estimate": estimate, "se": se, "lower": estimate - margin, "upper": estimate + margin}
    if exp:
        with np.errstate(over="ignore", invalid="ignore"):
            ratios = {column: np.exp(table[column]) for column in ("estimate", "lower", "upper")}
            table |= ratios | {"se": ratios["estimate"] * se}
    table["pvalue"] = t_pvalue(estimate, se, df)
    index = pd.Index([contrast.label for contrast in contrasts], name="contrast", tupleize_cols=False)
    return pd.DataFrame(table, index)
