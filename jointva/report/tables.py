"""Turns a fit's tables into the sections of its summary."""

from collections.abc import Collection

import numpy as np
import pandas as pd

from ..fitted.estimates import coefficients, p_values, standard_errors, variance_components, wald_intervals, z_values
from ..fitted.model import FittedModel
from ..fitted.overview import Overview, PartOverview
from ..parameters.names import Key
from . import notes
from .summary import Section, Summary, number


def with_hazard_ratios(table: pd.DataFrame, overview: Overview) -> pd.DataFrame:
    events = {part.name: part.baseline_terms for part in overview.parts if part.is_event}
    has_ratio = np.array([part in events and term not in events[part] for part, term in table.index], dtype=bool)
    with np.errstate(over="ignore"):
        ratios = np.where(has_ratio[:, None], np.exp(table[["coef", "lower", "upper"]].to_numpy()), np.nan)
    return table.assign(hazard_ratio=ratios[:, 0], hazard_ratio_lower=ratios[:, 1], hazard_ratio_upper=ratios[:, 2])


def _limits(alpha: float) -> list[str]:
    return [f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"]


def part_section(part: PartOverview, table: pd.DataFrame, fixed: Collection[Key], alpha: float) -> Section:
    rows = []
    for key, (coef, se, z, p, lower, upper, *ratios) in zip(table.index, table.to_numpy(), strict=True):
        if key[0] == part.name:
            tests = ["", ""] if np.isnan(z) else [f"{z:.3f}", f"{p:.3f}"]
            spread = ["fixed", "", "", "", ""] if key in fixed else [number(se), *tests, number(lower), number(upper)]
            rows.append([key[1], number(coef), *spread, *(number(ratio, 3) for ratio in ratios[: 3 * part.is_event])])
    header = ["coef", "std err", "z", "P>|z|", *_limits(alpha), *(["HR", *_limits(alpha)] if part.is_event else [])]
    return Section(f"{'Event' if part.is_event else 'Marker'} {part.name}: {part.formula}", part.facts, header, rows)


def component_section(table: pd.DataFrame, fixed: Collection[Key], at_edge: np.ndarray, alpha: float) -> Section:
    rows = []
    for key, values, edge in zip(table.index, table.to_numpy(), at_edge, strict=True):
        spread = (
            ["fixed" if key in fixed else "boundary", "", ""] if edge or key in fixed else [*map(number, values[1:])]
        )
        rows.append([f"{key[0]}: {key[1]}", number(values[0]), *spread])
    return Section("Variance components", (), ["estimate", "std err", *_limits(alpha)], rows)


def summarise(fit: FittedModel, alpha: float = 0.05) -> Summary:
    overview = fit.overview
    table = pd.DataFrame({"coef": coefficients(fit)}, columns=["coef", "se", "z", "p", "lower", "upper"], dtype=float)
    if fit.covariance is not None:
        table = pd.concat(
            [coefficients(fit), standard_errors(fit), z_values(fit), p_values(fit), wald_intervals(fit, alpha)], axis=1
        )
    table = with_hazard_ratios(table, overview)
    sections = [part_section(part, table, fit.fixed, alpha) for part in overview.parts]
    if fit.layout.components:
        sections.append(component_section(variance_components(fit, alpha), fit.fixed, fit.on_boundary, alpha))
    is_bound = fit.maximum.is_bound
    heading = [
        ("No. Subjects:", f"{overview.n_subjects:,}"),
        ("No. Measurements:", f"{overview.n_measurements:,}"),
        ("No. Events:", f"{overview.n_events:,}"),
        ("No. Parameters:", f"{round(fit.n_params, 2):,}"),
        (
            "Covariance Type:",
            fit.cov_type + (f", {fit.n_clusters:,} groups" if fit.n_clusters else ""),
        ),
        ("Likelihood:", "Gaussian variational (GVA)" if is_bound else "exact"),
        ("Lower Bound:" if is_bound else "Log-Likelihood:", f"{fit.llf:.3f}"),
        ("AIC:", f"{fit.aic:.3f}"),
        ("BIC:", f"{fit.bic:.3f}"),
        ("Converged:", f"{'Yes' if fit.converged else 'NO'}, {fit.maximum.n_steps} steps ({fit.solver})"),
    ]
    remarks = [text for text, _ in notes.troubles(fit)] + [
        *notes.on_likelihood(fit.maximum, fit.requested_likelihood),
        *notes.on_clusters(fit.n_clusters),
        *overview.notes,
        *notes.on_quadrature(fit.maximum),
    ]
    return Summary(heading, sections, remarks, table)
