"""Randomised trials in which a drug acts partly through a marker, with their true effects by plain Monte Carlo."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import stats

import jointva as jv

HORIZON = 4.0
COV_RE = np.array([[1.0, 0.05], [0.05, 0.06]])
MARKER = {"Intercept": 0.0, "t": 0.25, "x": 0.3, "t:drug": -0.2}
DIRECT = -0.3
OF_X = 0.5
OF_TIME = 0.1


@dataclass(frozen=True)
class Trial:
    """The log hazard is intercept + 0.1 t + 0.5 x - 0.3 drug + association * marker, for a standard normal x."""

    n: int
    intercept: float
    association: float
    noise: float  # the standard deviation of the marker's errors

    def simulate(self, n: int, seed) -> jv.Simulated:
        rng = np.random.default_rng(seed)
        patients = pd.DataFrame({"x": rng.normal(size=n), "drug": np.arange(n) % 2, "end": rng.uniform(3, 6, n)})
        death = {"Intercept": self.intercept, "t": OF_TIME, "x": OF_X, "drug": DIRECT, "value(y)": self.association}
        return jv.simulate(
            "y ~ t + x + t:drug + (t | id)",
            {"death": "Surv(stop, died) ~ t + x + drug + value(y)"},
            time="t",
            params={"y": MARKER, "death": death},
            cov_re=COV_RE,
            cov_resid=self.noise**2,
            covariates=patients,
            visits=[0, 0.5, 1, 2, 3, 4, 5],
            censoring="end",
            association="mean",
            seed=rng,
        )

    def truth(self, in_hazard: int, in_marker: int) -> dict[str, float]:
        """The risk and the restricted mean survival at the horizon. Each log hazard is a straight line in time."""
        normal = stats.norm.ppf(stats.qmc.Sobol(3, seed=1).random(1 << 16))
        x = normal[:, 0]
        level, slope = (normal[:, 1:] @ np.linalg.cholesky(COV_RE).T).T
        at_zero = self.intercept + OF_X * x + DIRECT * in_hazard + self.association * (MARKER["x"] * x + level)
        growth = OF_TIME + self.association * (MARKER["t"] + MARKER["t:drug"] * in_marker + slope)

        def survival(t: float) -> float:
            return np.exp(-np.exp(at_zero) * np.expm1(growth * t) / growth).mean()

        midpoints = (np.arange(200) + 0.5) / 200 * HORIZON
        return {"risk": 1 - survival(HORIZON), "rmst": HORIZON * np.mean([survival(t) for t in midpoints])}


DESIGNS = {
    "plain": Trial(n=400, intercept=-2.7, association=0.7, noise=0.5),
    "strong link, noisy marker": Trial(n=300, intercept=-3.2, association=1.5, noise=1.2),
    "few events": Trial(n=300, intercept=-4.5, association=0.7, noise=0.5),
}
