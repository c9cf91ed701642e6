"""A cohort whose residual standard deviations differ, and its integrals by brute force.

The random parts of the log sds get the trapezoid rule. Given those, the Gaussian markers are one normal vector
with a dense covariance, and the other effects get a Gauss-Hermite product rule. Nothing of the package's is used.
"""

from functools import cache
from itertools import product

import numpy as np
import pandas as pd
from scipy.special import gammaln, logsumexp

OMEGA = "sigma_Intercept"


@cache
def cohort(late=False, seed=1):
    """Visits and deaths. The errors of a and b correlate, and some of each are missing; z changes between visits."""
    rng = np.random.default_rng(seed)
    n = 150 if late else 60  # late entry leaves less information
    u, v, omega, other_omega = rng.normal(size=(4, 3 * n)) * [[0.8], [0.7], [0.5], [0.5]]
    omega += 0.25 * u
    x = np.arange(3 * n) % 2
    start = late * rng.uniform(0, 1, 3 * n)
    death, end = rng.exponential(np.exp(1.5 - 0.6 * u - 0.8 * omega)), rng.uniform(2, 4, 3 * n)
    subjects = pd.DataFrame({"x": x, "start": start, "stop": np.minimum(death, end), "event": 1 * (death < end)})
    subjects = subjects[subjects["stop"] > start].head(n).rename_axis("id").reset_index()

    rows = subjects.loc[subjects.index.repeat(rng.integers(1, 10, n))]
    who, size = rows["id"].to_numpy(), len(rows)
    t, z = rng.uniform(rows["start"], rows["stop"]), rng.normal(5, 1, size)
    error, other_error = rng.multivariate_normal([0, 0], [[1, 0.5], [0.5, 1]], size).T
    a = 1 + 0.3 * t + u[who] + np.exp(-1 + 0.4 * x[who] + 0.1 * t + omega[who]) * error
    b = 10 * (v[who] + np.exp(-2 + 0.2 * z + other_omega[who]) * other_error)
    a[rng.random(size) < 0.15] = np.nan
    b[rng.random(size) < 0.15] = np.nan
    count = rng.poisson(np.exp(0.5 + 0.3 * u[who] + 0.7 * v[who]))
    visits = pd.DataFrame({"id": who, "t": t, "x": x[who], "z": z, "a": a, "b": b, "count": count})
    return visits.sort_values(["id", "t"], ignore_index=True), subjects


def _predictor(coefficients, columns, prefix=""):
    """The sum of the coefficients, among those with this prefix, times their columns."""
    columns = {"Intercept": 1.0, **columns}
    return sum(
        coefficients[prefix + name] * values for name, values in columns.items() if prefix + name in coefficients
    )


