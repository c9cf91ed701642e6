"""A dementia cohort, drawn without the package, and its likelihood written out.

Every log hazard is a + b t + g x + alpha (u0 + u1 t), so that its integral over time has a closed form.
"""

from functools import cache

import numpy as np
import pandas as pd
from scipy.special import exprel, logsumexp

import jointva as jv

MARKER = {"y": "y ~ t + (t | id)"}
ILLNESS = "Surv(entry, left, right, type='interval2')"
DEATH = "Surv(entry, stop, dead)"
STATES = {"ill": ("well", "ill"), "death": ("well", "dead"), "later": ("ill", "dead")}
TERMS = ("Intercept", "t", "x", "value(y)")
HAZARDS = {"ill": (-2.2, 0.1, 0.5, 0.7), "death": (-2.8, 0.1, 0.3, 0.3), "later": (-1.2, 0.05, -0.3, 0.4)}
PSI = np.array([[0.8, 0.05], [0.05, 0.06]])


def _first_time(rng, name, x, u, start):
    a, b, g, alpha = HAZARDS[name]
    slope = b + alpha * u[:, 1]
    rate = np.exp(a + g * x + alpha * u[:, 0] + slope * start)
    with np.errstate(invalid="ignore"):
        return np.nan_to_num(start + np.log1p(slope * rng.exponential(size=len(x)) / rate) / slope, nan=np.inf)


@cache
def cohort(n, gap=1.5, seed=1):
    """Returns the visits and the subjects. The column onset, which no fit may use, is the true time of illness."""
    rng = np.random.default_rng(seed)
    size = 3 * n
    x, u = rng.integers(0, 2, size).astype(float), rng.multivariate_normal([0, 0], PSI, size)
    entry = np.where(rng.random(size) < 0.3, 0, rng.uniform(0, 2, size))
    onset, death = (_first_time(rng, name, x, u, 0.0) for name in ("ill", "death"))
    onset = np.where(onset < death, onset, np.inf)
    death = np.where(onset < np.inf, _first_time(rng, "later", x, u, np.minimum(onset, 99)), death)
    kept = np.flatnonzero(np.minimum(onset, death) > entry)[:n]
    x, u, entry, onset, death = x[kept], u[kept], entry[kept], onset[kept], death[kept]

    stop = np.minimum(death, rng.uniform(5, 8, n))
    t = entry[:, None] + gap * np.arange(int(8 / gap) + 1)
    attends = t < stop[:, None]
    left = np.where(attends & (t < onset[:, None]), t, -np.inf).max(axis=1)
    right = np.where(attends & (t >= onset[:, None]), t, np.inf).min(axis=1)
    subjects = pd.DataFrame({"id": np.arange(n), "x": x, "entry": entry, "left": left, "stop": stop, "onset": onset})
    subjects = subjects.assign(right=np.where(right < np.inf, right, np.nan), dead=(death == stop).astype(int))

    who, visit = np.nonzero(attends)
    t = t[who, visit]
    y = 1 + 0.3 * t + u[who, 0] + u[who, 1] * t + rng.normal(0, 0.6, len(t))
    return pd.DataFrame({"id": who, "t": t, "y": y}), subjects


def until_found(visits, subjects):
    """Returns the tables of a study that ends for a subject when their illness is found."""
    subjects = subjects.assign(
        stop=subjects["right"].fillna(subjects["stop"]), dead=subjects["dead"] * subjects["right"].isna()
    )
    return visits[visits["t"] <= visits["id"].map(subjects["stop"])], subjects


def events(names=tuple(STATES), right="t + x", as_transitions=True, **outcomes):
    """Returns some of the three events. A keyword gives one of them another left side."""
    outcomes = {"ill": ILLNESS, "death": DEATH, "later": DEATH} | outcomes
    return {
        name: jv.Event(f"{outcomes[name]} ~ {right}", transition=STATES[name] if as_transitions else None)
        for name in names
    }


def model(visits, subjects, events, **options):
    return jv.JointModel(MARKER, events, data=visits, event_data=subjects, time="t", **options)


def parameters_of(fit):
    """Returns the estimates as a dict, with the covariances under plain names."""
    psi = fit.cov_re.to_numpy()
    return dict(fit.params.items()) | {"v0": psi[0, 0], "c": psi[0, 1], "v1": psi[1, 1], "s": fit.cov_resid.iloc[0, 0]}


