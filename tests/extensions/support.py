"""A cohort with a marker of every family, their densities from scipy, and comparisons with the oracle."""

import itertools
from functools import cache

import numpy as np
import oracle
import pandas as pd
import pytest
from scipy import stats
from scipy.special import expit, logsumexp, softmax

import jointva as jv

ONE, LINE = ["Intercept"], ["Intercept", "t"]
THRESHOLDS = {"0|1": -1.0, "1|2": 0.4, "2|3": 1.5}
LIMIT = 0.8


@cache
def cohort(n=40, seed=3, late=False):
    """Visits and deaths. Every marker but ``a`` has the predictor 0.3 + 0.2 t + 0.5 x + b, and b has an sd of 0.8."""
    rng = np.random.default_rng(seed)
    x, b, slope = rng.normal(size=(3, 2 * n)) * [[1], [0.8], [0.3]]
    a, start = 0.4 * b + 0.6 * rng.normal(size=2 * n), late * rng.uniform(0, 1, 2 * n)
    death, end = rng.exponential(np.exp(1.6 - 0.4 * x - 0.7 * b + 0.4 * a)), rng.uniform(2, 4, 2 * n)
    subjects = pd.DataFrame({"x": x, "start": start, "stop": np.minimum(death, end), "event": 1 * (death < end)})
    subjects = subjects[subjects["stop"] > start].head(n).rename_axis("id").reset_index()

    own = subjects.loc[subjects.index.repeat(rng.integers(3, 9, n))]
    who, size = own["id"].to_numpy(), len(own)
    t, trials, exposure = rng.uniform(own["start"], own["stop"]), rng.integers(1, 12, size), rng.uniform(0.5, 3, size)
    eta = 0.3 + 0.2 * t + 0.5 * x[who] + b[who]
    successes = rng.binomial(trials, expit(eta))
    columns = {
        "a": 1 + 0.3 * t + a[who] + slope[who] * t + rng.normal(0, 0.3, size),
        "binary": rng.binomial(1, expit(eta)),
        "successes": successes,
        "failures": trials - successes,
        "poisson": rng.poisson(exposure * np.exp(eta)),
        "negbinomial": stats.nbinom.rvs(2, 2 / (2 + np.exp(eta)), random_state=rng),
        "gamma": rng.gamma(3, np.exp(eta) / 3),
        "beta": rng.beta(12 * expit(eta), 12 * expit(-eta)),
        "ordinal": (rng.random((size, 1)) > expit(np.array([*THRESHOLDS.values()]) + 0.3 - eta[:, None])).sum(axis=1),
        "assay": np.maximum(np.exp(eta + rng.normal(0, 0.5, size)), LIMIT),
    }
    visits = pd.DataFrame({"id": who, "t": t, "x": x[who], "exposure": exposure, **columns})
    return visits.assign(log_exposure=np.log(exposure), log_assay=np.log(visits["assay"])), subjects


def _binomial(frame, own):
    trials = (frame["successes"] + frame["failures"])[:, None]
    return lambda y, eta: stats.binom.logpmf(y, trials, expit(eta))


def _negbinomial(frame, own):
    theta = np.exp(own["log(theta)"])
    return lambda y, eta: stats.nbinom.logpmf(y, theta, theta / (theta + np.exp(eta)))


def _gamma(frame, own):
    shape = np.exp(own["log(shape)"])
    return lambda y, eta: stats.gamma.logpdf(y, shape, scale=np.exp(eta) / shape)


def _beta(frame, own):
    precision = np.exp(own["log(precision)"])
    return lambda y, eta: stats.beta.logpdf(y, precision * expit(eta), precision * expit(-eta))


def _ordinal(frame, own):
    cuts = np.array([-np.inf, *(own[term] for term in THRESHOLDS), np.inf])
    return lambda y, eta: np.log(expit(cuts[y.astype(int) + 1] - eta) - expit(cuts[y.astype(int)] - eta))


def _limited(frame, own):
    below, sd = frame["assay"][:, None] <= LIMIT, np.sqrt(own["variance"])
    return lambda y, eta: np.where(below, stats.norm.logcdf(y, eta, sd), stats.norm.logpdf(y, eta, sd))


# By the oracle's response column: the formula's start, the Marker's options, and the density.
FAMILIES = {
    "binary": ("binary ~", {"family": "binomial"}, lambda *_: lambda y, eta: stats.bernoulli.logpmf(y, expit(eta))),
    "successes": ("cbind(successes, failures) ~", {"family": "binomial"}, _binomial),
    "poisson": (
        "poisson ~ offset(log(exposure)) +",
        {"family": "poisson"},
        lambda *_: lambda y, eta: stats.poisson.logpmf(y, np.exp(eta)),
    ),
    "negbinomial": ("negbinomial ~", {"family": "negbinomial"}, _negbinomial),
    "gamma": ("gamma ~", {"family": "gamma"}, _gamma),
    "beta": ("beta ~", {"family": "beta"}, _beta),
    "ordinal": ("ordinal ~", {"family": "ordinal"}, _ordinal),
    "log_assay": ("log(assay) ~", {"detection_limit": LIMIT}, _limited),
}


