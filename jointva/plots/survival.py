"""The plot of fitted curves over their nonparametric estimates."""

from itertools import product
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes

from ..aliases import Names, Numbers, PanelAxes, Panels
from ..data.by_subject import values_to_show
from ..data.states import StateGraph
from ..design.info import ModelSpec
from ..errors import DataError, FormulaError, JointVAError, require_number
from ..fitted.model import FittedModel
from ..prediction.extrapolation import check_cohort_curves
from ..prediction.intervals import event_limits
from ..prediction.states import require_states
from ..prediction.subjects import BySubject, PredictionSubjects, read_times
from ..prediction.tables import fitted_subjects
from .at_risk import draw_numbers_at_risk, round_times, table_fits
from .canvas import (
    MOST_CURVES,
    add_band_entry,
    add_legend_entry,
    draw_band,
    draw_legend,
    escaped,
    get_panels,
    level_names,
    positions_of,
    series_style,
    set_labels,
    wrapped,
)
from .cohort_curves import GroupCurves, curves_by_group
from .covariates import require_drawable
from .room import finish_panels, lay_out, making_room
from .units import survival_of_units

_OBSERVED_WIDTH = 0.8  # of a line, in points
_FITTED_WIDTH = 2.0


class _Quantity(NamedTuple):
    """Something that has a curve: survival, a cumulative incidence, a state's probability or a mean number."""

    name: str  # of its event or state
    column: int  # of the values that `product_integral` gives
    shared_label: str  # of the axis, in a panel with others of its kind
    sole_label: str  # of the axis, in a panel of its own
    estimator: str  # the name of its nonparametric estimate
    kind: str  # "survival", "state", "risk" or "count", which decides the scale of its confidence limits


def _quantities(specs: ModelSpec) -> list[_Quantity]:
    """Lists what can be drawn for a model: the terminal events or states, and then the recurrent events."""
    states = specs.states
    if states.is_multi_state:
        quantities = [
            _Quantity(
                name, state, "Probability of the state", f"Probability of being {name}", "Aalen-Johansen", "state"
            )
            for state, name in enumerate(states.names)
        ]
    elif len(states.terminal) == 1:
        quantities = [_Quantity(states.names[1], 0, "Survival", "Survival probability", "Kaplan-Meier", "survival")]
    else:
        quantities = [
            _Quantity(name, state, "Cumulative incidence", f"Cumulative incidence of {name}", "Aalen-Johansen", "risk")
            for state, name in enumerate(states.names[1:], start=1)
        ]

    estimator = "Ghosh-Lin" if len(states.terminal) else "Nelson-Aalen"
    for event, spec in enumerate(specs.events):
        if spec.reader.options.recurrent:
            column = len(states.names) + event
            label = f"Mean number of {spec.name}"
            quantities.append(_Quantity(spec.name, column, "Mean number", label, estimator, "count"))
    return quantities


def _groups(subjects: PredictionSubjects, by: BySubject | None) -> tuple[dict[str, np.ndarray], str]:
    """Returns a mask of the subjects for each group's name, and the legend's title.

    Without by=, everyone is in one group with no name.
    """
    if by is None:
        return {"": np.ones(len(subjects.ids), dtype=bool)}, ""
    if isinstance(by, str) and not subjects.tables.subject_index.of_rows:
        raise DataError("The columns of Dask DataFrames stay on the workers. Pass by= as a dict or Series by id.")
    labels = values_to_show(subjects.tables, "by", by)
    levels = labels.present()
    if len(levels) > MOST_CURVES:
        raise DataError(f"by= makes {len(levels):,} groups, and a plot holds {MOST_CURVES}. Cut it into a few ranges.")
    level_of_subject = labels.positions(levels)
    names, title = level_names(by if isinstance(by, str) else "", levels)
    return {name: level_of_subject == position for position, name in enumerate(names)}, title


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


def _time_range(by_group: dict[str, GroupCurves]) -> tuple[float, float]:
    """Returns the first and the last time of any group's curves."""
    ends = np.array([curves.observed_times[[0, -1]] for curves in by_group.values()])
    return ends.min(), ends.max()


def _observed_band(quantity: _Quantity, curves: GroupCurves) -> np.ndarray | None:
    """Returns the confidence limits of a nonparametric curve, on the scale that a prediction of its kind has."""
    if curves.margins is None:
        return None
    values = curves.observed[:, quantity.column]
    margins = curves.margins[:, quantity.column]
    is_count = quantity.kind == "count"
    return event_limits("risk" if is_count else quantity.kind, values, margins, np.array(is_count))


