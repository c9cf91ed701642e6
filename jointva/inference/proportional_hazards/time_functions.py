"""The function of time, g(t), along which a coefficient is allowed to drift."""

from functools import partial
from typing import Any

import numpy as np

from ...design.events import on_event_clock
from ...design.shard_design import ShardDesign
from ...errors import DataError, FormulaError, JointVAError
from ...fitted.model import FittedModel
from ...formula.bases import Basis
from ...formula.expressions import Binder, Expression
from ...formula.factors import Factor, bind_factor
from ...formula.samples import Sample
from ...formula.syntax import parse

_NAME = "g(time)"  # of the factor, which is only seen in messages
_RANK_PIECES = 8  # the ranks are joined by so many straight lines; each knot costs nodes in time


def _event_times(event: int, shard: ShardDesign) -> np.ndarray:
    """Returns a shard's event times on the event's clock. One in an interval counts as lying in its middle."""
    rows = shard.cohort.events[event]
    is_counted = rows.status & (shard.cohort.weights[rows.subject] > 0)
    return on_event_clock(rows, 0.5 * (rows.left + rows.stop))[is_counted]


def _rank(event_times: np.ndarray, time: Expression) -> Expression:
    """Returns the share of the events that lie before a time: exact at some quantiles, and straight between them."""
    knots = np.unique(np.quantile(event_times, np.linspace(0, 1, _RANK_PIECES + 1)))
    ordered = np.sort(event_times)
    shares = (np.searchsorted(ordered, knots, "left") + np.searchsorted(ordered, knots, "right")) / (2 * len(ordered))

    # The function is level before the first event and after the last.
    levels = np.append(shares[0], shares)
    slopes = np.concatenate([[0.0], np.diff(shares) / np.diff(knots), [0.0]])
    coefficients = np.column_stack([levels, slopes])[:, None]
    return Expression(function=Basis(knots, np.append(knots[0], knots), 1.0, coefficients), arguments=(time,))


def _written_function(text: str, event_times: np.ndarray, time: str) -> Factor:
    """Binds the user's own function of time. Any knots are learnt from the event times."""
    choices = f"transform= takes 'rank', 'identity', 'log', or one term in {time!r} such as 'ns({time}, 2)'"
    if text == "km":
        raise FormulaError(f"{choices}. Use 'rank' for survival's 'km': without censoring the two are the same.")
    try:
        node = parse(text)
        variants = bind_factor(node, Binder(Sample({time: event_times}), {}))
    except JointVAError as error:
        raise FormulaError(f"{choices}; not {text!r} ({error})") from None
    factor = variants.reduced or variants.full
    if factor.expression.variables != {time} or node.is_operator("+", "*", ":"):
        raise FormulaError(f"{choices}; not {text!r}.")
    return Factor(_NAME, factor.expression, factor.suffixes, factor.coding)


def time_function(fit: FittedModel, event: int, transform: Any) -> Factor:
    """Returns g(t) for one event, as a factor of its formula."""
    if not isinstance(transform, str):
        raise FormulaError(f"transform= takes text, such as 'rank' or 'log'; not {type(transform).__name__}.")
    spec = fit.specs.events[event]
    time = Expression(column=fit.specs.options.time)
    event_times = np.concatenate(fit.require_problem().design.shards.collect(partial(_event_times, event)))
    if len(np.unique(event_times)) < 3:
        raise DataError(f"The events of {spec.name!r} fall at fewer than three times, which cannot show a drift.")

    if transform == "rank":
        return Factor(_NAME, _rank(event_times, time))
    if transform == "identity":
        return Factor(_NAME, time)
    if transform == "log":
        clock_zero, _ = spec.clock_range
        elapsed = Expression(function="-", arguments=(time, Expression(constant=clock_zero)))
        return Factor(_NAME, Expression(function="log", arguments=(elapsed,)))
    return _written_function(transform, event_times, fit.specs.options.time)
