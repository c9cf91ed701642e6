"""Score tests that a hazard's coefficients do not drift with time, from the likelihood of the whole joint model.

The hazard gets the product of each term with g(t). The likelihood is maximised with those products' coefficients held
at zero, and its slope in them is then compared with that slope's variance. All other parameters are allowed for, those
of the markers too. A term is tested alone, with the other terms' products left at zero, as in survival's cox.zph.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from ...aliases import ProgressOption
from ...errors import ConvergenceWarning, DataError, FormulaError, JointVAError, did_you_mean, warn
from ...estimation.fit import maximise
from ...estimation.hessians import accurate_hessian
from ...estimation.optimiser import Optimiser
from ...estimation.problem import FitProblem
from ...estimation.sandwich import sandwich
from ...estimation.start import starting_point
from ...fitted.estimates import check_alpha
from ...fitted.model import FittedModel
from ...kernels.threads import serial_blas
from ...optim.quasi_newton import Curvature
from ...parameters.names import Key, key_index
from ...parameters.user_values import constraints_for_fixed
from ...report.progress import Progress
from ..refitting import estimates_by_key, problem_with_columns
from .products import Term, advice, terms_of, with_products
from .time_functions import time_function

_GLOBAL = "GLOBAL"
_LEAST_EIGENVALUE = 1e-9  # of the scores' correlation matrix, for a test to be made
_LEAST_SHARE_OF_SPREAD = 0.5  # that the observed information must have in a direction, to be believed there


class _Scores(NamedTuple):
    """The efficient scores of the products' coefficients, at zero."""

    values: np.ndarray
    variance: np.ndarray  # of the kind that the fit's cov_type names
    failure: str | None  # why the maximum under proportional hazards may not have been found


def _efficient_directions(forms: np.ndarray, information: np.ndarray) -> np.ndarray:
    """Returns, as columns, the moves that raise one tested coefficient by one while the other parameters follow.

    ``forms`` gives the tested coefficients from the free coordinates. A parameter follows as its estimate would.
    """
    n_tested = len(forms)
    nuisance = np.linalg.svd(forms)[2][n_tested:].T  # the moves that leave the tested coefficients alone
    raising = np.linalg.pinv(forms, rcond=1e-14)
    inverse = Curvature.of(-nuisance.T @ information @ nuisance).inverse()
    return raising - nuisance @ inverse @ (nuisance.T @ information @ raising)


def _efficient_scores(fit: FittedModel, problem: FitProblem, tested: list[Key], progress: Progress) -> _Scores:
    """Maximises with the ``tested`` coefficients at zero, and returns their scores there."""
    layout = problem.layout
    is_robust = fit.cov_type != "nonrobust"
    held = fit.fixed | dict.fromkeys(tested, 0.0)
    start = dict.fromkeys(layout.keys, 0.0) | estimates_by_key(fit) | held
    settings = replace(problem.settings, likelihood=fit.likelihood, hessian=None, solver="profiled")

    objective = problem.objective()
    theta = starting_point(objective, start)
    constraints = constraints_for_fixed(layout, held)
    maximum = maximise(objective, constraints, theta, settings, progress.on_step, weights_are_counts=not is_robust)

    # Set the tested coefficients free, and take the derivatives without moving.
    optimiser = Optimiser(objective, problem.constraints, maximum.theta, settings.max_steps, progress.on_step)
    optimiser.recentre()
    information = -accurate_hessian(optimiser)
    if not np.isfinite(information).all():
        unknown = np.full((len(tested), len(tested)), np.nan)
        return _Scores(unknown[0], unknown, maximum.failure or "the likelihood is not finite")

    jacobian = optimiser.parameterisation.jacobian()
    forms = layout.transform[[layout.keys.index(key) for key in tested]] @ jacobian
    directions = _efficient_directions(forms / np.linalg.norm(forms, axis=1, keepdims=True), information)
    values = directions.T @ optimiser.point.gradient

    # The objective's weights have a mean of one. With this for its covariance, the sandwich is its own filling.
    filling = sandwich(objective, optimiser.theta, np.eye(len(layout)) / objective.weight_unit, problem.clusters)
    in_theta = jacobian @ directions
    spread = in_theta.T @ filling @ in_theta
    if fit.n_clusters is not None:  # under the hypothesis the clusters' scores have a mean of zero, so it is put back
        spread += np.outer(values, values) / fit.n_clusters
    if is_robust:
        return _Scores(values, spread, maximum.failure)

    observed = directions.T @ information @ directions / objective.weight_unit
    weights = problem.design.weights
    spread_of_copies = spread * weights.sum() / (weights @ weights)  # here a weight counts independent subjects
    return _Scores(values, _steadied(observed, spread_of_copies), maximum.failure)


