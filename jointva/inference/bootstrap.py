"""The bootstrap by subject. A resample is a set of weights, so the design is built once."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ..errors import ConvergenceWarning, JointVAError, count_of, random_generator, warn
from ..estimation.fit import Maximum
from ..estimation.problem import FitProblem
from ..fitted.estimates import check_alpha
from ..parameters.names import key_index
from ..report.progress import Progress


@dataclass(frozen=True)
class Bootstrap:
    """Estimates with a row for each resample that converged. ``failures`` says why each other one did not."""

    params: pd.DataFrame
    variance_components: pd.DataFrame
    failures: dict[int, str]

    @property
    def bse(self) -> pd.Series:
        return self.params.std()

    def cov_params(self) -> pd.DataFrame:
        return self.params.cov()

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Percentile intervals."""
        check_alpha(alpha)
        return self.params.quantile([alpha / 2, 1 - alpha / 2]).set_axis(["lower", "upper"]).T


def bootstrap(problem: FitProblem, maximum: Maximum, n: int, seed: Any, client: Any, progress: Progress) -> Bootstrap:
    layout, weights = problem.layout, problem.design.weights
    units = np.arange(len(weights)) if problem.clusters is None else problem.clusters
    drawable = np.unique(units[weights > 0])
    generator = random_generator(seed)
    thetas, failures = {}, {}
    draws = (np.bincount(generator.choice(drawable, len(drawable)), minlength=units.max() + 1) for _ in range(n))
    resamples = (copies.astype(np.int32)[units] for copies in draws)
    for replicate, (theta, trouble) in enumerate(problem.refit_each(maximum, resamples, client)):
        if trouble is None:
            thetas[replicate] = theta
        else:
            failures[replicate] = trouble
        progress.advance()
    if failures:
        message = (
            f"{count_of(len(failures), 'resample')} of {n:,} did not converge; in the first, "
            f"{next(iter(failures.values()))}."
        )
        if not thetas:
            raise JointVAError(message)
        warn(f"{message} They are left out, which can make the intervals too narrow.", ConvergenceWarning)
    index, components = (
        pd.Index(list(thetas), name="resample"),
        key_index([component.key for component in layout.components]),
    )
    return Bootstrap(
        pd.DataFrame([layout.coefficients(theta) for theta in thetas.values()], index, key_index(layout.keys)),
        pd.DataFrame([layout.component_values(theta)[0] for theta in thetas.values()], index, components),
        failures,
    )
