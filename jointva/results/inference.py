"""Intervals, tests, random effects and the summary."""

from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ..errors import ConvergenceWarning, FormulaError, JointVAWarning, require_choice, require_count, warn
from ..estimation.accuracy import log_likelihood_gap
from ..estimation.user_values import find_key, read_values
from ..formula.labels import level_order
from ..inference import wald
from ..inference.bootstrap import Bootstrap, bootstrap
from ..inference.profile import Profiler
from ..inference.random_effects import CovariancesById
from ..inference.wald import WaldTest, keyed
from ..kernels.threads import serial_blas
from ..report import notes, tables
from ..report.progress import Progress
from ..report.summary import Summary
from .core import Core


class Inference(Core):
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
        99% interval. Under a penalised baseline the deviance counts the change in the penalty, and ``llf`` is the
        fit's less half of it.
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
        return pd.DataFrame({"value": values, "llf": llf + self._maximum.penalty, "z": roots})

    def wald_test(self, hypothesis: Any, value: Any = 0.0) -> WaldTest:
        """Tests that coefficients, or combinations of them, equal ``value``.

        ``hypothesis`` is a key; a term such as ``("bili", "ns(year, 3)")``, for all its columns; a dict from key to
        weight, for one combination; a list of these; or a matrix with a column for each of ``params``.
        """
        return wald.wald_test(
            wald.contrast_matrix(self._layout, hypothesis), value, self.params.to_numpy(), self._covariance
        )

    def bootstrap(self, n: int, seed: Any = None, *, progress: Any = "auto", client: Any = None) -> Bootstrap:
        """Refits ``n`` resamples of the subjects; of whole clusters if the fit was clustered.

        With a Dask ``client``, its workers share the resamples.
        """
        require_count("n", n, 2)
        with serial_blas(), Progress(progress, "Resampling", n) as bar:
            return bootstrap(self._problem, self._maximum, n, seed, client, bar)

    def bound_gap(self) -> float:
        """How far ``llf`` lies below the exact log-likelihood at the same estimates; zero for an exact fit."""
        if not self._maximum.is_bound:
            return 0.0
        with serial_blas():
            return log_likelihood_gap(self._problem.objective(self._maximum), self._maximum.theta)

    @cached_property
    def _conditional_moments(self) -> tuple[pd.Index, np.ndarray, np.ndarray]:
        with serial_blas():
            means, covariances = self._problem.objective(self._maximum).random_effects(self._maximum.theta)
        ids = self._problem.design.ids
        if self._problem.design.pieces.is_local:
            return ids, means, covariances
        order = ids.argsort() if ids.dtype.kind == "i" else sorted(range(len(ids)), key=lambda k: level_order(ids[k]))
        return ids[order], means[order], covariances[order]

    @property
    def random_effects(self) -> pd.DataFrame:
        """Conditional means, with a row for each id. Log frailties come last."""
        ids, means, _ = self._conditional_moments
        return pd.DataFrame(means, ids, keyed(self._layout.effects), copy=True)

    @property
    def random_effects_cov(self) -> CovariancesById:
        """Conditional covariances: ``fit.random_effects_cov[id]`` is a labelled matrix."""
        ids, _, covariances = self._conditional_moments
        return CovariancesById(ids, keyed(self._layout.effects), covariances)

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
        is_bound = self._maximum.is_bound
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
        remarks = [text for text, _ in self._troubles()] + [
            *notes.on_likelihood(self._maximum, estimates.likelihood),
            *notes.on_clusters(estimates.n_clusters),
            *overview.notes,
            *notes.on_quadrature(self._maximum),
        ]
        return Summary(heading, sections, remarks, table)

    def _troubles(self) -> list[tuple[str, Any]]:
        return notes.troubles(self._layout, self._maximum, self._is_singular, self._at_edge)
