"""Plots of residuals against fitted values, time or a covariate, and against their own distribution."""

from collections.abc import Callable
from functools import partial
from typing import TypeAlias

import numpy as np
from matplotlib.axes import Axes
from scipy.special import ndtri

from ..aliases import Names, PanelAxes, Panels, Seed
from ..data.by_subject import values_to_show
from ..data.cohort import UNIT
from ..data.reading import CheckedData
from ..data.units import unit_numbers
from ..design.info import ModelSpec
from ..errors import FormulaError, JointVAError, require_choice
from ..fitted.model import FittedModel
from ..formula.labels import Labels
from ..inference.residual_tables import ByPart, fitted_table, residual_table
from ..prediction.product_limit import AtRiskRows, nelson_aalen_increments
from ..prediction.subjects import BySubject
from .canvas import GUIDE_STYLE, draw_legend, escaped, get_panels, one_or_array, positions_of, set_labels, short_text

# Draws one panel. All are prepared before a figure is opened, so that an error leaves no empty figure behind.
Drawing: TypeAlias = Callable[[Axes], None]

_KINDS = ["conditional", "marginal", "standardised", "qq", "martingale", "cox-snell"]
_KINDS_OF_EVENTS = ("martingale", "cox-snell")
_KINDS_AGAINST_DISTRIBUTION = ("qq", "cox-snell")
_SPELLINGS = {"standardized": "standardised", "q-q": "qq", "cox_snell": "cox-snell", "coxsnell": "cox-snell"}
_N_BINS = 10
_MOST_VECTOR_POINTS = 5000  # more would make a PDF slow to open


def _draw_points(ax: Axes, x: np.ndarray, y: np.ndarray) -> None:
    """Draws a cloud of points, which are fainter the more there are."""
    opacity = float(np.clip(15 / np.sqrt(len(x)), 0.05, 0.7))
    rasterized = len(x) > _MOST_VECTOR_POINTS
    ax.plot(x, y, "o", color="C0", markersize=3, markeredgewidth=0, alpha=opacity, rasterized=rasterized)


def _group_means(x: np.ndarray, y: np.ndarray, weight: np.ndarray, is_factor: bool) -> tuple[np.ndarray, np.ndarray]:
    """Returns the weighted means of x and y at each value of x, or in tenths of the points if a number has many."""
    edges = np.unique(x)
    if not is_factor and len(edges) > _N_BINS:
        edges = np.quantile(x, np.arange(_N_BINS) / _N_BINS)
    _, group = np.unique(np.searchsorted(edges, x, side="right"), return_inverse=True)
    group_weight = np.bincount(group, weight)
    return np.bincount(group, weight * x) / group_weight, np.bincount(group, weight * y) / group_weight


def _draw_scatter(
    against: np.ndarray | Labels, residuals: np.ndarray, weight: np.ndarray, labels: tuple[str, str, str], ax: Axes
) -> None:
    """Draws residuals against a number or a factor, with their group means. ``labels`` are of x, y and the panel."""
    if isinstance(against, Labels):
        levels = against.present()
        x = against.positions(levels)
    else:
        levels = []
        x = against
    is_factor = bool(levels)
    has_value = x >= 0 if is_factor else np.isfinite(x)
    is_shown = (weight > 0) & has_value
    x = x[is_shown]
    y = residuals[is_shown]
    mean_x, mean_y = _group_means(x, y, weight[is_shown], is_factor)

    if is_factor:
        x = x + np.random.default_rng(0).uniform(-0.2, 0.2, len(x))  # jitter
    _draw_points(ax, x, y)
    ax.plot(mean_x, mean_y, "s" if is_factor else "s-", color="0.1", markersize=3.5, linewidth=1, label="Group means")
    if is_factor:
        ax.set_xticks(range(len(levels)), [escaped(short_text(level)) for level in levels], usetex=False)
    ax.axhline(0, **GUIDE_STYLE)
    set_labels(ax, *labels)
    draw_legend(ax)


def _draw_normal_quantiles(name: str, residuals: np.ndarray, weight: np.ndarray, ax: Axes) -> None:
    """Draws sorted residuals against the normal quantiles of their weighted ranks."""
    order = np.argsort(residuals)
    order = order[weight[order] > 0]
    expected = ndtri((np.cumsum(weight[order]) - weight[order] / 2) / weight.sum())
    ax.plot(expected, residuals[order], "o", color="C0", markersize=2, rasterized=len(order) > _MOST_VECTOR_POINTS)
    ax.axline((0, 0), slope=1, **GUIDE_STYLE)
    set_labels(ax, "Normal quantile", "Standardised residual", name)


def _draw_cumulative_hazard(name: str, rows: AtRiskRows, ax: Axes) -> None:
    """Draws the Nelson-Aalen estimate from Cox-Snell residuals, which should follow the diagonal."""
    times = np.unique(rows.stop[rows.status])
    cumulative_hazard = np.cumsum(nelson_aalen_increments(rows, times))
    ax.step(np.append(0, times), np.append(0, cumulative_hazard), where="post", color="C0")
    ax.axline((0, 0), slope=1, **GUIDE_STYLE)
    set_labels(ax, "Cox-Snell residual", "Nelson-Aalen estimate", name)


def _subject_covariate(checked_data: CheckedData, against: BySubject, subject: np.ndarray) -> np.ndarray | Labels:
    """Returns the value of against= for each entry of ``subject``. The other subjects need not have one."""
    tables = checked_data.by_subject
    distinct_subjects, position = np.unique(subject, return_inverse=True)
    takes_part = np.zeros_like(tables.takes_part)
    takes_part[np.flatnonzero(tables.takes_part)[distinct_subjects]] = True
    values = values_to_show(tables._replace(takes_part=takes_part), "against", against)
    is_numeric = all(isinstance(level, int | float) and not isinstance(level, bool) for level in values.present())
    return values.objects().astype(float)[position] if is_numeric else values[position]


