"""Residuals against fitted values, time or a covariate, and against their own distribution."""

from collections.abc import Callable
from functools import partial
from typing import Any, TypeAlias

import numpy as np
from matplotlib.axes import Axes
from scipy.special import ndtri

from ..data.by_subject import values_by_subject
from ..data.reading import CheckedData
from ..errors import FormulaError, JointVAError, require_choice
from ..fitted.model import FittedModel
from ..formula.labels import Labels
from ..inference.residual_tables import fitted_table, residual_table
from .canvas import GUIDE, chosen, label, legend, literal, panels, returned, short
from .product_limit import Spells, hazard_steps

Drawing: TypeAlias = Callable[[Axes], None]

_KINDS = ["conditional", "marginal", "standardised", "qq", "martingale", "cox-snell"]
_SPELLINGS = {"standardized": "standardised", "q-q": "qq", "cox_snell": "cox-snell", "coxsnell": "cox-snell"}
_N_BINS = 10
_MOST_VECTOR_POINTS = 5000  # more would make a PDF slow to open


def _cloud(ax: Axes, x: np.ndarray, y: np.ndarray) -> None:
    opacity = float(np.clip(15 / np.sqrt(len(x)), 0.05, 0.7))
    ax.plot(
        x, y, "o", color="C0", markersize=3, markeredgewidth=0, alpha=opacity, rasterized=len(x) > _MOST_VECTOR_POINTS
    )


def _scatter(x: Any, y: np.ndarray, weight: np.ndarray, labels: tuple[str, str, str], ax: Axes) -> None:
    """With the weighted means of the levels, or of tenths of the points."""
    levels = x.present() if isinstance(x, Labels) else []
    x = x.positions(levels) if isinstance(x, Labels) else x
    x, y, weight = (own[(weight > 0) & (x >= 0 if levels else np.isfinite(x))] for own in (x, y, weight))
    edges = np.unique(x) if levels or len(np.unique(x)) <= _N_BINS else np.quantile(x, np.arange(_N_BINS) / _N_BINS)
    bins = np.unique(np.searchsorted(edges, x, side="right"), return_inverse=True)[1]
    means = [np.bincount(bins, weight * own) / np.bincount(bins, weight) for own in (x, y)]
    _cloud(ax, x + np.random.default_rng(0).uniform(-0.2, 0.2, len(x)) if levels else x, y)
    ax.plot(*means, "s" if levels else "s-", color="0.1", markersize=3.5, linewidth=1, label="Group means")
    if levels:
        ax.set_xticks(range(len(levels)), [literal(short(level)) for level in levels], usetex=False)
    ax.axhline(0, **GUIDE)
    label(ax, *labels)
    legend(ax)


def _quantiles(name: str, values: np.ndarray, weight: np.ndarray, ax: Axes) -> None:
    order = np.argsort(values)
    order = order[weight[order] > 0]
    expected = ndtri((np.cumsum(weight[order]) - weight[order] / 2) / weight.sum())
    ax.plot(expected, values[order], "o", color="C0", markersize=2, rasterized=len(order) > _MOST_VECTOR_POINTS)
    ax.axline((0, 0), slope=1, **GUIDE)
    label(ax, "Normal quantile", "Standardised residual", name)


def _cumulative_hazard(name: str, rows: Spells, ax: Axes) -> None:
    times = np.unique(rows.stop[rows.status])
    ax.step(np.append(0, times), np.append(0, np.cumsum(hazard_steps(rows, times))), where="post", color="C0")
    ax.axline((0, 0), slope=1, **GUIDE)
    label(ax, "Cox-Snell residual", "Nelson-Aalen estimate", name)


def _covariate(checked_data: CheckedData, against: Any, subject: np.ndarray) -> Any:
    """Only the part's own subjects need a value."""
    used, place = np.unique(subject, return_inverse=True)
    takes_part = np.zeros_like(checked_data.by_subject.takes_part)
    takes_part[np.flatnonzero(checked_data.by_subject.takes_part)[used]] = True
    values = values_by_subject(checked_data.by_subject._replace(takes_part=takes_part), "against", against)
    is_numeric = all(isinstance(level, int | float) and not isinstance(level, bool) for level in values.present())
    return values.objects().astype(float)[place] if is_numeric else values[place]


