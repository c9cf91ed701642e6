"""Makes the frozen record of a fit that has just ended."""

import numpy as np

from ..data.reading import CheckedData
from ..estimation.maximum import Maximum
from ..estimation.problem import FitProblem
from ..parameters.names import Key
from .model import FittedModel
from .overview import overview_of


def record_fit(
    problem: FitProblem,
    maximum: Maximum,
    covariance: np.ndarray | None,
    cov_type: str,
    fixed: dict[Key, float],
    n_dropped: dict[str, int],
    checked_data: CheckedData | None,
) -> FittedModel:
    """Gathers all that the fit has found into the record behind `JointResults`.

    ``n_dropped`` counts the rows with missing values by part.
    """
    design_info = problem.design.info
    penalised_events = dict(problem.layout.penalties).keys()
    degrees_removed = dict(zip(penalised_events, maximum.degrees_removed, strict=True))
    return FittedModel(
        design_info=design_info,
        layout=problem.layout,
        maximum=maximum,
        covariance=covariance,
        cov_type=cov_type,
        n_clusters=None if problem.clusters is None else int(problem.clusters.max()) + 1,
        requested_likelihood=problem.settings.likelihood,
        solver=problem.settings.solver,
        fixed=fixed,
        overview=overview_of(design_info, n_dropped, degrees_removed),
        problem=problem,
        checked_data=checked_data,
    )
