"""The baseline hazard: the formula's own terms in time or an automatic one, once for each stratum."""

from dataclasses import dataclass, replace

import numpy as np

from ..data import checks
from ..data.follow_up import EventReader
from ..errors import FormulaError
from ..formula.bases import Basis, ns
from ..formula.columns import Columns, Factor, bind_columns, checked_columns
from ..formula.expressions import Binder, Expression, Frame
from ..formula.labels import as_labels, full_coding
from ..formula.samples import SampleValues
from ..formula.syntax import Node, call, name
from ..formula.terms import Term
from ..limits import MAX_COLUMNS

BASELINES = (None, "spline", "penalised", "constant", "weibull", "gompertz")


@dataclass(frozen=True)
class Baseline:
    description: str
    terms: tuple[str, ...]  # its columns, the intercept included
    penalty: np.ndarray | None = None  # R, with |R b|^2 the roughness of those columns' coefficients


def _describe(factor: Factor) -> str:
    basis = factor.expression.function
    if not isinstance(basis, Basis) or basis.boundary is None:
        return factor.name
    knots = ", ".join(f"{knot:.4g}" for knot in basis.knots) or "none"
    return (
        f"{factor.name.partition('(')[0]} spline, knots {knots}, boundaries {basis.boundary[0]:.4g} and "
        f"{basis.boundary[1]:.4g}"
    )


def _spline(times_by_stratum: list[np.ndarray], time: str, at_risk: tuple[float, float], penalised: bool) -> Factor:
    """One more column for each doubling of the distinct event times from 16 to 512; more under a penalty.

    The boundaries are those of the time at risk. Where nobody is at risk near the origin, as on
    the age scale, the log hazard there is then a straight line rather than a free cubic. Strata
    share the knots, which lie where each of them has events.
    """
    distinct = np.unique(np.concatenate(times_by_stratum))  # knots on tied times would let the hazard grow a spike
    low, high = max(times[0] for times in times_by_stratum), min(times[-1] for times in times_by_stratum)
    if penalised:
        df = int(np.clip(len(distinct) // 4, 1, 12))
    else:
        fewest = min(int(np.sum((times >= low) & (times <= high))) for times in times_by_stratum)
        df, distinct = int(np.clip(np.log2(max(fewest, 1)) - 2, 1, 7)), distinct[(distinct >= low) & (distinct <= high)]
    values = SampleValues.of(distinct)
    basis = ns(values, np.array(at_risk), knots=values.quantiles(np.arange(1, df) / df) if df > 1 else [])
    expression = Expression(function=basis, arguments=(Expression(column=time),))
    return Factor(f"ns({time}, {df})", expression, tuple(f"[{k + 1}]" for k in range(df)))


def _line_in_baseline(kind: str | None, time: str, zero: float) -> Node:
    """The function of time in which a parametric log baseline is linear. The splines contain the straight line."""
    if kind != "weibull":
        return name(time)
    shift = Node("number", repr(abs(zero)).removesuffix(".0"))
    return call("log", Node("binary", "-" if zero > 0 else "+", (name(time), shift)) if zero else name(time))


def _parametric(kind: str, binder: Binder, time: str, zero: float) -> Factor:
    node = _line_in_baseline(kind, time, zero)
    return Factor(str(node), binder(node))


def _beside_baseline(terms: tuple[Term, ...], line: Node, binder: Binder, time: str) -> Columns:
    """The terms' columns, coded as if the baseline's line were a term. Then drug:year has a reference level."""
    others = tuple(term for term in terms if term)
    columns = bind_columns(((), (line,), *others), binder, time)
    return columns.select(lambda factors: not _in_time_alone(factors, time))


def _strata(node: Node | None, binder: Binder, time: str) -> tuple[tuple[Factor, ...], list[np.ndarray]]:
    """The factor, if there is one, and each stratum's distinct event times."""
    assert binder.at_events is not None
    if node is None:
        return (), [binder.at_events.values(lambda frame: frame[time]).distinct()]
    expression = binder(node)
    if time in expression.variables:
        raise FormulaError(f"{node} cannot depend on {time!r}. For a baseline in steps, write cut({time}, ...).")
    levels = tuple(binder.rows.labels(expression, MAX_COLUMNS + 1).present())
    checks.within_limit("strata", len(levels), MAX_COLUMNS)

    def by_stratum(frame: Frame) -> list[np.ndarray]:
        places = as_labels(expression(frame)).positions(levels)
        return [np.unique(frame[time][places == place]) for place in range(len(levels))]

    times = [np.unique(np.concatenate(own)) for own in zip(*binder.at_events.collect(by_stratum), strict=True)]
    checks.strata_have_events(str(node), [level for level, own in zip(levels, times, strict=True) if not len(own)])
    coding = full_coding(levels)
    return (Factor(str(node), expression, coding.suffixes, coding),), times


def _in_time_alone(factors: tuple[Factor, ...], time: str) -> bool:
    return bool(factors) and all(factor.expression.variables == {time} for factor in factors)


def with_baseline(
    reader: EventReader, binder: Binder, zero: float, at_risk: tuple[float, float]
) -> tuple[Columns, Baseline]:
    """The fixed columns of the hazard, whose clock starts at ``zero``."""
    formula, kind, time = reader.formula, reader.options.baseline, str(binder.time)
    fixed = bind_columns(formula.terms, binder, time)
    own = [factors for factors in fixed.products if _in_time_alone(factors, time)]
    if own and kind is not None:
        raise FormulaError(f"baseline={kind!r} contradicts the formula's own terms in {time!r}.")
    # An automatic or stratified baseline includes the level of the hazard, whatever the formula says.
    if (not own or formula.strata) and () not in formula.terms:
        fixed = bind_columns(((), *formula.terms), binder, time)
        own = [factors for factors in fixed.products if _in_time_alone(factors, time)]
    line = _line_in_baseline(kind, time, zero)
    if not own and kind != "constant" and any(line in term for term in formula.terms):
        fixed = _beside_baseline(formula.terms, line, binder, time)
    strata, event_times = _strata(formula.strata, binder, time)
    description = " + ".join(":".join(map(_describe, factors)) for factors in own) or "constant"
    if not own and kind != "constant":
        if kind in ("weibull", "gompertz"):
            factor = _parametric(kind, binder, time, zero)
            description = f"{kind.capitalize()}, {factor.name}"
        else:
            factor = _spline(event_times, time, at_risk, kind == "penalised")
            description = "penalised " * (kind == "penalised") + _describe(factor)
        own, fixed = [(factor,)], replace(fixed, products=(*fixed.products, (factor,)))
    base = {factors: (*factors, *strata) for factors in fixed.products if not factors or factors in own}
    fixed = checked_columns(Columns(tuple(base.get(factors, factors) for factors in fixed.products), time))
    penalty = None
    if kind == "penalised" and len(root := own[0][0].expression.function.roughness_root()):
        penalty = np.kron(np.eye(len(event_times)), root)
        penalty = np.hstack([np.zeros((len(penalty), len(event_times))), penalty])
    description += f"; one for each level of {strata[0].name}" if strata else ""
    description += ", in the time since the last event" if reader.options.gap_time else ""
    return fixed, Baseline(description, tuple(Columns(tuple(base.values()), time).names), penalty)
