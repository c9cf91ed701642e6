"""The plot of fitted curves over their nonparametric estimates."""

from collections.abc import Sequence
from itertools import product
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes

from ..aliases import Names, PanelAxes, Panels
from ..data.by_subject import values_by_subject
from ..data.cohort import Cohort
from ..data.states import StateGraph
from ..design.info import ModelSpec
from ..errors import DataError, FormulaError, JointVAError, require_number
from ..fitted.model import FittedModel
from ..prediction.extrapolation import check_cohort_curves
from ..prediction.product_limit import AtRiskRows, aalen_johansen
from ..prediction.states import require_states
from ..prediction.subjects import BySubject, PredictionSubjects
from ..prediction.tables import fitted_subjects, predictor_of
from .canvas import (
    add_legend_entry,
    draw_legend,
    escaped,
    get_panels,
    one_or_array,
    positions_of,
    set_labels,
    short_text,
)
from .covariates import require_known_at_outset
from .expected import expected_curves

_MOST_GROUPS = 10


class _Quantity(NamedTuple):
    """Something that has a curve: survival, a cumulative incidence, a state's probability or a mean number."""

    name: str  # of its event or state
    column: int  # of the values that `product_integral` gives
    shared_label: str  # of the axis, in a panel with others of its kind
    sole_label: str  # of the axis, in a panel of its own
    estimator: str  # the name of its nonparametric estimate


class _GroupCurves(NamedTuple):
    """The curves of one group of subjects. The values are (times, columns), as `product_integral` gives them."""

    observed_times: np.ndarray
    observed: np.ndarray
    fitted_times: np.ndarray
    fitted: np.ndarray


def _quantities(specs: ModelSpec) -> list[_Quantity]:
    """Lists what can be drawn for a model: the terminal events or states, and then the recurrent events."""
    states = specs.states
    if states.is_multi_state:
        quantities = [
            _Quantity(name, state, "Probability of the state", f"Probability of being {name}", "Aalen-Johansen")
            for state, name in enumerate(states.names)
        ]
    elif len(states.terminal) == 1:
        quantities = [_Quantity(states.names[1], 0, "Survival", "Survival probability", "Kaplan-Meier")]
    else:
        quantities = [
            _Quantity(name, state, "Cumulative incidence", f"Cumulative incidence of {name}", "Aalen-Johansen")
            for state, name in enumerate(states.names[1:], start=1)
        ]

    estimator = "Ghosh-Lin" if len(states.terminal) else "Nelson-Aalen"
    for event, spec in enumerate(specs.events):
        if spec.reader.options.recurrent:
            column = len(states.names) + event
            quantities.append(_Quantity(spec.name, column, "Mean number", f"Mean number of {spec.name}", estimator))
    return quantities


def _shard_rows(cohort: Cohort) -> tuple[int, list[AtRiskRows]]:
    """Returns a shard's number of subjects, and each event's rows."""
    events = [
        AtRiskRows(rows.subject, rows.start, rows.stop, rows.status, cohort.weights[rows.subject])
        for rows in cohort.events
    ]
    return len(cohort), events


def _at_risk_rows(subjects: PredictionSubjects) -> list[AtRiskRows]:
    """Returns each event's rows, with the subjects numbered over all the shards."""
    shard_sizes, events_by_shard = zip(*subjects.collect(_shard_rows), strict=True)
    first_subjects = np.cumsum(shard_sizes) - shard_sizes
    events = []
    for rows_by_shard in zip(*events_by_shard, strict=True):
        renumbered = [
            rows._replace(subject=rows.subject + first)
            for rows, first in zip(rows_by_shard, first_subjects, strict=True)
        ]
        events.append(AtRiskRows(*(np.concatenate(field) for field in zip(*renumbered, strict=True))))
    return events


def _groups(subjects: PredictionSubjects, by: BySubject | None) -> dict[str, np.ndarray]:
    """Returns a mask of the subjects for each group's name. Without by=, everyone is in one group with no name."""
    if by is None:
        return {"": np.ones(len(subjects.ids), dtype=bool)}
    if isinstance(by, str) and not subjects.tables.subject_index.of_rows:
        raise DataError("The columns of Dask DataFrames stay on the workers. Pass by= as a dict or Series by id.")
    labels = values_by_subject(subjects.tables, "by", by)
    levels = labels.present()
    if len(levels) > _MOST_GROUPS:
        raise DataError(f"by= makes {len(levels):,} groups, and a plot holds {_MOST_GROUPS}. Cut it into a few ranges.")
    level_of_subject = labels.positions(levels)
    prefix = f"{by}=" if isinstance(by, str) else ""
    return {prefix + short_text(level): level_of_subject == position for position, level in enumerate(levels)}


