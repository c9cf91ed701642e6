"""A fitted joint model."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from .errors import ConvergenceWarning, FormulaError, JointVAError, JointVAWarning, require_choice, require_count, warn
from .estimation.accuracy import log_likelihood_gap
from .estimation.diagnosis import boundary_components
from .estimation.fit import Maximum
from .estimation.layout import Key, Layout
from .estimation.problem import Problem
from .estimation.user_values import find_key, read_values
from .inference import likelihood_ratio, wald
from .inference.bootstrap import Bootstrap, bootstrap
from .inference.profile import Profiler
from .inference.random_effects import CovariancesById
from .inference.wald import WaldTest, keyed
from .kernels.threads import serial_blas
from .report import notes, tables
from .report.overview import Overview
from .report.progress import Progress
from .report.summary import Summary


@dataclass(frozen=True)
class Estimates:
    """All that a fit has found, with nothing of any one subject."""

    layout: Layout
    maximum: Maximum
    covariance: np.ndarray | None  # of theta, of the kind that cov_type names
    cov_type: str
    n_clusters: int | None
    likelihood: str
    solver: str
    fixed: dict[Key, float]
    overview: Overview


class JointResults:
    """What `JointModel.fit` returns. Coefficients are indexed by (submodel, term)."""

    def __init__(self, estimates: Estimates, problem: Problem) -> None:
        self._estimates, self._problem = estimates, problem
        self._layout, self._maximum = estimates.layout, estimates.maximum
        self._is_singular, self._at_edge = boundary_components(self._layout, self._maximum.theta)

    def __repr__(self) -> str:
        parts = ", ".join(part.name for part in self._estimates.overview.parts)
        return (
            f"<JointResults of {parts}: {self.n_subjects:,} subjects, llf "
            f"{self.llf:.3f}{'' if self.converged else ', not converged'}>"
        )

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
    def aic(self) -> float:
        return 2 * self.n_params - 2 * self.llf

    @property
    def bic(self) -> float:
        """The sample size in it is the number of subjects, or the sum of their weights."""
        return float(np.log(self._estimates.overview.total_weight)) * self.n_params - 2 * self.llf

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

    def bound_gap(self) -> float:
        """How far ``llf`` lies below the exact log-likelihood at the same estimates; zero for an exact fit."""
        if self._estimates.likelihood == "exact":
            return 0.0
        with serial_blas():
            return log_likelihood_gap(self._problem.objective(self._maximum), self._maximum.theta)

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

    def conf_int(self, alpha: float = 0.05, method: str = "wald", params: Any = None) -> pd.DataFrame:
        """Intervals, in the columns ``lower`` and ``upper``.

        ``method`` is ``"wald"`` or ``"profile"``. ``params`` is a key or a list of keys, of coefficients or
        variance components; the default is every coefficient.
        """
        require_choice("method", method, ["wald", "profile"])
        quantile = wald.normal_quantile(alpha)
        labels = self._layout.keys if params is None else [params] if isinstance(params, str | tuple) else params
        keys = [find_key(self._layout, label) for label in labels]
        if method == "wald":
            estimates, margin = self.params, quantile * self.bse
            table = pd.DataFrame({"lower": estimates - margin, "upper": estimates + margin})
            both = {
                key: row
                for own in (table, self.variance_components(alpha))
                for key, row in zip(own.index, own.to_numpy()[:, -2:], strict=True)
            }
            limits = [both[key] for key in keys]
        else:
            with serial_blas():
                profiler, fixed = self._profiler(), self._estimates.fixed
                limits = [
                    [fixed[key] if key in fixed else profiler.limit(key, side, quantile) for side in (-1, 1)]
                    for key in keys
                ]
        return pd.DataFrame(limits, keyed(keys), ["lower", "upper"])

    def _profiler(self) -> Profiler:
        if not self.converged:
            warn("The fit did not converge, so its profiles may be wrong.", ConvergenceWarning)
        if self._estimates.cov_type != "nonrobust":
            warn(
                "A profile likelihood ignores robust and clustered standard errors. Use Wald intervals.", JointVAWarning
            )
        return Profiler(self._problem, self._maximum)

    def profile(self, key: Any, values: Any = None) -> pd.DataFrame:
        """The profile likelihood of a coefficient or variance component.

        The columns are ``value``, ``llf`` and ``z``, the signed root of the deviance. By default the values span the
        99% interval.
        """
        key = find_key(self._layout, key)
        if key in self._estimates.fixed:
            raise FormulaError(f"{key} was held fixed in this fit, so it has no profile.")
        with serial_blas():
            profiler = self._profiler()
            estimate, step, low, high = profiler.describe(key)
            if values is None:
                ends = np.array([profiler.limit(key, side, wald.normal_quantile(0.01)) for side in (-1, 1)])
                ends = np.where(np.isfinite(ends), ends, estimate + 4 * step * np.array([-1, 1]))
                values = np.unique(np.clip(np.linspace(estimate, ends, 11), low, high))
            values = [read_values(self._layout, "values", {key: value})[key] for value in np.ravel(values)]
            llf = profiler.curve(key, values)
        roots = [profiler.signed_root(value, estimate, own) for value, own in zip(values, llf, strict=True)]
        return pd.DataFrame({"value": values, "llf": llf, "z": roots})

    def wald_test(self, hypothesis: Any, value: Any = 0.0) -> WaldTest:
        """Tests that coefficients, or combinations of them, equal ``value``.

        ``hypothesis`` is a key; a term such as ``("bili", "ns(year, 3)")``, for all its columns; a dict from key to
        weight, for one combination; a list of these; or a matrix with a column for each of ``params``.
        """
        return wald.wald_test(
            wald.contrast_matrix(self._layout, hypothesis), value, self.params.to_numpy(), self._covariance
        )

    def bootstrap(self, n: int, seed: Any = None, *, progress: Any = "auto") -> Bootstrap:
        """Refits ``n`` resamples of the subjects; of whole clusters if the fit was clustered."""
        require_count("n", n, 2)
        with serial_blas(), Progress(progress, "Resampling", n) as bar:
            return bootstrap(self._problem, self._maximum, n, seed, bar)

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

    @cached_property
    def _conditional_moments(self) -> tuple[np.ndarray, np.ndarray]:
        with serial_blas():
            return self._problem.objective(self._maximum).random_effects(self._maximum.theta)

    @property
    def random_effects(self) -> pd.DataFrame:
        """Conditional means, with a row for each id. Log frailties come last."""
        return pd.DataFrame(
            self._conditional_moments[0], self._problem.design.ids, keyed(self._layout.effects), copy=True
        )

    @property
    def random_effects_cov(self) -> CovariancesById:
        """Conditional covariances: ``fit.random_effects_cov[id]`` is a labelled matrix."""
        return CovariancesById(self._problem.design.ids, keyed(self._layout.effects), self._conditional_moments[1])

    # Reporting

    def summary(self, alpha: float = 0.05) -> Summary:
        estimates, overview = self._estimates, self._estimates.overview
        table = pd.DataFrame({"coef": self.params}, columns=["coef", "se", "z", "p", "lower", "upper"], dtype=float)
        if estimates.covariance is not None:
            table = pd.concat([self.params, self.bse, self.zvalues, self.pvalues, self.conf_int(alpha)], axis=1)
        table = tables.with_hazard_ratios(table, overview)
        sections = [tables.part_section(part, table, estimates.fixed, alpha) for part in overview.parts]
        if self._layout.components:
            sections.append(
                tables.component_section(self.variance_components(alpha), estimates.fixed, self._at_edge, alpha)
            )
        is_bound = estimates.likelihood == "gva" and self._maximum.has_integral
        heading = [
            ("No. Subjects:", f"{self.n_subjects:,}"),
            ("No. Measurements:", f"{overview.n_measurements:,}"),
            ("No. Events:", f"{overview.n_events:,}"),
            ("No. Parameters:", f"{round(self.n_params, 2):,}"),
            (
                "Covariance Type:",
                estimates.cov_type + (f", {estimates.n_clusters:,} groups" if estimates.n_clusters else ""),
            ),
            ("Likelihood:", "Gaussian variational (GVA)" if is_bound else "exact"),
            ("Lower Bound:" if is_bound else "Log-Likelihood:", f"{self.llf:.3f}"),
            ("AIC:", f"{self.aic:.3f}"),
            ("BIC:", f"{self.bic:.3f}"),
            ("Converged:", f"{'Yes' if self.converged else 'NO'}, {self._maximum.n_steps} steps ({estimates.solver})"),
        ]
        remarks = [text for text, _ in self._troubles()] + [*overview.notes, *notes.on_quadrature(self._maximum)]
        return Summary(heading, sections, remarks, table)

    def _troubles(self) -> list[tuple[str, Any]]:
        return notes.troubles(self._layout, self._maximum, self._is_singular, self._at_edge)


def anova(*fits: JointResults) -> pd.DataFrame:
    """Likelihood-ratio tests of nested fits of the same data, each against the next smaller."""
    if len(fits) < 2 or not all(isinstance(fit, JointResults) for fit in fits):
        raise FormulaError("anova takes two or more fits, as in jv.anova(fit0, fit1).")
    candidates = [
        likelihood_ratio.Candidate(
            data=likelihood_ratio.fingerprint(fit._problem.design),
            exact=fit._estimates.likelihood == "exact" if fit._maximum.has_integral else None,
            n_params=fit.n_params,
            n_effects=len(fit._layout.effects),
            llf=fit.llf,
            aic=fit.aic,
            bic=fit.bic,
            converged=fit.converged,
            robust=fit._estimates.cov_type != "nonrobust",
        )
        for fit in fits
    ]
    return likelihood_ratio.compare(candidates)
