"""The plot of a hazard ratio against what the hazard is linked to, such as a marker's current value."""

from collections.abc import Mapping, Sequence
from itertools import product
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from ..aliases import Names, Number, Numbers, PanelAxes, Panels
from ..design.features import Feature
from ..errors import FormulaError, JointVAError, require_number
from ..fitted.model import FittedModel
from ..formula.spelling import plain_spelling
from ..inference.contrasts.calls import association_calls, calls_in_functions
from ..inference.contrasts.changes import ChangeRequest, change_contrasts
from ..inference.contrasts.table import contrast_table, estimate_contrasts
from ..inference.linked_values import linked_values
from ..prediction.subjects import read_times
from ..report.notes import warn_if_unconverged
from .canvas import (
    GUIDE_STYLE,
    MOST_CURVES,
    N_POINTS,
    add_band_entry,
    draw_curve,
    draw_legend,
    get_panels,
    positions_of,
    round_log_ticks,
    set_labels,
    short_text,
    wrapped,
)
from .room import finish_panels

_LEFT_OUT = 0.01  # the share of the subjects' values that lies beyond each end of the default range


class _Panel(NamedTuple):
    """The curves of one event's hazard ratio against one call."""

    event: str
    call: str
    values: np.ndarray
    reference: float
    held: dict[str, float]  # the other calls on which the ratio depends, and where they are held
    curves: dict[str, pd.DataFrame]  # by the legend's text, the ratio and its limits at each value


def _chosen_calls(fit: FittedModel, term: Names | None, event: Names | None) -> list[tuple[int, str]]:
    """Returns the event and the call of each panel. By default those in non-linear associations, if there are any."""
    events = fit.specs.events
    positions = positions_of("event", event, [spec.name for spec in events], "events")
    pairs = [(position, call) for position in positions for call in association_calls(events[position])]
    calls = list(dict.fromkeys(call for _, call in pairs))
    if term is not None or not calls:
        by_spelling = {plain_spelling(call): call for call in calls}
        asked: Sequence[Any] = term if isinstance(term, list | tuple) else [term]
        typed = [by_spelling.get(plain_spelling(each), each) if isinstance(each, str) else each for each in asked]
        chosen = [calls[position] for position in positions_of("term", typed, calls, "associations")]
        return [(position, call) for call in chosen for position in positions if (position, call) in pairs]

    return [(position, call) for position, call in pairs if call in calls_in_functions(events[position])] or pairs


def _fitted_values(fit: FittedModel, event: int, feature: Feature) -> np.ndarray:
    """Returns `linked_values`, or says what to pass in their place."""
    if fit.problem is None:
        raise JointVAError(
            f"The range of {feature.name} comes from the fitted subjects, and the fit was saved without them. Pass "
            "values= and reference=, and in at= any other association that is multiplied by the one that is drawn."
        )
    return linked_values(fit, event, feature)


def _typical_value(fit: FittedModel, event: int, feature: Feature) -> float:
    """Returns the median in the middle of follow-up, rounded to about a tenth of the values' spread."""
    values = _fitted_values(fit, event, feature)[0]
    digits = 1 - int(np.floor(np.log10(values.std()))) if values.std() > 0 else 3
    return round(float(np.median(values)), digits) + 0.0


def _settings(at: Any) -> dict[str, dict[str, Any]]:
    """Returns a setting for each combination of the lists in ``at=``, by its text in the legend."""
    if not isinstance(at, Mapping):
        raise FormulaError(f"at= takes a dict of values, or of lists of them, not {type(at).__name__}.")
    choices = {variable: list(value) if np.ndim(value) else [value] for variable, value in at.items()}
    settings = [dict(zip(choices, chosen, strict=True)) for chosen in product(*choices.values())]
    if not 0 < len(settings) <= MOST_CURVES:
        raise FormulaError(f"at= gives {len(settings)} curves, and a panel takes from 1 to {MOST_CURVES}.")
    return {", ".join(f"{name}={short_text(value)}" for name, value in each.items()): each for each in settings}


