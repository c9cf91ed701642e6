"""One subject's predictions by Monte Carlo over all its random effects. It shares no code with jointva.

It reads a fit's coefficients by name, and evaluates the terms itself. Time is a fine grid.
"""

import re
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
from scipy import linalg, special, stats

TERMS = {"Intercept": "1 + 0 * t", "I(t ^ 2)": "t ** 2", "I(t > 1.5)": "1.0 * (t > 1.5)", "I(t > w)": "1.0 * (t > w)"}
N_STEPS = 100


def _column(label, values):
    if stratum := re.fullmatch(r"strata\((\w+)\)\[(\d)\]", label):
        return 1.0 * (values[stratum[1]] == int(stratum[2]))
    return eval(TERMS.get(label, label), {"log": np.log, "log1p": np.log1p}, values)


def log_density(family, y, n, eta, kappa):
    p, size = special.expit(eta), np.exp(kappa[0]) if len(kappa) else None
    if family == "ordinal":
        cuts = [-np.inf, *kappa, np.inf]
        return np.log(special.expit(cuts[int(y) + 1] - eta) - special.expit(cuts[int(y)] - eta) + 1e-300)
    return {
        "binomial": lambda: stats.binom.logpmf(y, n, p),
        "poisson": lambda: stats.poisson.logpmf(y, np.exp(eta)),
        "negbinomial": lambda: stats.nbinom.logpmf(y, size, size / (size + np.exp(eta))),
        "gamma": lambda: stats.gamma.logpdf(y, size, scale=np.exp(eta) / size),
        "beta": lambda: stats.beta.logpdf(y, size * p, size * (1 - p)),
    }[family]()


def steps(start, stop, breaks=(), n=N_STEPS):
    """Midpoints and widths. Steps shrink towards zero, where a hazard may be singular."""
    edges = (
        np.linspace(start ** (1 / 3), stop ** (1 / 3), n + 1) ** 3 if start < 0.1 else np.linspace(start, stop, n + 1)
    )
    edges = np.unique([start, *edges[1:-1], stop, *(t for t in breaks if start < t < stop)])
    return 0.5 * (edges[1:] + edges[:-1]), np.diff(edges)


