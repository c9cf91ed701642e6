"""Studies in which the variational bound is far from maximum likelihood, and one in which it is not."""

from functools import cache

import numpy as np
import pandas as pd

import jointva as jv


def tables(seed=0, n=600, association=1.5, noise=1.0, latest_entry=4.0, frailty=0.0):
    """Simulates a random intercept that is measured twice, and a constant hazard, for those who survive to entry."""
    rng = np.random.default_rng(seed)
    level, x, z = rng.normal(size=(3, 6 * n))
    entry = rng.uniform(0, latest_entry, 6 * n)
    life = rng.exponential(size=6 * n) / np.exp(-1.5 + association * level + x + frailty * rng.normal(size=6 * n))
    people = pd.DataFrame({"level": level, "x": x, "z": z, "entry": entry, "stop": np.minimum(life, entry + 5)})
    people = people.assign(dead=life < entry + 5)[life > entry].head(n).reset_index(names="id")
    rows = pd.concat([people.assign(t=people["entry"] + wait) for wait in (0, 2)]).query("t <= stop")
    return rows.assign(y=rows["level"] + rng.normal(0, noise, len(rows)))


def study(rows, terms="x", baseline="constant", **options):
    """Returns the joint model for rows from `tables`."""
    death = jv.Event(f"Surv(entry, stop, dead) ~ {terms}", baseline=baseline)
    return jv.JointModel("y ~ 1 + (1 | id)", {"death": death}, rows, time="t", **options)


def sparse_binary():
    """Returns a model of two binary measurements a subject, with a large random intercept."""
    rng = np.random.default_rng(1)
    subject = np.repeat(np.arange(600), 2)
    y = 2.5 * rng.normal(size=600)[subject] + rng.logistic(size=len(subject)) > 1
    marker = jv.Marker("y ~ 1 + (1 | id)", family="binomial")
    return jv.JointModel(marker, data={"id": subject, "t": 0 * subject, "y": y}, time="t")


LOOSE = {
    "late entry": cache(lambda: study(tables())),
    "terminal frailty": cache(lambda: study(tables(0, 800, 1.0, 0.5, 0.0, 1.0), "x + (1 | id)", "weibull")),
    "sparse binary": cache(sparse_binary),
}
sound = cache(lambda: study(tables(association=0.5, noise=0.5)))


def largest_shift(fit, other):
    """Returns the most that two fits differ in any reported parameter, in the first one's standard errors."""
    components = fit.variance_components().dropna()
    by_components = (other.variance_components()["estimate"] - components["estimate"]) / components["se"]
    return max(((other.params - fit.params) / fit.bse).abs().max(), by_components.abs().max())