def family_marker(name, visits, terms=("t", "x"), random=ONE):
    """As a formula, and for the oracle."""
    left, options, family = FAMILIES[name]
    bar = f"({random[-1].replace('Intercept', '1')} | id)" if random else "1"
    fixed, offset = [*ONE * (name != "ordinal"), *terms], "log_exposure" if name == "poisson" else None
    return (
        jv.Marker(f"{left} {' + '.join([*terms, bar])}", visits, **options),
        oracle.Marker(name, visits, fixed, random, offset, family=family),
    )


def summary_of(fit):
    """On one line."""
    return " ".join(fit.summary().as_text().split())


def evaluate(plain, values, exact):
    return plain.evaluate(values, {0: 1, 1: 31, 2: 17, 3: 11}[len(values.psi)], exact)


def on_a_grid(marker, values, exact):
    """For one marker with a random intercept: all subjects' terms at once, by the trapezoid rule."""
    frame, own = {label: column.to_numpy() for label, column in marker.data.items()}, values.of_part(marker.name)
    frame["Intercept"], (b, step) = 1.0, np.linspace(-6, 6, 161, retstep=True)
    eta = frame.get(marker.offset, 0) + sum(own[term] * frame[term] for term in marker.fixed)
    densities = marker.family(frame, own)(frame[marker.name][:, None], eta[:, None] + b)
    joint = pd.DataFrame(densities).groupby(frame["id"]).sum().to_numpy()
    joint = joint + stats.norm.logpdf(b, 0, np.sqrt(values.psi[0, 0]))
    if exact:
        return logsumexp(joint, axis=1) + np.log(step)
    posterior = softmax(joint, axis=1)
    mean = posterior @ b
    sd = np.sqrt(posterior @ b**2 - mean**2)
    for _ in range(12):  # Newton's method for the best Gaussians, with derivatives by Stein's lemma
        z = (b - mean[:, None]) / sd[:, None]
        weighted = softmax(-0.5 * z**2, axis=1) * joint
        bound = weighted.sum(axis=1) + 0.5 * np.log(2 * np.pi * np.e * sd**2)
        slope, bend = (weighted * z).sum(axis=1) / sd, (weighted * (1 - z**2)).sum(axis=1) / sd**2
        mean, sd = mean + slope / bend, bend**-0.5
    assert np.abs(slope).max() < 1e-4
    return bound


def assert_value(fit, plain, exact):
    """The bound or likelihood, and the conditional means."""
    terms, means, covariances = evaluate(plain, oracle.Values.of(fit), exact)
    assert fit.converged
    assert fit.llf == pytest.approx(terms.sum(), abs=5e-3 if exact else 2e-3)
    sd = np.sqrt(np.einsum("ijj->ij", covariances)) + 1e-6
    np.testing.assert_allclose(fit.random_effects.loc[plain.ids] / sd, means / sd, rtol=0, atol=1e-2 if exact else 1e-3)


def _values_at(fit, point):
    """From the coefficients and then the variance components."""
    own, n_params = oracle.Values.of(fit), len(fit.params)
    rest, matrices = iter(point[n_params:]), []
    for given in (own.psi, own.sigma.to_numpy()):
        sd, correlation = np.array([next(rest) for _ in given]), np.eye(len(given))
        for i, j in np.argwhere(np.triu(given != 0, 1)):
            correlation[i, j] = correlation[j, i] = next(rest)
        matrices.append(correlation * np.outer(sd, sd))
    sigma = pd.DataFrame(matrices[1], own.sigma.index, own.sigma.columns)
    return oracle.Values(dict(zip(fit.params.index, point, strict=False)), matrices[0], sigma)


def assert_errors(fit, terms):
    """The fit is at the maximum of ``terms(values).sum()``, and its standard errors are those of that Hessian."""
    components = fit.variance_components()
    centre, errors = np.append(fit.params, components["estimate"]), np.append(fit.bse, components["se"])
    steps = np.diag(0.02 * errors)

    def total(move):
        return terms(_values_at(fit, centre + move)).sum()

    middle, up, down = total(0), np.array([*map(total, steps)]), np.array([*map(total, -steps)])
    bends = up + down - 2 * middle
    hessian = np.diag(bends)
    for i, j in itertools.combinations(range(len(centre)), 2):
        bend = total(steps[i] + steps[j]) + total(-steps[i] - steps[j]) - 2 * middle
        hessian[i, j] = hessian[j, i] = (bend - bends[i] - bends[j]) / 2
    np.testing.assert_array_less(np.abs(steps @ np.linalg.solve(-hessian, (up - down) / 2)), 0.01 * errors)
    np.testing.assert_allclose(errors, np.sqrt(np.diag(steps @ np.linalg.inv(-hessian) @ steps)), rtol=3e-3)


def assert_stationary(fit, plain, exact):
    """Along one random direction, for models whose whole Hessian would take the oracle too long."""
    components = fit.variance_components()
    centre, errors = np.append(fit.params, components["estimate"]), np.append(fit.bse, components["se"])
    z = np.random.default_rng(0).normal(size=len(centre))
    step = 0.01 * errors * z / np.linalg.norm(z)
    up, down = (evaluate(plain, _values_at(fit, centre + move), exact)[0].sum() for move in (step, -step))
    assert abs(up - down) / 0.02 < 0.01