def _name(against: Any) -> str:
    return against if isinstance(against, str) else str(getattr(against, "name", None) or "Covariate")


def _of_marker(fit: FittedModel, checked_data: CheckedData, k: int, kind: str, residuals: Any, against: Any) -> Drawing:
    specs, rows = fit.specs, checked_data.cohort.markers[k]
    name, weight = specs.markers[k].name, checked_data.cohort.weights[rows.subject]
    values = residuals[name].to_numpy()[rows.table_rows]
    if kind == "qq":
        return partial(_quantiles, name, values, weight)
    if against is None:
        x = fitted_table(fit, "marginal" if kind == "marginal" else "conditional")[name].to_numpy()[rows.table_rows]
    elif isinstance(against, str) and against in (columns := rows.frame | {specs.options.time: rows.t}):
        x = columns[against]
    else:
        x = _covariate(checked_data, against, rows.subject)
    labels = "Fitted value" if against is None else _name(against), f"{kind.capitalize()} residual", name
    return partial(_scatter, x, values, weight, labels)


def _of_event(fit: FittedModel, checked_data: CheckedData, e: int, kind: str, residuals: Any, against: Any) -> Drawing:
    name, rows, weights = (
        fit.specs.events[e].name,
        checked_data.cohort.events[e],
        checked_data.cohort.weights,
    )
    values = residuals[name].to_numpy()[rows.table_rows]
    subject, first, place = np.unique(rows.subject, return_index=True, return_inverse=True)
    if kind == "cox-snell":  # on the clock of a subject's own cumulative hazard, events come at a rate of one
        totals = np.append(0.0, np.cumsum(values))
        start, stop = (own - totals[first][place] for own in (totals[:-1], totals[1:]))
        spells = Spells(rows.subject, start, stop, rows.status, weights[rows.subject])
        return partial(_cumulative_hazard, name, spells.where(spells.weight > 0))
    x = subject + 1.0 if against is None else _covariate(checked_data, against, subject)
    labels = "Subject, in order of id" if against is None else _name(against), "Martingale residual", name
    return partial(_scatter, x, np.bincount(place, values), weights[subject], labels)


def plot_residuals(fit: FittedModel, kind: Any, part: Any, against: Any, seed: Any, ax: Any) -> Any:
    specs = fit.specs
    if kind is None:
        kind = "conditional" if specs.markers else "cox-snell"
    kind = _SPELLINGS.get(kind.lower(), kind.lower()) if isinstance(kind, str) else kind
    require_choice("kind", kind, _KINDS)
    of_distribution, of_events = kind in ("qq", "cox-snell"), kind in ("martingale", "cox-snell")
    if of_distribution and against is not None:
        raise FormulaError(f"kind={kind!r} compares residuals with their distribution, so it takes no against=.")
    names = [own.name for own in specs.events] if of_events else [own.name for own in specs.markers]
    places = chosen("part", part, names, "events" if of_events else "markers")
    if kind == "qq":
        gaussian = [k for k in places if specs.markers[k].reader.is_gaussian]
        if not gaussian or (part is not None and gaussian != places):
            raise JointVAError("Only a Gaussian marker's residuals are normal. For another, use kind='standardised'.")
        places = gaussian
    seed = (np.random.default_rng() if seed is None else seed) if of_distribution else None
    residuals = residual_table(fit, "standardised" if kind == "qq" else kind, seed=seed)
    assert fit.checked_data is not None  # or there would be no residuals
    drawings = [
        (_of_event if of_events else _of_marker)(fit, fit.checked_data, k, kind, residuals, against) for k in places
    ]
    axes = panels(ax, len(drawings))
    for panel, draw in zip(axes, drawings, strict=True):
        draw(panel)
    return returned(axes)
