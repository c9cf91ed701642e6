"""A study of teeth that is drawn, and integrated, without the package.

A subject has one to three teeth, each of which is lost to decay or to gum disease, or is censored by their death. Every
log hazard is a straight line in time, so the cumulative hazards have a closed form.
"""

from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
from numpy.polynomial.hermite_e import hermegauss
from scipy import special, stats

import jointva as jv

CAUSES = {"decay": 1, "gums": 2}
MARKER = {"y": "y ~ t + (t | id)"}
# By event: the intercept, the slope in time, the effect of x, and the association.
TRUTH = {"decay": (-1.8, 0.1, 0.6, 0.7), "gums": (-2.4, 0.0, -0.4, 0.3), "death": (-2.4, 0.05, 0.0, 0.5)}


def load_diabetic():
    return pd.read_csv(Path(__file__).parents[1] / "reference" / "data" / "diabetic.csv.gz")


def _draw_time(rng, level, slope):
    """Inverts the cumulative hazard of exp(level + slope t)."""
    inside = slope * rng.exponential() * np.exp(-level)
    return np.log1p(inside) / slope if inside > -1 else np.inf


@cache
def draw(n=150, seed=1, late=True):
    """Returns the visits, the teeth and the subjects. A subject is in them only if all survive to their entries."""
    rng = np.random.default_rng(seed)
    visits, teeth, subjects = [], [], []
    for subject in range(1, n + 1):
        x = rng.integers(0, 2, rng.integers(1, 4))
        entry = rng.uniform(0, 1) * late
        entries = entry + rng.uniform(0, 0.5, len(x)) * (rng.random(len(x)) < 0.4) * late
        while True:
            level, slope, frailty = rng.normal(size=3) * [0.8, 0.2, 0.9]

            def time_of(event, x, frailty=0.0, level=level, slope=slope):
                a, b, effect, association = TRUTH[event]
                return _draw_time(rng, a + effect * x + association * level + frailty, b + association * slope)

            death = time_of("death", 0)
            times = np.array([[time_of("decay", each, frailty), time_of("gums", each)] for each in x])
            if death > entry and (times.min(axis=1) > entries).all():
                break
        end = min(death, rng.uniform(3, 6))
        subjects.append((subject, entry, end, int(end == death)))
        for tooth, (each, start, of_tooth) in enumerate(zip(x, entries, times, strict=True)):
            if start < end:
                cause = 1 + of_tooth.argmin() if of_tooth.min() < end else 0
                teeth.append((subject, "abc"[tooth], each, start, min(of_tooth.min(), end), cause))
        visits += [(subject, t, 1 + 0.3 * t + level + slope * t + rng.normal(0, 0.4)) for t in np.arange(entry, end)]
    subjects = pd.DataFrame(subjects, columns=["id", "entry", "end", "dead"])
    teeth = pd.DataFrame(teeth, columns=["id", "tooth", "x", "start", "stop", "cause"])
    visits = pd.DataFrame(visits, columns=["id", "t", "y"])
    return visits[visits["id"].isin(teeth["id"])], teeth, subjects[subjects["id"].isin(teeth["id"])]


def events(teeth=None, subjects=None, **options):
    options |= {"baseline": "gompertz"}
    return {
        "decay": jv.Event("Surv(start, stop, cause == 1) ~ x + value(y) + (1 | id)", teeth, unit="tooth", **options),
        "gums": jv.Event("Surv(start, stop, cause == 2) ~ x + value(y)", teeth, unit="tooth", **options),
        "death": jv.Event("Surv(entry, end, dead) ~ value(y)", subjects, **options),
    }


def model(visits, teeth, subjects, **options):
    return jv.JointModel(MARKER, events(teeth, subjects, **options), visits, time="t")


@cache
def fitted():
    return model(*draw()).fit("exact", n_threads=1)


