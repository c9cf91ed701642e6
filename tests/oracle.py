"""The model of Christoffersen et al. written out directly, for small data. It shares no code with jointva.

Every integral is over all of a subject's random effects, one subject at a time. Models list their columns by the
names that a fit reports. A name is a product of factors joined by ":", and a factor is "Intercept", a column, or a key
of ``Model.factors``. Tables have the columns ``id`` and ``t`` (markers) or ``id``, ``start``, ``stop`` and ``event``.
An event that is known only to lie between ``stop`` and a later time has that time in a column ``until``.
"""

import copy
import itertools
import re
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cache, cached_property

import numpy as np
import pandas as pd
from scipy import linalg, optimize, special


@dataclass
class Marker:
    name: str  # also the response column
    data: pd.DataFrame
    fixed: list[str]
    random: list[str]
    offset: str | None = None
    log_density: Callable | None = None  # of (y, linear predictor), for a marker that is not Gaussian
    family: Callable | None = None  # makes such a density from (the measurements' columns, this marker's values)


@dataclass
class Event:
    name: str
    data: pd.DataFrame
    fixed: list[str]
    links: list[str] = field(default_factory=list)  # as "slope(y)" or "value(y):x"
    offset: str | None = None
    frailty: bool = False
    conditioned: bool = True  # on survival to entry; false for a recurrent event
    gap_time: bool = False  # in its own terms, t is the time since the last event


@dataclass
class Values:
    params: dict[tuple[str, str], float]
    psi: np.ndarray  # the markers' random effects, then the frailties
    sigma: pd.DataFrame

    @classmethod
    def of(cls, fit):
        blocks = [block.to_numpy() for block in (fit.cov_re, fit.cov_frailty) if len(block)]
        return cls(fit.params.to_dict(), linalg.block_diag(np.empty((0, 0)), *blocks), fit.cov_resid)

    def of_part(self, name):
        own = {term: value for (part, term), value in self.params.items() if part == name}
        return own | ({"variance": self.sigma.loc[name, name]} if name in self.sigma else {})


@cache
def _legendre(n):
    x, w = np.polynomial.legendre.leggauss(n)
    return (x + 1) / 2, w / 2


@cache
def _hermite(n, dimension):
    """Points and log weights for the standard normal."""
    x, w = np.polynomial.hermite_e.hermegauss(n)
    grid = np.array(list(itertools.product(range(n), repeat=dimension)))
    return x[grid], np.log(w / w.sum())[grid].sum(axis=1)


def _log_chance_of_event(log_cumulative_hazard):
    return np.log(-np.expm1(-np.exp(np.clip(log_cumulative_hazard, -600, 600))))