def _ratios(
    fit: FittedModel, event: str, call: str, values: np.ndarray, reference: float, setting: dict[str, Any], alpha: float
) -> pd.DataFrame:
    """Returns the hazard ratio at each value against the reference, with its limits if the fit has a covariance."""
    others = values != reference
    request = ChangeRequest({call: [reference, *values[others].tolist()]}, setting, None, None, None)
    contrasts, _ = change_contrasts([fit], event, request, exp=True)
    table = pd.DataFrame(1.0, range(len(values)), ["estimate", "lower", "upper"])
    if fit.covariance is None:
        table.loc[others, "estimate"] = np.exp([each.at(fit.parameters.coefficients)[0] for each in contrasts])
        return table[["estimate"]]
    estimates, variances = estimate_contrasts(fit, contrasts)
    table.loc[others] = contrast_table(contrasts, estimates, np.sqrt(variances), np.inf, True, alpha)[
        table.columns
    ].values
    return table


def _panel(
    fit: FittedModel, event: int, call: str, values: Numbers | None, reference: Number | None, at: Any, alpha: float
) -> _Panel:
    """Computes one panel's curves."""
    spec = fit.specs.events[event]
    calls = association_calls(spec)
    if values is None:
        low, high = np.quantile(_fitted_values(fit, event, calls[call]), [_LEFT_OUT, 1 - _LEFT_OUT])
        values = np.linspace(low, high, N_POINTS)
    grid = read_times("values", values)
    base = _typical_value(fit, event, calls[call]) if reference is None else float(reference)
    if grid[0] < base < grid[-1]:
        grid = np.union1d(grid, base)
    if len(grid) < 2:
        raise FormulaError(f"A curve needs at least two values of {call}. Give them in values=.")

    beside = [each.features for each in spec.associations if any(feature.name == call for feature in each.features)]
    others = {feature.name for features in beside for feature in features}.intersection(calls_in_functions(spec))
    others -= {call, *(at if isinstance(at, Mapping) else ())}
    held = {other: _typical_value(fit, event, calls[other]) for other in sorted(others)}
    settings = _settings({name: value for name, value in at.items() if name != call} if isinstance(at, Mapping) else at)
    curves = {text: _ratios(fit, spec.name, call, grid, base, held | each, alpha) for text, each in settings.items()}
    return _Panel(spec.name, call, grid, base, held, curves)


def _draw(ax: Axes, panel: _Panel, alpha: float) -> None:
    """Draws one panel."""
    has_bands = False
    for series, (text, ratios) in enumerate(panel.curves.items()):
        has_bands = "lower" in ratios
        band = (ratios["lower"].to_numpy(), ratios["upper"].to_numpy()) if has_bands else None
        draw_curve(ax, panel.values, ratios["estimate"].to_numpy(), band, series, wrapped(text))
    if has_bands:
        add_band_entry(ax, alpha, "CI")
    ax.axhline(1.0, **GUIDE_STYLE)
    ax.set_yscale("log")
    round_log_ticks(ax.yaxis)
    set_labels(ax, panel.call, wrapped(f"Hazard ratio of {panel.event}, against {short_text(panel.reference)}", 32))
    draw_legend(ax, wrapped(", ".join(f"{call}={short_text(value)}" for call, value in panel.held.items())))


def plot_association(
    fit: FittedModel,
    term: Names | None,
    event: Names | None,
    values: Numbers | None,
    reference: Number | None,
    at: Any,
    alpha: float,
    ax: PanelAxes | None,
) -> Panels:
    """Draws a panel for each event and call, with the hazard ratio on a logarithmic axis."""
    if reference is not None:
        require_number("reference", reference)
    chosen = _chosen_calls(fit, term, event)
    if (values is not None or reference is not None) and len({call for _, call in chosen}) > 1:
        raise FormulaError(f"values= and reference= are for one association. Name it, as in {chosen[0][1]!r}.")
    warn_if_unconverged(fit)
    panels = [
        _panel(fit, position, call, values, reference, {} if at is None else at, alpha) for position, call in chosen
    ]

    axes = get_panels(ax, len(panels))
    for panel_axes, panel in zip(axes, panels, strict=True):
        _draw(panel_axes, panel, alpha)
    return finish_panels(axes, ax)
