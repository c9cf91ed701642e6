"""A small joint model with any log hazard, simulated and integrated by brute force. It shares no code with jointva.

Marker a is ``a ~ t + x + (t | id)`` and marker b is ``b ~ t + (1 | id)``. The baseline is Gompertz's.
"""

from functools import cache

import numpy as np
import pandas as pd
from scipy import special

import jointva as jv

MARKERS = {"a": "a ~ t + x + (t | id)", "b": "b ~ t + (1 | id)"}
TRUE_BETA = {("a", "Intercept"): 0.3, ("a", "t"): 0.15, ("a", "x"): -0.4, ("b", "Intercept"): 1.0, ("b", "t"): -0.1}
TRUE_PSI = np.array([[0.8, 0.05, 0.2], [0.05, 0.09, 0.0], [0.2, 0.0, 0.5]])
END = 5.0


class Curves:
    """One subject's markers, for many draws of the random effects. Results are (draws, times)."""

    def __init__(self, params, effects, x, mean=True):
        self.x = x
        self.effects = effects[:, :, None]
        self.level = mean * (params["a", "Intercept"] + params["a", "x"] * x) + self.effects[:, 0]
        self.slope = mean * params["a", "t"] + self.effects[:, 1]
        if effects.shape[1] > 2:
            self.level_b = mean * params["b", "Intercept"] + self.effects[:, 2]
            self.slope_b = mean * params["b", "t"]

    def a(self, t):
        return self.level + self.slope * np.maximum(t, 0)

    def area(self, t):
        t = np.maximum(t, 0)
        return self.level * t + 0.5 * self.slope * t**2

    def b(self, t):
        return self.level_b + self.slope_b * np.maximum(t, 0)


def simulate(log_hazard, seed, n=90, late=False, error_sd=0.5):
    """Returns a long table, for any ``log_hazard(curves, t)``. With ``late``, those who die before entry are lost."""
    rng = np.random.default_rng(seed)
    grid = np.linspace(0, END, 1001)
    rows = []
    subject = 0
    while subject < n:
        x = float(rng.integers(2))
        curves = Curves(TRUE_BETA, rng.multivariate_normal(np.zeros(3), TRUE_PSI, 1), x)
        hazard = np.exp(np.minimum(log_hazard(curves, 0.5 * (grid[1:] + grid[:-1])), 30)) * np.ones(1000)
        death = np.interp(rng.exponential(), np.append(0, np.cumsum(hazard) * grid[1]), grid, right=np.inf)
        entry = rng.uniform(0, 1.5) * (rng.random() < 0.7) if late else 0.0
        stop = min(death, rng.uniform(3, END))
        if stop <= entry:
            continue
        for t in np.arange(entry, stop, 0.7):
            a, b = np.ravel([curves.a(t), curves.b(t)]) + error_sd * rng.standard_normal(2)
            rows.append((subject, t, x, a, b, entry, stop, int(stop == death)))
        subject += 1
    return pd.DataFrame(rows, columns=["id", "t", "x", "a", "b", "entry", "stop", "dead"])


def model(terms, data, with_b=False, **options):
    markers = MARKERS if with_b else {"a": MARKERS["a"]}
    event = jv.Event(f"Surv(entry, stop, dead) ~ x + {terms}", baseline="gompertz")
    return jv.JointModel(markers, {"death": event}, data, time="t", cov_resid="diagonal", **options)


@cache
def _grid(d):
    """Equally spaced points for a standard normal, which a corner does not upset, and their log weights."""
    axis = np.linspace(-6, 6, {2: 49, 3: 19}[d])
    z = np.stack(np.meshgrid(*[axis] * d), -1).reshape(-1, d)
    z = z[(z**2).sum(axis=1) < 37]
    return z, special.log_softmax(-0.5 * (z**2).sum(axis=1))


class Likelihood:
    """The likelihood at a fit's estimates. ``columns(curves, t)`` lists what its associations multiply."""

    def __init__(self, fit, columns, mean=True, kinks=(), params=None):
        self.params = (fit.params if params is None else params).to_dict()
        self.alpha = [value for (part, term), value in self.params.items() if part == "death"][3:]
        self.psi = fit.cov_re.to_numpy()
        self.variances = dict(zip(fit.cov_resid, np.diag(fit.cov_resid), strict=True))
        self.columns = columns
        self.mean = mean
        self.kinks = kinks

    def log_hazard(self, effects, x, t):
        p = self.params
        columns = self.columns(Curves(p, effects, x, self.mean), t)
        links = sum(alpha * column for alpha, column in zip(self.alpha, columns, strict=True))
        return p["death", "Intercept"] + p["death", "t"] * t + p["death", "x"] * x + links

    def cumulative(self, effects, x, start, stop):
        edges = np.unique(np.clip([start, stop, *self.kinks], start, stop))
        nodes, weights = np.polynomial.legendre.leggauss(12)
        half = np.diff(edges)[:, None] / 2
        t = (edges[:-1, None] + half * (1 + nodes)).ravel()
        return np.exp(np.minimum(self.log_hazard(effects, x, t), 50)) @ (half * weights).ravel()

    def given_markers(self, rows):
        """The markers' log-likelihood, and points with log weights for the random effects given them."""
        t = rows["t"].to_numpy()
        curves = Curves(self.params, np.zeros((1, len(self.psi))), rows["x"].iloc[0])
        z = np.column_stack([t**0, t, 0 * t])
        residuals = rows["a"].to_numpy() - curves.a(t)[0]
        variances = np.full(len(t), self.variances["a"])
        if "b" in self.variances:
            z = np.vstack([z, np.tile([0, 0, 1], (len(t), 1))])
            residuals = np.append(residuals, rows["b"].to_numpy() - curves.b(t)[0])
            variances = np.append(variances, np.full(len(t), self.variances["b"]))
        z = z[:, : len(self.psi)]
        marginal = z @ self.psi @ z.T + np.diag(variances)
        gain = np.linalg.solve(marginal, z @ self.psi).T
        value = -0.5 * (np.linalg.slogdet(2 * np.pi * marginal)[1] + residuals @ np.linalg.solve(marginal, residuals))
        return value, *self._points(gain @ residuals, self.psi - gain @ z @ self.psi)

    def _points(self, mean, covariance):
        z, log_weights = _grid(len(mean))
        values, axes = np.linalg.eigh(covariance)
        return mean + z @ (axes * np.sqrt(np.maximum(values, 0))).T, log_weights

    def prior(self):
        return self._points(np.zeros(len(self.psi)), self.psi)

    def of_subject(self, rows):
        x, entry, stop, dead = rows[["x", "entry", "stop", "dead"]].iloc[0]
        value, effects, log_weights = self.given_markers(rows)
        at_event = dead * self.log_hazard(effects, x, np.array([stop]))[:, 0]
        value += special.logsumexp(log_weights + at_event - self.cumulative(effects, x, 0, stop))
        if entry > 0:
            effects, log_weights = self.prior()
            value -= special.logsumexp(log_weights - self.cumulative(effects, x, 0, entry))
        return value

    def total(self, data):
        return sum(self.of_subject(rows) for _, rows in data.groupby("id"))

    def posterior(self, rows, landmark):
        """Points and weights for the random effects, given the measurements and survival up to the landmark."""
        _, effects, log_weights = self.given_markers(rows[rows["t"] <= landmark])
        return effects, special.softmax(log_weights - self.cumulative(effects, rows["x"].iloc[0], 0, landmark))
