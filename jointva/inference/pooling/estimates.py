"""The pooled coefficients, variance components and contrasts of the fits to imputed data sets."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ...aliases import ProgressOption
from ...errors import (
    ConvergenceWarning,
    DataWarning,
    JointVAError,
    JointVAWarning,
    count_of,
    name_some,
    require_choice,
    require_number,
    warn,
)
from ...fitted.estimates import coefficients, variance_components
from ...fitted.model import FittedModel
from ...kernels.threads import serial_blas
from ...parameters.names import key_index
from ...report.notes import fit_warnings
from ...report.progress import Progress
from ..contrasts.changes import ChangeRequest
from ..contrasts.request import read_contrasts
from ..contrasts.table import contrast_table, estimate_contrasts, t_pvalue, t_quantile
from .alignment import align
from .rubin import Combined, combine, total_covariance


def _default_df_complete(fit: FittedModel) -> dict[str, float]:
    """By submodel, a marker's subjects or an event's events less its coefficients. A baseline's do not count."""
    specs = fit.specs
    summary = fit.design_info.data_summary
    df = {}
    for marker, of_marker in zip(specs.markers, summary.markers, strict=True):
        df[marker.name] = of_marker.n_subjects - len(marker.fixed.names)
    for event, of_event in zip(specs.events, summary.events, strict=True):
        n_effects = len(event.fixed.names) - len(event.baseline.terms) + len(event.associations)
        df[event.name] = of_event.n_events - n_effects

    n_independent_units = fit.n_clusters or summary.n_subjects
    has_frequency_weights = fit.cov_type == "nonrobust" and summary.total_weight > summary.n_subjects
    if has_frequency_weights:  # a subject then stands for several
        copies = summary.total_weight / summary.n_subjects
        return {name: max(copies * min(value, n_independent_units - 1), 1.0) for name, value in df.items()}
    return {name: max(min(value, n_independent_units - 1), 1.0) for name, value in df.items()}


@dataclass(frozen=True, eq=False)
class PooledFits:
    """Fits that have the same columns, one for each imputed data set."""

    fits: list[FittedModel]
    refitted: dict[int, list[str]]  # by the position of each fit that was made again, the terms that had differed
    given_df_complete: float | None  # the user's, for every parameter

    @cached_property
    def df_complete(self) -> dict[str, float]:
        """By submodel, the degrees of freedom without missing data. Where the fits differ, it is their least."""
        by_fit = [_default_df_complete(fit) for fit in self.fits]
        return {name: self.given_df_complete or min(df[name] for df in by_fit) for name in by_fit[0]}

    @cached_property
    def _df_of_coefficients(self) -> np.ndarray:
        return np.array([self.df_complete[submodel] for submodel, _ in self.fits[0].layout.keys])

    @cached_property
    def estimates(self) -> np.ndarray:
        """The coefficients, as (imputations, coefficients)."""
        return np.array([coefficients(fit).to_numpy() for fit in self.fits])

    @cached_property
    def combined(self) -> Combined:
        """Rubin's rules for the coefficients."""
        variances = np.array([np.diag(fit.coefficient_covariance) for fit in self.fits])
        return combine(self.estimates, variances, self._df_of_coefficients)

    def coefficient_table(self, alpha: float = 0.05) -> pd.DataFrame:
        """Returns the coefficients with their tests, their intervals, and what the imputations cost."""
        estimate, se, df, fmi = self.combined
        margin = np.where(se == 0, 0.0, t_quantile(alpha, df) * se)
        columns = {
            "coef": estimate,
            "se": se,
            "t": estimate / np.where(se > 0, se, np.nan),
            "p": t_pvalue(estimate, se, df),
            "lower": estimate - margin,
            "upper": estimate + margin,
            "df": df,
            "fmi": fmi,
        }
        return pd.DataFrame(columns, self.fits[0].coefficient_index, copy=True)

    def covariance(self) -> pd.DataFrame:
        """Returns the coefficients' total covariance."""
        covariances = np.array([fit.coefficient_covariance for fit in self.fits])
        index = self.fits[0].coefficient_index
        return pd.DataFrame(total_covariance(self.estimates, covariances), index, index)

    @cached_property
    def on_boundary(self) -> np.ndarray:
        """By variance component, whether any fit has it at the edge of its range."""
        return np.any([fit.on_boundary for fit in self.fits], axis=0)

    def variance_components(self, alpha: float) -> pd.DataFrame:
        """Pools the log of each standard deviation and Fisher's z of each correlation, and transforms them back.

        Those scales do not reach the edge of the range. A component that lies there in any fit gets its plain mean.
        """
        components = self.fits[0].layout.components
        is_correlation = np.array([component.is_correlation for component in components], dtype=bool)
        is_fixed = np.array([component.key in self.fits[0].fixed for component in components], dtype=bool)
        tables = [variance_components(fit) for fit in self.fits]
        values = np.array([table["estimate"].to_numpy() for table in tables])
        errors = np.array([table["se"].to_numpy() for table in tables])

        def back(z: np.ndarray) -> np.ndarray:
            return np.where(is_correlation, np.tanh(z), np.exp(z))

        def slope_of_back(value: np.ndarray) -> np.ndarray:
            return np.where(is_correlation, 1 - value**2, value)

        n_units = min(fit.n_clusters or fit.overview.n_subjects for fit in self.fits)
        df_complete = self.given_df_complete or max(n_units - 1, 1)
        with np.errstate(all="ignore"):
            z = np.where(is_correlation, np.arctanh(values), np.log(values))
            z = np.where(is_fixed, z[0], z)
            variances = np.where(is_fixed, 0.0, (errors / slope_of_back(values)) ** 2)
            estimate, se, df, fmi = combine(np.where(self.on_boundary, np.nan, z), variances, df_complete)
            margin = np.where(se == 0, 0.0, t_quantile(alpha, df) * se)
            columns = {
                "estimate": np.where(self.on_boundary, pd.DataFrame(values).mean(), back(estimate)),
                "se": slope_of_back(back(estimate)) * se,
                "lower": back(estimate - margin),
                "upper": back(estimate + margin),
                "df": df,
                "fmi": fmi,
            }
        return pd.DataFrame(columns, key_index([component.key for component in components]))

    def contrasts(self, contrasts: Any, request: ChangeRequest, exp: Any, alpha: float) -> pd.DataFrame:
        """Pools each fit's estimate of a contrast. One of several submodels has the least of their `df_complete`."""
        asked, further_columns = read_contrasts(self.fits, contrasts, request, exp)
        estimates, variances = map(np.array, zip(*(estimate_contrasts(fit, asked) for fit in self.fits), strict=True))
        is_involved = np.array([contrast.at(self.combined.estimate)[1] != 0 for contrast in asked])
        df_complete = np.where(is_involved, self._df_of_coefficients, np.inf).min(axis=1)
        estimate, se, df, fmi = combine(estimates, variances, df_complete)
        return contrast_table(asked, estimate, se, df, exp, alpha).assign(**further_columns, df=df, fmi=fmi)


