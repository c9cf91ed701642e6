"""Each kind of association, as a formula and written out."""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np
from links.written_out import Likelihood, model, simulate
from scipy.special import expit


class Case(NamedTuple):
    terms: str
    columns: Callable  # of (curves, t): what each coefficient multiplies
    alpha: tuple  # the true coefficients
    kinks: tuple = ()
    with_b: bool = False
    association: str | None = None
    late: bool = False


def _cube(x):
    return np.maximum(x, 0) ** 3


LINEAR = {
    "lag": Case("value(a, lag=1)", lambda c, t: [c.a(t - 1)], (0.8,), (1,), association="mean", late=True),
    "lag of a deviation": Case("value(a, lag=1.5):x", lambda c, t: [c.a(t - 1.5) * c.x], (0.8,), (1.5,)),
    "lagged slope": Case("value(a) + slope(a, lag=2)", lambda c, t: [c.a(t), c.slope + 0 * t], (0.5, 1.0), (2,)),
    "window": Case(
        "area(a, window=2)", lambda c, t: [c.area(t) - c.area(t - 2)], (0.5,), (2,), association="mean", late=True
    ),
    "window that ends earlier": Case(
        "area(a, window=1, lag=0.5)", lambda c, t: [c.area(t - 0.5) - c.area(t - 1.5)], (0.8,), (0.5, 1.5)
    ),
    "change": Case(
        "change(a, window=1) + change(a)",
        lambda c, t: [c.a(t) - c.a(t - 1), c.a(t) - c.a(0)],
        (1.0, 0.3),
        (1,),
        association="mean",
    ),
    "ranef": Case("ranef(a)", lambda c, t: [c.effects[:, 0] + 0 * t, c.effects[:, 1]], (0.7, 1.5), late=True),
    "combination": Case(
        "I((value(a) - 2 * value(b, lag=1)) / log(2) + 3):x + ranef(a)[t]",
        lambda c, t: [c.effects[:, 1], ((c.a(t) - 2 * c.b(t - 1)) / np.log(2) + 3) * c.x],
        (1.0, 0.2),
        (1,),
        with_b=True,
        association="mean",
    ),
}
NON_LINEAR = {
    "U shape": Case("value(a) + I(value(a)^2)", lambda c, t: [c.a(t), c.a(t) ** 2], (-0.2, 0.3), late=True),
    "cap": Case("I((value(a) - 1)^2):x + slope(a)", lambda c, t: [c.slope, (c.a(t) - 1) ** 2 * c.x], (1.0, -0.4)),
    "logistic": Case("plogis(2 * value(a, lag=1))", lambda c, t: [expit(2 * c.a(t - 1))], (2.0,), (1,), late=True),
    "corner": Case("value(a) + abs(slope(a))", lambda c, t: [c.a(t), np.abs(c.slope)], (0.4, 2.0)),
    "spline": Case(
        "rcs(value(a), [-1, 0.5, 2])",
        lambda c, t: [c.a(t), (_cube(c.a(t) + 1) - 2 * _cube(c.a(t) - 0.5) + _cube(c.a(t) - 2)) / 9],
        (-0.5, 1.0),
    ),
    "product": Case(
        "value(a) * value(b)", lambda c, t: [c.a(t), c.b(t), c.a(t) * c.b(t)], (0.2, -0.3, 0.5), with_b=True, late=True
    ),
    "function of a difference": Case(
        "I(exp((value(a) - value(b)) / 3))", lambda c, t: [np.exp((c.a(t) - c.b(t)) / 3)], (1.0,), with_b=True
    ),
}
CASES = LINEAR | NON_LINEAR


@cache
def data_of(name, n=90):
    case = CASES[name]

    def log_hazard(curves, t):
        return (
            -2.4
            + 0.3 * curves.x
            + sum(a * column for a, column in zip(case.alpha, case.columns(curves, t), strict=True))
        )

    return simulate(log_hazard, seed=list(CASES).index(name), n=n, late=case.late)


def model_of(name):
    case = CASES[name]
    return model(
        case.terms,
        data_of(name),
        case.with_b,
        association=case.association or (None if name in NON_LINEAR else "deviation"),
    )


@cache
def fitted(name, likelihood="exact"):
    return model_of(name).fit(likelihood=likelihood)


def written_out(name, fit, params=None):
    case = CASES[name]
    return Likelihood(fit, case.columns, name in NON_LINEAR or case.association == "mean", case.kinks, params)
