"""The summary of pooled fits."""

import numpy as np
import pandas as pd

from ...errors import name_some
from ...report.notes import fit_warnings
from ...report.numbers import format_number, format_p_value, limit_labels
from ...report.rendering import Section, SummaryContent
from ...report.summary import Summary
from ...report.tables import with_hazard_ratios
from .estimates import PooledFits, pooling_warnings, refit_note

_RATIOS = ("hazard_ratio", "hazard_ratio_lower", "hazard_ratio_upper")


def summarise_pool(pooled: PooledFits, alpha: float) -> Summary:
    """Builds the summary, with intervals at the level 1 - alpha."""
    first = pooled.fits[0]
    coefficients = pooled.coefficient_table(alpha)
    # The hazard ratios go ahead of df and fmi, so that they lie where a single fit's do.
    table = with_hazard_ratios(coefficients.drop(columns=["df", "fmi"]), first.overview)
    table = table.assign(df=coefficients["df"], fmi=coefficients["fmi"])
    sections = [_part_section(pooled, position, table, alpha) for position in range(len(first.overview.parts))]
    if first.layout.components:
        sections.append(_variance_section(pooled, alpha))
    return Summary(SummaryContent(_heading(pooled), sections, _notes(pooled, table)), table)


def _range_of(counts: list[int]) -> str:
    """Writes a count, or its range if the fits differ."""
    return f"{counts[0]:,}" if len(set(counts)) == 1 else f"{min(counts):,} to {max(counts):,}"


def _heading(pooled: PooledFits) -> list[tuple[str, str]]:
    """Returns the labels and values at the top of the summary."""
    fits = pooled.fits
    covariance_type = fits[0].cov_type
    if fits[0].n_clusters:
        covariance_type += f", {fits[0].n_clusters:,} groups"
    n_bounds = sum(fit.maximum.is_bound for fit in fits)
    likelihood = f"{n_bounds} GVA, {len(fits) - n_bounds} exact"
    if n_bounds in (0, len(fits)):
        likelihood = "Gaussian variational (GVA)" if n_bounds else "exact"
    n_converged = sum(fit.converged for fit in fits)

    return [
        ("No. Imputations:", f"{len(fits):,}"),
        ("No. Subjects:", _range_of([fit.overview.n_subjects for fit in fits])),
        ("No. Measurements:", _range_of([fit.overview.n_measurements for fit in fits])),
        ("No. Events:", _range_of([fit.overview.n_events for fit in fits])),
        ("Pooled By:", "Rubin's rules"),
        ("Covariance Type:", covariance_type),
        ("Likelihood:", likelihood),
        ("Converged:", "Yes" if n_converged == len(fits) else f"NO, only {n_converged} of {len(fits)}"),
    ]


def _cost_cells(df: float, fmi: float) -> list[str]:
    """Writes the degrees of freedom and the fraction of missing information."""
    return ["", ""] if np.isnan(df) else [f"{df:.0f}" if df >= 10 else f"{df:.1f}", f"{fmi:.2f}"]


def _part_section(pooled: PooledFits, position: int, table: pd.DataFrame, alpha: float) -> Section:
    """Writes a marker's or an event's rows. A fact that does not hold in every fit says that it is the first's."""
    first = pooled.fits[0]
    part = first.overview.parts[position]
    header = ["coef", "std err", "df", "FMI", "P>|t|", *limit_labels(alpha)]
    if part.is_event:
        header += ["HR", *limit_labels(alpha)]

    rows = []
    for (submodel, term), values in zip(table.index, table.to_dict("records"), strict=True):
        if submodel != part.name:
            continue
        row = [term, format_number(values["coef"])]
        if (submodel, term) in first.fixed:
            row += ["fixed", "", "", "", "", ""]
        else:
            row += [format_number(values["se"]), *_cost_cells(values["df"], values["fmi"]), format_p_value(values["p"])]
            row += [format_number(values["lower"]), format_number(values["upper"])]
        if part.is_event:
            row += [format_number(values[ratio], decimals=3) for ratio in _RATIOS]
        rows.append(row)

    facts = tuple(
        fact if all(fact in fit.overview.parts[position].facts for fit in pooled.fits) else f"{fact} (first data set)"
        for fact in part.facts
    )
    kind = "Event" if part.is_event else "Marker"
    return Section(f"{kind} {part.name}: {part.formula}", facts, header, rows)


def _variance_section(pooled: PooledFits, alpha: float) -> Section:
    """Writes the variance components. One that is fixed or on the boundary says so in place of its standard error."""
    table = pooled.variance_components(alpha)
    rows = []
    for key, values, on_boundary in zip(table.index, table.to_numpy(), pooled.on_boundary, strict=True):
        estimate, se, lower, upper, df, fmi = values
        row = [": ".join(key), format_number(estimate)]
        if key in pooled.fits[0].fixed or on_boundary:
            row += ["fixed" if key in pooled.fits[0].fixed else "boundary", "", "", "", ""]
        else:
            row += [format_number(se), *_cost_cells(df, fmi), format_number(lower), format_number(upper)]
        rows.append(row)
    return Section("Variance components", (), ["estimate", "std err", "df", "FMI", *limit_labels(alpha)], rows)


def _notes(pooled: PooledFits, table: pd.DataFrame) -> list[str]:
    """Returns the paragraphs at the foot, with the warnings first."""
    fits = pooled.fits
    notes = [message for message, _ in pooling_warnings(pooled)]

    warned = [position for position, fit in enumerate(fits) if fit.converged and fit_warnings(fit)]
    if warned:
        message, _ = fit_warnings(fits[warned[0]])[0]
        notes.append(f"The fits at positions {name_some(warned, 12)} gave warnings. The first: {message}")
    if pooled.on_boundary.any():
        notes.append("A variance component that some fit has at the edge of its range is a plain mean of the fits'.")
    if pooled.refitted:
        notes.append(refit_note(pooled))

    complete = ", ".join(f"{df:,.0f} for {name}" for name, df in pooled.df_complete.items())
    notes.append(
        f"FMI is the fraction of missing information. df are Barnard and Rubin's; complete data would have {complete}."
    )
    n_advised = np.ceil(100 * table["fmi"].max())
    if n_advised > 2 * len(fits) and table["fmi"].max() > 0.1:
        notes.append(
            f"The largest FMI is {table['fmi'].max():.2f}. Other imputations could give noticeably different results; "
            f"about {n_advised:.0f} would make them stable."
        )
    return [*notes, *fits[0].overview.notes]
