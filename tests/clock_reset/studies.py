"""Simulated multi-state studies with clocks that restart, and their predictions written out as nested integrals."""

from functools import cache

import numpy as np
import pandas as pd
from scipy import special

import jointva as jv

MARKER = "y ~ t + (0 + t | id)"

# Two ways lead into "severe". One way out of "mild" is on gap time, and the other is not.
CHAIN = {
    "onset": ("Surv(stop, to == 'mild') ~ x + log(t) + value(y)", ("well", "mild"), "calendar"),
    "sudden": ("Surv(stop, to == 'severe') ~ t + value(y)", ("well", "severe"), "calendar"),
    "worse": ("Surv(since, stop, to == 'severe') ~ log(t) + since + value(y)", ("mild", "severe"), "gap"),
    "early": ("Surv(since, stop, to == 'dead') ~ t + value(y)", ("mild", "dead"), "calendar"),
    "late": ("Surv(start, stop, dead) ~ x + log(t) + value(y)", ("severe", "dead"), "gap"),
}
TRUTH = {
    "y": {"Intercept": 0.0, "t": 0.2},
    "onset": {"Intercept": -1.0, "x": 0.3, "log(t)": -0.2, "value(y)": 0.5},
    "sudden": {"Intercept": -2.5, "t": 0.1, "value(y)": 0.3},
    "worse": {"Intercept": -1.0, "log(t)": 0.6, "since": 0.15, "value(y)": 0.4},
    "early": {"Intercept": -2.2, "t": 0.15, "value(y)": -0.3},
    "late": {"Intercept": -1.0, "x": -0.4, "log(t)": -0.4, "value(y)": 0.6},
    "visit": {"Intercept": -0.5, "t": 0.1},
}


@cache
def chain_study(n=400, seed=1, with_visits=False):
    events = {name: jv.Event(text, transition=states, timescale=scale) for name, (text, states, scale) in CHAIN.items()}
    if with_visits:
        events["visit"] = jv.Event("Surv(start, stop, visit) ~ t", recurrent=True, linked=False)
    return jv.simulate(
        markers={"y": MARKER},
        events=events,
        time="t",
        params={name: TRUTH[name] for name in ("y", *events)},
        cov_re=0.1,
        cov_resid=0.2,
        covariates=pd.DataFrame({"x": np.arange(n) % 2}),
        visits=[0, 1, 2, 3, 4, 5],
        censoring=lambda rng, n: rng.uniform(5, 8, n),
        seed=seed,
    )


@cache
def chain_fit(with_visits=False):
    return chain_study(with_visits=with_visits).model().fit(n_threads=1)


def illness_death(n=300, seed=0):
    """One row a subject, drawn without jointva. The stay in "ill" is Weibull with a shape of 0.7."""
    rng = np.random.default_rng(seed)
    x = rng.normal(size=n)
    onset = rng.weibull(1.3, n) * 3
    death = rng.exponential(10, n)
    later_death = onset + rng.weibull(0.7, n) * 2 * np.exp(-0.5 * x)
    censoring = rng.uniform(4, 8, n)
    stop = np.minimum.reduce([onset, death, censoring])
    ill = stop == onset
    columns = {"id": np.arange(n), "x": x, "stop": stop, "ill": ill, "died_well": stop == death}
    later = {"onset": onset, "end": np.minimum(later_death, censoring), "died_ill": 1.0 * (later_death < censoring)}
    return pd.DataFrame(columns | {name: np.where(ill, values, np.nan) for name, values in later.items()})


def illness_death_model(table, later="x + log(t)", first="log(t)", later_table=None, first_scale="calendar", **options):
    """``options`` are those of the transition from "ill" to "dead"."""
    options = {"timescale": "gap"} | options
    events = {
        "illness": jv.Event(f"Surv(stop, ill) ~ {first}", transition=("well", "ill"), timescale=first_scale),
        "death": jv.Event("Surv(stop, died_well) ~ t", transition=("well", "dead"), timescale=first_scale),
        "later": jv.Event(f"Surv(onset, end, died_ill) ~ {later}", later_table, transition=("ill", "dead"), **options),
    }
    return jv.JointModel(events=events, data=table, time="t", id="id")


def rule(start, stop, n=16):
    """Nodes and weights along a new last axis. They crowd at both ends, where a Weibull hazard may be singular."""
    v, w = np.polynomial.legendre.leggauss(n)
    v = (v + 1) / 2
    width = np.asarray(stop - start)[..., None]
    return np.asarray(start)[..., None] + width * special.betainc(4, 4, v), width * w * 70 * (v * (1 - v)) ** 3


class Chain:
    """The chain's hazards under a fit, for one value of x and of the random slope."""

    def __init__(self, fit, x, slope):
        self.params = {name: fit.params[name].to_dict() for name in CHAIN}
        self.x = x
        self.slope = slope

    def hazard(self, event, t, entry):
        clock = np.maximum(t - entry, 1e-20) if CHAIN[event][2] == "gap" else t
        columns = {"Intercept": 1, "x": self.x, "t": clock, "since": entry, "value(y)": self.slope * t}
        terms = self.params[event].items()
        return np.exp(sum(value * (np.log(clock) if name == "log(t)" else columns[name]) for name, value in terms))

    def staying(self, state, entry, start, stop):
        t, weights = rule(start, stop)
        exits = [event for event in CHAIN if CHAIN[event][1][0] == state]
        return np.exp(-sum((weights * self.hazard(event, t, np.asarray(entry)[..., None])).sum(-1) for event in exits))

    def future(self, state, entry, start, stop):
        """For one in a state at the start: each state's chance at the stop, and each event's risk and rate."""
        stop = np.full(np.shape(start), stop)
        found = {state: self.staying(state, entry, start, stop)}
        t, weights = rule(start, stop)
        entered = np.asarray(entry)[..., None]
        for event, (_, (source, target), _) in CHAIN.items():
            if source != state:
                continue
            found["rate", event] = found[state] * self.hazard(event, stop, entry)
            flow = weights * self.hazard(event, t, entered)
            flow = flow * self.staying(state, entered, np.asarray(start)[..., None] + 0 * t, t)
            found["risk", event] = flow.sum(-1)
            after = {"dead": 1.0} if target == "dead" else self.future(target, t, t, stop.flat[0])
            for key, values in after.items():
                found[key] = found.get(key, 0) + (flow * values).sum(-1)
        return found


def chain_prediction(fit, x, path, landmark, time, measured=()):
    """Integrates `Chain.future` over the slope, given the events on a path of (event, time) and some (t, y)."""
    z, weights = np.polynomial.hermite_e.hermegauss(20 if measured or path else 10)
    total = {}
    total_weight = 0.0
    for slope, weight in zip(z * np.sqrt(fit.cov_re.iloc[0, 0]), weights, strict=True):
        chain = Chain(fit, x, slope)
        for t, y in measured:
            mean = fit.params["y", "Intercept"] + (fit.params["y", "t"] + slope) * t
            weight *= np.exp(-0.5 * (y - mean) ** 2 / fit.cov_resid.iloc[0, 0])
        state, entry = "well", 0.0
        for event, t in path:
            weight *= chain.staying(state, entry, entry, t) * chain.hazard(event, t, entry)
            state, entry = CHAIN[event][1][1], t
        if landmark > entry:
            weight *= chain.staying(state, entry, entry, landmark)
        total_weight += weight
        for key, value in chain.future(state, entry, landmark, time).items():
            total[key] = total.get(key, 0) + weight * value
    return {key: float(value / total_weight) for key, value in total.items()}