def _draw_panel(
    panel: Axes, quantities: list[_Quantity], by_group: dict[str, GroupCurves], time: str, alpha: float | None
) -> None:
    """Draws each quantity for each group in a style of its own, as a thin stepped estimate and a thick fitted curve."""
    is_alone = len(quantities) == 1
    n_series = len(quantities) * len(by_group)
    opacity = min(0.18, 0.6 / n_series)  # so that many bands do not bury the curves
    for series, (quantity, group) in enumerate(product(quantities, by_group)):
        curves = by_group[group]
        name = escaped(wrapped(group if group or is_alone else quantity.name))
        observed = curves.observed[:, quantity.column]
        fitted = curves.fitted[:, quantity.column]
        panel.step(curves.observed_times, observed, where="post", **series_style(series, _OBSERVED_WIDTH))
        panel.plot(curves.fitted_times, fitted, label=name, **series_style(series, _FITTED_WIDTH))
        draw_band(panel, curves.observed_times, _observed_band(quantity, curves), series, step="post", alpha=opacity)

    estimator = quantities[0].estimator
    legend_colour = "C0" if n_series == 1 else "0.3"
    add_legend_entry(panel, estimator, color=legend_colour, linewidth=_OBSERVED_WIDTH)
    add_legend_entry(panel, "Fitted", color=legend_colour, linewidth=_FITTED_WIDTH)
    if alpha is not None:
        add_band_entry(panel, alpha, f"CI of {estimator}")
    panel.set_xlim(_time_range(by_group))
    panel.set_ylim(bottom=0)
    set_labels(panel, time, quantities[0].sole_label if is_alone else quantities[0].shared_label)


def _read_table_times(at_risk: bool | Numbers | None, by_group: dict[str, GroupCurves]) -> np.ndarray | None:
    """Checks the times in the user's at_risk=, and returns None if it has none."""
    if at_risk is None or isinstance(at_risk, bool | np.bool_):
        return None
    times = read_times("at_risk", at_risk)
    low, high = _time_range(by_group)
    if times[0] < low or times[-1] > high:
        raise FormulaError(f"The times in at_risk= must lie within the curves, from {low:g} to {high:g}.")
    return times


def _draw_table(
    panel: Axes,
    states: StateGraph,
    quantities: list[_Quantity],
    by_group: dict[str, GroupCurves],
    times: np.ndarray | None,
) -> None:
    """Writes the numbers at risk of a panel's recurrent events, or else of the terminal ones."""
    counted = [quantity.column - len(states.names) for quantity in quantities if quantity.kind == "count"]
    rows = {group: [curves.events[event] for event in counted or states.terminal] for group, curves in by_group.items()}
    if times is None:
        times = round_times(panel, max(len(of_event.subject) for events in rows.values() for of_event in events))
    draw_numbers_at_risk(panel, rows, times)


def plot_survival(
    fit: FittedModel,
    event: Names | None,
    by: BySubject | None,
    start: float | None,
    end: float | None,
    ax: PanelAxes | None,
    alpha: float | None,
    at_risk: bool | Numbers | None,
) -> Panels:
    """Draws the model's curves for the fitted subjects over Kaplan-Meier's estimate, or its counterpart."""
    fit, event, by = survival_of_units(fit, event, by)
    specs = fit.specs
    if any(spec.is_interval_censored for spec in specs.events):
        residuals = "cox-snell" if specs.unseen_transition is None else "martingale"
        raise JointVAError(
            "Kaplan-Meier's estimate needs exact event times, and these are left- or interval-censored. Check the fit "
            f"with plot_residuals({residuals!r}), or draw curves from predict_survival."
        )
    require_states(fit.design_info)
    require_drawable(specs)
    start, end = _requested_range(start, end)
    available = _quantities(specs)
    kind = "states" if specs.states.is_multi_state else "events"
    positions = positions_of("event", event, [quantity.name for quantity in available], kind)

    subjects = fitted_subjects(fit)
    groups, legend_title = _groups(subjects, by)
    by_group = curves_by_group(fit, subjects, groups, start, end, alpha)
    table_times = _read_table_times(at_risk, by_group)
    check_cohort_curves(fit.design_info, start, end)

    # Styles tell the groups apart if there are any, so each quantity then needs a panel of its own.
    by_panel: dict[str, list[_Quantity]] = {}
    for position in positions:
        quantity = available[position]
        label = quantity.shared_label if by is None else quantity.sole_label
        by_panel.setdefault(label, []).append(quantity)
    axes = get_panels(ax, len(by_panel))
    for panel, quantities in zip(axes, by_panel.values(), strict=True):
        _draw_panel(panel, quantities, by_group, specs.options.time, alpha)
        draw_legend(panel, legend_title)

    lay_out(axes[0])
    if at_risk is None:
        at_risk = ax is None or all(table_fits(panel, list(by_group)) for panel in axes)
    if table_times is not None or at_risk:
        with making_room(axes, ax is None):
            for panel, quantities in zip(axes, by_panel.values(), strict=True):
                _draw_table(panel, specs.states, quantities, by_group, table_times)
    return finish_panels(axes, ax)