@dataclass
class Integrand:
    """constant + linear'u - u'quadratic u / 2 - sum(exp(offsets + rows u)) + the other markers' log densities.

    That is the log density of the data given u, where the random effects are ``root @ u`` and u is standard normal.
    """

    root: np.ndarray
    constant: float = 0.0

    def __post_init__(self):
        d = len(self.root)
        self.linear, self.quadratic = np.zeros(d), np.zeros((d, d))
        self.offsets, self.rows, self.others = np.empty(0), np.empty((0, d)), []
        self.bracket = None  # the offsets and rows of the hazard within an interval that holds an event

    def add_gaussian(self, residuals, m, covariance):
        m, precision = m @ self.root, np.linalg.inv(covariance)
        self.constant -= 0.5 * (np.linalg.slogdet(2 * np.pi * covariance)[1] + residuals @ precision @ residuals)
        self.linear += m.T @ precision @ residuals
        self.quadratic += m.T @ precision @ m

    def add_other(self, log_density, y, mean, m):
        self.others.append((log_density, y[:, None], mean[:, None], m @ self.root))

    def add_events(self, g, a):
        self.constant += g.sum()
        self.linear += a.sum(axis=0) @ self.root

    def add_exposure(self, weights, g, a):
        self.offsets, self.rows = np.append(self.offsets, np.log(weights) + g), np.vstack([self.rows, a @ self.root])

    def __call__(self, u):
        """At each row of u."""
        total = self.constant + u @ self.linear - 0.5 * ((u @ self.quadratic) * u).sum(axis=1)
        total -= np.exp(self.offsets + u @ self.rows.T).sum(axis=1)
        if self.bracket is not None:
            total += _log_chance_of_event(special.logsumexp(self.bracket[0] + u @ self.bracket[1].T, axis=1))
        return total + sum(density(y, mean + m @ u.T).sum(axis=0) for density, y, mean, m in self.others)

    def _below_bracket(self, tilt):
        """Jensen's inequality puts the bracket's log cumulative hazard above a linear function, for any shares."""
        offsets, rows = self.bracket
        log_shares = special.log_softmax(offsets + rows @ tilt)
        shares, below = np.exp(log_shares), copy.copy(self)
        centre, m = np.full((1, 1), shares @ (offsets - log_shares)), (shares @ rows)[None]
        below.bracket, below.others = None, [*self.others, (lambda _, eta: _log_chance_of_event(eta), 0, centre, m)]
        return below

    def bound_at(self, mean, factor):
        """The lower bound for q = N(mean, factor factor'), and its gradients in both. ``factor`` is triangular."""
        curvature, spread = self.quadratic + np.eye(len(mean)), self.rows @ factor
        mass = np.exp(self.offsets + self.rows @ mean + 0.5 * (spread**2).sum(axis=1))
        value = self.constant + self.linear @ mean - mass.sum()
        value -= 0.5 * (mean @ curvature @ mean + np.trace(factor.T @ curvature @ factor))
        value += np.log(np.abs(factor.diagonal())).sum() + 0.5 * len(mean)
        by_mean = self.linear - curvature @ mean - mass @ self.rows
        by_factor = np.diag(1 / factor.diagonal()) - curvature @ factor - (self.rows.T * mass) @ spread
        z, log_weights = _hermite(60, 1)
        z, weights = z[:, 0], np.exp(log_weights)
        for density, y, centre, m in self.others:
            sd = np.linalg.norm(m @ factor, axis=1)
            terms = density(y, centre + (m @ mean)[:, None] + sd[:, None] * z) * weights
            value += terms.sum()
            by_mean += m.T @ (terms @ z / sd)  # Stein's lemma spares the density's derivatives
            by_factor += (m.T * (terms @ (z**2 - 1) / sd**2)) @ m @ factor
        return value, by_mean, by_factor

    @cached_property
    def _best_gaussian(self):
        d = len(self.root)
        lower = np.tril_indices(d)
        # The search starts from, and is scaled by, what the markers and the hazard at zero say.
        precision = np.eye(d) + self.quadratic + (self.rows.T * np.exp(self.offsets)) @ self.rows
        for density, y, eta, m in self.others:
            precision += (m.T * np.abs(density(y, eta + np.array([-1, 0, 1])) @ [1, -2, 1])) @ m
        covariance = np.linalg.inv(precision)
        centre, unit = covariance @ (self.linear - np.exp(self.offsets) @ self.rows), np.linalg.cholesky(covariance)

        def unpack(x):
            relative = np.zeros((d, d))
            relative[lower] = x[d:]
            return centre + unit @ x[:d], unit @ relative

        def loss(x):
            value, by_mean, by_factor = self.bound_at(*unpack(x))
            return -value, -np.append(unit.T @ by_mean, (unit.T @ by_factor)[lower])

        with np.errstate(over="ignore", invalid="ignore"):
            start = np.append(np.zeros(d), 0.9 * np.eye(d)[lower])
            found = optimize.minimize(loss, start, jac=True, method="L-BFGS-B", options={"ftol": 0, "gtol": 1e-6})
        assert np.abs(found.jac).max() < 1e-5, found
        return -found.fun, *unpack(found.x)

    def bound(self):
        """The maximised lower bound, and the mean and covariance of the random effects that reach it."""
        if self.bracket is not None:
            start, options = np.zeros(len(self.root)), {"eps": 1e-5, "gtol": 1e-5}
            best = optimize.minimize(lambda tilt: -self._below_bracket(tilt).bound()[0], start, options=options)
            return self._below_bracket(best.x).bound()
        value, mean, factor = self._best_gaussian
        return value, self.root @ mean, self.root @ factor @ factor.T @ self.root.T

    def exact(self, n_nodes):
        """The log integral on a full Gauss-Hermite grid, and the random effects' conditional mean and covariance."""
        if not len(self.root):
            return self(np.empty((1, 0)))[0], np.empty(0), np.empty((0, 0))
        _, mean, factor = (self if self.bracket is None else self._below_bracket(0 * self.linear))._best_gaussian
        z, log_weights = _hermite(n_nodes, len(mean))
        u = mean + z @ factor.T
        terms = log_weights + self(u) + 0.5 * (z**2 - u**2).sum(axis=1) + np.log(np.abs(factor.diagonal())).sum()
        value, effects = special.logsumexp(terms), u @ self.root.T
        weights = np.exp(terms - value)
        centred = effects - weights @ effects
        return value, weights @ effects, (centred.T * weights) @ centred


