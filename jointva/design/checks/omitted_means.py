"""Warns where the default association makes a covariate's coefficient in a hazard misleading.

Under ``association="deviation"`` the log hazard leaves out the marker's mean. That does no harm to a term of the mean
which the hazard has too: its coefficient absorbs the term, and is a total effect. Terms in time alone go into the
baseline. But if the mean has ``year:drug`` and the hazard only ``drug``, what the drug does through the marker is
forced into a constant coefficient. It then looks like a direct effect, although there may be none.
A term that does not change with time leaves the coefficients total effects, whatever form the hazard gives them.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np

from ...errors import DataError, DataWarning, warn
from ...formula.columns import Columns, Factor
from ...formula.labels import as_labels
from ..build import Design
from ..curves import Curve
from ..events import EventSpec, on_event_clock
from ..info import ModelSpec
from ..shard_design import ShardDesign
from ..whitening import qr_triangle
from .spans import are_spanned, sample_rows

_N_TIMES = 16

Product = tuple[Factor, ...]


@dataclass(frozen=True)
class _Path:
    """A term of a marker's mean, which reaches the hazard through one association."""

    association: int  # its place among the event's
    term: Product
    changes_in_time: bool  # whether the association itself does, as in value(bili):year


def _covariate_columns(event: EventSpec) -> Columns:
    """The hazard's columns but for its baseline and strata."""
    pairs = zip(event.fixed.products, event.fixed.names_by_product, strict=True)
    return Columns(tuple(factors for factors, names in pairs if names[0] not in event.baseline.terms), event.fixed.time)


def _names(term: Product) -> frozenset[str]:
    return frozenset(factor.name for factor in term)


def _doubtful_paths(specs: ModelSpec, event: EventSpec, covariates: Columns) -> list[_Path]:
    """The paths that the formulas alone do not show to be harmless."""
    time = specs.options.time
    in_hazard = {_names(term) for term in covariates.products}
    multipliers = zip(event.multipliers.products, event.multipliers.names_by_product, strict=True)
    in_time_alone = [Columns((factors,), time).variables == {time} for factors, names in multipliers for _ in names]
    paths = []
    for place, association in enumerate(event.associations):
        marker = specs.markers[association.marker]
        for term in (*marker.fixed.products, *marker.offsets.products):
            variables = Columns((term,), time).variables
            is_flat = time not in variables
            if variables <= {time} or (is_flat and association.order == 1):
                continue
            keeps_its_shape = association.order == 0 and not in_time_alone[place]
            if not (keeps_its_shape and (is_flat or _names(term) in in_hazard)):
                paths.append(_Path(place, term, in_time_alone[place]))
    return paths


def _time_free(term: Product, time: str) -> Columns:
    """Each of a term's factors that does not depend on time, by itself."""
    return Columns(tuple((factor,) for factor in term if time not in factor.expression.variables), time)


def _evaluate(place: int, path: _Path, shard: ShardDesign) -> np.ndarray | None:
    """The triangle of the hazard's covariates, the term as the hazard sees it, and the term's covariates.

    Each is centred among those at risk at one time and in one stratum, which takes out all that a baseline can absorb.
    """
    specs, follow_up = shard.specs, shard.cohort.events[place]
    event, time = specs.events[place], specs.options.time
    association = event.associations[path.association]
    history = shard.cohort.fixed_histories[association.marker]
    rows = sample_rows(np.flatnonzero(np.isin(follow_up.subject, history.subject) & (follow_up.start < follow_up.stop)))
    if not len(rows):
        return None
    grid = np.unique(np.quantile([follow_up.start[rows], follow_up.stop[rows]], (np.arange(_N_TIMES) + 0.5) / _N_TIMES))
    grid = np.union1d(grid, np.linspace(follow_up.start[rows].min(), follow_up.stop[rows].max(), _N_TIMES + 2)[1:-1])
    row, group = np.nonzero((follow_up.start[rows, None] < grid) & (grid <= follow_up.stop[rows, None]))
    at_risk, t = follow_up[rows[row]], grid[group]
    points = (at_risk.frame, np.arange(len(t)), on_event_clock(at_risk, t))

    def curve(columns: Columns, order: int) -> np.ndarray:
        return Curve(columns, history, specs.options.origin, event.end)(at_risk.subject, t, order)

    try:
        linked = curve(Columns((path.term,), time), association.order)
        if path.changes_in_time:
            linked = linked * event.multipliers.at_times(*points)[path.association]
        values = np.vstack([_covariate_columns(event).at_times(*points), linked, curve(_time_free(path.term, time), 0)])
    except DataError:  # the mean has no level for some of the follow-up, which under this association it need not
        return None
    for factor in event.fixed.factors:
        if factor.name == str(event.reader.formula.strata):
            group = group + len(grid) * as_labels(factor.expression(at_risk.frame)).codes
    is_finite = np.isfinite(values).all(axis=0)
    return qr_triangle(_centred(values[:, is_finite], group[is_finite]))


def _centred(values: np.ndarray, group: np.ndarray) -> np.ndarray:
    """Less each group's mean. A column that is constant within the groups becomes exactly zero."""
    sizes = np.bincount(group)[group]
    centred = np.array([column - np.bincount(group, column)[group] / sizes for column in values])
    centred[np.linalg.norm(centred, axis=1) <= 1e-8 * np.linalg.norm(values, axis=1)] = 0.0
    return centred


def _misled_covariates(design: Design, place: int, covariates: Columns, path: _Path) -> list[str]:
    """The hazard's covariates that act through a term which the hazard cannot absorb."""
    term = Columns((path.term,), covariates.time)
    shared = sorted(term.variables & covariates.variables - {covariates.time})
    triangles = [found for found in design.shards.collect(partial(_evaluate, place, path)) if found is not None]
    if not triangles:
        return shared
    is_spanned = are_spanned(triangles, len(covariates.names))
    if is_spanned[: len(term.names)].all():
        return []
    if shared:
        return shared
    # The hazard may have the same covariate under another name, such as a 0/1 copy of a factor.
    time_free = _time_free(path.term, covariates.time)
    varies = np.linalg.norm(np.vstack(triangles), axis=0)[len(covariates.names) :] > 0
    is_copied = dict(zip(time_free.names, (is_spanned & varies)[len(term.names) :], strict=True))
    pairs = zip(time_free.products, time_free.names_by_product, strict=True)
    return [factor.name for (factor,), names in pairs if any(is_copied[name] for name in names)]


def warn_of_omitted_mean_terms(design: Design) -> None:
    """One warning for each event whose coefficients mislead."""
    specs = design.info.specs
    for place, event in enumerate(specs.events):
        covariates = _covariate_columns(event)
        paths = _doubtful_paths(specs, event, covariates) if covariates.products else []
        for path in paths:
            if misled := _misled_covariates(design, place, covariates, path):
                association = event.associations[path.association]
                names = " and ".join(misled)
                warn(
                    f"In {event.name!r}, an effect of {names} also runs through the term "
                    f"{':'.join(factor.name for factor in path.term)} in the mean of "
                    f"{specs.markers[association.marker].name!r}. Under the default association, {association.name} "
                    "leaves that mean out, and the hazard has no term that can absorb it. The hazard's coefficients "
                    f"can then show a direct effect of {names} where there is none. Pass association='mean' for "
                    "effects at a given level of the marker, or association='deviation' to keep this model.",
                    DataWarning,
                )
                break
