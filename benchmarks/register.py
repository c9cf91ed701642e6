"""A cohort of any size in the shape of a screening register: two markers, three visits or so, late entry, a rare event.

    sim = register.simulate(100_000, seed=1)    # sim.data, sim.event_data, sim.model()

Time is (age - 40) / 10. The parameters are rounded from a fit to a simulated cohort in the shape of the mammography
register of Christoffersen et al.
"""

import numpy as np
import pandas as pd

import jointva as jv

CURVE = "ns(t, knots=[1, 2, 3], boundary_knots=[0, 4])"
BASELINE = "ns(t, knots=[2], boundary_knots=[0, 4])"
MARKERS = {name: f"{name} ~ {CURVE} + bmi + (t | id)" for name in ("dense", "fatty")}
EVENTS = {"cancer": f"Surv(entry, stop, event) ~ bmi + {BASELINE}"}
PARAMS = {
    "dense": {"Intercept": 6.75, CURVE: [-1.6, -1.4, -2.25, -1.25], "bmi": -0.6},
    "fatty": {"Intercept": 10.6, CURVE: [0.9, 0.75, 1.25, 0.75], "bmi": 1.8},
    "cancer": {"Intercept": -3.75, "bmi": 0.1, BASELINE: [1.05, 1.0], "value(dense)": 0.17, "value(fatty)": 0.05},
}
COV_RE = [
    [3.6, -0.24, -1.04, 0.11],
    [-0.24, 0.22, 0.1, -0.08],
    [-1.04, 0.1, 3.4, -0.29],
    [0.11, -0.08, -0.29, 0.25],
]
COV_RESID = [[0.3, -0.08], [-0.08, 0.25]]
MOST_VISITS = 5


def simulate(n: int, seed: int = 1, first_id: int = 1):
    """Ids run from ``first_id``, so that a very large cohort can be made in parts with different seeds."""
    rng = np.random.default_rng(seed)
    ids, entry = first_id + np.arange(n), rng.uniform(0, 3.2, n)
    women = pd.DataFrame({"id": ids, "bmi": rng.normal(size=n), "entry": entry})
    women["stop"] = entry + rng.uniform(0.4, 0.75, n)
    gaps = np.column_stack([np.zeros(n), rng.uniform(0.17, 0.26, (n, MOST_VISITS - 1))])
    invitations = pd.DataFrame({"id": np.repeat(ids, MOST_VISITS), "t": (entry[:, None] + gaps.cumsum(axis=1)).ravel()})
    return jv.simulate(
        MARKERS,
        EVENTS,
        time="t",
        params=PARAMS,
        cov_re=COV_RE,
        cov_resid=COV_RESID,
        covariates=women,
        visits=invitations,
        entry="entry",
        censoring="stop",
        seed=rng,
    )
