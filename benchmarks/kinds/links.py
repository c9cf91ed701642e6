"""Simulated studies with each kind of link between a marker and a hazard, and with a frailty that two events share."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

import jointva as jv

FEWEST_EVENTS = 25


class Link(NamedTuple):
    """A hazard's associations with a marker y, and perhaps with a Gaussian marker z or a binary one b."""

    terms: str
    truth: dict[str, float]
    other_marker: str | None = None
    log_rate: float = -2.6
    error_sd: float = 0.5


SPLINE = "ns(value(y), knots=[0, 1], boundary_knots=[-2, 3])"
LINKS = {
    "lag": Link("value(y, lag=1)", {"value(y, lag=1)": 0.8}),
    "window": Link("area(y, window=2)", {"area(y, window=2)": 0.4}),
    "change": Link("value(y) + change(y, window=1)", {"value(y)": 0.5, "change(y, window=1)": 1.5}),
    "random effects": Link("ranef(y)", {"ranef(y)[Intercept]": 0.6, "ranef(y)[t]": 2.5}),
    "linear combination": Link("I(value(y) - value(z))", {"I(value(y) - value(z))": 0.7}, "z"),
    "U shape": Link("value(y) + I(value(y)^2)", {"value(y)": -0.2, "I(value(y) ^ 2)": 0.25}),
    "strong U shape, noisy marker": Link(
        "value(y) + I(value(y)^2)", {"value(y)": -0.3, "I(value(y) ^ 2)": 0.5}, error_sd=1.0
    ),
    "spline": Link(SPLINE, {f"{SPLINE}[1]": 0.2, f"{SPLINE}[2]": 1.0, f"{SPLINE}[3]": 2.0}),
    "probability of a binary marker": Link("plogis(value(b))", {"plogis(value(b))": 2.0}, "b", log_rate=-3.4),
    "product of two markers": Link(
        "value(y) * value(z)", {"value(y)": 0.4, "value(z)": -0.3, "value(y):value(z)": 0.3}, "z"
    ),
}


def uniform(low: float, high: float) -> Callable[[np.random.Generator, int], np.ndarray]:
    return lambda rng, n: rng.uniform(low, high, n)


def linked_study(link: Link, seed: int, varied: bool) -> tuple[dict, dict]:
    """Yearly visits and up to eight years of follow-up. ``varied`` draws the size, noise, strength and entry too."""
    rng = np.random.default_rng(seed)
    while True:
        n, error_sd, strength, log_rate, latest_entry = 400, link.error_sd, 1.0, link.log_rate, 0.0
        if varied:
            n = int(rng.integers(80, 601))
            error_sd, strength, log_rate = rng.uniform([0.2, 0.0, log_rate - 1], [1.0, 1.6, log_rate + 0.5])
            latest_entry = rng.choice([0.0, 0.0, 2.0])

        markers = {"y": jv.Marker("y ~ t + x + (t | id)")}
        params = {("y", "Intercept"): 0.0, ("y", "t"): 0.1, ("y", "x"): 0.3}
        cov_re = np.array([[0.8, 0.03, 0.2], [0.03, 0.04, 0.0], [0.2, 0.0, 0.6]])
        if link.other_marker == "b":
            markers = {"b": jv.Marker("b ~ t + (1 | id)", family="binomial")}
            params = {("b", "Intercept"): -0.5, ("b", "t"): 0.1}
            covariances = {"cov_re": 4.0}
        elif link.other_marker == "z":
            markers["z"] = jv.Marker("z ~ t + (1 | id)")
            params |= {("z", "Intercept"): 0.2, ("z", "t"): -0.05}
            covariances = {"cov_re": cov_re, "cov_resid": error_sd**2 * np.eye(2)}
        else:
            covariances = {"cov_re": cov_re[:2, :2], "cov_resid": error_sd**2}

        truth = {("death", term): strength * value for term, value in link.truth.items()}
        params |= {("death", "Intercept"): log_rate, ("death", "x"): 0.4, ("death", "t"): 0.05} | truth
        events = {"death": f"Surv({'entry, ' if latest_entry else ''}stop, dead) ~ x + t + {link.terms}"}
        model = {"markers": markers, "events": events, "time": "t", "association": "mean"}
        study = jv.simulate(
            **model,
            **covariances,
            params=params,
            covariates={"x": np.arange(n) % 2},
            visits=np.arange(8.0),
            censoring=uniform(4, 8),
            entry=uniform(0, latest_entry) if latest_entry else None,
            seed=rng,
        )
        if study.event_data["dead"].sum() >= FEWEST_EVENTS:
            return model | {"data": study.data, "event_data": study.event_data}, truth


def joint_frailty(seed: int, varied: bool) -> tuple[dict, dict]:
    """Relapses and death, which has a multiple of the relapses' log frailty."""
    rng = np.random.default_rng(seed)
    n, sd, coefficient, log_rate, latest_entry = 400, 0.9, 0.8, -0.7, 0.0
    if varied:
        n = int(rng.integers(100, 601))
        sd, coefficient, log_rate = rng.uniform([0.5, -0.5, -1.2], [1.3, 1.5, 0.0])
        latest_entry = rng.choice([0.0, 0.0, 1.0])
    events = {
        "relapse": jv.Event("Surv(start, stop, relapse) ~ x + (1 | id)", recurrent=True, baseline="constant"),
        "death": jv.Event("Surv(start, stop, dead) ~ x + frailty(relapse)", baseline="weibull"),
    }
    truth = {("relapse", "x"): 0.3, ("death", "x"): 0.4, ("death", "frailty(relapse)"): coefficient}
    baselines = {("relapse", "Intercept"): log_rate, ("death", "Intercept"): -2.4, ("death", "log(t)"): 0.2}
    study = jv.simulate(
        events=events,
        time="t",
        params=truth | baselines,
        cov_frailty=sd**2,
        covariates={"x": np.arange(n) % 2},
        censoring=uniform(3, 6),
        entry=uniform(0, latest_entry) if latest_entry else None,
        seed=rng,
    )
    with_tables = {
        name: jv.Event(event.formula, study.tables[name], recurrent=event.recurrent, baseline=event.baseline)
        for name, event in events.items()
    }
    return {"events": with_tables, "time": "t", "id": "id"}, truth | {("relapse", "sd(frailty)"): sd}


KINDS: dict[str, Callable[[int, bool], tuple[dict, dict]]] = {
    **{label: partial(linked_study, link) for label, link in LINKS.items()},
    "one frailty for relapses and death": joint_frailty,
}
