"""The four simulation studies of Christoffersen et al., and the figures that they report.

The paper gives everything but the coefficients of the mean curve and of the baseline hazard. Ours are chosen to come
close to its share of censoring (42.4%) and its visits a subject (3.83 with one marker, 4.8 with two).

Two things differ. The visit process is fitted with its true baseline, log(t), where the paper has a spline in log
time. And entry times are uniform among those who enter, where the paper draws them before rejecting the dead.
"""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

import jointva as jv

Key = tuple[str, str]

CURVE = "ns(t, knots=[1, 2, 3, 4], boundary_knots=[0, 5])"
BASELINE = "ns(t, knots=[2], boundary_knots=[0, 5])"
RANDOM_SPLINE = "0 + ns(t, knots=[2], boundary_knots=[0, 5], intercept=True)"
FITTED_BASELINE = "bs(t, df=13)"  # ten knots, at quantiles of the event times
CURVE_COEFFICIENTS = np.array([0.8, 1.1, 0.6, 1.2, -0.6])
FRAILTY: Key = ("visit", "sd(frailty)")  # reported as a variance
FRAILTY_VARIANCE = 0.25

SPLINE_COVARIANCE = np.array([[9.2, 1.92, -0.96], [1.92, 4, -2], [-0.96, -2, 7.6]])
BETWEEN_SPLINES = np.array([[0.0815, 0.4152, 0.0501], [0.4152, 2.1147, 0.2554], [0.0501, 0.2554, 0.0308]])
LINE_COVARIANCE = np.array([[0.5625, -0.099], [-0.099, 0.1089]])
BETWEEN_LINES = np.array([[0.2812, 0], [0, 0]])


class Published(NamedTuple):
    bias: float
    error: float  # Monte Carlo
    rmse: float
    wald: float | None = None
    profile: float | None = None


@dataclass(frozen=True)
class Study:
    title: str
    n: int
    random: str
    cov_re: np.ndarray
    associations: dict[Key, float]
    published: dict[Key, Published] = field(repr=False)
    latest_entry: float = 0.0

    @property
    def has_two_markers(self) -> bool:
        return ("death", "value(y2)") in self.associations

    @property
    def _signs(self) -> dict[int, int]:
        return {1: 1, 2: -1} if self.has_two_markers else {1: 1}

    def _links(self, event: str) -> str:
        return " + ".join(term for part, term in self.associations if part == event)

    @property
    def params(self) -> dict[Key, Any]:
        params: dict[Key, Any] = {("death", "Intercept"): -1.77, ("death", "z"): 0.4, ("death", BASELINE): [0.5, 1.1]}
        for k, sign in self._signs.items():
            own = {"Intercept": 1.0, CURVE: CURVE_COEFFICIENTS, f"x{k}": -0.5}
            params |= {(f"y{k}", term): sign * value for term, value in own.items()}
        if self.has_two_markers:
            params |= {("visit", "Intercept"): -0.5, ("visit", "log(t)"): -0.2}
        return params | self.associations

    @property
    def profiled(self) -> list[Key]:
        return [*self.associations, *[FRAILTY] * self.has_two_markers]

    @property
    def truth(self) -> dict[Key, float]:
        """Of what is reported. Standard deviations are squared first."""
        truth = self.associations | ({FRAILTY: FRAILTY_VARIANCE} if self.has_two_markers else {})
        truth |= {key: self.params[key] for key in (("death", "z"), ("y1", "Intercept"), ("y1", "x1"))}
        if self.latest_entry:
            truth |= {("y1", "sd(Intercept)"): self.cov_re[0, 0], ("y2", "Intercept"): self.params["y2", "Intercept"]}
        return truth | {("y1", "sd(residual)"): 0.25}

    def simulate(self, n: int | None = None, seed: Any = None):
        rng, n = np.random.default_rng(seed), n or self.n
        people = pd.DataFrame({"z": rng.uniform(-1, 1, n), "x1": rng.normal(size=n), "x2": rng.normal(size=n)})
        people["entry"] = rng.uniform(0, self.latest_entry, n)
        people["censoring"] = np.minimum(people["entry"] + rng.exponential(1 / 0.1667, n), 5)
        events: dict[str, Any] = {"death": f"Surv(entry, stop, event) ~ z + {BASELINE} + {self._links('death')}"}
        if self.has_two_markers:
            formula = f"Surv(start, stop, event) ~ log(t) + {self._links('visit')} + (1 | id)"
            events["visit"] = jv.Event(formula, recurrent=True)
        return jv.simulate(
            {f"y{k}": f"y{k} ~ {CURVE} + x{k} + ({self.random} | id)" for k in self._signs},
            events,
            time="t",
            params=self.params,
            cov_re=self.cov_re,
            cov_resid=[[0.25, 0.125], [0.125, 0.25]] if self.has_two_markers else 0.25,
            cov_frailty=FRAILTY_VARIANCE if self.has_two_markers else None,
            covariates=people,
            visits="visit" if self.has_two_markers else 1.5,
            entry="entry",
            censoring="censoring",
            seed=rng,
        )

    def model(self, sim: Any, delayed_entry: bool = True) -> jv.JointModel:
        """As in the paper, the fitted hazard has a richer baseline than the true one, and the markers' covariates."""
        covariates = " + ".join(["z", *(f"x{k}" for k in self._signs)])
        formula = f"Surv(entry, stop, event) ~ {covariates} + {FITTED_BASELINE} + {self._links('death')}"
        return sim.model(events={"death": jv.Event(formula, delayed_entry=delayed_entry)})


