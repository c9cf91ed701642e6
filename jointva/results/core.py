"""A fit's estimates and their covariances."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from ..data.reading import Reading
from ..design.blueprint import Blueprint
from ..errors import JointVAError
from ..estimation.diagnosis import boundary_components
from ..estimation.fit import Maximum
from ..estimation.layout import Key, Layout
from ..estimation.problem import Problem
from ..inference import likelihood_ratio, wald
from ..inference.wald import keyed
from ..report.overview import Overview


@dataclass(frozen=True)
class Estimates:
    """All that a fit has found, with nothing of any one subject."""

    blueprint: Blueprint
    layout: Layout
    maximum: Maximum
    covariance: np.ndarray | None  # of theta, of the kind that cov_type names
    cov_type: str
    n_clusters: int | None
    likelihood: str  # as it was asked for
    solver: str
    fixed: dict[Key, float]
    overview: Overview


class Core:
    def __init__(self, estimates: Estimates, problem: Problem | None, reading: Reading | None) -> None:
        """A loaded fit has no problem unless it was saved with its data. Tables on a cluster leave no reading here."""
        self._estimates, self._kept_problem, self._reading = estimates, problem, reading
        self._layout, self._maximum = estimates.layout, estimates.maximum
        self._is_singular, self._at_edge = boundary_components(self._layout, self._maximum.theta)

    def __repr__(self) -> str:
        parts = ", ".join(part.name for part in self._estimates.overview.parts)
        return (
            f"<JointResults of {parts}: {self.n_subjects:,} subjects, llf "
            f"{self.llf:.3f}{'' if self.converged else ', not converged'}>"
        )

    def __getstate__(self) -> dict[str, Any]:
        """Subjects on a cluster stay there."""
        if self._kept_problem is None or self._kept_problem.design.pieces.is_local:
            return vars(self)
        return {"_fingerprint": self._fingerprint} | vars(self) | {"_kept_problem": None}

    @property
    def _problem(self) -> Problem:
        if self._kept_problem is None:
            raise JointVAError("This needs the fitted subjects' rows, and the fit was saved without them.")
        return self._kept_problem

    @cached_property
    def _fingerprint(self) -> likelihood_ratio.Fingerprint:
        return likelihood_ratio.fingerprint(self._problem.design)

    # The fit as a whole

    @property
    def llf(self) -> float:
        """The maximised lower bound or log-likelihood, with all its constants."""
        return self._maximum.value + self._maximum.penalty

    @property
    def n_params(self) -> float:
        """The number of estimated parameters, variance components included. A penalised baseline counts for fewer."""
        n_held = len(self._layout.structural_zeros) + len(self._estimates.fixed)
        return len(self._layout) - n_held - sum(self._maximum.degrees_removed)

    @property
    def likelihood(self) -> str:
        """What the estimates maximise: ``"gva"``, the variational bound, or ``"exact"``."""
        return "gva" if self._maximum.is_bound or self._estimates.likelihood == "gva" else "exact"

    @property
    def _llf_by_likelihood(self) -> dict[str, float]:
        """The maxima on which this fit can be compared with others. A default fit has both."""
        check = self._maximum.bound_check
        if not self._maximum.has_integral:
            return {"gva": self.llf, "exact": self.llf}
        if self._estimates.likelihood == "auto" and check is not None and np.isfinite(check.log_likelihood):
            return {"gva": check.bound, "exact": check.log_likelihood} | {self.likelihood: self.llf}
        return {self.likelihood: self.llf}

    @property
    def _deviance(self) -> float:
        return -2 * self._llf_by_likelihood.get("exact", self.llf)

    @property
    def aic(self) -> float:
        """A default fit that kept the bound uses an estimate of the log-likelihood, as the others use theirs."""
        return self._deviance + 2 * self.n_params

    @property
    def bic(self) -> float:
        """As `aic`. The sample size in it is the number of subjects, or the sum of their weights."""
        return self._deviance + float(np.log(self._estimates.overview.total_weight)) * self.n_params

    @property
    def nobs(self) -> int:
        """The number of measurements; without markers, of event rows."""
        return self._estimates.overview.n_measurements or self._estimates.overview.n_event_rows

    @property
    def n_subjects(self) -> int:
        return self._estimates.overview.n_subjects

    @property
    def converged(self) -> bool:
        """Whether the estimates are at a finite, isolated maximum. If not, the summary says why."""
        return self._maximum.problem is None

    @property
    def is_singular(self) -> bool:
        """Whether a variance is zero, or some random effects are perfectly correlated."""
        return self._is_singular

    @property
    def quadrature_error(self) -> float:
        """An estimate of the error in ``llf`` from numerical integration."""
        return self._maximum.accuracy.error

    # Coefficients

    @cached_property
    def _index(self) -> pd.MultiIndex:
        return keyed(self._layout.keys)

    @cached_property
    def _covariance(self) -> np.ndarray:
        if self._estimates.covariance is None:
            raise JointVAError("This fit has no standard errors, as it was made with hessian=None.")
        transform = (
            self._layout.transform * np.array([key not in self._estimates.fixed for key in self._layout.keys])[:, None]
        )
        covariance = transform @ self._estimates.covariance @ transform.T
        return 0.5 * (covariance + covariance.T)

    @property
    def params(self) -> pd.Series:
        values = zip(self._layout.keys, self._layout.coefficients(self._maximum.theta), strict=True)
        return pd.Series([self._estimates.fixed.get(key, value) for key, value in values], self._index, float, "coef")

    @property
    def bse(self) -> pd.Series:
        """Standard errors; zero for a fixed coefficient."""
        return pd.Series(np.sqrt(np.diag(self._covariance)), self._index, name="se")

    @property
    def zvalues(self) -> pd.Series:
        return (self.params / self.bse.where(self.bse > 0)).rename("z")

    @property
    def pvalues(self) -> pd.Series:
        return pd.Series(2 * special.ndtr(-np.abs(self.zvalues.to_numpy())), self._index, name="p")

    def cov_params(self) -> pd.DataFrame:
        return pd.DataFrame(self._covariance, self._index, self._index, copy=True)

    # Variances and random effects

    def _random_block(self, frailties: bool) -> tuple[np.ndarray, list[Key]]:
        split = len(self._layout.effects) - self._layout.n_frailties
        own = slice(split, None) if frailties else slice(split)
        return self._layout.random_covariance(self._maximum.theta)[own, own], self._layout.effects[own]

    @property
    def cov_re(self) -> pd.DataFrame:
        """The covariance of the markers' random effects."""
        matrix, labels = self._random_block(frailties=False)
        return pd.DataFrame(matrix, keyed(labels), keyed(labels))

    @property
    def cov_frailty(self) -> pd.DataFrame:
        """The covariance of the log frailties, by event."""
        matrix, labels = self._random_block(frailties=True)
        return pd.DataFrame(matrix, [event for event, _ in labels], [event for event, _ in labels])

    @property
    def cov_resid(self) -> pd.DataFrame:
        """The covariance of the markers' errors at one visit."""
        names = self._layout.marker_names
        return pd.DataFrame(self._layout.resid_covariance(self._maximum.theta), names, names)

    def variance_components(self, alpha: float = 0.05) -> pd.DataFrame:
        """Standard deviations and correlations, with Wald intervals. One at the edge of its range has none."""
        return wald.component_table(self._layout, self._maximum.theta, self._estimates.covariance, self._at_edge, alpha)
