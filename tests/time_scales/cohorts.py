"""Cohorts drawn in closed form, without the package, and a way to hear what a call warns of."""

import warnings

import numpy as np
import pandas as pd

import jointva as jv

PBC = jv.datasets.load_pbc2()
PBC_BY_AGE = PBC.assign(attained=PBC["age"] + PBC["year"], exit=PBC["age"] + PBC["years"])


def warnings_of(function, *arguments, **options):
    """The texts of the package's warnings during a call."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        function(*arguments, **options)
    return [str(warning.message) for warning in caught if issubclass(warning.category, jv.JointVAWarning)]


def errors_from(fit, key, truth):
    """How many standard errors an estimate lies from the truth."""
    return abs(fit.params[key] - truth) / fit.bse[key]


def register(n, curve_starts="at 50", association=1.0, slope_sd=0.1, log_rate=-3.5, seed=0):
    """Survivors enter between 50 and 75, and are followed for ten years. Their lines start "at 50" or "at entry"."""
    rng = np.random.default_rng(seed)
    level = rng.normal(size=5 * n)
    slope = rng.normal(0, slope_sd, 5 * n)
    entry = rng.uniform(50, 75, 5 * n)
    start = entry if curve_starts == "at entry" else np.full(5 * n, 50.0)
    first_rate = np.exp(log_rate + 0.08 * (start - 50) + association * level)
    growth = 0.08 + association * slope
    reach = 1 + rng.exponential(size=5 * n) * growth / first_rate  # a falling hazard may never get there
    death = np.where(reach > 0, start + np.log(np.abs(reach)) / growth, np.inf)
    subjects = pd.DataFrame({"entry": entry, "exit": np.minimum(death, entry + 10), "dead": death < entry + 10})
    subjects = subjects.assign(level=level, slope=slope, start=start)[death > entry].head(n).reset_index(names="id")
    visits = pd.concat([subjects.assign(age=subjects["entry"] + years) for years in range(0, 10, 2)])
    visits = visits.query("age <= exit")
    curve = visits["level"] + visits["slope"] * (visits["age"] - visits["start"])
    return visits.assign(y=rng.normal(curve, 0.3))[["id", "entry", "exit", "dead", "age", "y"]]


def renewals(n, seed=0):
    """Weibull gaps of shape 2 from time 0, seen from an entry between 1 and 3 until 5. ``last`` is the event before."""
    rng = np.random.default_rng(seed)
    gaps = rng.weibull(2, (n, 20))
    stop = gaps.cumsum(axis=1)
    last = np.column_stack([np.zeros(n), stop[:, :-1]])
    start = np.maximum(last, rng.uniform(1, 3, (n, 1)))
    columns = {"start": start, "stop": np.minimum(stop, 5), "event": stop < 5, "last": last}
    rows = pd.DataFrame(
        {"id": np.repeat(np.arange(n), 20)} | {name: values.ravel() for name, values in columns.items()}
    )
    return rows.query("start < stop").reset_index(drop=True)


def illness_and_death(n, seed=0):
    """The visits, and the rows in each state, of those alive at an entry between 0 and 4. Follow-up ends at 7.

    The marker has a mean of zero, and its associations with onset, direct death and later death are 0.4, 0.3 and 1.
    """
    rng = np.random.default_rng(seed)
    level = rng.normal(size=n)
    onset = rng.exponential(np.exp(0.7 - 0.4 * level))
    direct = rng.exponential(np.exp(2.5 - 0.3 * level))
    death = np.where(onset < direct, onset + rng.exponential(np.exp(0.7 - level)), direct)
    subjects = pd.DataFrame({"id": range(n), "entry": rng.uniform(0, 4, n), "onset": onset, "death": death})
    subjects = subjects.query("entry < death")
    well = subjects.query("entry < onset").assign(stop=lambda rows: rows[["onset", "death"]].min(axis=1).clip(upper=7))
    ill = subjects.query("onset < death and onset < 7")
    ill = ill.assign(start=ill[["entry", "onset"]].max(axis=1), stop=ill["death"].clip(upper=7))
    visits = pd.concat([subjects.assign(t=subjects["entry"] + k) for k in range(4)]).query("t < death")
    return visits.assign(y=rng.normal(level[visits["id"]], 0.5))[["id", "t", "y"]], well, ill


def illness_model(visits, well, ill, **options):
    options = {"baseline": "constant"} | options
    events = {
        "onset": jv.Event("Surv(entry, stop, stop == onset) ~ 1", well, transition=("well", "ill"), **options),
        "direct": jv.Event("Surv(entry, stop, stop == death) ~ 1", well, transition=("well", "dead"), **options),
        "later": jv.Event("Surv(start, stop, stop == death) ~ 1", ill, transition=("ill", "dead"), **options),
    }
    return jv.JointModel("y ~ 1 + (1 | id)", events, visits, time="t")
