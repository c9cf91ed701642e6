"""Models of many shapes, each written twice: as formulas, and column by column for the oracle."""

from functools import cache

import numpy as np
import oracle
from small_cohort import cohort

import jointva as jv

ONE, LINE = ["Intercept"], ["Intercept", "t"]
FACTORS = {
    "log(t)": lambda rows: np.log(rows["t"]),
    "log(t - 2)": lambda rows: np.log(rows["t"] - 2),
    "log1p(t)": lambda rows: np.log1p(rows["t"]),
    "I(t ^ 2)": lambda rows: rows["t"] ** 2,
    "I(t > 1)": lambda rows: rows["t"] > 1,
    "pmax(t - 1, 0)": lambda rows: np.maximum(rows["t"] - 1, 0),
    "factor(g)[T.1]": lambda rows: rows["g"] == 1,
    "tenth": lambda rows: 0.1,
}
SHAPES = {}


def shape(function):
    SHAPES[function.__name__] = function
    return function


def marker(name, table, right, fixed, random, **options):
    return jv.Marker(f"{name} ~ {right}", table), oracle.Marker(name, table, fixed, random, **options)


def event(name, table, right, fixed, links=(), *, offset=None, **options):
    conditioned = options.get("delayed_entry", True) and not options.get("recurrent", False)
    return (
        jv.Event(f"Surv(start, stop, event) ~ {right}", table, **options),
        oracle.Event(name, table, fixed, list(links), offset, "(1 | id)" in right, conditioned),
    )


def both(markers, events, knots=(), **options):
    parts = ({plain.name: part for part, plain in pairs} or None for pairs in (markers, events))
    return jv.JointModel(*parts, time="t", id="id", **options), oracle.Model(
        [plain for _, plain in markers],
        [plain for _, plain in events],
        FACTORS,
        options.get("origin", 0.0),
        options.get("association") == "mean",
        knots,
    )


def line(table):
    return marker("a", table, "t + x + (t | id)", [*LINE, "x"], LINE)


def level(name, table):
    return marker(name, table, "t + (1 | id)", LINE, ONE)


@cache
def fitted(name, likelihood="gva"):
    model, plain = SHAPES[name]()
    return model.fit(likelihood), plain


@shape
def one_marker():
    data = cohort()
    return both([line(data.visits)], [event("death", data.deaths, "x + log(t)", [*ONE, "x", "log(t)"], ["value(a)"])])


@shape
def three_schedules():
    data = cohort()
    death = event("death", data.deaths, "t", LINE, ["value(a)", "value(b)", "value(c)"])
    return both([line(data.visits), level("b", data.visits), level("c", data.extra)], [death])


@shape
def diagonal_errors_and_blocks():
    data = cohort()
    death = event("death", data.deaths, "x", [*ONE, "x"], ["value(a)", "value(b)"], baseline="constant")
    return both([line(data.visits), level("b", data.visits)], [death], cov_resid="diagonal", cov_re="blocks")


@shape
def double_bar():
    data = cohort()
    markers = [marker("a", data.visits, "t + (t || id)", LINE, LINE), level("b", data.visits)]
    return both(markers, [event("death", data.deaths, "1", LINE, ["value(a)", "value(b)"], baseline="gompertz")])


@shape
def value_slope_and_area():
    data, links = cohort(), ["value(a)", "slope(a)", "area(b)"]
    death = event("death", data.deaths, "t + " + " + ".join(links), LINE, links)
    return both([line(data.visits), level("b", data.visits)], [death])


@shape
def curved_random_effect():
    data, links = cohort(), ["slope(a)", "area(a)"]
    curved = marker("a", data.visits, "t + I(t^2) + (log1p(t) | id)", [*LINE, "I(t ^ 2)"], [*ONE, "log1p(t)"])
    return both([curved], [event("death", data.deaths, "t + slope(a) + area(a)", LINE, links)])


@shape
def interacting_associations():
    data, links = cohort(), ["value(a)", "value(a):factor(g)[T.1]", "value(a):t", "x:slope(a)"]
    right = "t + value(a) + value(a):factor(g) + value(a):t + x:slope(a)"
    return both([line(data.visits)], [event("death", data.deaths, right, LINE, links)])