class Oracle:
    """A fit's estimates, for markers with random intercepts and a Gompertz hazard that may have x."""

    def __init__(self, fit, whole_markers, n_omega_nodes=41):
        self.params = {part: fit.params[part].to_dict() for part in fit.params.index.unique(0)}
        self.effects = list(fit.cov_re.index)
        self.psi = fit.cov_re.to_numpy()
        self.errors = fit.cov_resid
        self.whole_markers = whole_markers
        self.n_omega_nodes = n_omega_nodes

    def effect(self, effects, marker, term):
        return effects[..., self.effects.index((marker, term))] if (marker, term) in self.effects else 0.0

    def _gaussian_rows(self, visits):
        """Returns the residuals, their loadings, their log sds, the loadings of those, and their correlation."""
        unit, rows = np.eye(len(self.psi)), []
        for number, visit in enumerate(visits[["t", "x", "z", "a", "b"]].to_dict("records")):
            for position, marker in enumerate(self.errors.index):
                if not np.isnan(visit[marker]):
                    own = self.params[marker]
                    on_mean, on_sd = (self.effect(unit, marker, term) + 0 * unit[0] for term in ("Intercept", OMEGA))
                    log_sd = _predictor(own, visit, "sigma_")
                    rows.append((visit[marker] - _predictor(own, visit), on_mean, log_sd, on_sd, number, position))
        if not rows:
            return np.zeros(0), unit[:0], np.zeros(0), unit[:0], np.zeros((0, 0))
        *columns, number, position = map(np.array, zip(*rows, strict=True))
        return *columns, self.errors.to_numpy()[np.ix_(position, position)] * (number[:, None] == number)

    def points(self, visits):
        """Returns (points, effects), and log weights whose exponentials add up to the measurements' density."""
        omegas = [k for k, (_, term) in enumerate(self.effects) if term == OMEGA]
        others = [k for k in range(len(self.psi)) if k not in omegas]
        grid, step = np.linspace(-5.5, 5.5, self.n_omega_nodes, retstep=True)
        z = np.array(list(product(grid, repeat=len(omegas))))
        loadings = self.psi[:, omegas] @ np.linalg.inv(np.linalg.cholesky(self.psi[np.ix_(omegas, omegas)])).T
        mean, covariance = z @ loadings.T, self.psi - loadings @ loadings.T
        log_weights = (np.log(step) - 0.5 * (z**2 + np.log(2 * np.pi))).sum(axis=1)

        residuals, on_mean, log_sd, on_sd, correlation = self._gaussian_rows(visits)
        sds = np.exp(log_sd + mean @ on_sd.T)
        marginal = on_mean @ covariance @ on_mean.T + sds[:, :, None] * correlation * sds[:, None]
        residuals = residuals - mean @ on_mean.T
        precision = np.linalg.inv(marginal)
        log_weights -= 0.5 * np.einsum("pi,pij,pj->p", residuals, precision, residuals)
        log_weights -= 0.5 * np.linalg.slogdet(2 * np.pi * marginal)[1]
        gain = covariance @ on_mean.T @ precision
        mean = mean + np.einsum("pki,pi->pk", gain, residuals)
        roots = np.linalg.cholesky((covariance - gain @ on_mean @ covariance)[:, others][:, :, others])

        counts = [41 if self.effects[k][0] == "count" else 15 if self.effects[k][0] == "a" else 1 for k in others]
        rules = [np.polynomial.hermite_e.hermegauss(count) for count in counts]
        nodes = np.array(list(product(*(nodes for nodes, _ in rules))))
        weights = np.prod(list(product(*(weights / weights.sum() for _, weights in rules))), axis=1)
        effects = np.repeat(mean[:, None], len(nodes), axis=1)
        effects[..., others] += nodes @ roots.swapaxes(1, 2)
        effects = effects.reshape(-1, len(self.psi))
        log_weights = np.add.outer(log_weights, np.log(weights)).ravel()
        if "count" in self.params:
            eta = self.params["count"]["Intercept"] + self.effect(effects, "count", "Intercept")
            y = visits["count"].to_numpy()
            log_weights += y.sum() * eta - len(y) * np.exp(eta) - gammaln(y + 1).sum()
        return effects, log_weights

    def log_hazard(self, effects, x, t):
        death, columns = self.params["death"], {"x": x, "t": t}
        value = self.effect(effects, "a", "Intercept") + self.whole_markers * _predictor(self.params["a"], columns)
        variability = self.effect(effects, "a", OMEGA)
        variability = variability + self.whole_markers * _predictor(self.params["a"], columns, "sigma_")
        links = {"value(a)": value, "variability(a)": variability, "variability(a):x": variability * x}
        return _predictor(death, columns | links)

    def cumulative_hazard(self, effects, x, t):
        at_zero = self.log_hazard(effects, x, 0.0)
        slope = (self.log_hazard(effects, x, 1.0) - at_zero)[0]
        return np.exp(at_zero) * np.expm1(slope * t) / slope

    def posterior(self, visits, subject):
        """Returns the points and their log weights given a subject's visits and outcome."""
        effects, log_weights = self.points(visits)
        log_weights -= self.cumulative_hazard(effects, subject.x, subject.stop)
        return effects, log_weights + subject.event * self.log_hazard(effects, subject.x, subject.stop)

    def log_likelihood(self, visits, subjects):
        by_id = dict(list(visits.groupby("id")))
        prior, log_weights = self.points(visits[:0])
        total = 0.0
        for subject in subjects.itertuples():
            total += logsumexp(self.posterior(by_id[subject.id], subject)[1])
            if subject.start > 0:
                total -= logsumexp(log_weights - self.cumulative_hazard(prior, subject.x, subject.start))
        return total