class BruteForce:
    """The fitted model on a grid over a subject's intercept, slope and frailty."""

    def __init__(self, fit, n_nodes=18):
        self.params = fit.params
        self.variance = fit.cov_resid.iloc[0, 0]
        self.psi = np.zeros((3, 3))
        self.psi[:2, :2] = fit.cov_re.to_numpy()
        self.psi[2, 2] = fit.cov_frailty.iloc[0, 0]
        nodes, weights = hermegauss(n_nodes)
        self.grid = np.array(np.meshgrid(nodes, nodes, nodes)).reshape(3, -1)
        self.log_weights = np.log(np.array(np.meshgrid(weights, weights, weights)).prod(axis=0).ravel())
        self.log_weights -= special.logsumexp(self.log_weights)

    def given_marker(self, visits):
        """Returns the grid of effects given the measurements, and the measurements' log density."""
        if not len(visits):
            return np.linalg.cholesky(self.psi) @ self.grid, 0.0
        t = visits["t"].to_numpy()
        z = np.column_stack([np.ones(len(t)), t, np.zeros(len(t))])
        residuals = visits["y"].to_numpy() - self.params["y", "Intercept"] - self.params["y", "t"] * t
        covariance = z @ self.psi @ z.T + self.variance * np.eye(len(t))
        gain = self.psi @ z.T @ np.linalg.inv(covariance)
        effects = (gain @ residuals)[:, None] + np.linalg.cholesky(self.psi - gain @ z @ self.psi) @ self.grid
        return effects, stats.multivariate_normal(cov=covariance).logpdf(residuals)

    def line(self, event, effects, x=0):
        """Returns the level and the slope of a log hazard."""
        own = self.params[event].to_dict()
        level = own["Intercept"] + own.get("x", 0) * x + own["value(y)"] * effects[0] + (event == "decay") * effects[2]
        return level, own["t"] + own["value(y)"] * effects[1]

    def log_likelihood(self, event, effects, start, stop, has_event=False, x=0):
        level, slope = self.line(event, effects, x)
        cumulative = np.exp(level + slope * start) * (stop - start) * special.exprel(slope * (stop - start))
        return has_event * (level + slope * stop) - cumulative

    def of_teeth(self, effects, teeth, landmark=np.inf, from_origin=True):
        return sum(
            self.log_likelihood(
                event,
                effects,
                0.0 if from_origin else row.start,
                min(row.stop, landmark),
                row.cause == code and row.stop <= landmark,
                row.x,
            )
            for row in teeth.itertuples()
            for event, code in CAUSES.items()
        )

    def llf(self, visits, teeth, subjects, conditioned=True):
        total = 0.0
        prior, _ = self.given_marker(visits[:0])
        for row in subjects.itertuples():
            own = teeth[teeth["id"] == row.id]
            effects, of_marker = self.given_marker(visits[visits["id"] == row.id])
            terms = self.log_likelihood("death", effects, 0.0 if conditioned else row.entry, row.end, row.dead)
            terms += self.of_teeth(effects, own, from_origin=conditioned)
            total += of_marker + special.logsumexp(self.log_weights + terms)
            if conditioned:
                to_entry = self.of_teeth(prior, own.assign(stop=own["start"], cause=0))
                to_entry += self.log_likelihood("death", prior, 0.0, row.entry)
                total -= special.logsumexp(self.log_weights + to_entry)
        return total

    def posterior(self, visits, teeth, landmark):
        """Returns the effects and their weights for a subject who is alive at the landmark."""
        effects, _ = self.given_marker(visits[visits["t"] <= landmark])
        terms = self.log_likelihood("death", effects, 0.0, landmark) + self.of_teeth(effects, teeth, landmark)
        return effects, special.softmax(self.log_weights + terms)

    def risk(self, event, posterior, landmark, horizon, x=0):
        """Returns a tooth's cumulative incidence, or the subject's risk of death."""
        effects, weights = posterior
        competing = ["death"] if event == "death" else [*CAUSES, "death"]
        level, slope = self.line(event, effects, x)
        total = 0.0
        for node, weight in zip(*np.polynomial.legendre.leggauss(24), strict=True):
            t = landmark + (horizon - landmark) * (node + 1) / 2
            log_survival = sum(self.log_likelihood(other, effects, landmark, t, x=x) for other in competing)
            total += weight * (horizon - landmark) / 2 * weights @ np.exp(level + slope * t + log_survival)
        return total