def _two_markers(within: np.ndarray, between: np.ndarray) -> np.ndarray:
    return np.block([[within, between], [between.T, within]])


_FOUR_LINKS = {(event, f"value(y{k})"): alpha for event, alpha in (("death", 0.5), ("visit", -0.5)) for k in (1, 2)}

STUDIES = {
    "value": Study(
        "Current value",
        500,
        RANDOM_SPLINE,
        SPLINE_COVARIANCE,
        {("death", "value(y1)"): -1.0},
        {
            ("death", "value(y1)"): Published(-0.00031, 0.00613, 0.06098),
            ("death", "z"): Published(-0.01101, 0.01193, 0.11921),
            ("y1", "Intercept"): Published(0.00783, 0.00840, 0.08395),
            ("y1", "x1"): Published(-0.00438, 0.00610, 0.06085),
            ("y1", "sd(residual)"): Published(-0.00047, 0.00105, 0.01048),
        },
    ),
    "slope": Study(
        "Current value and slope",
        500,
        RANDOM_SPLINE,
        SPLINE_COVARIANCE,
        {("death", "value(y1)"): -1.0, ("death", "slope(y1)"): 0.5},
        {
            ("death", "value(y1)"): Published(-0.0035, 0.0057, 0.0569),
            ("death", "slope(y1)"): Published(0.0064, 0.0083, 0.0828),
        },
    ),
    "multivariate": Study(
        "Two markers, a visit process and a frailty",
        1000,
        RANDOM_SPLINE,
        _two_markers(SPLINE_COVARIANCE, BETWEEN_SPLINES),
        _FOUR_LINKS,
        {
            ("death", "value(y1)"): Published(-0.0003, 0.0012, 0.0385, 0.940, 0.939),
            ("death", "value(y2)"): Published(0.0006, 0.0012, 0.0375, 0.955),
            ("visit", "value(y1)"): Published(0.0010, 0.0005, 0.0162, 0.941),
            ("visit", "value(y2)"): Published(0.0001, 0.0005, 0.0156, 0.959),
            FRAILTY: Published(-0.0126, 0.0009, 0.0315, 0.917),
        },
    ),
    "delayed": Study(
        "The same with delayed entry",
        1000,
        "t",
        _two_markers(LINE_COVARIANCE, BETWEEN_LINES),
        _FOUR_LINKS,
        {
            ("death", "value(y1)"): Published(0.0010, 0.0029, 0.0918, 0.951, 0.952),
            ("death", "value(y2)"): Published(0.0045, 0.0029, 0.0917, 0.946),
            ("visit", "value(y1)"): Published(-0.0007, 0.0014, 0.0440, 0.954),
            ("visit", "value(y2)"): Published(0.0005, 0.0014, 0.0456, 0.944),
            FRAILTY: Published(-0.0172, 0.0011, 0.0391, 0.922),
        },
        latest_entry=0.5,
    ),
}
