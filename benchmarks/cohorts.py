"""Simulated models that are large in one way: markers, visits or recurrent events."""

import numpy as np

import jointva as jv


def many_markers(n_markers: int, n: int, visits=1.5, censoring: float = 5.0):
    """Correlated intercepts, slopes and errors, with every marker in the hazard."""
    rng = np.random.default_rng(1)
    names = [f"y{k}" for k in range(n_markers)]
    params = {name: {"Intercept": rng.normal(), "t": 0.2 * rng.normal(), "x": 0.5} for name in names}
    params["death"] = {"Intercept": -2.5, "t": 0.1, "x": 0.3}
    params["death"] |= {f"value({name})": rng.choice([-0.7, 0.7]) / np.sqrt(n_markers) for name in names}
    sd = np.tile([1.0, 0.25], n_markers)
    return jv.simulate(
        {name: f"{name} ~ t + x + (t | id)" for name in names},
        {"death": "Surv(stop, death) ~ t + x"},
        time="t",
        params=params,
        cov_re=np.corrcoef(rng.normal(size=(2 * n_markers, 6 * n_markers + 4))) * np.outer(sd, sd),
        cov_resid=0.25 * (0.2 + 0.8 * np.eye(n_markers)),
        covariates={"id": np.arange(n), "x": rng.normal(size=n)},
        visits=visits,
        censoring=censoring,
        seed=rng,
    )


def many_visits(n_visits: int, n: int = 2000):
    """Two markers; a subject who lives to the end has ``n_visits``."""
    return many_markers(2, n, np.linspace(0, 2, n_visits, endpoint=False), 2.0)


def many_recurrences(n_rows: int, rows_each: int = 20):
    """About ``n_rows`` start-stop rows, from ever more subjects."""
    n = n_rows // rows_each
    level = np.log((rows_each - 1) / 5) - 0.25
    return jv.simulate(
        {"y": "y ~ t + (t | id)"},
        {"attack": jv.Event("Surv(start, stop, attack) ~ log(t) + value(y) + (1 | id)", recurrent=True)},
        time="t",
        params={"y": {"Intercept": 0.0, "t": 0.2}, "attack": {"Intercept": level, "log(t)": 0.1, "value(y)": 0.3}},
        cov_re=[[1.0, 0.0], [0.0, 0.05]],
        cov_resid=[[0.25]],
        cov_frailty=[[0.2]],
        n=n,
        visits=[0, 1, 2, 3, 4],
        censoring=5,
        seed=1,
    )
