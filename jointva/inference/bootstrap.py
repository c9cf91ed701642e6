"""The bootstrap by subject or by cluster. A resample is a set of weights, so the design is built once."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ..aliases import DaskClient, Seed
from ..errors import ConvergenceWarning, JointVAError, count_of, random_generator, warn
from ..estimation.maximum import Maximum
from ..estimation.problem import FitProblem
from ..fitted.estimates import check_alpha
from ..parameters.names import key_index
from ..report.progress import Progress


@dataclass(frozen=True)
class Bootstrap:
    """The estimates from bootstrap resamples, as `JointResults.bootstrap` returns them.

    The examples use the ``fit`` that those of `JointResults` make, and far fewer resamples than an analysis needs.

    Attributes
    ----------
    params : DataFrame
        The coefficients, with a row for each resample that converged and a column for each (submodel, term).
    variance_components : DataFrame
        The standard deviations and correlations, laid out likewise.
    failures : dict
        By the number of each other resample, why it did not converge.

    Examples
    --------
    >>> resamples = fit.bootstrap(5, seed=1)
    >>> resamples.params.shape, resamples.variance_components.shape, resamples.failures
    ((5, 11), (5, 4), {})
    """

    params: pd.DataFrame
    variance_components: pd.DataFrame
    failures: dict[int, str]

    @property
    def bse(self) -> pd.Series:
        """The bootstrap standard errors of the coefficients.

        Returns
        -------
        Series
            The standard deviations over the resamples, indexed by (submodel, term).
        """
        return self.params.std()

    def cov_params(self) -> pd.DataFrame:
        """Compute the covariance matrix of the coefficients over the resamples.

        Returns
        -------
        DataFrame
            Its rows and columns are indexed by (submodel, term).

        Examples
        --------
        >>> fit.bootstrap(5, seed=1).cov_params().shape
        (11, 11)
        """
        return self.params.cov()

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Compute percentile intervals of the coefficients.

        Parameters
        ----------
        alpha : float, default 0.05
            One less the level of the intervals.

        Returns
        -------
        DataFrame
            The columns ``lower`` and ``upper``, indexed by (submodel, term).

        Raises
        ------
        FormulaError
            If ``alpha`` is not between 0 and 1.

        Examples
        --------
        >>> lower, upper = fit.bootstrap(20, seed=1).conf_int().loc["death", "value(bili)"]
        >>> print(0 < lower < upper)
        True
        """
        check_alpha(alpha)
        return self.params.quantile([alpha / 2, 1 - alpha / 2]).set_axis(["lower", "upper"]).T


def bootstrap(
    problem: FitProblem, maximum: Maximum, n: int, seed: Seed | None, client: DaskClient | None, progress: Progress
) -> Bootstrap:
    """Refits ``n`` resamples, each from the fit's maximum, and tabulates those that converge."""
    resamples = _draw_resamples(problem, n, random_generator(seed))
    thetas = {}
    failures = {}
    for number, (theta, failure) in enumerate(problem.refit_each(maximum, resamples, client)):
        if failure is None:
            thetas[number] = theta
        else:
            failures[number] = failure
        progress.advance()
    _report_failures(failures, n)

    layout = problem.layout
    index = pd.Index(list(thetas), name="resample")
    coefficients = [layout.coefficients(theta) for theta in thetas.values()]
    components = [layout.component_values(theta)[0] for theta in thetas.values()]
    component_keys = [component.key for component in layout.components]
    return Bootstrap(
        params=pd.DataFrame(coefficients, index, key_index(layout.keys)),
        variance_components=pd.DataFrame(components, index, key_index(component_keys)),
        failures=failures,
    )


def _draw_resamples(problem: FitProblem, n: int, generator: np.random.Generator) -> Iterator[np.ndarray]:
    """Returns an iterator that draws each resample when it is needed, as the number of copies of each subject.

    The units that are drawn are the clusters, or else the subjects. A unit without any weight is never drawn.
    """
    weights = problem.design.weights
    unit_of_subject = np.arange(len(weights)) if problem.clusters is None else problem.clusters
    drawable_units = np.unique(unit_of_subject[weights > 0])

    def draw() -> np.ndarray:
        drawn_units = generator.choice(drawable_units, len(drawable_units))
        copies_of_unit = np.bincount(drawn_units, minlength=unit_of_subject.max() + 1)
        return copies_of_unit.astype(np.int32)[unit_of_subject]

    return (draw() for _ in range(n))


def _report_failures(failures: dict[int, str], n: int) -> None:
    """Warns if some of the ``n`` resamples did not converge, and raises if none did."""
    if not failures:
        return
    first_failure = next(iter(failures.values()))
    message = f"{count_of(len(failures), 'resample')} of {n:,} did not converge; in the first, {first_failure}."
    if len(failures) == n:
        raise JointVAError(message)
    warn(f"{message} They are left out, which can make the intervals too narrow.", ConvergenceWarning)
