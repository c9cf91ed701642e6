"""The log baseline hazard: the formula's own terms in time, or else automatic ones, once for each stratum.

A product is a tuple of factors whose columns are multiplied, as in `Columns`. The empty product is the intercept.
"""

from dataclasses import dataclass, replace

import numpy as np

from ..data import checks
from ..data.follow_up import EventReader
from ..errors import FormulaError
from ..formula.bases import Basis, ns
from ..formula.columns import Columns, bind_columns, checked_columns
from ..formula.expressions import Binder, Expression, Frame
from ..formula.factors import Factor
from ..formula.labels import as_labels, full_coding
from ..formula.samples import SampleValues
from ..formula.syntax import Node, call, name
from ..formula.terms import Term
from ..limits import MAX_COLUMNS

BASELINES = (None, "spline", "penalised", "constant", "weibull", "gompertz")

_INTERCEPT = ()  # as a term, and as a product


@dataclass(frozen=True)
class Baseline:
    """Which of a hazard's columns make up its baseline."""

    description: str  # for the summary
    terms: tuple[str, ...]  # the names of its columns, the intercept included
    penalty: np.ndarray | None = None  # R, with |R b|^2 the roughness of those columns' coefficients b


def _describe(factor: Factor) -> str:
    """Returns a spline's knots and boundaries in words, or the name of any other factor."""
    basis = factor.expression.function
    if not isinstance(basis, Basis) or basis.boundary is None:
        return factor.name
    function_name = factor.name.partition("(")[0]
    knots = ", ".join(f"{knot:.4g}" for knot in basis.knots) or "none"
    return f"{function_name} spline, knots {knots}, boundaries {basis.boundary[0]:.4g} and {basis.boundary[1]:.4g}"


