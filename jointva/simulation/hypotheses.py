"""Reads the tests whose power is wanted, and applies them to the fit of each simulated study."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from ..design.info import ModelSpec
from ..errors import DataError, FormulaError, JointVAWarning, name_some, warn
from ..fitted.model import FittedModel
from ..formula.learning import has_learnt_basis
from ..inference.wald import contrast_matrix, wald_test
from ..parameters.layout import ParameterLayout
from ..parameters.model_parameters import ModelParameters
from ..parameters.names import Key
from .subjects import is_number


class Verdict(NamedTuple):
    """One test in one study. A joint test of several restrictions has NaN for its estimate and its error."""

    pvalue: float
    estimate: float
    se: float


def _keys_by_term(specs: ModelSpec) -> dict[Key, list[Key]]:
    """Returns the coefficients of each term. A term is named by its factors, without their levels or column numbers."""
    return {
        (part, ":".join(factor.name for factor in factors)): [(part, name) for name in names]
        for part, columns in specs.columns_with_coefficients
        for factors, names in zip(columns.products, columns.names_by_product, strict=True)
    }


@dataclass(frozen=True, eq=False)
class PlannedTest:
    """A Wald test. It names its coefficients, since their positions differ between the studies' fits."""

    name: str
    keys: list[Key]  # the coefficients that it concerns
    contrasts: np.ndarray  # (restrictions, keys)
    terms: dict[Key, list[Key]]  # all the coefficients of each term that it concerns
    value: Any  # under the null hypothesis
    alternative: str

    def true_value(self, truth: ModelParameters) -> float:
        """Returns the contrast at the simulated values; NaN for a joint test, or if the true model lacks its terms."""
        true_terms = _keys_by_term(truth.specs)
        has_terms = all(true_terms.get(term) == keys for term, keys in self.terms.items())
        if len(self.contrasts) > 1 or not has_terms or not set(self.keys) <= set(truth.order.keys):
            return np.nan
        return float(self.contrasts[0] @ truth.coefficients[[truth.order.keys.index(key) for key in self.keys]])

    def apply(self, fit: FittedModel) -> Verdict:
        """Tests a study's fit. It must have each term's columns, or else a reference level could have changed."""
        terms = _keys_by_term(fit.specs)
        lacking = [term for term, keys in self.terms.items() if terms.get(term) != keys]
        lacking += [key for key in self.keys if key not in fit.layout.keys]
        if lacking:
            raise DataError(f"the study lacks a level or a column of {name_some(lacking, 1)}")

        positions = [fit.layout.keys.index(key) for key in self.keys]
        estimates = fit.parameters.coefficients[positions]
        covariance = fit.coefficient_covariance[np.ix_(positions, positions)]
        pvalue = wald_test(self.contrasts, self.value, estimates, covariance).pvalue
        if len(self.contrasts) > 1:
            return Verdict(pvalue, np.nan, np.nan)

        (contrast,) = self.contrasts
        estimate = float(contrast @ estimates)
        se = float(np.sqrt(contrast @ covariance @ contrast))
        if self.alternative != "two-sided":
            z = (estimate - np.ravel(self.value)[0]) / se
            pvalue = float(special.ndtr(z if self.alternative == "less" else -z))
        return Verdict(pvalue, estimate, se)


def _default_name(hypothesis: Any) -> str:
    """Returns a hypothesis in words, for the column ``test``."""
    if isinstance(hypothesis, str):
        return hypothesis
    if isinstance(hypothesis, tuple):
        return ": ".join(map(str, hypothesis))
    if isinstance(hypothesis, Mapping | pd.Series):
        summands = [f"{weight:+g} * {_default_name(key)}" for key, weight in hypothesis.items()]
        return " ".join(summands).removeprefix("+")
    if isinstance(hypothesis, list | pd.Index) and isinstance(hypothesis[0], str | tuple | Mapping | pd.Series):
        return " and ".join(map(_default_name, hypothesis))
    return "contrast"


def _warn_of_moving_knots(test: PlannedTest) -> None:
    """Warns if the test concerns only a part of a spline or a polynomial that each study learns from its own rows."""
    for (_, term), keys in test.terms.items():
        of_term = test.contrasts[:, [key in keys for key in test.keys]]
        if np.linalg.matrix_rank(of_term) < len(keys) and has_learnt_basis(term):
            warn(
                f"The test {test.name!r} concerns only a part of {term}. Each study learns that basis from its own "
                "rows, so the single coefficients change their meaning from study to study. Test the whole term, or "
                "write the basis with knots= and boundary_knots=, or as poly(x, 2, raw=True).",
                JointVAWarning,
            )


def read_tests(
    test: Any, value: Any, alternative: str, specs: ModelSpec, layout: ParameterLayout, fixed: Collection[Key]
) -> list[PlannedTest]:
    """Reads test=, which is one hypothesis or a dict of them by name. A dict of numbers is one contrast."""
    if isinstance(test, Mapping) and not test:
        raise FormulaError("test= is empty. Give it a coefficient's key, such as ('death', 'treated').")
    has_names = isinstance(test, Mapping) and not any(is_number(entry) for entry in test.values())
    hypotheses = list(test.items()) if has_names else [(None, test)]

    terms = _keys_by_term(specs)
    is_estimated = [float(key not in fixed) for key in layout.keys]
    tests = []
    for name, hypothesis in hypotheses:
        contrasts = contrast_matrix(layout, hypothesis)
        wald_test(contrasts, value, np.zeros(len(layout.keys)), np.diag(is_estimated))  # raises if no fit could do it
        if len(contrasts) > 1 and alternative != "two-sided":
            raise FormulaError(
                f"alternative={alternative!r} is for one restriction, and the test has {len(contrasts)}."
            )

        is_used = np.count_nonzero(contrasts, axis=0) > 0
        keys = [key for key, used in zip(layout.keys, is_used, strict=True) if used]
        tested_terms = {term: of_term for term, of_term in terms.items() if set(of_term).intersection(keys)}
        name = _default_name(hypothesis) if name is None else name
        tests.append(PlannedTest(name, keys, contrasts[:, is_used], tested_terms, value, alternative))
        _warn_of_moving_knots(tests[-1])
    return tests
