"""Simulates from a fitted model: with the fit's own subjects, or with others whom the user describes."""

from typing import Any

import numpy as np
import pandas as pd

from ..errors import FormulaError, require_count
from ..fitted.model import FittedModel
from .fitted_plan import FittedPlan
from .formula_plan import FormulaPlan
from .from_formulas import DesignArguments
from .parameters import GivenParameters
from .study import SimulatedStudy, draw_study

_AS_OBSERVED = DesignArguments()


def plan_from_fit(
    fit: FittedModel, given: GivenParameters, arguments: DesignArguments, n: int | None, rng: np.random.Generator
) -> FittedPlan | FormulaPlan:
    """Returns the plan for studies of a fit's own subjects, or of those in covariates=."""
    if arguments.covariates is not None:
        return FormulaPlan.of_fit(fit, given, arguments, n, rng)
    for option in ("entry", "trials", "weights"):
        if getattr(arguments, option) is not None:
            raise FormulaError(f"The fitted subjects keep their own {option}, so {option}= needs covariates=.")
    return FittedPlan.of(fit, given, arguments)


def simulate_fitted_study(
    fit: FittedModel,
    rng: np.random.Generator,
    n: Any = None,
    params: Any = None,
    arguments: DesignArguments = _AS_OBSERVED,
) -> SimulatedStudy:
    """Draws the study of `JointResults.simulate`, which explains the arguments."""
    if n is not None:
        require_count("n", n, 1)
        n = int(n)
    plan = plan_from_fit(fit, GivenParameters(params), arguments, n, rng)
    design, weights, resample = plan.recruit(n, rng)
    weights_by_id = None if weights is None else pd.Series(weights, design.ids)
    return draw_study(design, plan.parameters, plan.parts, weights_by_id, rng, resample)
