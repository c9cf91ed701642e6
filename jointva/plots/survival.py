"""Fitted curves over their nonparametric estimates."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ..data.by_subject import values_by_subject
from ..data.cohort import Cohort
from ..data.states import StateGraph
from ..design.info import ModelSpec
from ..errors import DataError, FormulaError, JointVAError, require_number
from ..fitted.model import FittedModel
from ..prediction.extrapolation import check_cohort_curves
from ..prediction.states import require_states
from ..prediction.subjects import PredictionSubjects
from ..prediction.tables import (
    predictor_of,
)
from .canvas import chosen, key, label, legend, literal, panels, returned, short
from .covariates import require_known_at_outset
from .expected import expected_curves
from .product_limit import Spells, product_limit

_MOST_GROUPS = 10


class Quantity(NamedTuple):
    name: str
    column: int  # of the values that `chain` gives
    axis: str  # its label beside others of its kind
    alone: str
    estimator: str


def _quantities(specs: ModelSpec, states: StateGraph) -> list[Quantity]:
    names = states.names
    if any(event.reader.options.transition for event in specs.events):
        found = [
            Quantity(name, s, "Probability of the state", f"Probability of being {name}", "Aalen-Johansen")
            for s, name in enumerate(names)
        ]
    elif len(states.terminal) == 1:
        found = [Quantity(names[1], 0, "Survival", "Survival probability", "Kaplan-Meier")]
    else:
        found = [
            Quantity(name, s, "Cumulative incidence", f"Cumulative incidence of {name}", "Aalen-Johansen")
            for s, name in enumerate(names[1:], 1)
        ]
    estimator = "Ghosh-Lin" if len(states.terminal) else "Nelson-Aalen"
    return found + [
        Quantity(event.name, len(names) + e, "Mean number", f"Mean number of {event.name}", estimator)
        for e, event in enumerate(specs.events)
        if event.reader.options.recurrent
    ]


def _spells_of(cohort: Cohort) -> tuple[int, list[Spells]]:
    events = [
        Spells(own.subject, own.start, own.stop, own.status, cohort.weights[own.subject]) for own in cohort.events
    ]
    return len(cohort), events


def read_spells(subjects: PredictionSubjects) -> list[Spells]:
    """By event, with the subjects numbered over all the shards."""
    sizes, by_shard = zip(*subjects.collect(_spells_of), strict=True)
    firsts, events = np.cumsum(sizes) - sizes, []
    for pieces in zip(*by_shard, strict=True):
        shifted = [rows._replace(subject=rows.subject + first) for rows, first in zip(pieces, firsts, strict=True)]
        events.append(Spells(*map(np.concatenate, zip(*shifted, strict=True))))
    return events


def _groups(subjects: PredictionSubjects, by: Any) -> dict[str, np.ndarray]:
    if by is None:
        return {"": np.ones(len(subjects.ids), dtype=bool)}
    if isinstance(by, str) and not subjects.tables.subject_index.of_rows:
        raise DataError("The columns of Dask DataFrames stay on the workers. Pass by= as a dict or Series by id.")
    labels = values_by_subject(subjects.tables, "by", by)
    if len(levels := labels.present()) > _MOST_GROUPS:
        raise DataError(f"by= makes {len(levels):,} groups, and a plot holds {_MOST_GROUPS}. Cut it into a few ranges.")
    places = labels.positions(levels)
    return {f"{by}={short(own)}" if isinstance(by, str) else short(own): places == k for k, own in enumerate(levels)}


def _span(states: StateGraph, events: Sequence[Spells], start: Any, end: Any, group: str) -> tuple[float, float]:
    """No estimate exists before someone is at risk in the first state, or after the last has left."""
    opening = [events[e] for e in np.flatnonzero(states.sources == 0).tolist()] or events
    low = max(min(rows.start.min(initial=np.inf) for rows in opening), -np.inf if start is None else start)
    high = min(max(rows.stop.max(initial=-np.inf) for rows in events), np.inf if end is None else end)
    if not low < high or not any((rows.stop > low).any() for rows in opening):
        raise DataError(f"Nobody{f' with {group}' if group else ''} is at risk between start= and end=.")
    return low, high


def plot_survival(fit: FittedModel, event: Any, by: Any, start: float | None, end: float | None, ax: Any) -> Any:
    specs = fit.specs
    if any(own.is_interval_censored for own in specs.events):
        raise JointVAError(
            "Kaplan-Meier's estimate needs exact event times, and these are left- or interval-censored. Check the fit "
            "with plot_residuals('cox-snell'), or draw curves from predict_survival."
        )
    require_states(fit.design_info)
    require_known_at_outset(specs)
    for option, value in (("start", start), ("end", end)):
        require_number(option, 0 if value is None else value)
    if start is not None and end is not None and start >= end:
        raise FormulaError(f"end={end:g} must be after start={start:g}.")
    states = specs.states
    known = _quantities(specs, states)
    kind = "states" if any(own.reader.options.transition for own in specs.events) else "events"
    quantities = [known[k] for k in chosen("event", event, [own.name for own in known], kind)]
    subjects, curves = PredictionSubjects.fitted(fit.require_problem(), fit.checked_data), {}
    spells = read_spells(subjects)
    for group, members in _groups(subjects, by).items():
        events = [rows.where(members[rows.subject] & (rows.weight > 0)) for rows in spells]
        span = _span(states, events, start, end, group)
        curves[group] = (
            product_limit(states, events, *span),
            expected_curves(predictor_of(fit, None), subjects, events, *span),
        )
    check_cohort_curves(fit.design_info, -np.inf if start is None else start, np.inf if end is None else end)
    # Colours tell the groups apart if there are any, and otherwise the events.
    by_panel: dict[str, list[Quantity]] = {}
    for own in quantities:
        by_panel.setdefault(own.axis if by is None else own.alone, []).append(own)
    axes = panels(ax, len(by_panel))
    for panel, shown in zip(axes, by_panel.values(), strict=True):
        for place, (own, group) in enumerate((own, group) for own in shown for group in curves):
            (times, observed), (grid, expected) = curves[group]
            name = group or own.name * (len(shown) > 1)
            panel.step(times, observed[:, own.column], where="post", color=f"C{place}", linewidth=0.9, alpha=0.8)
            panel.plot(
                grid, expected[:, own.column], color=f"C{place}", linewidth=1.8, dashes=(3, 1), label=literal(name)
            )
        colour = "0.3" if place else "C0"
        key(panel, shown[0].estimator, color=colour, linewidth=0.9)
        key(panel, "Fitted", color=colour, linewidth=1.8, dashes=(3, 1))
        panel.set_ylim(bottom=0)
        label(panel, specs.options.time, shown[0].alone if len(shown) == 1 else shown[0].axis)
        legend(panel)
    return returned(axes)