def _steadied(observed: np.ndarray, spread: np.ndarray) -> np.ndarray:
    """Returns the observed information, with the scores' spread in its place in directions where that is far larger.

    Both estimate the scores' variance. But away from a maximum the information can be near zero, or negative, and a
    statistic that is divided by it can be of any size.
    """
    variances, axes = np.linalg.eigh(spread)
    if not variances[0] > _LEAST_EIGENVALUE * variances[-1]:
        return spread
    root = axes * np.sqrt(variances)
    whitening = axes / np.sqrt(variances)
    shares, directions = np.linalg.eigh(whitening.T @ observed @ whitening)
    shares[shares < _LEAST_SHARE_OF_SPREAD] = 1.0
    return root @ (directions * shares) @ directions.T @ root.T


def _statistic(scores: _Scores, positions: Sequence[int]) -> float:
    """Returns the chi-squared statistic for some of the scores, or NaN if their variance is singular."""
    variance = scores.variance[np.ix_(positions, positions)]
    if not (np.diag(variance) > 0).all():
        return np.nan
    sd = np.sqrt(np.diag(variance))
    correlation = variance / np.outer(sd, sd)
    if not np.linalg.eigvalsh(correlation)[0] > _LEAST_EIGENVALUE:
        return np.nan
    z = scores.values[positions] / sd
    return float(z @ np.linalg.solve(correlation, z))


def _test(fit: FittedModel, scores: _Scores, positions: list[int]) -> tuple[float, int, float, str]:
    """Returns a row of the table. Its note is empty unless there is no test."""
    df = len(positions)
    if fit.n_clusters is not None and df >= fit.n_clusters:
        return np.nan, df, np.nan, "no test: there are too few clusters"
    statistic = _statistic(scores, positions)
    note = "no test: the data do not determine a drift" if np.isnan(statistic) else ""
    return statistic, df, float(special.chdtrc(df, statistic)), note


def _scores_of_terms(
    fit: FittedModel, event: int, terms: list[Term], transform: Any, progress: Progress
) -> tuple[_Scores, list[list[int]]]:
    """Returns the scores of one event's products, and each term's positions among them."""
    spec = fit.specs.events[event]
    extended, names_by_term = with_products(spec, terms, time_function(fit, event, transform))
    events = [extended if other is spec else other for other in fit.specs.events]
    try:
        problem = problem_with_columns(fit, replace(fit.specs, events=events))
    except DataError as error:
        raise DataError(
            f"The hazard of {spec.name!r} cannot take its terms' products with g(time), for transform={transform!r}, "
            f"so they cannot be tested. Try another transform=. The model with those products was refused: {error}"
        ) from None

    tested = [(spec.name, name) for names in names_by_term for name in names]
    scores = _efficient_scores(fit, problem, tested, progress)
    if scores.failure is not None:
        warn(
            f"The fit for the check of {spec.name!r} did not converge: {scores.failure}. Its tests may be wrong.",
            ConvergenceWarning,
        )
    return scores, [[tested.index((spec.name, name)) for name in names] for names in names_by_term]


def _rows_of_event(
    fit: FittedModel, event: int, transform: Any, alpha: float, progress: Progress
) -> dict[Key, tuple[float, int, float, str]]:
    """Returns the rows of one event's terms, and that of them all together."""
    spec = fit.specs.events[event]
    terms = terms_of(spec)
    rows = {(spec.name, term.name): (np.nan, 0, np.nan, "no test: it already varies with time") for term in terms}
    testable = [term for term in terms if not term.varies_with_time]
    if not testable:
        return rows | {(spec.name, _GLOBAL): (np.nan, 0, np.nan, "no test: no effect is taken to be constant")}

    scores, positions_by_term = _scores_of_terms(fit, event, testable, transform, progress)
    for term, positions in zip(testable, positions_by_term, strict=True):
        statistic, df, pvalue, note = _test(fit, scores, positions)
        if pvalue < alpha:
            note = advice(fit.specs, spec, term)
        rows[spec.name, term.name] = (statistic, df, pvalue, note)
    return rows | {(spec.name, _GLOBAL): _test(fit, scores, list(range(len(scores.values))))}


def _chosen_events(fit: FittedModel, event: Any) -> list[int]:
    """Reads ``event=`` as positions among the model's events."""
    names = [spec.name for spec in fit.specs.events]
    if not names:
        raise JointVAError("The model has no events, and so no hazard to check.")
    if event is None:
        return list(range(len(names)))
    chosen = list(event) if isinstance(event, list | tuple) and event else [event]
    for name in chosen:
        if not isinstance(name, str) or name not in names:
            raise FormulaError(f"The model has no event {name!r}.{did_you_mean(name, names)}")
    return [names.index(name) for name in dict.fromkeys(chosen)]


def check_proportional_hazards(
    fit: FittedModel, event: Any, transform: Any, alpha: float, progress: ProgressOption
) -> pd.DataFrame:
    """The table of `JointResults.check_proportional_hazards`."""
    check_alpha(alpha)
    events = _chosen_events(fit, event)
    fit.require_problem()
    rows: dict[Key, tuple[float, int, float, str]] = {}
    with serial_blas(), Progress(progress, "Checking") as bar:
        for position in events:
            rows |= _rows_of_event(fit, position, transform, alpha, bar)
    index = key_index(list(rows)).set_names(["event", "term"])
    return pd.DataFrame(list(rows.values()), index, ["statistic", "df", "pvalue", "note"])