def _requested_range(start: float | None, end: float | None) -> tuple[float, float]:
    """Checks the user's start= and end=, and returns them with an infinity for one that is left out."""
    if start is not None:
        require_number("start", start)
    if end is not None:
        require_number("end", end)
    if start is not None and end is not None and start >= end:
        raise FormulaError(f"end={end:g} must be after start={start:g}.")
    earliest = -np.inf if start is None else start
    latest = np.inf if end is None else end
    return earliest, latest


def _range_at_risk(
    states: StateGraph, events: Sequence[AtRiskRows], start: float, end: float, group: str
) -> tuple[float, float]:
    """Narrows start and end to the times with an estimate: from the first entry into the first state to the last exit.

    If all the events are recurrent, the first entry is that for any of them.
    """
    from_first_state = [events[event] for event in states.leaving(0)] or events
    first_entry = min(rows.start.min(initial=np.inf) for rows in from_first_state)
    last_exit = max(rows.stop.max(initial=-np.inf) for rows in events)
    low = max(first_entry, start)
    high = min(last_exit, end)
    if not low < high or not any((rows.stop > low).any() for rows in from_first_state):
        who = f"Nobody with {group}" if group else "Nobody"
        raise DataError(f"{who} is at risk between start= and end=.")
    return low, high


def _curves_by_group(fit: FittedModel, by: BySubject | None, start: float, end: float) -> dict[str, _GroupCurves]:
    """Computes the nonparametric and the fitted curves of each group of the fitted subjects."""
    states = fit.specs.states
    subjects = fitted_subjects(fit)
    predictor = predictor_of(fit, None)
    all_rows = _at_risk_rows(subjects)
    curves = {}
    for group, is_member in _groups(subjects, by).items():
        events = [rows.where(is_member[rows.subject] & (rows.weight > 0)) for rows in all_rows]
        low, high = _range_at_risk(states, events, start, end, group)
        observed_times, observed = aalen_johansen(states, events, low, high)
        fitted_times, fitted = expected_curves(predictor, subjects, events, low, high)
        curves[group] = _GroupCurves(observed_times, observed, fitted_times, fitted)
    return curves


def _draw_panel(panel: Axes, quantities: list[_Quantity], by_group: dict[str, _GroupCurves], time: str) -> None:
    """Draws each quantity for each group, as a stepped estimate and a dashed fitted curve of the same colour."""
    is_alone = len(quantities) == 1
    for series, (quantity, group) in enumerate(product(quantities, by_group)):
        curves = by_group[group]
        colour = f"C{series}"
        name = group if group or is_alone else quantity.name
        observed = curves.observed[:, quantity.column]
        fitted = curves.fitted[:, quantity.column]
        panel.step(curves.observed_times, observed, where="post", color=colour, linewidth=0.9, alpha=0.8)
        panel.plot(curves.fitted_times, fitted, color=colour, linewidth=1.8, dashes=(3, 1), label=escaped(name))

    legend_colour = "C0" if is_alone and len(by_group) == 1 else "0.3"
    add_legend_entry(panel, quantities[0].estimator, color=legend_colour, linewidth=0.9)
    add_legend_entry(panel, "Fitted", color=legend_colour, linewidth=1.8, dashes=(3, 1))
    panel.set_ylim(bottom=0)
    set_labels(panel, time, quantities[0].sole_label if is_alone else quantities[0].shared_label)
    draw_legend(panel)


def plot_survival(
    fit: FittedModel,
    event: Names | None,
    by: BySubject | None,
    start: float | None,
    end: float | None,
    ax: PanelAxes | None,
) -> Panels:
    """Draws the model's curves for the fitted subjects over Kaplan-Meier's estimate, or its counterpart."""
    specs = fit.specs
    if any(spec.is_interval_censored for spec in specs.events):
        raise JointVAError(
            "Kaplan-Meier's estimate needs exact event times, and these are left- or interval-censored. Check the fit "
            "with plot_residuals('cox-snell'), or draw curves from predict_survival."
        )
    require_states(fit.design_info)
    require_known_at_outset(specs)
    start, end = _requested_range(start, end)
    available = _quantities(specs)
    kind = "states" if specs.states.is_multi_state else "events"
    positions = positions_of("event", event, [quantity.name for quantity in available], kind)

    by_group = _curves_by_group(fit, by, start, end)
    check_cohort_curves(fit.design_info, start, end)

    # Colours tell the groups apart if there are any, so each quantity then needs a panel of its own.
    by_panel: dict[str, list[_Quantity]] = {}
    for position in positions:
        quantity = available[position]
        label = quantity.shared_label if by is None else quantity.sole_label
        by_panel.setdefault(label, []).append(quantity)
    axes = get_panels(ax, len(by_panel))
    for panel, quantities in zip(axes, by_panel.values(), strict=True):
        _draw_panel(panel, quantities, by_group, specs.options.time)
    return one_or_array(axes)