@dataclass
class Subject:
    fit: object
    covariates: dict  # a number, or a function of time
    visits: pd.DataFrame  # those to use
    at_risk: dict  # by event: the start and stop of its past
    events: dict = field(default_factory=dict)  # by event: its past times
    families: dict = field(default_factory=dict)  # by marker
    limits: dict = field(default_factory=dict)
    brackets: dict = field(default_factory=dict)  # by event: the ends of an interval that holds it
    offsets: dict = field(default_factory=dict)  # by part: a covariate
    gap_time: tuple = ()
    mean_association: bool = False
    breaks: tuple = ()
    n_draws: int = 1 << 13

    def __post_init__(self):
        fit = self.fit
        self.effects = [*fit.cov_re.index, *((name, "frailty") for name in fit.cov_frailty.index)]
        values, vectors = np.linalg.eigh(linalg.block_diag(*(own for own in (fit.cov_re, fit.cov_frailty) if len(own))))
        root, d = vectors * np.sqrt(values.clip(0)), len(values)
        normal, centre, spread = stats.norm.ppf(stats.qmc.Sobol(d, seed=1).random(self.n_draws)), np.zeros(d), np.eye(d)
        for size in (512, 512, 512, self.n_draws):  # importance sampling, each round fitted to the one before
            u = centre + 1.2 * normal[:size] @ np.linalg.cholesky(spread).T
            self.draws = u @ root.T
            logs = self._log_likelihood() - 0.5 * (u**2).sum(axis=1) + 0.5 * (normal[:size] ** 2).sum(axis=1)
            self.weights = special.softmax(logs)
            centre = self.weights @ u
            spread = 0.9 * (u - centre).T * self.weights @ (u - centre) + 0.1 * spread
        assert 1 / (self.weights @ self.weights) > self.n_draws / 4

    def _values(self, t, **others):
        return {k: own(t) if callable(own) else own for k, own in self.covariates.items()} | {"t": t} | others

    def _term(self, label, values):
        return np.prod([_column(part, values) + 0 * values["t"] for part in label.split(":")], axis=0)

    def _kappa(self, marker):
        return [value for label, value in self.fit.params[marker].items() if self._is_kappa(label)]

    def _is_kappa(self, label):
        return "|" in label or label in ("log(theta)", "log(shape)", "log(precision)")

    def curve(self, marker, t, fixed=True, **others):
        """(draws, times)"""
        values, total = self._values(t, **others), np.zeros((len(self.draws), len(t)))
        total += values.get(self.offsets.get(marker), 0.0) * fixed
        for label, beta in self.fit.params[marker].items():
            total += beta * self._term(label, values) if fixed and not self._is_kappa(label) else 0.0
        for place, (part, label) in enumerate(self.effects):
            total += np.outer(self.draws[:, place], self._term(label, values)) if part == marker else 0.0
        return total

    def _association(self, kind, marker, t):
        def at(s):
            return self.curve(marker, s, self.mean_association)

        if kind == "slope":
            return (at(t + 1e-7) - at(t - 1e-7)) / 2e-7
        return at(t) if kind == "value" else t * (at(0 * t) + 4 * at(t / 2) + at(t)) / 6  # exact for a cubic

    def log_hazard(self, event, t, clock=None):
        values, total = self._values(t) | {"t": t if clock is None else clock}, np.zeros((len(self.draws), len(t)))
        total += values.get(self.offsets.get(event), 0.0)
        for label, coefficient in self.fit.params[event].items():
            if link := re.fullmatch(r"(value|slope|area)\((\w+)\):?(.*)", label):
                total += coefficient * self._association(link[1], link[2], t) * self._term(link[3] or "1", values)
            else:
                total += coefficient * self._term(label, values)
        return total + (self.draws[:, [self.effects.index(key)]] if (key := (event, "frailty")) in self.effects else 0)

    def _cumulative(self, event, start, stop, since=0.0):
        clock, widths = steps(start - since, stop - since, self.breaks)
        return np.exp(self.log_hazard(event, since + clock, clock)) @ widths

    def _log_likelihood(self):
        total, sigma = np.zeros(len(self.draws)), self.fit.cov_resid
        for visit in self.visits.to_dict("records"):
            residuals = {}
            for marker in dict.fromkeys(part for part, _ in self.fit.cov_re.index):
                if np.isnan(y := visit.get(marker, np.nan)):
                    continue
                own = {k: visit[k] for k in self.covariates if k in visit}
                eta = self.curve(marker, np.array([visit["t"]]), **own)[:, 0]
                if marker in self.families:
                    total += log_density(self.families[marker], y, visit.get("n", 1), eta, self._kappa(marker))
                elif y <= self.limits.get(marker, -np.inf):
                    total += stats.norm.logcdf(self.limits[marker], eta, np.sqrt(sigma.loc[marker, marker]))
                else:
                    residuals[marker] = y - eta
            if seen := list(residuals):
                total += stats.multivariate_normal(cov=sigma.loc[seen, seen]).logpdf(
                    np.transpose([*residuals.values()])
                )
        for event, (start, stop) in self.at_risk.items():
            times = self.events.get(event, [])
            for low, high in zip([start, *times], [*times, stop], strict=True):
                since = low if event in self.gap_time else 0.0
                total -= self._cumulative(event, low, high, since) if high > low else 0.0
                if high in times and high > low:
                    total += self.log_hazard(event, np.array([high]), np.array([high - since]))[:, 0]
        for event, (left, right) in self.brackets.items():
            total += np.log(-np.expm1(-self._cumulative(event, left, right)) + 1e-300)
        return total

    def follow_each_draw(self, landmark, time, transitions, state, recurrent=()):
        """The states' probabilities at the time and the events' expected numbers, for each draw.

        ``transitions`` gives each terminal event's two states. Each step moves the states by half in one order and by
        half in the other.
        """
        t, widths = steps(landmark, time, self.breaks)
        masses = {e: np.exp(self.log_hazard(e, t)) * widths for e in (*transitions, *recurrent)}
        sources = list(dict.fromkeys(before for before, _ in transitions.values())) or [state]
        inside = {name: np.zeros(len(self.draws)) for pair in transitions.values() for name in pair}
        inside[state], numbers = np.ones(len(self.draws)), dict.fromkeys(masses, 0.0)

        def half_step(order, k):
            for source in order:
                leaving = {e: 0.5 * masses[e][:, k] for e, (before, _) in transitions.items() if before == source}
                whole = sum(leaving.values())
                left = -inside[source] * np.expm1(-whole)
                inside[source] = inside[source] - left
                for e, mass in leaving.items():
                    numbers[e] = numbers[e] + left * mass / whole
                    inside[transitions[e][1]] = inside[transitions[e][1]] + left * mass / whole

        for k in range(len(t)):
            half_step(sources, k)
            for e in recurrent:
                numbers[e] = numbers[e] + sum(inside[name] for name in sources) * masses[e][:, k]
            half_step(sources[::-1], k)
        return inside, numbers

    def follow(self, landmark, time, transitions, state, recurrent=()):
        """The states' probabilities at the time, and the events' expected numbers and hazards."""
        inside, numbers = self.follow_each_draw(landmark, time, transitions, state, recurrent)
        sources = list(dict.fromkeys(before for before, _ in transitions.values())) or [state]
        hazards = {}
        for e in numbers:
            at_risk = self.weights * sum(
                inside[name] for name in ([transitions[e][0]] if e in transitions else sources)
            )
            if at_risk.any():
                hazards[e] = at_risk @ np.exp(self.log_hazard(e, np.array([time]))[:, 0]) / at_risk.sum()
        return *({k: self.weights @ own for k, own in found.items()} for found in (inside, numbers)), hazards

    def renewals(self, event, last, landmark, time, terminal, n=400, of_each_draw=False):
        """The expected number on gap time and the rate among survivors, from a chain that allows one event a step.

        ``of_each_draw`` gives the expected number for each of the first 512 draws instead.

        Its error is of first order in the step, so two lengths of step are extrapolated.
        """
        self.draws, weights = self.draws[:512], self.weights[:512] / self.weights[:512].sum()
        found = []
        for size in (n // 2, n):
            edges = np.linspace(landmark, time, size + 1)
            t, width = 0.5 * (edges[1:] + edges[:-1]), edges[1] - edges[0]
            ending = sum((np.exp(self.log_hazard(e, t)) * width for e in terminal), np.zeros((512, size)))
            alive = np.exp(0.5 * ending - np.cumsum(ending, axis=1))
            # The hazard is a function of the time and draw, times one of the gap.
            level, first = np.exp(self.log_hazard(event, t, 1 + 0 * t)), np.exp(self.log_hazard(event, t, t - last))
            fine = (np.arange(50 * size) + 0.5) * width / 50
            draws, self.draws = self.draws, self.draws[:1]
            shape = np.exp(self.log_hazard(event, 1 + 0 * fine, fine) - self.log_hazard(event, np.ones(1), np.ones(1)))
            self.draws, by_age = draws, shape.reshape(size, 50).mean(axis=1)
            never, waiting, counts = np.ones(512), np.zeros((512, size)), np.zeros((512, size))
            for k in range(size):
                moved = waiting[:, :k] * -np.expm1(-width * np.outer(level[:, k], by_age[:k][::-1]))
                new = never * -np.expm1(-width * first[:, k])
                never, waiting[:, :k] = never - new, waiting[:, :k] - moved
                waiting[:, k] = counts[:, k] = new + moved.sum(axis=1)
            rate = weights @ (alive * counts)[:, -1] / (weights @ alive[:, -1]) / width
            numbers = (alive * counts).sum(axis=1)
            found.append(numbers if of_each_draw else np.array([weights @ numbers, rate]))
        return 2 * found[1] - found[0]