@shape
def mean_association():
    data, links = cohort(), ["value(a)", "slope(a)", "area(a)", "value(a):g"]
    fixed = [*LINE, "I(t ^ 2)", "dose", "t:x"]
    a = marker("a", data.visits, "t + I(t^2) + dose + t:x + offset(g) + (t | id)", fixed, LINE, offset="g")
    return both([a], [event("death", data.deaths, "t + " + " + ".join(links), LINE, links)], association="mean")


@shape
def random_effect_of_a_changing_covariate():
    data, links = cohort(), ["value(a)", "area(a)"]
    a = marker("a", data.visits, "t + dose + (dose | id)", [*LINE, "dose"], [*ONE, "dose"])
    return both([a], [event("death", data.deaths, "t + value(a) + area(a)", LINE, links)])


@shape
def recurrent_with_frailty():
    data = cohort()
    death = event("death", data.deaths, "t", LINE, ["value(a)"])
    relapse = event("relapse", data.relapses, "log(t) + (1 | id)", [*ONE, "log(t)"], ["value(a)"], recurrent=True)
    return both([line(data.visits)], [death, relapse])


@shape
def correlated_frailties_without_markers():
    data = cohort()
    odd = data.relapses.assign(event=data.relapses["event"] * (np.arange(len(data.relapses)) % 2))
    even = data.relapses.assign(event=data.relapses["event"] - odd["event"])
    tables = {"odd": odd, "even": even, "death": data.deaths}
    rights = {"odd": "t + (1 | id)", "even": "t + (1 | id)", "death": "t"}
    return both([], [event(name, tables[name], rights[name], LINE, recurrent=name != "death") for name in tables])


@shape
def competing():
    data = cohort()
    death = event("death", data.deaths, "x + t + value(a) + value(b)", [*LINE, "x"], ["value(a)", "value(b)"])
    dropout = event("dropout", data.dropouts, "g + value(a)", [*ONE, "g", "log(t)"], ["value(a)"], baseline="weibull")
    return both([line(data.visits), level("b", data.visits)], [death, dropout])


@shape
def changing_covariates_effects_and_offsets():
    data = cohort()
    fixed = [*ONE, "w", "pmax(t - 1, 0)", "x:t", "g:I(t > 1)"]
    right = "w + g + pmax(t - 1, 0) + x:t + g:I(t > 1) + offset(0.1 * w * t) + value(a) + value(a):w"
    death = event("death", data.split, right, [*fixed, "g"], ["value(a)", "value(a):w"], offset="tenth:w:t")
    return both([line(data.visits)], [death], knots=(1.0,), association="deviation")


@shape
def subjects_absent_from_a_marker():
    data = cohort()
    markers = [line(data.visits[data.visits["id"] % 5 > 0]), level("c", data.extra[data.extra["id"] % 3 > 0])]
    return both(markers, [event("death", data.deaths, "t", LINE, ["value(a)", "value(c)"])], association="mean")


@shape
def late_entry():
    data = cohort(late=True)
    death = event("death", data.split, "w + log(t)", [*ONE, "w", "log(t)"], ["value(a)"])
    return both([line(data.visits)], [death])


@shape
def late_entry_not_conditioned():
    data = cohort(late=True)
    return both([line(data.visits)], [event("death", data.deaths, "t", LINE, ["value(a)"], delayed_entry=False)])


@shape
def late_entry_with_competing_and_recurrent_events():
    data = cohort(late=True)
    events = [
        event("death", data.deaths, "x + t", [*LINE, "x"], ["value(a)"]),
        event("dropout", data.dropouts, "1", ONE, ["value(a)"], baseline="constant"),
        event("relapse", data.relapses, "t + (1 | id)", LINE, ["value(a)"], recurrent=True),
    ]
    return both([line(data.visits)], events)


@shape
def late_entry_after_a_later_origin():
    data, links = cohort(late=True, origin=2.0), ["value(a)", "area(a)"]
    a = marker("a", data.visits, "t + dose + (t | id)", [*LINE, "dose"], LINE)
    death = event("death", data.deaths, "value(a) + area(a)", [*ONE, "log(t - 2)"], links, baseline="weibull")
    return both([a], [death], origin=2.0, association="mean")