def _covariate_name(against: BySubject) -> str:
    """Returns the axis label for against=, which is the name of its column or Series if it has one."""
    if isinstance(against, str):
        return against
    return str(getattr(against, "name", None) or "Covariate")


def _marker_drawing(
    fit: FittedModel, checked_data: CheckedData, marker: int, kind: str, table: ByPart, against: BySubject | None
) -> Drawing:
    """Prepares one marker's panel. ``table`` is the result of `residual_table`."""
    name = fit.specs.markers[marker].name
    rows = checked_data.cohort.markers[marker]
    weight = checked_data.cohort.weights[rows.subject]
    residuals = table[name].to_numpy()[rows.table_rows]
    if kind == "qq":
        return partial(_draw_normal_quantiles, name, residuals, weight)

    columns = rows.frame | {fit.specs.options.time: rows.t}
    if against is None:
        fitted_kind = "marginal" if kind == "marginal" else "conditional"
        x = fitted_table(fit, fitted_kind)[name].to_numpy()[rows.table_rows]
    elif isinstance(against, str) and against in columns:
        x = columns[against]
    else:
        x = _subject_covariate(checked_data, against, rows.subject)
    x_label = "Fitted value" if against is None else _covariate_name(against)
    return partial(_draw_scatter, x, residuals, weight, (x_label, f"{kind.capitalize()} residual", name))


def _event_drawing(
    fit: FittedModel, checked_data: CheckedData, event: int, kind: str, table: ByPart, against: BySubject | None
) -> Drawing:
    """Prepares one event's panel. ``table`` is the result of `residual_table`."""
    name = fit.specs.events[event].name
    rows = checked_data.cohort.events[event]
    weights = checked_data.cohort.weights
    residuals = table[name].to_numpy()[rows.table_rows]
    if fit.specs.unseen_transition is not None:  # NaN marks a row that no path reaches
        residuals = np.nan_to_num(residuals)
    # Without units, each subject is their own only unit.
    _, first_row, position = np.unique(unit_numbers(rows), return_index=True, return_inverse=True)
    subjects = rows.subject[first_row]

    if kind == "cox-snell":
        # The rows move to the clock of a subject's own cumulative hazard, on which events come at a rate of one.
        running_total = np.append(0.0, np.cumsum(residuals))
        before_subject = running_total[first_row][position]
        start = running_total[:-1] - before_subject
        stop = running_total[1:] - before_subject
        rescaled = AtRiskRows(position, start, stop, rows.status, weights[rows.subject])
        return partial(_draw_cumulative_hazard, name, rescaled.where(rescaled.weight > 0))

    if isinstance(against, str) and UNIT in rows.frame and against in rows.frame:  # it may differ between units
        x = rows.frame[against][first_row]
    else:
        x = subjects + 1.0 if against is None else _subject_covariate(checked_data, against, subjects)
    x_label = "Subject, in order of id" if against is None else _covariate_name(against)
    totals = np.bincount(position, residuals)
    return partial(_draw_scatter, x, totals, weights[subjects], (x_label, "Martingale residual", name))


def _read_kind(specs: ModelSpec, kind: str | None) -> str:
    """Checks the user's kind=, and returns it in the spelling of `_KINDS`."""
    if kind is None:
        of_events = "cox-snell" if specs.unseen_transition is None else "martingale"
        kind = "conditional" if specs.markers else of_events
    if isinstance(kind, str):
        kind = _SPELLINGS.get(kind.lower(), kind.lower())
    require_choice("kind", kind, _KINDS)
    return kind


def _parts_to_draw(specs: ModelSpec, kind: str, part: Names | None) -> list[int]:
    """Returns the positions of the markers or events that part= names, or by default of all that suit the kind."""
    if kind in _KINDS_OF_EVENTS:
        return positions_of("part", part, [event.name for event in specs.events], "events")
    positions = positions_of("part", part, [marker.name for marker in specs.markers], "markers")
    if kind != "qq":
        return positions
    gaussian = [position for position in positions if specs.markers[position].reader.is_gaussian]
    if not gaussian or (part is not None and gaussian != positions):
        raise JointVAError("Only a Gaussian marker's residuals are normal. For another, use kind='standardised'.")
    return gaussian


def plot_residuals(
    fit: FittedModel,
    kind: str | None,
    part: Names | None,
    against: BySubject | None,
    seed: Seed | None,
    ax: PanelAxes | None,
) -> Panels:
    """Draws one kind of residual, with a panel for each marker or event."""
    kind = _read_kind(fit.specs, kind)
    is_against_distribution = kind in _KINDS_AGAINST_DISTRIBUTION
    if is_against_distribution and against is not None:
        raise FormulaError(f"kind={kind!r} compares residuals with their distribution, so it takes no against=.")
    positions = _parts_to_draw(fit.specs, kind, part)

    # With a seed, the residuals use a draw of the random effects. Shrunken estimates would distort their distribution.
    if not is_against_distribution:
        seed = None
    elif seed is None:
        seed = np.random.default_rng()
    table = residual_table(fit, "standardised" if kind == "qq" else kind, seed=seed)
    assert fit.checked_data is not None  # or there would be no residuals

    prepare = _event_drawing if kind in _KINDS_OF_EVENTS else _marker_drawing
    drawings = [prepare(fit, fit.checked_data, position, kind, table, against) for position in positions]
    axes = get_panels(ax, len(drawings))
    for panel, draw in zip(axes, drawings, strict=True):
        draw(panel)
    return one_or_array(axes)
