"""Returns to a fit's subjects with other columns: the knots of another fit, or further terms in a hazard."""

from collections import Counter
from dataclasses import replace
from operator import attrgetter

from ..design.build import design_with_columns
from ..design.info import ModelSpec
from ..estimation.optimiser import StepCallback
from ..estimation.problem import FitProblem
from ..fitted.estimates import coefficients, variance_components
from ..fitted.model import FittedModel
from ..fitted.recording import record_fit
from ..parameters.layout import lay_out_parameters
from ..parameters.names import Key
from ..parameters.user_values import constraints_for_fixed


def problem_with_columns(fit: FittedModel, specs: ModelSpec) -> FitProblem:
    """Returns the problem of fitting ``specs`` to the fit's subjects, with its options, clusters and fixed values."""
    problem = fit.require_problem()
    cohorts = problem.design.shards.map(attrgetter("cohort"))
    design = design_with_columns(specs, cohorts, fit.design_info.data_summary, problem.design.memory)
    layout = lay_out_parameters(design.info)
    return replace(problem, design=design, layout=layout, constraints=constraints_for_fixed(layout, fit.fixed))


def estimates_by_key(fit: FittedModel) -> dict[Key, float]:
    """Returns the coefficients, and those variance components that lie inside their range, as values to start from."""
    components = variance_components(fit)["estimate"][~fit.on_boundary]
    return dict(coefficients(fit).items()) | dict(components.items())


def refit_with_columns(
    fit: FittedModel, specs: ModelSpec, start: dict[Key, float], on_step: StepCallback
) -> FittedModel:
    """Fits ``specs`` to the fit's subjects, as the fit itself was made."""
    problem = problem_with_columns(fit, specs)
    maximum, covariance = problem.solve(start | fit.fixed, fit.cov_type != "nonrobust", on_step)

    n_dropped = Counter[str]() if fit.checked_data is None else fit.checked_data.n_dropped
    return record_fit(problem, maximum, covariance, fit.cov_type, fit.fixed, n_dropped, fit.checked_data)
