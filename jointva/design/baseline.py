"""The baseline hazard of an event whose formula has no term in time alone, and words for any baseline."""

from dataclasses import dataclass

import numpy as np

from ..formula.bases import Basis, ns, quantiles
from ..formula.columns import Columns, Factor
from ..formula.expressions import Binder, Expression
from ..formula.syntax import Node, call, name

BASELINES = (None, "spline", "constant", "weibull", "gompertz")


@dataclass(frozen=True)
class Baseline:
    description: str
    products: tuple[tuple[Factor, ...], ...]


def _describe(factor: Factor) -> str:
    basis = factor.expression.function
    if not isinstance(basis, Basis) or basis.boundary is None:
        return factor.name
    knots = ", ".join(f"{knot:.4g}" for knot in basis.knots) or "none"
    return (
        f"{factor.name.partition('(')[0]} spline, knots {knots}, boundaries {basis.boundary[0]:.4g} and "
        f"{basis.boundary[1]:.4g}"
    )


def describe_terms(fixed: Columns) -> Baseline:
    own = fixed.select(lambda factors: bool(factors) and all(f.expression.variables <= {fixed.time} for f in factors))
    return Baseline(" + ".join(":".join(map(_describe, factors)) for factors in own.products), own.products)


def _default_spline(event_times: np.ndarray, time: str, at_risk: tuple[float, float]) -> Factor:
    """One more column for each doubling of the distinct event times from 16 to 512.

    The boundaries are those of the time at risk. Where nobody is at risk near the origin, as on
    the age scale, the log hazard there is then a straight line rather than a free cubic.
    """
    distinct = np.unique(event_times)  # knots on tied times would crowd, and let the hazard grow a spike there
    df = int(np.clip(np.log2(len(distinct)) - 2, 1, 7))
    knots = quantiles(distinct, np.arange(1, df) / df)
    basis = ns(event_times, np.array(at_risk), knots=knots)
    suffixes = tuple(f"[{k + 1}]" for k in range(len(knots) + 1))
    return Factor(
        f"ns({time}, {len(suffixes)})", Expression(function=basis, arguments=(Expression(column=time),)), suffixes
    )


def choose_baseline(
    kind: str | None, binder: Binder, time: str, origin: float, at_risk: tuple[float, float]
) -> Baseline:
    if kind == "constant":
        return Baseline("constant", ())
    if kind in (None, "spline"):
        spline = _default_spline(binder.frame[time], time, at_risk)
        return Baseline(_describe(spline), ((spline,),))
    node = name(time)
    if kind == "weibull":
        shift = Node("number", repr(abs(origin)).removesuffix(".0"))
        node = call("log", Node("binary", "-" if origin > 0 else "+", (node, shift)) if origin else node)
    return Baseline(f"{str(kind).capitalize()}, {node}", ((Factor(str(node), binder(node)),),))