def _normal_rule(mean, covariance, n_nodes):
    nodes, weights = np.polynomial.hermite_e.hermegauss(n_nodes)
    grid = np.stack(np.meshgrid(nodes, nodes), axis=-1).reshape(-1, 2)
    return mean + grid @ np.linalg.cholesky(covariance).T, np.outer(weights, weights).ravel() / (2 * np.pi)


class Subject:
    """One subject's hazards at the nodes u of a rule for their random effects. Times run along a first axis."""

    def __init__(self, values, x, u):
        self.values, self.x, self.u = values, x, u

    def _line(self, name):
        a, b, g, alpha = (self.values[name, term] for term in TERMS)
        return a + g * self.x + alpha * self.u[:, 0], b + alpha * self.u[:, 1]

    def hazard(self, name, t):
        level, slope = self._line(name)
        return np.exp(level + slope * t)

    def survival(self, name, start, stop):
        if (name, "Intercept") not in self.values:
            return 1.0
        _, slope = self._line(name)
        return np.exp(-self.hazard(name, start) * (stop - start) * exprel(slope * (stop - start)))

    def well(self, t):
        return self.survival("ill", 0, t) * self.survival("death", 0, t)

    def ill_and_alive(self, left, right, t):
        """The probability of falling ill between left and right, and of then living until t."""
        nodes, weights = np.polynomial.legendre.leggauss(12)
        onset = (left + (right - left) * (nodes[:, None] + 1) / 2).astype(float)
        return (
            (right - left)
            / 2
            * weights
            @ (self.well(onset) * self.hazard("ill", onset) * self.survival("later", onset, t))
        )

    def _ending(self, name, row):
        if not row.dead:
            return 1.0
        return self.hazard(name, row.stop) if (name, "Intercept") in self.values else 0.0

    def illness_death(self, row):
        if row.right == row.left:
            falls_ill = self.well(row.left) * self.hazard("ill", row.left)
            return falls_ill * self.survival("later", row.left, row.stop) * self._ending("later", row)
        if row.right == row.right:
            return self.ill_and_alive(row.left, row.right, row.stop) * self._ending("later", row)
        unseen = self.ill_and_alive(row.left, row.stop, row.stop) * self._ending("later", row)
        return unseen + self.well(row.stop) * self._ending("death", row)

    def side_by_side(self, row):
        """The illness does not change the hazard of death, if the model has one."""
        illness = self.survival("ill", 0, row.left) - (
            self.survival("ill", 0, row.right) if row.right == row.right else 0
        )
        if ("death", "Intercept") not in self.values:
            return illness
        return illness * self.survival("death", 0, row.stop) * self._ending("death", row)


def given_measurements(values, measured, x, n_nodes=15):
    """Returns the measurements' log density, and the subject and the weights of a rule for u given them."""
    psi = np.array([[values["v0"], values["c"]], [values["c"], values["v1"]]])
    z = np.column_stack([np.ones(len(measured)), measured["t"]])
    residuals = measured["y"].to_numpy() - z @ [values["y", "Intercept"], values["y", "t"]]
    marginal = z @ psi @ z.T + values["s"] * np.eye(len(z))
    log_density = -0.5 * (np.linalg.slogdet(2 * np.pi * marginal)[1] + residuals @ np.linalg.solve(marginal, residuals))
    gain = np.linalg.solve(marginal, z @ psi).T
    u, weights = _normal_rule(gain @ residuals, psi - gain @ z @ psi, n_nodes)
    return log_density, Subject(values, x, u), weights


def log_likelihoods(values, visits, subjects, outcome=Subject.illness_death):
    """Returns each subject's log-likelihood, given that they were well at entry."""
    psi = np.array([[values["v0"], values["c"]], [values["c"], values["v1"]]])
    prior_u, prior_weights = _normal_rule(np.zeros(2), psi, 15)
    terms = []
    for row, (_, measured) in zip(subjects.itertuples(), visits.groupby("id"), strict=True):
        log_density, subject, weights = given_measurements(values, measured, row.x)
        at_entry = prior_weights @ Subject(values, row.x, prior_u).well(row.entry)
        terms.append(log_density + logsumexp(np.log(weights), b=outcome(subject, row)) - np.log(at_entry))
    return np.array(terms)
