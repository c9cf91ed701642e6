"""A trial with late entry, a strong association and about twenty events. Its hazards are proportional."""

import numpy as np
import pandas as pd

import jointva as jv


def trial(seed):
    return jv.simulate(
        markers={"m": "y ~ t + t:trt + (t | id)"},
        events={"d": jv.Event("Surv(entry, exit, dead) ~ trt + value(m)", baseline="weibull")},
        time="t",
        association="mean",
        params={
            "m": {"Intercept": 0, "t": 0.3, "t:trt": -0.3},
            "d": {"Intercept": -7, "log(t)": 0, "trt": -0.5, "value(m)": 2},
        },
        cov_re=[[1, 0], [0, 0.09]],
        cov_resid=0.3,
        visits=[0, 1, 2, 3, 4],
        censoring=5,
        entry=lambda rng, n: rng.uniform(0, 2, n),
        covariates=pd.DataFrame({"trt": np.tile([0, 1], 100)}),
        seed=seed,
    )
