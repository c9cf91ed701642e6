"""Turns a fit's estimates into the heading and the sections of its summary."""

from collections.abc import Collection

import numpy as np
import pandas as pd

from ..fitted.estimates import coefficients, p_values, standard_errors, variance_components, wald_intervals, z_values
from ..fitted.model import FittedModel
from ..fitted.overview import Overview, PartOverview
from ..parameters.names import Key
from .notes import summary_notes
from .numbers import format_number, format_p_value, limit_labels
from .rendering import Section, SummaryContent
from .summary import Summary


def summarise(fit: FittedModel, alpha: float = 0.05) -> Summary:
    """Builds the summary of a fit, with intervals at the level 1 - alpha."""
    table = with_hazard_ratios(_coefficient_table(fit, alpha), fit.overview)
    sections = [_part_section(part, table, fit.fixed, alpha) for part in fit.overview.parts]
    if fit.layout.components:
        sections.append(_variance_section(fit, alpha))
    return Summary(SummaryContent(_heading(fit), sections, summary_notes(fit)), table)


def _coefficient_table(fit: FittedModel, alpha: float) -> pd.DataFrame:
    """Returns the coefficients with their Wald tests and intervals, which are NaN for a fit without a Hessian."""
    if fit.covariance is None:
        columns = ["coef", "se", "z", "p", "lower", "upper"]
        return pd.DataFrame({"coef": coefficients(fit)}, columns=columns, dtype=float)
    return pd.concat(
        [coefficients(fit), standard_errors(fit), z_values(fit), p_values(fit), wald_intervals(fit, alpha)], axis=1
    )


def with_hazard_ratios(table: pd.DataFrame, overview: Overview) -> pd.DataFrame:
    """Adds the hazard ratios and their limits. They are NaN for the terms of a marker or of a baseline hazard."""
    has_ratio = np.array([overview.has_hazard_ratio(key) for key in table.index], dtype=bool)
    with np.errstate(over="ignore"):
        ratios = np.exp(table[["coef", "lower", "upper"]].to_numpy())
    ratios = np.where(has_ratio[:, None], ratios, np.nan)
    return table.assign(hazard_ratio=ratios[:, 0], hazard_ratio_lower=ratios[:, 1], hazard_ratio_upper=ratios[:, 2])


def _heading(fit: FittedModel) -> list[tuple[str, str]]:
    """Returns the labels and values at the top of the summary."""
    overview = fit.overview
    is_bound = fit.maximum.is_bound
    covariance_type = fit.cov_type
    if fit.n_clusters:
        covariance_type += f", {fit.n_clusters:,} groups"
    converged = "Yes" if fit.converged else "NO"

    return [
        ("No. Subjects:", f"{overview.n_subjects:,}"),
        ("No. Measurements:", f"{overview.n_measurements:,}"),
        ("No. Events:", f"{overview.n_events:,}"),
        ("No. Parameters:", f"{round(fit.n_params, 2):,}"),
        ("Covariance Type:", covariance_type),
        ("Likelihood:", "Gaussian variational (GVA)" if is_bound else "exact"),
        ("Lower Bound:" if is_bound else "Log-Likelihood:", f"{fit.llf:.3f}"),
        ("AIC:", f"{fit.aic:.3f}"),
        ("BIC:", f"{fit.bic:.3f}"),
        ("Converged:", f"{converged}, {fit.maximum.n_steps} steps ({fit.solver})"),
    ]


def _part_section(part: PartOverview, table: pd.DataFrame, fixed: Collection[Key], alpha: float) -> Section:
    """Writes a marker's or an event's rows of the coefficient table. Only an event shows hazard ratios."""
    header = ["coef", "std err", "z", "P>|z|", *limit_labels(alpha)]
    if part.is_event:
        header += ["HR", *limit_labels(alpha)]

    rows = []
    for (submodel, term), values in zip(table.index, table.to_numpy(), strict=True):
        if submodel != part.name:
            continue
        coef, se, z, p, lower, upper = values[:6]
        row = [term, format_number(coef)]
        if (submodel, term) in fixed:
            row += ["fixed", "", "", "", ""]
        else:
            test = ["", ""] if np.isnan(z) else [f"{z:.3f}", format_p_value(p)]
            row += [format_number(se), *test, format_number(lower), format_number(upper)]
        if part.is_event:
            row += [format_number(ratio, decimals=3) for ratio in values[6:]]
        rows.append(row)

    kind = "Event" if part.is_event else "Marker"
    return Section(f"{kind} {part.name}: {part.formula}", part.facts, header, rows)


def _variance_section(fit: FittedModel, alpha: float) -> Section:
    """Writes the variance components. One that is fixed or on the boundary says so in place of its standard error."""
    table = variance_components(fit, alpha)
    rows = []
    for (submodel, term), values, on_boundary in zip(table.index, table.to_numpy(), fit.on_boundary, strict=True):
        estimate, se, lower, upper = values
        row = [f"{submodel}: {term}", format_number(estimate)]
        if (submodel, term) in fit.fixed:
            row += ["fixed", "", ""]
        elif on_boundary:
            row += ["boundary", "", ""]
        else:
            row += [format_number(se), format_number(lower), format_number(upper)]
        rows.append(row)
    return Section("Variance components", (), ["estimate", "std err", *limit_labels(alpha)], rows)
