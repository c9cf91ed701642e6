"""Simulated studies in which a marker's residual standard deviation has a formula, and is a risk factor."""

from collections.abc import Callable
from functools import partial

import numpy as np

import jointva as jv


def _study(seed: int, varied: bool, *, is_random: bool) -> tuple[dict, dict]:
    """A yearly marker whose errors are larger in one group and, if ``is_random``, in some people."""
    rng = np.random.default_rng(seed)
    n, log_sd, spread, correlation, of_variability, log_rate, latest_entry = 400, -0.9, 0.4, 0.3, 0.8, -2.6, 0.0
    if varied:
        n = int(rng.integers(80, 601))
        log_sd, spread, correlation = rng.uniform([-1.6, 0.2, -0.6], [0.0, 0.8, 0.6])
        of_variability, log_rate = rng.uniform([-0.5, -3.8], [1.5, -2.0])
        latest_entry = rng.choice([0.0, 0.0, 2.0])

    sds = np.array([0.9, 0.2, spread])
    correlations = np.array([[1.0, 0.2, correlation], [0.2, 1.0, 0.0], [correlation, 0.0, 1.0]])
    n_effects = 3 if is_random else 2
    params = {
        ("y", "Intercept"): 0.0,
        ("y", "t"): 0.15,
        ("y", "sigma_Intercept"): log_sd,
        ("y", "sigma_x"): 0.3,
        ("death", "Intercept"): log_rate,
        ("death", "x"): 0.4,
        ("death", "t"): 0.05,
        ("death", "value(y)"): 0.7,
    }
    links = "value(y)"
    if is_random:
        links += " + variability(y)"
        params["death", "variability(y)"] = of_variability
    markers = {"y": jv.Marker("y ~ t + (t | id)", sigma="~ x + (1 | id)" if is_random else "~ x")}
    events = {"death": f"Surv({'entry, ' if latest_entry else ''}stop, dead) ~ x + t + {links}"}
    study = jv.simulate(
        markers,
        events,
        time="t",
        params=params,
        cov_re=(correlations * np.outer(sds, sds))[:n_effects, :n_effects],
        covariates={"x": np.arange(n) % 2},
        visits=np.arange(9.0),
        censoring=lambda rng, n: rng.uniform(5, 9, n),
        entry=(lambda rng, n: rng.uniform(0, latest_entry, n)) if latest_entry else None,
        seed=rng,
    )

    model = {"markers": markers, "events": events, "data": study.data, "event_data": study.event_data, "time": "t"}
    truth = {key: value for key, value in params.items() if key[1].startswith(("sigma", "value", "variability"))}
    if is_random:
        truth["y", "sd(sigma_Intercept)"] = spread
    return model, truth


KINDS: dict[str, Callable[[int, bool], tuple[dict, dict]]] = {
    "residual sd by group": partial(_study, is_random=False),
    "variability as a risk factor": partial(_study, is_random=True),
}