def pooling_warnings(pooled: PooledFits) -> list[tuple[str, type[JointVAWarning]]]:
    """Returns the warnings that a pool deserves, each as its message and its category."""
    fits = pooled.fits
    warnings: list[tuple[str, type[JointVAWarning]]] = []
    failed = [position for position, fit in enumerate(fits) if not fit.converged]
    if failed:
        message = (
            f"Of the {len(fits)} fits, those at positions {name_some(failed, 12)} did not converge; in the first, "
            f"{fits[failed[0]].maximum.failure}. Do not rely on the pooled estimates of those parameters."
        )
        warnings.append((message, ConvergenceWarning))

    n_distinct = len(np.unique(pooled.estimates, axis=0))
    if n_distinct == 1:
        message = (
            "All the fits have the same estimates, so they seem to be of one data set. That is right only if the "
            "model uses no imputed value. Otherwise the intervals are too narrow: fit each imputed data set in turn."
        )
        warnings.append((message, DataWarning))

    sizes = [fit.overview.n_subjects for fit in fits]
    if min(sizes) < max(sizes):
        message = (
            f"The fits have from {min(sizes):,} to {max(sizes):,} subjects, but imputed data sets have the same ones. "
            "Check that the original, incomplete data set is not among them."
        )
        warnings.append((message, DataWarning))
    elif any(fit.overview.n_event_rows != fits[0].overview.n_event_rows for fit in fits) or any(
        fit.overview.n_measurements != fits[0].overview.n_measurements for fit in fits
    ):
        message = (
            "The fits have different numbers of rows. Check that the original, incomplete data set is not among them."
        )
        warnings.append((message, DataWarning))
    return warnings


def refit_note(pooled: PooledFits) -> str:
    """Says which terms made it necessary to fit some of the data sets again."""
    terms = dict.fromkeys(term for of_fit in pooled.refitted.values() for term in of_fit)
    return (
        f"The data sets gave different knots, scales or levels to {', '.join(terms)}. Those of the first are used "
        f"for all, so {count_of(len(pooled.refitted), 'data set')} had to be fitted again."
    )


def pool_fits(fits: Sequence[FittedModel], df_complete: Any, refit: Any, progress: ProgressOption) -> PooledFits:
    """Checks the fits, gives them the same columns, and warns of whatever makes the pool unreliable."""
    require_choice("refit", refit, [None, True, False])
    if df_complete is not None and not (isinstance(df_complete, float) and df_complete == np.inf):
        require_number("df_complete", df_complete, above=0)
    for position, fit in enumerate(fits):
        if fit.covariance is None:
            raise JointVAError(f"Pooling needs standard errors, and fits[{position}] was made with hessian=None.")

    with serial_blas(), Progress(progress, "Refitting") as bar:
        aligned, refitted = align(fits, refit is None or bool(refit), bar)
    pooled = PooledFits(aligned, refitted, None if df_complete is None else float(df_complete))

    if refitted and refit is None:
        warn(
            f"{refit_note(pooled)} The pooled results are of those new fits. Pass refit=True to do "
            "this without a warning.",
            DataWarning,
        )
    for position in refitted:  # the user has seen what the fit warned of at first
        known = {category for _, category in fit_warnings(fits[position])}
        for message, category in fit_warnings(aligned[position]):
            if category not in known and aligned[position].converged:
                warn(f"With the columns of fits[0], fits[{position}] warns: {message}", category)
    for message, category in pooling_warnings(pooled):
        warn(message, category)
    return pooled
