"""Studies in which an illness is only found at visits: with late entry, with competing death, and unseen at death."""

from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd

import jointva as jv

ILLNESS = "Surv(entry, left, right, type='interval2') ~ t + x"
DEATH = "Surv(entry, stop, dead) ~ t + x"
TERMS = ("Intercept", "t", "x", "value(y)")
END = 8.0

STRUCTURES = {
    "entry": {"illness": (ILLNESS, None)},
    "competing": {"illness": (ILLNESS, None), "death": (DEATH, None)},
    "unseen": {
        "illness": (ILLNESS, ("well", "ill")),
        "death": (DEATH, ("well", "dead")),
        "later death": (DEATH, ("ill", "dead")),
    },
}
# By event: the log hazard's intercept, its slope in time, and the effects of x and of the marker
HAZARDS = {"illness": (-2.6, 0.1, 0.5, 0.6), "death": (-3.1, 0.1, 0.3, 0.3), "later death": (-1.6, 0.05, -0.3, 0.4)}
REPORTED = [
    ("y", "t"),
    ("illness", "x"),
    ("illness", "value(y)"),
    ("death", "value(y)"),
    ("later death", "x"),
    ("later death", "value(y)"),
]


def study(structure: str, seed: int, varied: bool) -> tuple[dict, dict]:
    """Returns the arguments of the model, with one study's tables, and the true values of the main parameters."""
    rng = np.random.default_rng(seed)
    n, gap, latest_entry, error_sd, strength, log_rate = 400, 1.5, 2.0, 0.6, 1.0, 0.0
    if varied:
        n = int(rng.integers(80, 601))
        gap = rng.uniform(0.7, 2.5)
        latest_entry = rng.uniform(0.5, 3.0)
        error_sd = rng.uniform(0.3, 1.5)
        strength = rng.uniform(0.3, 2.0)
        log_rate = rng.uniform(-0.7, 0.5)

    events = {name: jv.Event(formula, transition=states) for name, (formula, states) in STRUCTURES[structure].items()}
    params = {("y", "Intercept"): 1.0, ("y", "t"): 0.3}
    for name in events:
        intercept, slope, effect, association = HAZARDS[name]
        values = (intercept + log_rate, slope, effect, strength * association)
        params |= {(name, term): value for term, value in zip(TERMS, values, strict=True)}

    entry = np.where(rng.random(n) < 0.3, 0.0, rng.uniform(0, latest_entry, n))
    covariates = pd.DataFrame({"id": np.arange(n), "x": rng.integers(0, 2, n), "entry": entry})
    covariates["end"] = rng.uniform(0.7 * END, END, n)
    t = entry[:, None] + gap * np.arange(int(END / gap) + 1)
    visits = pd.DataFrame({"id": np.repeat(np.arange(n), t.shape[1]), "t": t.ravel()})

    markers = {"y": "y ~ t + (t | id)"}
    drawn = jv.simulate(
        markers,
        events,
        params=params,
        cov_re=[[0.8, 0.05], [0.05, 0.06]],
        cov_resid=error_sd**2,
        covariates=covariates,
        visits=visits[visits["t"] <= visits["id"].map(covariates["end"])],
        censoring="end",
        time="t",
        seed=rng,
    )
    arguments = {"markers": markers, "events": events, "data": drawn.data, "event_data": drawn.event_data, "time": "t"}
    return arguments, {key: params[key] for key in REPORTED if key in params}


KINDS: dict[str, Callable[[int, bool], tuple[dict, dict]]] = {
    "interval censoring, late entry": partial(study, "entry"),
    "interval censoring, competing death": partial(study, "competing"),
    "illness unseen before death": partial(study, "unseen"),
}
