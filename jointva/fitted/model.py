"""`FittedModel`: all that a fit has found. Reports, tests, predictions, simulations and plots are functions of it."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ..data.reading import CheckedData
from ..design.info import DesignInfo, ModelSpec
from ..errors import JointVAError
from ..estimation.maximum import Maximum
from ..estimation.problem import FitProblem
from ..formula.labels import level_order
from ..kernels.threads import serial_blas
from ..parameters.diagnosis import boundary_components
from ..parameters.layout import ParameterLayout
from ..parameters.model_parameters import ModelParameters
from ..parameters.names import Key, key_index
from ..quadrature.rules import QuadratureSpec
from .fingerprint import Fingerprint, fingerprint
from .overview import Overview


@dataclass(frozen=True, eq=False)
class FittedModel:
    """A frozen record. Its properties follow from its fields, and the costly ones are computed once, when first used.

    Only ``problem`` and ``checked_data`` hold anything of any one subject.
    """

    design_info: DesignInfo
    layout: ParameterLayout
    maximum: Maximum
    covariance: np.ndarray | None  # of theta, of the kind that cov_type names
    cov_type: str
    n_clusters: int | None
    requested_likelihood: str  # "auto", "gva" or "exact"
    solver: str
    fixed: dict[Key, float]  # the parameters that were held at given values
    overview: Overview
    # The subjects' design, with which the likelihood can be evaluated again. None for a fit saved without its data.
    problem: FitProblem | None = field(default=None, repr=False)
    # The tables as they were read. None as above, and also where the rows are on a cluster.
    checked_data: CheckedData | None = field(default=None, repr=False)
    saved_fingerprint: Fingerprint | None = None  # so that fits without their subjects can still be compared

    def __getstate__(self) -> dict[str, Any]:
        """Subjects on a cluster stay there when the fit is pickled."""
        if self.problem is None or self.problem.design.shards.is_local:
            return vars(self)
        saved_fingerprint = self.fingerprint
        return vars(self) | {"problem": None, "saved_fingerprint": saved_fingerprint}

    @property
    def specs(self) -> ModelSpec:
        return self.design_info.specs

    def require_problem(self) -> FitProblem:
        """The subjects' design, for whatever cannot do without it."""
        if self.problem is None:
            raise JointVAError(
                "This needs the fitted subjects' rows, and the fit was saved without them. To predict, or to score "
                "predictions, pass the subjects' rows as data=. For anything else, fit the model again, with start= "
                "this fit to save time. save(path, include_data=True) then keeps the rows."
            )
        return self.problem

    @cached_property
    def fingerprint(self) -> Fingerprint:
        if self.saved_fingerprint is not None:
            return self.saved_fingerprint
        return fingerprint(self.require_problem().design)

    # The likelihood

    @property
    def converged(self) -> bool:
        return self.maximum.failure is None

    @property
    def llf(self) -> float:
        """The maximised lower bound or log-likelihood, without any penalty."""
        return self.maximum.value + self.maximum.penalty

    @property
    def likelihood(self) -> str:
        """What the estimates maximise: "gva" or "exact"."""
        return "gva" if self.maximum.is_bound or self.requested_likelihood == "gva" else "exact"

    @property
    def llf_by_likelihood(self) -> dict[str, float]:
        """The maxima on which this fit can be compared with others. A default fit has both."""
        if not self.maximum.has_integral:
            return {"gva": self.llf, "exact": self.llf}
        check = self.maximum.bound_check
        if self.requested_likelihood == "auto" and check is not None and np.isfinite(check.log_likelihood):
            return {"gva": check.bound, "exact": check.log_likelihood} | {self.likelihood: self.llf}
        return {self.likelihood: self.llf}

    @property
    def n_params(self) -> float:
        """The number of estimated parameters. A penalised baseline counts for its effective degrees of freedom."""
        n_held = len(self.layout.structural_zeros) + len(self.layout.with_sigma) + len(self.fixed)
        return len(self.layout) - n_held - sum(self.maximum.degrees_removed)

    @property
    def _deviance(self) -> float:
        return -2 * self.llf_by_likelihood.get("exact", self.llf)

    @property
    def aic(self) -> float:
        return self._deviance + 2 * self.n_params

    @property
    def bic(self) -> float:
        return self._deviance + float(np.log(self.overview.total_weight)) * self.n_params

    # The parameters

    @cached_property
    def parameters(self) -> ModelParameters:
        """The estimates, in the user's units."""
        return self.layout.model_parameters(self.specs, self.maximum.theta)

    @cached_property
    def coefficient_index(self) -> pd.MultiIndex:
        return key_index(self.layout.keys)

    @cached_property
    def coefficient_covariance(self) -> np.ndarray:
        """The covariance of the reported coefficients. A fixed one has none."""
        if self.covariance is None:
            raise JointVAError("This fit has no standard errors, as it was made with hessian=None.")
        is_estimated = np.array([key not in self.fixed for key in self.layout.keys])
        transform = self.layout.transform * is_estimated[:, None]
        covariance = transform @ self.covariance @ transform.T
        return 0.5 * (covariance + covariance.T)

    @cached_property
    def _boundary(self) -> tuple[bool, np.ndarray]:
        return boundary_components(self.layout, self.maximum.theta)

    @property
    def is_singular(self) -> bool:
        """Whether a variance is zero, or some random effects are perfectly correlated."""
        return self._boundary[0]

    @property
    def on_boundary(self) -> np.ndarray:
        """By variance component, whether it lies at the edge of its range."""
        return self._boundary[1]

    # The subjects' random effects

    @cached_property
    def conditional_moments(self) -> tuple[pd.Index, np.ndarray, np.ndarray]:
        """The ids in their order, with the mean and covariance of each subject's random effects given their data."""
        problem = self.require_problem()
        with serial_blas():
            means, covariances = problem.objective(self.maximum).random_effects(self.maximum.theta)
        ids = problem.design.ids
        if problem.design.shards.is_local:
            return ids, means, covariances
        order = ids.argsort() if ids.dtype.kind == "i" else sorted(range(len(ids)), key=lambda k: level_order(ids[k]))
        return ids[order], means[order], covariances[order]

    @cached_property
    def variational_moments(self) -> tuple[np.ndarray, np.ndarray]:
        """The means and covariances of the subjects' Gaussian approximations, even if the fit itself is exact."""
        objective = self.require_problem().objective(self.maximum)
        with objective.with_main_rule(QuadratureSpec()):
            return objective.random_effects(self.maximum.theta)
