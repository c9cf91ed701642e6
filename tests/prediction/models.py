"""Fits of every kind, on small simulated cohorts."""

from functools import cache

import numpy as np
import pandas as pd
from scipy.special import expit
from small_cohort import cohort

import jointva as jv

DATA, LATE = cohort(150), cohort(150, late=True)
LINE, SURV = "a ~ t + x + (t | id)", "Surv(start, stop, event) ~ "
ILLNESS = {"onset": ("healthy", "ill"), "death": ("healthy", "dead"), "late_death": ("ill", "dead")}


def own(table, subject):
    return table[table["id"] == subject]


def fitted(markers, events, visits=DATA.visits, deaths=DATA.deaths, **options):
    return jv.JointModel(markers, events, visits, deaths, time="t", id="id", **options).fit()


@cache
def simple():
    return fitted(LINE, {"death": SURV + "x + log(t)"})


def competing_model(data=LATE, **options):
    events = {
        "death": jv.Event(SURV + "x + t + value(a) + value(b)", data.deaths),
        "dropout": jv.Event(SURV + "g + value(a)", data.dropouts, baseline="constant"),
    }
    return jv.JointModel([LINE, "b ~ t + g + (1 | id)"], events, data.visits, time="t", **options)


@cache
def competing():
    return competing_model().fit()


@cache
def recurrent(timescale="calendar", baseline="t"):
    options = {"recurrent": True, "timescale": timescale, "previous": "start" if timescale == "gap" else None}
    relapse = jv.Event(SURV + f"{baseline} + value(a) + (1 | id)", LATE.relapses, **options)
    return fitted(LINE, {"death": SURV + "x + t", "relapse": relapse}, LATE.visits, LATE.deaths)


@cache
def illness_tables():
    """The cohort's deaths become onsets of an illness, after which the hazard of death is high."""
    rng, healthy = np.random.default_rng(5), DATA.deaths
    ill = healthy[healthy["event"] == 1]
    level = DATA.visits.groupby("id")["a"].mean().reindex(ill["id"]).fillna(1).to_numpy()
    death = ill["stop"] + rng.exponential(np.exp(0.6 - 0.3 * level - 0.4 * ill["g"]))
    late = ill.assign(start=ill["stop"], stop=np.minimum(death, 4.5), event=(death < 4.5).astype(int))
    return {"onset": healthy, "death": DATA.dropouts, "late_death": late}


def illness_model(late="g + t", declared=True):
    formulas = {"onset": "x + log(t)", "death": "t", "late_death": late}
    events = {
        name: jv.Event(SURV + formulas[name], table, transition=ILLNESS[name] if declared else None)
        for name, table in illness_tables().items()
    }
    return jv.JointModel(LINE, events, DATA.visits, time="t")


@cache
def illness():
    return illness_model().fit()


def with_response(family):
    """The visits with a further marker y, which follows the subject's level of b."""
    rng, visits = np.random.default_rng(3), DATA.visits
    eta = (1.5 * visits.groupby("id")["b"].transform("mean").fillna(-1) + 1.2 + 0.2 * visits["t"]).to_numpy()
    y = {
        "binomial": lambda: rng.binomial(1, expit(eta)),
        "poisson": lambda: rng.poisson(np.exp(eta)),
        "negbinomial": lambda: rng.poisson(rng.gamma(2, np.exp(eta) / 2)),
        "gamma": lambda: rng.gamma(2, np.exp(eta) / 2),
        "beta": lambda: rng.beta(8 * expit(eta), 8 * expit(-eta)).clip(1e-6, 1 - 1e-6),
        "ordinal": lambda: np.searchsorted([-1, 0, 1.5], eta + rng.logistic(size=len(eta))),
        "gaussian": lambda: np.maximum(eta + rng.normal(size=len(eta)), 0.0),
    }[family]()
    return visits.assign(y=y.astype(float))


@cache
def of_family(family):
    y = jv.Marker("y ~ t + (1 | id)", family=family, detection_limit=0.0 if family == "gaussian" else None)
    return fitted(["a ~ t + (1 | id)", y], {"death": SURV + "x + t"}, with_response(family))


@cache
def intervals():
    deaths = DATA.deaths
    left = np.where(deaths["event"] == 1, np.floor(2 * deaths["stop"]) / 2, deaths["stop"])
    table = deaths.assign(left=left, right=np.where(deaths["event"] == 1, left + 0.5, np.nan))
    return fitted(LINE, {"death": "Surv(left, right, type='interval2') ~ x + t"}, deaths=table), table


def by_label(table, label, value):
    return table.set_index(label)[value].to_dict()


def assert_same(found, expected, tolerance=1e-9):
    pd.testing.assert_frame_equal(found.reset_index(drop=True), expected.reset_index(drop=True), rtol=0, atol=tolerance)