def _automatic_spline(
    times_by_stratum: list[np.ndarray], time: str, at_risk: tuple[float, float], penalised: bool
) -> Factor:
    """Returns a natural spline in time, with knots at quantiles of the distinct event times.

    It has one more column for each doubling of those times from 16 to 512, and more under a penalty. The boundaries are
    those of the time at risk. Where nobody is at risk near the origin, as on the age scale, the log hazard there is
    then a straight line rather than a free cubic. Strata share the knots, which without a penalty lie where each of
    them has events.
    """
    event_times = np.unique(np.concatenate(times_by_stratum))  # knots on tied times would let the hazard grow a spike
    if penalised:
        df = int(np.clip(len(event_times) // 4, 1, 12))
    else:
        low = max(times[0] for times in times_by_stratum)
        high = min(times[-1] for times in times_by_stratum)
        fewest_times = min(int(np.sum((times >= low) & (times <= high))) for times in times_by_stratum)
        df = int(np.clip(np.log2(max(fewest_times, 1)) - 2, 1, 7))
        event_times = event_times[(event_times >= low) & (event_times <= high)]

    values = SampleValues.of(event_times)
    knots = values.quantiles(np.arange(1, df) / df) if df > 1 else np.empty(0)
    expression = Expression(function=ns(values, np.array(at_risk), knots=knots), arguments=(Expression(column=time),))
    return Factor(f"ns({time}, {df})", expression, tuple(f"[{k + 1}]" for k in range(df)))


def _line_in_baseline(kind: str | None, time: str, clock_zero: float) -> Node:
    """Returns the function of time in which a parametric log baseline is linear.

    That is log(time - zero) for Weibull's, and the time itself for Gompertz's. The splines contain the latter too.
    """
    if kind != "weibull":
        return name(time)
    if not clock_zero:
        return call("log", name(time))
    operator = "-" if clock_zero > 0 else "+"
    shift = Node("number", repr(abs(clock_zero)).removesuffix(".0"))
    return call("log", Node("binary", operator, (name(time), shift)))


def _is_in_time_alone(factors: tuple[Factor, ...], time: str) -> bool:
    """Returns whether a product depends on time and on nothing else."""
    return bool(factors) and all(factor.expression.variables == {time} for factor in factors)


def _products_in_time_alone(columns: Columns) -> list[tuple[Factor, ...]]:
    """Returns the products by which a formula gives its own baseline."""
    return [factors for factors in columns.products if _is_in_time_alone(factors, columns.time)]


def _bind_beside_line(terms: tuple[Term, ...], line: Node, binder: Binder, time: str) -> Columns:
    """Returns the terms' columns, coded as if the baseline's line were a term. Then drug:year has a reference level."""
    other_terms = tuple(term for term in terms if term != _INTERCEPT)
    columns = bind_columns((_INTERCEPT, (line,), *other_terms), binder, time)
    return columns.select(lambda factors: not _is_in_time_alone(factors, time))


def _bind_formula(
    reader: EventReader, binder: Binder, time: str, clock_zero: float
) -> tuple[Columns, list[tuple[Factor, ...]]]:
    """Returns the formula's columns, coded to suit the baseline, and those of its products that are in time alone."""
    formula = reader.formula
    kind = reader.options.baseline
    fixed = bind_columns(formula.terms, binder, time)
    in_time = _products_in_time_alone(fixed)
    if in_time and kind is not None:
        raise FormulaError(
            f"baseline={kind!r} contradicts the formula's own terms in {time!r}, which make a baseline too. Leave out "
            f"either baseline= or the terms in {time} alone. For an effect that changes with time, keep the product: "
            f"x + x:{time} in place of x * {time}."
        )

    # An automatic or stratified baseline includes the level of the hazard, whatever the formula says.
    if (not in_time or formula.strata) and _INTERCEPT not in formula.terms:
        fixed = bind_columns((_INTERCEPT, *formula.terms), binder, time)
        in_time = _products_in_time_alone(fixed)

    line = _line_in_baseline(kind, time, clock_zero)
    if not in_time and kind != "constant" and any(line in term for term in formula.terms):
        fixed = _bind_beside_line(formula.terms, line, binder, time)
    return fixed, in_time


def _bind_strata(node: Node | None, binder: Binder, time: str) -> tuple[Factor | None, list[np.ndarray]]:
    """Returns the factor with a column for each stratum, and each one's distinct event times; or None and no times."""
    assert binder.at_events is not None
    if node is None:
        return None, []
    expression = binder(node)
    if time in expression.variables:
        raise FormulaError(
            f"{node} cannot depend on {time!r}. For a baseline in steps, write a term such as "
            f"cut({time}, c(-Inf, 2, 5, Inf)) in its place."
        )
    levels = tuple(binder.rows.labels(expression, MAX_COLUMNS + 1).present())
    checks.within_limit("strata", len(levels), MAX_COLUMNS)

    def times_in_shard(frame: Frame) -> list[np.ndarray]:
        stratum = as_labels(expression(frame)).positions(levels)
        return [np.unique(frame[time][stratum == index]) for index in range(len(levels))]

    by_shard = binder.at_events.collect(times_in_shard)
    times_by_stratum = [np.unique(np.concatenate(times)) for times in zip(*by_shard, strict=True)]
    without_events = [level for level, times in zip(levels, times_by_stratum, strict=True) if not len(times)]
    checks.strata_have_events(str(node), without_events)
    coding = full_coding(levels)
    return Factor(str(node), expression, coding.suffixes, coding), times_by_stratum


def _automatic_baseline(
    kind: str | None,
    binder: Binder,
    clock_zero: float,
    at_risk: tuple[float, float],
    times_by_stratum: list[np.ndarray],
) -> tuple[Factor, str]:
    """Returns the function of time that ``baseline=`` asks for, which by default is a spline, and its description."""
    time = str(binder.time)
    if kind in ("weibull", "gompertz"):
        line = _line_in_baseline(kind, time, clock_zero)
        factor = Factor(str(line), binder(line))
        return factor, f"{kind.capitalize()}, {factor.name}"
    penalised = kind == "penalised"
    if not times_by_stratum:
        assert binder.at_events is not None
        times_by_stratum = [binder.at_events.values(lambda frame: frame[time]).distinct()]
    factor = _automatic_spline(times_by_stratum, time, at_risk, penalised)
    return factor, f"penalised {_describe(factor)}" if penalised else _describe(factor)


def _roughness_penalty(spline: Factor, n_strata: int) -> np.ndarray | None:
    """Returns `Baseline.penalty` for the strata's intercepts and then their splines. A straight line needs none."""
    root = spline.expression.function.roughness_root()
    if not len(root):
        return None
    of_splines = np.kron(np.eye(n_strata), root)
    of_intercepts = np.zeros((len(of_splines), n_strata))
    return np.hstack([of_intercepts, of_splines])


def with_baseline(
    reader: EventReader, binder: Binder, clock_zero: float, at_risk: tuple[float, float]
) -> tuple[Columns, Baseline]:
    """Returns all fixed columns of a log hazard, with any automatic baseline last, and says which are the baseline's.

    ``at_risk`` is the first and the last reading of the event's clock at which anyone is at risk.
    """
    kind = reader.options.baseline
    time = str(binder.time)
    fixed, in_time = _bind_formula(reader, binder, time, clock_zero)
    strata, times_by_stratum = _bind_strata(reader.formula.strata, binder, time)

    if in_time:
        description = " + ".join(":".join(map(_describe, factors)) for factors in in_time)
    elif kind == "constant":
        description = "constant"
    else:
        factor, description = _automatic_baseline(kind, binder, clock_zero, at_risk, times_by_stratum)
        in_time = [(factor,)]
        fixed = replace(fixed, products=(*fixed.products, (factor,)))

    # Strata multiply each of the baseline's products, the intercept too.
    products = []
    baseline_products = []
    for factors in fixed.products:
        if factors == _INTERCEPT or factors in in_time:
            factors = factors if strata is None else (*factors, strata)
            baseline_products.append(factors)
        products.append(factors)
    fixed = checked_columns(Columns(tuple(products), time))

    penalty = None
    if kind == "penalised":
        (spline,) = in_time[0]
        penalty = _roughness_penalty(spline, 1 if strata is None else len(strata.suffixes))
    if strata is not None:
        description += f"; one for each level of {strata.name}"
    if reader.options.gap_time:
        description += f", in the time since {reader.options.clock_start}"
    return fixed, Baseline(description, tuple(Columns(tuple(baseline_products), time).names), penalty)