@dataclass
class Model:
    markers: list[Marker]
    events: list[Event]
    factors: dict[str, Callable] = field(default_factory=dict)  # functions of a dict of columns
    origin: float = 0.0
    mean_association: bool = False
    knots: tuple[float, ...] = ()  # times at which some factor is not smooth

    @cached_property
    def ids(self):
        return sorted(set().union(*(part.data["id"] for part in (*self.markers, *self.events))))

    @cached_property
    def _rows(self):
        def columns(rows):
            rows = rows.sort_values("start" if "start" in rows else "t")
            return {label: rows[label].to_numpy() for label in rows}

        return {
            part.name: {subject: columns(rows) for subject, rows in part.data.groupby("id")}
            for part in (*self.markers, *self.events)
        }

    @cached_property
    def _places(self):
        sizes = {m.name: len(m.random) for m in self.markers} | {e.name: int(e.frailty) for e in self.events}
        ends = np.cumsum(list(sizes.values()))
        return {name: slice(end - size, end) for (name, size), end in zip(sizes.items(), ends, strict=True)}

    def _column(self, term, frame):
        column = np.ones(len(frame["t"]))
        for factor in term.split(":"):
            if factor not in ("Intercept", ""):
                column = column * (self.factors[factor](frame) if factor in self.factors else frame[factor])
        return column

    def _predictor(self, part, frame, values):
        """The fixed part of a linear predictor, and the rows that multiply the random effects."""
        g = np.zeros(len(frame["t"])) if part.offset is None else self._column(part.offset, frame)
        a = np.zeros((len(g), len(values.psi)))
        for term in part.fixed:
            g = g + values.params[part.name, term] * self._column(term, frame)
        for place, term in enumerate(part.random if isinstance(part, Marker) else ["Intercept"] * part.frailty):
            a[:, self._places[part.name].start + place] = self._column(term, frame)
        return g, a

    def _breaks(self, subject, start, stop):
        """Pieces on which a subject's covariates are constant and all factors are smooth."""
        points = [start, stop, *self.knots]
        for marker in self.markers:
            if rows := self._rows[marker.name].get(subject):
                used = {f for term in (*marker.fixed, *marker.random, marker.offset or "") for f in term.split(":")}
                for label in used & rows.keys() - {"t"}:
                    points += list(rows["t"][1:][np.diff(rows[label]) != 0])
        return np.unique(np.clip(points, start, stop))

    def marker_curve(self, marker, subject, t, values, kind="value"):
        """(fixed part, random rows) of a marker's value, slope or area. Covariates are carried forward."""
        if kind == "area":
            x, w = _legendre(10)
            edges = np.minimum(self._breaks(subject, self.origin, t.max()), t[:, None])
            widths = np.diff(edges)[..., None]
            g, a = self.marker_curve(marker, subject, (edges[:, :-1, None] + widths * x).ravel(), values)
            weights = (widths * w).reshape(len(t), -1)
            return (weights * g.reshape(weights.shape)).sum(1), np.einsum(
                "ij,ijk->ik", weights, a.reshape(*weights.shape, -1)
            )
        rows = self._rows[marker.name].get(subject)
        if rows is None:  # never measured, so the covariates are those of an event table
            rows = self._rows[self.events[0].name][subject]
        latest = np.maximum(np.searchsorted(rows["start" if "start" in rows else "t"], t) - 1, 0)
        frame = {label: column[latest] for label, column in rows.items()}
        if kind == "value":
            return self._predictor(marker, frame | {"t": t}, values)
        up, down = (self._predictor(marker, frame | {"t": t + step}, values) for step in (1e-6, -1e-6))
        return (up[0] - down[0]) / 2e-6, (up[1] - down[1]) / 2e-6

    def _last_event(self, event, subject, row):
        rows = self._rows[event.name][subject]
        return max([rows["start"][0], *rows["stop"][:row][rows["event"][:row] == 1]])

    def log_hazard(self, event, subject, row, t, values):
        """(fixed part, random rows) at the times t, with the covariates of the subject's numbered event row."""
        frame = {label: np.full(len(t), column[row]) for label, column in self._rows[event.name][subject].items()}
        frame["t"] = t - self._last_event(event, subject, row) if event.gap_time else t
        g, a = self._predictor(event, frame, values)
        for link in event.links:
            found = re.search(r"(value|slope|area)\((\w+)\)", link)
            marker = next(marker for marker in self.markers if marker.name == found[2])
            weight = values.params[event.name, link] * self._column(link.replace(found[0], ""), frame)
            fixed, random = self.marker_curve(marker, subject, t, values, found[1])
            g, a = g + self.mean_association * weight * fixed, a + weight[:, None] * random
        return g, a

    def add_exposure(self, integrand, event, subject, row, start, stop, values):
        """Multiplies the integrand by the chance of no event from start to stop."""
        edges = self._breaks(subject, start, stop)
        if len(edges) < 2:
            return
        t, weights, zero = [], [], self._last_event(event, subject, row) if event.gap_time else self.origin
        x, w = _legendre(24)
        for left, right in itertools.pairwise(edges - zero):
            # Nodes are even in the fourth root of the time since the origin, which tames a power of time there.
            roots = left**0.25 + (right**0.25 - left**0.25) * x
            t.append(np.maximum(zero + roots**4, np.nextafter(zero, np.inf)))
            weights.append(4 * roots**3 * (right**0.25 - left**0.25) * w)
        integrand.add_exposure(
            np.concatenate(weights), *self.log_hazard(event, subject, row, np.concatenate(t), values)
        )

    def _add_markers(self, integrand, subject, values):
        gaussian = []
        for marker in self.markers:
            if rows := self._rows[marker.name].get(subject):
                seen = ~np.isnan(rows[marker.name])
                frame = {label: column[seen] for label, column in rows.items()}
                y, (mean, m) = frame[marker.name], self._predictor(marker, frame, values)
                if marker.family is not None:
                    integrand.add_other(marker.family(frame, values.of_part(marker.name)), y, mean, m)
                elif marker.log_density is None:
                    gaussian.append((y - mean, m, frame["t"], np.full(len(y), marker.name)))
                else:
                    integrand.add_other(marker.log_density, y, mean, m)
        if gaussian:
            residuals, m, t, names = map(np.concatenate, zip(*gaussian, strict=True))
            places = [list(values.sigma).index(name) for name in names]
            shared = (t[:, None] == t) & (names[:, None] != names) | np.eye(len(t), dtype=bool)
            integrand.add_gaussian(residuals, m, values.sigma.to_numpy()[np.ix_(places, places)] * shared)

    def entry(self, subject, values):
        """The chance of surviving to entry."""
        variances, axes = np.linalg.eigh(values.psi)
        integrand = Integrand(axes * np.sqrt(np.maximum(variances, 0)))
        for event in self.events:
            if event.conditioned and (rows := self._rows[event.name].get(subject)):
                self.add_exposure(integrand, event, subject, 0, self.origin, rows["start"][0], values)
        return integrand

    def joint(self, subject, values):
        """The density of all that was seen of a subject, survival to entry included."""
        integrand = self.entry(subject, values)
        self._add_markers(integrand, subject, values)
        for event in self.events:
            if rows := self._rows[event.name].get(subject):
                for row, (start, stop) in enumerate(zip(rows["start"], rows["stop"], strict=True)):
                    self.add_exposure(integrand, event, subject, row, start, stop, values)
                    if rows["event"][row] and (until := rows.get("until", rows["stop"])[row]) > stop:
                        within = Integrand(integrand.root)
                        self.add_exposure(within, event, subject, row, stop, until, values)
                        integrand.bracket = within.offsets, within.rows
                    elif rows["event"][row]:
                        integrand.add_events(*self.log_hazard(event, subject, row, np.array([stop]), values))
        return integrand

    def entry_terms(self, values, n_nodes):
        integrands = (self.entry(subject, values) for subject in self.ids)
        return np.array([own.exact(n_nodes)[0] if len(own.offsets) else 0.0 for own in integrands])

    def evaluate(self, values, n_nodes, exact=False):
        """Each subject's bound or log-likelihood, and the means and covariances of their random effects."""
        integrands = (self.joint(subject, values) for subject in self.ids)
        found = [own.exact(n_nodes) if exact else own.bound() for own in integrands]
        terms, means, covariances = map(np.array, zip(*found, strict=True))
        return terms - self.entry_terms(values, n_nodes), means, covariances
