"""Illness-death studies in which the clock of death restarts at the illness, for the validation and stress studies."""

from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd

import jointva as jv

MARKER = "y ~ t + (t | id)"


def illness_death(seed: int, varied: bool, with_onset: bool) -> tuple[dict, dict]:
    """Returns the arguments of a model and its true values. ``with_onset`` lets the time of the illness matter too."""
    rng = np.random.default_rng(seed)
    n = int(rng.integers(80, 601)) if varied else 400
    association = rng.uniform(0, 1.5) if varied else 0.7
    shape = rng.uniform(0.5, 2) if varied else 0.7
    error_variance = rng.uniform(0.05, 1) if varied else 0.15
    log_rate = rng.uniform(-2.5, -1) if varied else -1.6
    latest_entry = rng.choice([0.0, 2.0]) if varied else 0.0

    later = {"Intercept": -1.3, "treated": -0.4, "log(t)": shape - 1, "value(y)": association}
    if with_onset:
        later["onset"] = 0.1
    parts = {
        "illness": ("Surv(entry, stop, state == 'ill') ~ treated + t", ("well", "ill"), "calendar"),
        "death": ("Surv(entry, stop, state == 'dead') ~ t", ("well", "dead"), "calendar"),
        "later death": (f"Surv(onset, stop, dead) ~ treated + log(t){' + onset' * with_onset}", ("ill", "dead"), "gap"),
    }

    def events(tables: dict) -> dict:
        return {
            name: jv.Event(formula, tables.get(name), transition=states, timescale=timescale)
            for name, (formula, states, timescale) in parts.items()
        }

    entry = rng.uniform(0, latest_entry, n) * (rng.random(n) < 0.5)
    study = jv.simulate(
        markers={"y": MARKER},
        events=events({}),
        time="t",
        params={
            "y": {"Intercept": 0.0, "t": 0.2},
            "illness": {"Intercept": log_rate, "treated": -0.3, "t": 0.05, "value(y)": 0.5},
            "death": {"Intercept": -2.8, "t": 0.1, "value(y)": 0.3},
            "later death": later,
        },
        cov_re=[[0.7, 0.02], [0.02, 0.04]],
        cov_resid=error_variance,
        covariates=pd.DataFrame({"treated": np.arange(n) % 2, "entry": entry}),
        visits=np.arange(0, 8, 0.75),
        censoring=lambda generator, size: generator.uniform(5, 8, size),
        seed=rng,
    )
    arguments = {"markers": {"y": MARKER}, "events": events(study.tables), "data": study.tables["y"], "time": "t"}
    truth = {("later death", term): value for term, value in later.items() if term != "Intercept"}
    return arguments, truth | {("illness", "value(y)"): 0.5}


KINDS: dict[str, Callable[[int, bool], tuple[dict, dict]]] = {
    "clock reset at the illness": partial(illness_death, with_onset=False),
    "clock reset, with the time of the illness": partial(illness_death, with_onset=True),
}
