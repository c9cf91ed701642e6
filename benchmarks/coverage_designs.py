"""The cells of the coverage grid: designs in which the variational bound is likely to fail, beside easy ones."""

from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

import jointva as jv

Key = tuple[str, str]

FOLLOW_UP = 5.0
LATEST_ENTRY = 4.0
FAMILY_PARAMETERS = {
    "binomial": {"Intercept": -1.0},
    "poisson": {"Intercept": -0.5},
    "negbinomial": {"Intercept": 0.5, "log(theta)": 0.7},
    "gamma": {"Intercept": 0.0, "log(shape)": 0.3},
    "beta": {"Intercept": 0.0, "log(precision)": 1.5},
    "ordinal": {"0|1": -1.0, "1|2": 1.0},
}


@dataclass(frozen=True)
class Cell:
    """One marker with a random intercept, and a death with a constant hazard that is fitted as Weibull's."""

    late_entry: bool = False
    association: float = 1.5  # per standard deviation of the random intercept
    noise: float = 1.0  # the errors' standard deviation, for a Gaussian marker
    n_visits: int = 4  # of a subject who lives to the end, evenly spaced from entry
    family: str = "gaussian"
    feature: str = ""  # "slope", "terminal frailty", "recurrent event", "detection limit" or "interval censoring"
    n_subjects: int = 500

    @property
    def name(self) -> str:
        marker = f"error sd {self.noise:g}" if self.family == "gaussian" else self.family
        facts = [self.feature, marker, f"{self.n_visits} visits", f"association {self.association:g}"]
        return ", ".join(filter(None, [*facts, "late entry" * self.late_entry]))

    @property
    def intercept_sd(self) -> float:
        return 2.0 if self.family in ("binomial", "ordinal") else 1.0

    @property
    def truth(self) -> dict[str, tuple[Key, float]]:
        """The association and the standard deviation whose intervals are judged."""
        association = (("death", "value(y)"), self.association / self.intercept_sd)
        sd = (("y", "sd(Intercept)"), self.intercept_sd)
        if self.feature == "slope":
            association, sd = (("death", "slope(y)"), 2.0), (("y", "sd(t)"), 0.4)
        elif self.feature == "terminal frailty":
            sd = (("death", "sd(frailty)"), 1.0)
        elif self.feature == "recurrent event":
            sd = (("relapse", "sd(frailty)"), 1.0)
        return {"association": association, "sd": sd}

    def _marker(self) -> tuple[jv.Marker, dict[str, float]]:
        bar = "(t | id)" if self.feature == "slope" else "(1 | id)"
        limit = 0.0 if self.feature == "detection limit" else None
        params = FAMILY_PARAMETERS.get(self.family, {"Intercept": 0.0}) | {"t": 0.1}
        return jv.Marker(f"y ~ t + {bar}", family=self.family, detection_limit=limit), params

    def _events(self) -> tuple[dict[str, jv.Event], dict[str, dict[str, float]]]:
        is_in_intervals = self.feature == "interval censoring"
        outcome = "Surv(left, right, type='interval2')" if is_in_intervals else "Surv(start, stop, dead)"
        terms = "x + value(y)" + {"slope": " + slope(y)", "terminal frailty": " + (1 | id)"}.get(self.feature, "")
        events = {"death": jv.Event(f"{outcome} ~ {terms}", baseline="weibull")}
        params = {"death": {"Intercept": -2.0, "log(t)": 0.0, "x": 0.5}}
        params["death"]["value(y)"] = self.association / self.intercept_sd
        if self.feature == "slope":
            params["death"]["slope(y)"] = 2.0
        elif self.feature == "terminal frailty":  # which is identified by a strong covariate and many events
            params["death"] |= {"Intercept": -1.0, "x": 1.0}
        elif self.feature == "recurrent event":
            events["relapse"] = jv.Event(
                "Surv(a, b, relapse) ~ value(y) + (1 | id)", recurrent=True, baseline="constant"
            )
            params["relapse"] = {"Intercept": -1.5, "value(y)": 0.5}
        return events, params

    def model(self, seed: Any) -> jv.JointModel:
        rng = np.random.default_rng(seed)
        n = self.n_subjects
        entry = rng.uniform(0, LATEST_ENTRY * self.late_entry, n)
        subjects = pd.DataFrame({"id": np.arange(n), "x": rng.normal(size=n), "entry": entry, "end": entry + FOLLOW_UP})
        times = entry[:, None] + np.linspace(0, FOLLOW_UP, self.n_visits, endpoint=False)
        marker, marker_params = self._marker()
        events, event_params = self._events()
        return jv.simulate(
            {"y": marker},
            events,
            time="t",
            params={"y": marker_params} | event_params,
            cov_re=np.diag([self.intercept_sd**2, 0.4**2][: 1 + (self.feature == "slope")]),
            cov_resid=self.noise**2 if self.family == "gaussian" else None,
            cov_frailty=1.0 if self.feature in ("terminal frailty", "recurrent event") else None,
            covariates=subjects,
            visits=pd.DataFrame({"id": np.repeat(np.arange(n), self.n_visits), "t": times.ravel()}),
            entry="entry",
            censoring="end",
            seed=rng,
        ).model()


BOTH = (False, True)
CELLS = [
    *(Cell(*levels) for levels in product(BOTH, (0.5, 1.5), (0.3, 1.0), (2, 8))),
    *(Cell(late, 0.5, noise, feature="slope") for late, noise in product(BOTH, (0.3, 1.0))),
    *(Cell(late, 1.0, 0.5, feature="terminal frailty", n_subjects=1500) for late in BOTH),
    Cell(association=1.0, feature="recurrent event"),
    Cell(feature="detection limit"),
    Cell(feature="interval censoring"),
    *(Cell(association=1.0, family=family) for family in FAMILY_PARAMETERS),
    Cell(late_entry=True, association=1.0, family="binomial"),
]
